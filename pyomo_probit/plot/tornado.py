"""What a gain depends on, as a tornado chart."""

from typing import Any

from pyomo_probit.appraisal.what_if import WhatIf
from pyomo_probit.errors import InputError
from pyomo_probit.plot.canvas import axes
from pyomo_probit.report.doubt import swings


def what_if(found: WhatIf, ax: Any = None) -> Any:
    """A tornado chart: a bar from the base case's gain to that of each case, with the widest swing on top.

    Args:
        found: From `what_if`.
        ax: The axes to draw on.
    """
    if not isinstance(found, WhatIf):
        raise InputError(f"found must be what what_if returned, not {type(found).__name__}.")
    ax, (base, rows) = axes(ax), swings(found.cases)
    for place, (_, ends) in enumerate(reversed(rows)):
        for factor, gain in sorted(ends, key=lambda end: -abs(end[1] - base)):
            colour = "0.6" if factor is None else "tab:blue" if factor < 1 else "tab:orange"
            bar = ax.barh(place, gain - base, left=base, color=colour, height=0.6)
            ax.bar_label(bar, ["" if factor is None else f"\N{MULTIPLICATION SIGN} {factor:g}"], padding=3)
    ax.axvline(base, color="black", linewidth=1)
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.set_yticks(range(len(rows)), [str(name).replace("$", r"\$") for name, _ in reversed(rows)])
    ax.set(xlabel="gain over doing nothing", title="What the gain depends on")
    return ax
