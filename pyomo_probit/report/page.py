"""A report as one page.

The template escapes every text, and the script sets only text, so users' text stays text.
"""

import re
from collections.abc import Sequence
from importlib.resources import files

from pyomo_probit.errors import require
from pyomo_probit.report import findings
from pyomo_probit.report.content import Front, Summary
from pyomo_probit.report.maps import WIDTH, Maps
from pyomo_probit.report.tables import Tables
from pyomo_probit.report.units import Units


def page(options: Sequence[Summary], front: Front, units: Units) -> str:
    jinja = require("jinja2", "report", "A report")
    environment = jinja.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    template, style, script = (
        files(__package__).joinpath(name).read_text(encoding="utf-8")
        for name in ("page.html", "page.css", "maps.js")
    )
    return environment.from_string(template).render(
        title=front.title or ("What the scheme changes" if len(options) == 1 else "The options side by side"),
        about=[own for own in re.split(r"\n\s*\n", front.about) if own.strip()],
        options=options,
        units=units,
        findings=findings,
        tables=Tables(options, units),
        maps=Maps(options, units),
        map_width=WIDTH,
        style=style,
        script=script,
    )
