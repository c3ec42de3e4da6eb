"""Which links cars may use."""

import re
from collections.abc import Mapping

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.io.table import Table, is_missing
from pyomo_probit.io.understanding import Understanding
from pyomo_probit.network.checks import listing
from pyomo_probit.network.osm import NOT_ROADS

_CARS = re.compile(
    r"all|any|autos?|automobile|cars?|drive|driving|motor_?(car|vehicle)?s?|sov|hov\d*|veh(icle)?s?"
)
_OTHERS = re.compile(
    r"walk(ing)?|peds?|pedestrians?|foot|bikes?|bicycles?|cycl(e|ing)|bus(es)?|transit|pt|brt|taxi|ferry|boat|"
    r"(light_?|heavy_?|commuter_?)?rail(way|road)?|tram|train|subway|metro|lrt|air|aeroway|artificial|none|"
    r"trucks?|trk|lorry|lorries|hgv|freight|emergency|[wbtrf]+"
)
_LETTERS_WITH_CARS = re.compile(r"[wbtrfmT]*[ca][wbtrfmT]*")  # one letter a mode, as AequilibraE writes them


def closed_to_cars(
    table: Table, groups: Mapping[str, str], understanding: Understanding
) -> tuple[Array, Array]:
    """By row: whether cars are barred, and whether the row says nothing of who may use it."""
    cells = table.cells.get("allowed_uses", [""] * len(table))
    uses = {cell: _expanded(cell, groups) for cell in set(cells)}
    unknown = {
        use
        for own in uses.values()
        if not any(_CARS.fullmatch(use) or _LETTERS_WITH_CARS.fullmatch(use) for use in own)
        for use in own
        if not _OTHERS.fullmatch(use)
    }
    if unknown:
        understanding.doubts.append(
            f"the uses {listing(sorted(unknown))} are not known, so cars may take their links."
        )
    is_barred = {cell: bool(own) and all(_OTHERS.fullmatch(use) for use in own) for cell, own in uses.items()}
    is_unstated = np.array([not uses[cell] for cell in cells])
    is_path = np.array([kind in NOT_ROADS for kind in road_classes(table)])
    return np.array([is_barred[cell] for cell in cells]) | (is_unstated & is_path), is_unstated


def road_classes(table: Table) -> list[str]:
    column = next((name for name in ("link_type_name", "facility_type", "highway") if name in table), None)
    return [str(cell).lower() for cell in table.cells[column]] if column else [""] * len(table)


def _expanded(cell: object, groups: Mapping[str, str], within: frozenset[str] = frozenset()) -> set[str]:
    text = "" if is_missing(cell) and str(cell).lower() != "none" else str(cell).lower()
    uses = set(re.findall(r"[a-z0-9_]+", re.sub(r"(light|heavy|commuter|motor)[ -]", r"\1_", text)))
    named = (uses & groups.keys()) - within
    return (uses - named).union(*(_expanded(groups[group], groups, within | named) for group in named))
