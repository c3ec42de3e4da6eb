"""The one rule for a column that is not used: if it may bear on the result, it is refused or warned of.

A column may bear on the result if some cell says something, and its heading is telling. Users keep columns of
their own with links and nodes, so there only certain headings tell. In any other table every heading does,
unless it is plainly a label.

One that limits a row to some vehicles is refused where a row can only be for all, since it would turn a ban
on lorries into a ban on cars.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pandas as pd

from pyomo_probit.errors import InputError
from pyomo_probit.network.columns.headings import Kind, simplified
from pyomo_probit.network.columns.understanding import Understanding, understood
from pyomo_probit.network.columns.vehicles import means_all, means_cars
from pyomo_probit.network.ids import canonical
from pyomo_probit.network.source import Source

_LABEL = re.compile(
    r"name|label|title|desc(ription)?|comments?|notes?|remarks?|source|street|road|geom(etry)?|wkt|f?id|objectid|"
    r"index|unnamed|no|number|code|ref|[xy]|coord|lat(itude)?|lon(gitude)?|station|site|location|movement"
)
_OF_A_CLASS = re.compile(
    r"(user|veh|vehicle)?class(es|id|name)?|veh(icle)?s?(types?)?|modes?|users?|appliesto"
)
_OF_A_TIME = re.compile("period|hour|peak|year|scenario")
_MARKS = re.compile("built|active|enabled|factor|scale|share|multipl|dirflag")  # Here 1 changes nothing.
_MULTIPLIES = re.compile("lanes|[pl]hf|plf")  # Many tools write 0 in these for 1.
_YES, _NO = {1, "true", "yes"}, {0, "false", "no"}

_ACCOUNTED = "accounted"


def account_for(kind: Kind, unused: Mapping[str, Iterable[Any]], understanding: Understanding) -> None:
    """`unused` has the cells of each column, by its heading."""
    for heading, cells in unused.items():
        simple = simplified(heading)
        bears = _is_telling(kind, heading) and _says_something(simple, cells)
        if bears and kind.by_class and _OF_A_CLASS.fullmatch(simple):
            _refuse_if_limited(cells, f"{understanding.file}: the column {heading}", kind.by_class)
        (understanding.unused if bears else understanding.kept).append(heading)


def account_for_frame(kind: Kind, frame: pd.DataFrame, used: Collection[Any]) -> None:
    """Account for the columns of a DataFrame, but for those that have been accounted for before."""
    source = frame.attrs.get("source")
    with understood(source if isinstance(source, Source) else f"The {kind.name}") as understanding:
        account_for(
            kind, {str(name): frame[name] for name in unaccounted(frame) if name not in used}, understanding
        )


def unaccounted(frame: pd.DataFrame) -> list[Any]:
    return [name for name in frame if str(name) not in frame.attrs.get(_ACCOUNTED, ())]


def accounted(frame: pd.DataFrame, names: Iterable[Any] | None = None) -> pd.DataFrame:
    """The frame, marked so that these of its columns, or all, are not reported again."""
    frame.attrs[_ACCOUNTED] = [str(name) for name in (frame if names is None else names)]
    return frame


def _refuse_if_limited(cells: Iterable[Any], column: str, remedy: str) -> None:
    if limited := [word for word in map(str, cells) if not (means_all(word) or means_cars(word))]:
        raise InputError(f"{column} limits a row to {limited[0]}. {remedy}")


def _is_telling(kind: Kind, heading: str) -> bool:
    simple = simplified(heading)
    if kind.by_class and _OF_A_CLASS.fullmatch(simple):
        return True
    if kind.telling:
        return bool(re.search(kind.telling, simple))
    last_word = ["", *re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower())][-1]
    return bool(_OF_A_CLASS.fullmatch(simple) or _OF_A_TIME.search(simple) or not _LABEL.fullmatch(last_word))


def _says_something(simple: str, cells: Iterable[Any]) -> bool:
    silent = _YES if _MARKS.search(simple) else _YES | _NO if _MULTIPLIES.search(simple) else _NO
    words = (str(canonical(cell)).lower() for cell in cells)
    return any(not means_all(word) and canonical(word) not in silent for word in words)
