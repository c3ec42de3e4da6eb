"""All that a problem and a design state, as *facts* that can be set beside another's.

The facts come from the fields of the description, the columns of its tables, and the design parameters. So a
new field or parameter is compared without being listed here. A function is compared by what it gives.
Until `_ROLES` says otherwise, a difference in a new field makes two surpluses incomparable, which is safe.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.alternatives import ROAD
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.equilibrium.model.terms import TERMS
from pyomo_probit.network.ids import Labels, as_index, canonical, paired
from pyomo_probit.network.words import in_words


class Role(IntEnum):
    """What a difference in a fact means for the change in surplus, from the least to the most."""

    METHOD = 0  # It changes how the answer is found, and not the answer.
    NOTE = 1  # If it changes the answer, another fact shows that.
    COSTS = 2  # It changes what trips cost.
    TRAVELLERS = 3  # It changes who travels, or what a trip is worth to them.


_ROLES = {
    **dict.fromkeys(("seed", "draws", "memory_limit", "executor", "routes"), Role.METHOD),
    **dict.fromkeys(
        ("link_function", "demand_function", "measures", "trips within zones", "delay_factor"), Role.NOTE
    ),
    **dict.fromkeys(("beta", "scale", "errors", "given routes", "pce", "toll_factor"), Role.COSTS),
    **dict.fromkeys(("distance_weight", "u_turns", "links", "kind", "periods"), Role.COSTS),
}
_OF_CLASSES = "classes", "beta", "value_of_time", "distance_weight"  # Each class has its own, or these.
_AS_ARRAYS = "network", "demand", "preload", "charges", "choices", "pivot", "banned_links", "tolls"
_STATED_OTHERWISE = {  # columns that a design parameter states, or that identify a row
    *("toll", "capacity", "free_flow_time", "banned", "demand", "no_travel_cost"),
    *("from_node", "to_node", "origin", "destination", "user_class", "period"),
}

_PROBES = 1.0, 0.5, 2.0  # Functions are compared at these multiples of capacity, or of a trip's cost.
_ROUNDING = 1e-6  # of a parameter's scale: an optimiser leaves this much at a bound


class Rows(NamedTuple):
    """The things that a fact is about. Two problems' rows of one `kind` are matched by their `ids`."""

    kind: Hashable
    ids: Array
    name: Callable[[int], str]
    classes: Callable[[Array], Iterable[Hashable]] | None = None  # of some rows; None if they concern all


class Fact(NamedTuple):
    """One value for each row. If it has columns, all are compared and the first is shown.

    Attributes:
        absent: What a row that the other problem lacks is compared with. If that is NaN, it is not compared.
        slack: The difference that does not count.
        origin: If a design parameter states it: its keyword, and the first row's place among its values.
    """

    rows: Rows
    what: str
    values: Array
    role: Role = Role.COSTS
    absent: Array | float = np.nan
    slack: Array | float = 0.0
    origin: tuple[str, int] | None = None

    @property
    def is_price(self) -> bool:
        return self.origin is not None and PARAMETERS[self.origin[0]].term in ("money", "fare")


class Statement:
    """The facts of one model.

    Args:
        numbers: An id for each element, which is the same for the same element of the other model.
        link_ids: A label for each link, likewise.
        cost: A trip's cost, which is the same for both models, at which demand is probed.
    """

    def __init__(self, model: Model, numbers: Array, link_ids: pd.Index, cost: float) -> None:
        self._model, self._link_ids, self._cost = model, link_ids, cost
        self._elements = Rows("elements", numbers, model.elements.name)
        self._is_link = model.elements.are(model.elements.links)
        self._if_free = np.where(self._is_link, np.nan, 0)  # A turn or a charge that is lacking is free.
        self._trips = _trip_rows(model)

    def of_design(self, design: Design) -> Iterator[Fact]:
        model, other = self._model, self._model.alternatives.other
        yield Fact(
            self._trips,
            "demand",
            np.r_[design.demand, other.as_counted(other.trips)],
            Role.TRAVELLERS,
            0.0,
        )
        for keyword, own in PARAMETERS.items():
            if own.term not in design.terms:  # It was defined after this problem was built.
                continue
            slack = _ROUNDING * float(np.min(own.scale(model)))
            absent = ~self._is_link if own.is_discrete else 0.0 if own.term == "money" else self._if_free
            for number, (what, values) in enumerate(own.stated(model, design).items()):
                stated: dict[str, Any] = {"slack": slack, "origin": (keyword, number * len(values))}
                if own.keyed_by == "(origin, destination)":
                    yield Fact(self._trips, what, _padded(values, self._trips), **stated)
                elif "link id" in own.keyed_by:
                    yield Fact(self._elements, what, values, absent=absent, **stated)
                else:
                    keys = Labels(own.key(model, at) for at in range(len(values)))
                    rows = Rows(keyword, keys.draw_numbers(), lambda at, own=keys: str(own.given[at]))  # type: ignore[misc]
                    yield Fact(rows, what, values, absent=0.0, **stated)

    def of_base(self) -> Iterator[Fact]:
        """Every fact at the base design, with its terms, which show whether columns that differ are used."""
        yield from (*self.of_problem(), *self.of_design(self._model.base))
        for name, value in self._model.base.terms.items():
            if TERMS[name].is_by_element:
                yield Fact(self._elements, name.replace("_", " "), value.T)

    def of_problem(self) -> Iterator[Fact]:
        model, given, trips = self._model, self._model.description, self._trips
        other = model.alternatives.other
        routes = {"routes": model.routing.mode, "given routes": given.routes if model.routing.given else None}
        others = {
            "option to stay home": model.layout.has_no_travel,
            "trips within zones": model.pairs.intrazonal_trips,
            "link_function": model.roads.link_function,
            "u_turns": model.elements.listed_turns.u_turns,
            "measures": given.measures.given or None,
        }
        yield from _of_fields("everywhere", vars(given) | routes | others, _OF_CLASSES)
        chosen = model.choices._asdict() if model.choices else {}
        for number, (name, own) in enumerate(model.classes.given.items()):
            fields = vars(own) | {key: each[number].item() for key, each in chosen.items()}
            yield from _of_fields("all travellers" if name is None else f"class {name}", fields, whose=[name])
            ban = f"ban on {'all' if name is None else name}"
            yield Fact(self._elements, ban, model.classes.banned[number], absent=self._if_free)
        for name, charge in model.elements.placed_charges.items():
            links = sorted(map(canonical, self._link_ids[list(charge.links)]), key=str)
            yield from _of_fields(f"charge {name}", charge.given.settings | {"links": links}, role=Role.COSTS)

        yield from self._of_network()
        yield from self._of_table(trips, model.pairs.table)
        yield Fact(trips, "margin", np.r_[np.zeros(len(model.pairs)), other.margin / other.occupancy])
        if given.demand_function is not None:
            costs = (np.full(len(model.segments), self._cost * factor) for factor in _PROBES)
            worth = np.column_stack([model.demand_model.per_trip(model.base, own).surplus for own in costs])
            worth = model.segments.total(worth)
            yield Fact(trips, "surplus of a trip by the demand_function", worth, Role.TRAVELLERS)

    def _of_network(self) -> Iterator[Fact]:
        model, elements, roads = self._model, self._elements, self._model.roads
        turns, capacity = model.elements.listed_turns.table, model.base.capacity
        one_period = elements._replace(ids=elements.ids[: model.elements.size])
        for fact in self._of_table(one_period, pd.concat([roads.links, turns.reset_index(drop=True)])):
            yield fact._replace(rows=elements, values=model.elements.all_day(fact.values))
        nodes = Rows("nodes", roads.node_ids.draw_numbers(), lambda at: f"node {roads.node_ids.given[at]}")
        yield from self._of_table(nodes, roads.nodes)
        yield Fact(nodes, "may be crossed", roads.through)
        for end, node in (("from_node", roads.tail), ("to_node", roads.head)):
            labels = as_index(map(canonical, roads.node_ids.given)).to_numpy(object)[node]
            yield Fact(elements, end, model.elements.all_day(_padded(labels, one_period)))
        yield Fact(elements, "fixed flow", model.costs.preload, absent=self._if_free)
        if (weights := model.costs.interactions) is not None:  # The second column tells whose flow it is.
            felt = weights @ np.column_stack([np.ones(len(capacity)), np.sin(elements.ids)])
            yield Fact(elements, "weight of other flows", felt, absent=0.0, slack=1e-12)
        delays = np.column_stack(
            [model.elements.times.delay(ratio * capacity, capacity) for ratio in _PROBES]
        )
        yield Fact(elements, "delay at capacity", delays, absent=self._if_free)
        for name, rates in zip(model.measures.names, model.measures.at(model.base.free_flow_time)):
            if model.measures.is_given(name):
                yield Fact(elements, f"rate of {name}", rates.T, Role.NOTE)

    def _of_table(self, rows: Rows, table: pd.DataFrame) -> Iterator[Fact]:
        for name, column in table.items():
            if name not in _STATED_OTHERWISE:
                is_number = pd.api.types.is_numeric_dtype(column)
                values = column.to_numpy(float if is_number else object, na_value=np.nan)
                yield Fact(rows, str(name), _padded(values, rows), Role.NOTE)


def _padded(values: Array, rows: Rows) -> Array:
    """Values of the first rows, followed by NaN for the others."""
    return np.r_[values, np.full(len(rows.ids) - len(values), np.nan)]


def _of_fields(
    where: str,
    fields: Mapping[str, Any],
    others: Iterable[str] = (),
    whose: Iterable[Hashable] = (),
    role: Role = Role.TRAVELLERS,
) -> Iterator[Fact]:
    """A fact of one row for each of these fields, but for the `others` and those compared as arrays."""
    rows = Rows(("whole", where), np.zeros(1), lambda _: where, (lambda _: whose) if whose else None)
    for name in [name for name in fields if name not in (*_AS_ARRAYS, *others) and fields[name] is not None]:
        yield Fact(rows, name, np.array([in_words(fields[name])], object), _ROLES.get(name, role))


def _trip_rows(model: Model) -> Rows:
    """The pairs, and then the other trips. Their ids come from their labels alone."""
    other, nodes, classes = model.alternatives.other, model.roads.node_ids, model.classes.labels
    origin, destination, user_class = map(model.alternatives.column, ("origin", "destination", "user_class"))
    mode, numbers = np.r_[np.full(len(model.pairs), ROAD), other.mode], nodes.draw_numbers()
    modes = np.r_[other.modes.draw_numbers(), np.uint64(2**63)]  # The last is the roads'.
    ends = paired(numbers[origin], numbers[destination])
    ids = paired(ends, modes[mode]) + classes.draw_numbers()[user_class]
    period = model.alternatives.column("period")
    if len(model.periods) > 1:
        ids = paired(ids, model.periods.labels.draw_numbers()[period])

    def name(row: int) -> str:
        by = f" by {other.modes.given[mode[row]]}" if mode[row] >= 0 else ""
        whose = f" in class {classes.given[user_class[row]]}" * bool(model.classes.names)
        during = model.periods.during(period[row])
        return f"from {nodes.given[origin[row]]} to {nodes.given[destination[row]]}{by}{whose}{during}"

    return Rows("trips", ids, name, lambda rows: [classes.given[k] for k in np.unique(user_class[rows])])
