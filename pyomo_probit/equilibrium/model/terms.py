"""The terms of a design: the arrays that times, costs, demand and revenue are made from.

While the flows stay as they are, a term can act directly on six things, which are its *channels*.

| Channel | An array by |
|---|---|
| `time` | element |
| `costs` | entry of a loading's costs, apart from what comes through `time` |
| `alternative_costs` | alternative, apart from what comes through the loading |
| `trips`, `surplus` | alternative, at fixed costs. The surplus is in time units. |
| `revenue` | class and period, at fixed trips |

A term gives its slopes as one sparse matrix for each channel that it acts on. The forward derivative
multiplies by those matrices, and the adjoint by their transposes. A term adds its own value to the first two
channels. Its value in the others is read by the demand model and by `take_outputs`.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from scipy.sparse import coo_array, eye_array

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.classes import Classes
from pyomo_probit.equilibrium.model.costs import CostModel, TimeSlopes
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs, on_each_element
from pyomo_probit.equilibrium.model.pairs import Pairs
from pyomo_probit.errors import InputError

TERMS: dict[str, Term] = {}
"""Every term by its name. Defining a subclass of `Term` with a `name` adds it."""

Slopes = dict[str, coo_array]
"""By channel: the matrix of that channel's entries by the flattened entries of a term."""

_NONE = np.zeros(0, np.int64)


class Point(NamedTuple):
    """The equilibrium at which a term is differentiated. `expected_cost` is by segment."""

    model: Model
    design: Design
    time_slopes: TimeSlopes
    outputs: Outputs
    expected_cost: Array


class Adjoint(NamedTuple):
    """What a weighted sum of outputs gains from a unit of each channel, and of two things more.

    Where there are several sums, each has a column. The arrays by alternative are empty if demand is fixed.
    """

    time: Array
    costs: Array
    alternative_costs: Array
    trips: Array
    surplus: Array
    revenue: Array
    gradient: Array  # the loading's gradient, through the outputs and through congestion
    flow: Array  # the elements' flows, through congestion alone


class Moves(Protocol):
    """How the equilibrium moves, one direction a column. `Tangent` describes each of these."""

    @property
    def road_flow(self) -> Array: ...

    @property
    def vehicles(self) -> Array: ...

    @property
    def other_trips(self) -> Array: ...

    @property
    def expected_cost(self) -> Array: ...


class Term:
    """One array of a `Design`. By default it is by element, is 0 in the network as it is, and does nothing.

    Attributes:
        name: Its name in a design, by which a `Parameter` says that it adds to this term.
        is_by_element: Whether its last axis is the elements.
        moves_demand: Whether it acts on demand directly, and not only through the roads' costs.
    """

    name: ClassVar[str]
    is_by_element: ClassVar[bool] = True
    moves_demand: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            TERMS[cls.name] = cls()

    def base(self, elements: Elements, classes: Classes, pairs: Pairs) -> Array:
        """The term's value in the network as it is."""
        return np.zeros(len(elements))

    def add_times(self, value: Array, time: Array) -> None:
        """Add what this value contributes to the elements' times, whatever their flows."""

    def add_costs(self, costs: CostModel, value: Array, vector: Array) -> None:
        """Add what this value contributes to a loading's vector of costs, apart from the times."""

    def slopes(self, at: Point) -> Slopes:
        """The derivative of each channel in this term, whose value is `at.design.terms[self.name]`.

        A subclass must give one for each channel that it adds to. `on_elements` and `on_costs` make them.
        """
        return {}

    def curvature(self, at: Point, adjoint: Adjoint, moves: Moves, change: Array) -> Array | None:
        """The array `half`, shaped like `change`, by which the term adds to a Hessian; None if it adds 0.

        It adds `change.T @ half` and the transpose of that. So `half` holds half of the second derivative
        in the term itself, and all of the mixed derivative with anything that `moves`, weighted by `adjoint`.
        `change` has the term's shape and then a column for each input. `adjoint` is of one sum, so its `time`
        is by element, and `at.model.layout.table(adjoint.costs)` is by group and element.
        """
        return None

    def needs(self, model: Model, design: Design, positions: Array) -> tuple[Array, Array]:
        """What a loading must be differentiable in, beyond mean costs, if these entries of the term vary.

        Those are the entries of the costs that shape its errors, and the pairs that need slopes of their own.
        """
        return _NONE, _NONE


def on_elements(slope: Array) -> coo_array:
    """The slopes of the times in a term by element, each entry of which moves its own element's time."""
    return coo_array((slope, (np.arange(len(slope)),) * 2), (len(slope),) * 2)


def on_costs(
    costs: CostModel, slope: Array | float, part: str = "mean", *, by_class: bool = False
) -> coo_array:
    """The slopes of one part of a loading's costs in a term by element, or by class and element.

    `slope` is by group and element, or broadcasts to that.
    """
    layout, user_class = costs.layout, costs.segments.groups.user_class * by_class
    columns = np.add.outer(layout.elements * user_class, np.arange(layout.elements))
    entries = layout.entries(part, np.arange(layout.elements)), columns.ravel()
    shape = layout.size, layout.elements * (user_class[-1] + 1)
    return coo_array(((slope * np.ones(columns.shape)).ravel(), entries), shape)


class FreeFlowTime(Term):
    """Each element's time when it is empty. A perception error cannot take off more than this *floor*."""

    name = "free_flow_time"

    def base(self, elements: Elements, classes: Classes, pairs: Pairs) -> Array:
        return elements.column(self.name)

    def add_times(self, value: Array, time: Array) -> None:
        time += value

    def add_costs(self, costs: CostModel, value: Array, vector: Array) -> None:
        costs.layout.table(vector, "floor")[:] += value

    def slopes(self, at: Point) -> Slopes:
        ones = np.ones(len(at.model.elements))
        return {"time": on_elements(ones), "costs": on_costs(at.model.costs, ones, "floor")}

    def needs(self, model: Model, design: Design, positions: Array) -> tuple[Array, Array]:
        return model.layout.entries("floor", positions), _NONE


class Capacity(Term):
    """Each element's capacity. Its delay depends on the flow as well, so the cost model adds that itself."""

    name = "capacity"

    def base(self, elements: Elements, classes: Classes, pairs: Pairs) -> Array:
        return elements.column(self.name)

    def slopes(self, at: Point) -> Slopes:
        return {"time": on_elements(at.time_slopes.capacity.first)}

    def curvature(self, at: Point, adjoint: Adjoint, moves: Moves, change: Array) -> Array:
        _, mixed, second = ((adjoint.time * part)[:, None] for part in at.time_slopes.capacity)
        return mixed * at.time_slopes.load_change(moves.road_flow) + second * change / 2


class Variance(Term):
    """The variance of the first class's error on each element. The other classes keep their ratio to it.

    Its base value may rest on the cost of a trip, so `build.py` fills that in last.
    """

    name = "variance"

    def add_costs(self, costs: CostModel, value: Array, vector: Array) -> None:
        costs.layout.table(vector, "deviation")[:] += self._deviation(costs, value)

    def slopes(self, at: Point) -> Slopes:
        return {"costs": on_costs(at.model.costs, self._slope(at), "deviation")}

    def curvature(self, at: Point, adjoint: Adjoint, moves: Moves, change: Array) -> Array:
        first = (self._slope(at) * at.model.layout.table(adjoint.costs, "deviation")).sum(axis=0)
        return -(first / (4 * np.maximum(at.design.variance, 1e-300)))[:, None] * change

    def needs(self, model: Model, design: Design, positions: Array) -> tuple[Array, Array]:
        if len(zeros := positions[design.variance[positions] <= 0]):
            name = model.elements.name(zeros[0])
            raise InputError(f"variance of {name} is 0, where it has no derivative. Start above 0.")
        return model.layout.entries("deviation", positions), _NONE

    def _deviation(self, costs: CostModel, variance: Array) -> Array:
        return costs.segments.groups.spread(np.sqrt(costs.variance_ratio * variance))

    def _slope(self, at: Point) -> Array:
        variance = at.design.variance
        return self._deviation(at.model.costs, variance) / (2 * np.where(variance > 0, variance, np.inf))


class Built(Term):
    """Whether each element is open (1) or not (0).

    The cost model makes a closed one dearer than any route.
    """

    name = "built"

    def base(self, elements: Elements, classes: Classes, pairs: Pairs) -> Array:
        return 1.0 - pairs.is_closed


class RunningCost(Term):
    """A cost in time units, by class and element, that a traveller feels and no one collects."""

    name = "running_cost"

    def base(self, elements: Elements, classes: Classes, pairs: Pairs) -> Array:
        if classes.distance_weight.any() and "length" not in elements.roads.links:
            raise InputError("distance_weight is set, but the links have no length column.")
        return np.outer(classes.distance_weight, elements.column("length"))

    def add_costs(self, costs: CostModel, value: Array, vector: Array) -> None:
        costs.layout.table(vector)[:] += costs.segments.groups.spread(value)

    def slopes(self, at: Point) -> Slopes:
        return {"costs": on_costs(at.model.costs, 1.0, by_class=True)}


class Money(Term):
    """What one vehicle pays, by class and element, all of which is revenue."""

    name = "money"

    def base(self, elements: Elements, classes: Classes, pairs: Pairs) -> Array:
        return np.outer(classes.toll_factor, elements.column("toll")) + classes.toll

    def add_costs(self, costs: CostModel, value: Array, vector: Array) -> None:
        costs.layout.table(vector)[:] += costs.segments.groups.in_time_units(value)

    def slopes(self, at: Point) -> Slopes:
        vehicles, value_of_time = at.outputs.flow, at.model.segments.groups.value_of_time
        entries = np.arange(vehicles.size)
        return {
            "costs": on_costs(at.model.costs, 1 / value_of_time[:, None], by_class=True),
            "revenue": coo_array((vehicles.ravel(), (entries // at.model.elements.size, entries))),
        }

    def curvature(self, at: Point, adjoint: Adjoint, moves: Moves, change: Array) -> Array:
        return on_each_element(at.model, adjoint.revenue)[:, :, None] * moves.vehicles


class Demand(Term):
    """The trips that each pair might make. The trips and their surplus are both in proportion to it."""

    name = "demand"
    is_by_element = False
    moves_demand = True

    def base(self, elements: Elements, classes: Classes, pairs: Pairs) -> Array:
        return pairs.columns[self.name]

    def slopes(self, at: Point) -> Slopes:
        each, pair = at.model.demand_model.per_trip(at.design, at.expected_cost), at.model.segments.pair
        entries = np.arange(len(pair)), pair
        return {"trips": coo_array((each.trips, entries)), "surplus": coo_array((each.surplus, entries))}

    def curvature(self, at: Point, adjoint: Adjoint, moves: Moves, change: Array) -> Array:
        each = at.model.demand_model.per_trip(at.design, at.expected_cost)
        mixed = each.slope(adjoint.trips[:, None]) - (adjoint.surplus * each.trips)[:, None]
        return at.model.segments.total(mixed * moves.expected_cost)

    def needs(self, model: Model, design: Design, positions: Array) -> tuple[Array, Array]:
        return _NONE, positions


class NoTravelCost(Term):
    """Each pair's cost of staying home. It is empty in a problem that has no such option."""

    name = "no_travel_cost"
    is_by_element = False

    def base(self, elements: Elements, classes: Classes, pairs: Pairs) -> Array:
        return pairs.columns.get(self.name, np.zeros(0))

    def add_costs(self, costs: CostModel, value: Array, vector: Array) -> None:
        vector[costs.layout.no_travel] += costs.segments.spread(value)

    def slopes(self, at: Point) -> Slopes:
        pair, first = at.model.segments.pair, at.model.layout.no_travel.start
        return {"costs": coo_array((np.ones(len(pair)), (first + np.arange(len(pair)), pair)))}


class Fare(Term):
    """The change from today in what one trip pays, by period and other mode.

    Without choices there is no other mode.
    """

    name = "fare"
    is_by_element = False
    moves_demand = True

    def base(self, elements: Elements, classes: Classes, pairs: Pairs) -> Array:
        return np.zeros(0)

    def slopes(self, at: Point) -> Slopes:
        alternatives = at.model.alternatives
        riders = alternatives.by_class(
            alternatives.fares(eye_array(len(at.design.fare))) * at.outputs.other_trips[:, None]
        )
        return {"alternative_costs": alternatives.fare_costs, "revenue": coo_array(riders)}

    def curvature(self, at: Point, adjoint: Adjoint, moves: Moves, change: Array) -> Array:
        alternatives = at.model.alternatives
        return alternatives.riders(adjoint.revenue[alternatives.class_and_period, None] * moves.other_trips)
