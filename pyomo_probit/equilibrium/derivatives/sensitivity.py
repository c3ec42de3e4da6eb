"""Derivatives of an equilibrium, by the implicit function theorem (the paper's equation 9).

    dx/ds = -inv(J1) J2,    J1 = I + H D,    J2 = H dg/ds - dL/ds

Forward mode solves with `J1` once per input and adjoint mode with its transpose once per output. A weighted
Hessian takes the forward solves, one adjoint solve, and one third derivative of the loading.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.derivatives.adjoint import pull_back
from pyomo_probit.equilibrium.model.design import Changes
from pyomo_probit.equilibrium.model.outputs import Outputs, on_each_element, size_without_pairs
from pyomo_probit.equilibrium.model.terms import TERMS, Adjoint, Point, Slopes
from pyomo_probit.equilibrium.solvers.linearisation import in_parts
from pyomo_probit.equilibrium.solvers.sampling import differentiable_in
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.equilibrium.solvers.tangent import Tangent, direct_changes


class Sensitivity:
    """The derivatives of one equilibrium in some inputs. It keeps each linear solve for the next question.

    Arrays by segment are made only if they are needed, and for as many inputs or outputs at a time as the
    memory limit allows.

    Args:
        effects: For each term that the inputs move, the matrix of its entries by inputs.
        tolerance: The relative error of the linear solves.
        guesses: Solutions from a nearby design, to start the linear solves from. It is updated.
        adjoints: Weights on the outputs, and their adjoints, if any are known at this state.
    """

    def __init__(
        self,
        state: State,
        effects: Mapping[str, csc_array],
        tolerance: float = 1e-9,
        guesses: dict[Hashable, Array] | None = None,
        adjoints: tuple[Array, Adjoint] | None = None,
    ) -> None:
        self.state = state = differentiable_in(state, effects)
        self.tolerance, self._effects, self._adjoints = tolerance, effects, adjoints
        self._guesses = {} if guesses is None else guesses
        self._count = max((effect.shape[1] for effect in effects.values()), default=0)
        self._slopes = self._slopes_at(state.point(state.outputs))
        self._has_new_trips = state.model.demand_model.is_elastic or any(
            TERMS[name].moves_demand for name in effects
        )
        self._parts = in_parts(state.model, self._count, self._has_new_trips)
        self._forward: tuple[float, Array] | None = None  # a tolerance, and what congestion adds to the times
        self._last_tangent: tuple[slice, Changes, Tangent] | None = None

    def along(self, directions: Array) -> "Sensitivity":
        """The derivatives in these combinations of the inputs, one a column."""
        effects = {name: csc_array(effect @ directions) for name, effect in self._effects.items()}
        return Sensitivity(self.state, effects, self.tolerance, self._guesses, self._adjoints)

    def _slopes_at(self, point: Point) -> dict[str, Slopes]:
        return {name: TERMS[name].slopes(point) for name in self._effects}

    def _moved(self, columns: slice, delay: Array) -> tuple[Changes, Tangent]:
        """The changes in the terms for these inputs, and the tangent if congestion adds these delays."""
        is_all, terms = columns.stop - columns.start >= self._count, self.state.design.terms
        changes = {
            name: (effect if is_all else effect[:, columns]).toarray("C").reshape(*terms[name].shape, -1)
            for name, effect in self._effects.items()
        }
        return changes, Tangent(self.state, direct_changes(self._slopes, changes), delay[:, columns])

    def _congestion(
        self, name: Hashable, push: Array, tolerance: float, *, transposed: bool = False
    ) -> Array:
        guess = self._guesses.get(name)
        usable = guess is not None and guess.shape == push.shape
        solver = self.state.linear.solver(push.shape[1], transposed=transposed)
        self._guesses[name] = solver.time_change(push, tolerance, guess if usable else None)
        return self._guesses[name]

    @cached_property
    def push(self) -> Array:
        """The flow that each input moves before congestion reacts, which is `-J2`."""
        none = np.zeros((len(self.state.flow), self._count))
        return np.hstack([self._moved(part, none)[1].road_flow for part in self._parts])

    def _solve_forward(self, tolerance: float) -> None:
        if self._forward is None or (
            self._forward[0] > tolerance and not self.state.linear.factors(self._count)
        ):
            self._last_tangent = None
            times = [self._congestion(part.start, self.push[:, part], tolerance) for part in self._parts]
            self._forward = tolerance, np.hstack(times)

    def _tangent(self, columns: slice) -> tuple[Changes, Tangent]:
        assert self._forward is not None
        if self._last_tangent is None or self._last_tangent[0] != columns:
            self._last_tangent = columns, *self._moved(columns, self._forward[1])
        return self._last_tangent[1:]

    def flows_only(self) -> Array:
        """The matrix d flow / d input, without the rest of the tangent."""
        solver = self.state.linear.solver(self._count)
        return np.hstack([solver.flow_change(self.push[:, part], self.tolerance) for part in self._parts])

    @property
    def flow_slopes(self) -> Array | None:
        """The matrix d flow / d input, if the last tangent holds all of it."""
        return self._last_tangent[2].road_flow if self._last_tangent and len(self._parts) == 1 else None

    def jacobian(self, rows: csr_array) -> Array:
        """The Jacobian of `rows @ outputs.flat()` in the inputs, by whichever mode takes fewer solves."""
        size = size_without_pairs(self.state.model)
        with_pairs = bool(rows.indices.max(initial=0) >= size)
        rows = (
            rows if with_pairs else csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], size))
        )
        by_segment = with_pairs or self._has_new_trips
        if self.state.loading.traits.matrix_cost == 0 or rows.shape[0] >= self._count:
            self._solve_forward(self.tolerance)
            tangents = map(self._tangent, in_parts(self.state.model, self._count, by_segment))
            return np.hstack([rows @ each.outputs(with_pairs=with_pairs).flat() for _, each in tangents])
        gradients = []
        for outputs in in_parts(self.state.model, rows.shape[0], by_segment):
            weights = rows[outputs].T.toarray()
            self._adjoints = weights, self._adjoint(weights, ("outputs", outputs.start))
            gradients.append(self._gradients(self._slopes, self._adjoints[1]))
        return np.vstack(gradients)

    def _gradients(self, slopes: Mapping[str, Slopes], adjoint: Adjoint) -> Array:
        """The matrix of the adjoint's sums by inputs."""
        gradients = np.zeros((self._count, adjoint.time.shape[1]))
        for name, effect in self._effects.items():
            for channel, matrix in slopes[name].items():
                gradients += effect.T @ (matrix.T @ getattr(adjoint, channel))
        return gradients.T

    def _adjoint(self, flat_weights: Array, name: Hashable) -> Adjoint:
        """The adjoint of some sums of outputs, one a column. Its solve starts from the guess of this name."""
        adjoint = pull_back(self.state, self.state.outputs.flow, flat_weights, self._has_new_trips)
        push = adjoint(np.zeros((len(self.state.flow), flat_weights.shape[1]))).time
        return adjoint(self._congestion(name, push, self.tolerance, transposed=True))

    def _one_adjoint(self, flat_weights: Array) -> Adjoint:
        """The adjoint of one sum of outputs.

        Adjoints are linear in the weights, so those of the Jacobian's outputs usually combine to give it.
        """
        if self._adjoints is not None:
            known, adjoints = self._adjoints
            wanted = flat_weights[: len(known)]
            mix = np.linalg.lstsq(known.T @ known, known.T @ wanted, rcond=None)[0]
            is_mix = np.linalg.norm(known @ mix - wanted) <= 1e-10 * np.linalg.norm(flat_weights)
            if is_mix and not flat_weights[len(known) :].any():
                return Adjoint(*(part @ mix for part in adjoints))
        return Adjoint(*(part[:, 0] for part in self._adjoint(self._as_column(flat_weights), "lagrangian")))

    def on_flows(self, flat_weights: Array) -> Array:
        """What one more vehicle of each group on each element adds to this sum, once the others react."""
        return self._one_adjoint(flat_weights).gradient[self.state.model.layout.mean]

    def _as_column(self, flat_weights: Array) -> Array:
        size = size_without_pairs(self.state.model)
        return (flat_weights if flat_weights[size:].any() else flat_weights[:size])[:, None]

    def gradient_change(self, flat_weights: Array) -> Callable[[State], Array]:
        """How the gradient of `flat_weights @ outputs.flat()` differs in a state with other draws or flows.

        The gradient is the Lagrangian's slope along the tangents. It is stationary in both the tangents and
        the adjoint, so this state's serve for the other to first order, and no further solve is needed.
        """
        self._solve_forward(self.tolerance)
        assert self._forward is not None
        state, times = self.state, self._forward[1]
        flows = np.hstack([self._tangent(part)[1].road_flow for part in self._parts])
        weights, on_flow = self._as_column(flat_weights), self._one_adjoint(flat_weights).flow[:, None]

        def slope(other: State) -> Array:
            outputs = other.read()
            adjoint = pull_back(other, outputs.flow, weights, self._has_new_trips)(on_flow)
            delays = times + (other.slopes.matrix - state.slopes.matrix) @ flows
            return (
                self._gradients(self._slopes_at(other.point(outputs)), adjoint) + adjoint.time.T @ delays
            )[0]

        own = slope(state)
        return lambda other: slope(other) - own

    def hessian(self, flat_weights: Array, tolerance: float | None = None) -> Array:
        """The Hessian in the inputs of `flat_weights @ outputs.flat()`."""
        half = np.zeros((self._count,) * 2)
        if not flat_weights.any():
            return half
        self._solve_forward(tolerance or self.tolerance)
        adjoint = self._one_adjoint(flat_weights)
        weights = Outputs.from_flat(self.state.model, flat_weights)
        for columns in self._parts:
            of_terms, of_tangent = self._halves(weights, adjoint, *self._tangent(columns))
            for rows in self._parts:
                changes, tangent = self._tangent(rows)
                lefts = [
                    *(changes[name] for name in of_terms),
                    *(getattr(tangent, name) for name in of_tangent),
                ]
                for left, right in zip(lefts, [*of_terms.values(), *of_tangent.values()]):
                    half[rows, columns] += left.reshape(-1, left.shape[-1]).T @ right.reshape(
                        -1, right.shape[-1]
                    )
        return half + half.T

    def _halves(
        self, weights: Outputs, adjoint: Adjoint, changes: Changes, tangent: Tangent
    ) -> tuple[Changes, Changes]:
        """The arrays that the changes in the terms, and the tangent's attributes, multiply in the Hessian.

        Both are by name. The Hessian is the sum of those products, plus its transpose.
        """
        state, model = self.state, self.state.model
        loaded, alternatives = state.loaded, model.alternatives
        third = loaded.third(adjoint.gradient, tangent.costs)
        if adjoint.alternative_costs.any():
            third += loaded.tangent(alternatives.on_roads(adjoint.alternative_costs), tangent.costs)
        on_total_time = on_each_element(model, weights.total_time)
        halves = {"costs": third / 2, "time": np.einsum("ce,cek->ek", on_total_time, tangent.vehicles)}
        if weights.measures.any():
            on_measures = on_each_element(model, weights.measures)
            slope, bend = (np.einsum("me,mce->ce", on_measures, each) for each in state.rates[1:])
            halves["time"] += np.einsum("ce,cek->ek", slope, tangent.vehicles)
            halves["time"] += (bend * state.outputs.flow).sum(axis=0)[:, None] * tangent.time / 2
        halves["road_flow"] = state.slopes.curvature(adjoint.time, tangent.road_flow)
        if self._has_new_trips:
            halves["assigned"] = loaded.second_slope(adjoint.gradient, tangent.costs)
            bend = state.travel.curvature(adjoint.trips, tangent.expected_cost)
            bend -= adjoint.surplus[:, None] * state.travel.slope(tangent.expected_cost)
            halves["expected_cost"] = bend / 2
        point = state.point(state.outputs)
        own = {
            name: TERMS[name].curvature(point, adjoint, tangent, change) for name, change in changes.items()
        }
        return {name: half for name, half in own.items() if half is not None}, halves
