"""A program at one value of its variables, with every equilibrium solved. Units are the user's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.equilibrium.warm_start import WarmStart
from pyomo_probit.modeling.algebra.graph import Evaluation, NodeSlopes
from pyomo_probit.modeling.greybox import as_evaluation_error
from pyomo_probit.modeling.program.opaque import OpaqueEquilibrium
from pyomo_probit.modeling.program.program import Program
from pyomo_probit.runtime.deadline import check_deadline

_FEW_VARIABLES = 20
"""A design with more variables than this is optimised more tightly in proportion, since what each one
leaves ungained adds up."""


def starting_point(program: Program, values: Array | None = None) -> Point:
    """The program at these values, or at its start, on samples that are true there."""
    warm = tuple(WarmStart(wiring.inputs) for wiring in program.wirings)
    values = program.start if values is None else values
    held = Point(program, values, program.trackers, warm, np.zeros(program.graph.size))
    return held.followed(values)


@dataclass(frozen=True, eq=False)
class Point:
    """A program at one value of its variables. It is immutable, so going back is only assignment.

    Moving it raises `PyNumeroEvaluationError` where there is no equilibrium.
    """

    program: Program
    values: Array
    trackers: tuple[Tracker, ...]  # one for each wiring, and then one for each opaque equilibrium
    warm: tuple[WarmStart, ...]  # They also say which inputs the outputs are differentiated in.
    widths: Array  # by which the kinks of the algebra are rounded off
    is_precise: bool = False  # whether equilibria are solved further than optimising needs

    @cached_property
    def tolerance(self) -> float:
        """The relative gradient to optimise to. Tighter would chase the rounding in the equilibria."""
        tolerance = max((each.traits.design_tolerance for each in self.trackers), default=0)
        if tolerance <= tuning.SMOOTH_TOLERANCE:
            return tolerance or tuning.SMOOTH_TOLERANCE / 10
        inputs = sum(int(np.count_nonzero(~self.program.is_defined[free])) for free in self._free)
        return tolerance * _FEW_VARIABLES / max(inputs, _FEW_VARIABLES)

    @property
    def tightness(self) -> float:
        """How near to a limit an optimiser brings what that limit holds, in that quantity's own scale."""
        return max(tuning.VERIFIED, tuning.ACCEPTED * self.tolerance)

    def step_limits(self) -> Array:
        """How far each variable may move in a first round. Helpers have no limit."""
        return self.program.of_inputs(lambda tracker: tracker.step_limits(), np.inf, self.trackers)

    def moved(self, values: Array) -> Point:
        """The program at these values on the same frozen loadings, which may be stale there."""
        return self._solved(values, np.inf)

    def followed(self, values: Array, beyond: float = 1.0) -> Point:
        """The program at these values, on samples whose staleness there is at most `beyond`."""
        return self._solved(values, beyond)

    def _solved(self, values: Array, beyond: float) -> Point:
        check_deadline()
        tolerance = 0.0 if self.is_precise else self.tolerance
        trackers = []
        for wiring, tracker, warm in zip(self.program.wirings, self.trackers, self.warm):
            inputs = wiring.values.copy()
            inputs[wiring.inputs] = values[wiring.variables]
            solve = tracker.moved if beyond == np.inf else partial(tracker.followed, beyond=beyond)
            with as_evaluation_error():
                trackers.append(solve(inputs, tolerance, warm.flow_change(tracker, inputs)))
        if opaque := self.opaque_trackers:
            columns = self._with(values, [*trackers, *opaque.values()]).columns
            trackers += [box.followed(tracker, columns, beyond) for box, tracker in opaque.items()]
        return self._with(values, trackers)

    @property
    def opaque_trackers(self) -> dict[OpaqueEquilibrium, Tracker]:
        return dict(zip(self.program.opaque_equilibria, self.trackers[len(self.program.wirings) :]))

    @contextmanager
    def steering(self) -> Iterator[None]:
        """A context in which each opaque equilibrium evaluates on this point's samples."""
        with ExitStack() as stack:
            for box, tracker in self.opaque_trackers.items():
                stack.enter_context(box.on(tracker))
            yield

    @property
    def is_stale(self) -> bool:
        return any(each.staleness > 1 for each in self.trackers)

    @property
    def slope_error(self) -> float:
        return max((each.traits.slope_error for each in self.trackers), default=0.0)

    def refreshed(self, beyond: float = 1.0) -> Point:
        """The point at these same values on samples that are true here, which may be this point itself."""
        return self.followed(self.values, beyond)

    def on_loadings_of(self, later: Point) -> Point:
        """The point with each loading exchanged for the later point's, where that serves here as well."""
        pairs = zip(self.trackers, later.trackers)
        with as_evaluation_error():
            return self._with(self.values, [own.on_loading_of(other, self.tolerance) for own, other in pairs])

    def precisely(self, values: Array) -> Point:
        return replace(self, is_precise=True).moved(values)

    def _with(self, values: Array, trackers: list[Tracker]) -> Point:
        if np.array_equal(values, self.values) and tuple(trackers) == self.trackers:
            return self
        return replace(self, values=values, trackers=tuple(trackers))

    def freeing(self, is_free: Array) -> Point:
        """The point with its outputs differentiated in these variables alone."""
        wanted = [wiring.inputs[is_free[wiring.variables]] for wiring in self.program.wirings]
        if all(np.array_equal(free, warm.free) for free, warm in zip(wanted, self.warm)):
            return self
        return replace(self, warm=tuple(WarmStart(free) for free in wanted))

    @cached_property
    def columns(self) -> Array:
        columns = self.program.constants.copy()
        columns[self.program.columns] = self.values
        for wiring, tracker in zip(self.program.wirings, self.trackers):
            columns[wiring.columns] = tracker.output_values[wiring.outputs]
        return columns

    @cached_property
    def output_sizes(self) -> Array:
        """The typical size of each column that is an output, and 0 for a variable."""
        sizes = np.zeros(self.program.graph.columns)
        for wiring, tracker in zip(self.program.wirings, self.trackers):
            sizes[wiring.columns] = tracker.output_scales()[wiring.outputs]
        return sizes

    @cached_property
    def algebra(self) -> Evaluation:
        return Evaluation(self.program.graph, self.columns, self.widths)

    @cached_property
    def rows(self) -> Array:
        """The value of each row. One that has no value here is NaN or infinite."""
        rows = self._padded(self.algebra.rows)
        with self.steering():
            for box in self.program.boxes:
                box.add_values(self.columns, rows)
        return rows

    @cached_property
    def chain(self) -> csr_array:
        """The slopes of the columns in the variables, columns by variables."""
        blocks = []
        for wiring, tracker, warm, variables in zip(
            self.program.wirings, self.trackers, self.warm, self._free
        ):
            slopes = np.zeros((len(wiring.outputs), len(variables)))
            if slopes.size:
                with as_evaluation_error():
                    slopes = warm.jacobian(tracker, wiring.outputs, self.tolerance)
            blocks.append((variables, slopes))
        return self.program.chain(blocks)

    @cached_property
    def jacobian(self) -> csr_array:
        """The slopes of the rows in the variables, rows by variables."""
        return self._with_boxes(self._slopes.rows, self.chain, self._box_jacobians)

    @cached_property
    def base_jacobian(self) -> csr_array:
        """The Jacobian as it would be if the outputs had the slopes of the base design."""
        chain, at_base = self.program.base_chain, self.program.opaque_base_jacobians
        of_boxes = [at_base.get(box, own) for box, own in zip(self.program.boxes, self._box_jacobians)]
        return self._with_boxes(self.algebra.slopes(chain).rows, chain, of_boxes)

    def row_slopes(self, changes: csr_array) -> csr_array:
        """How the rows move with these changes in the columns, one direction a column."""
        return self._with_boxes(self.algebra.slopes(changes).rows, changes, self._box_jacobians)

    def on_columns(self, weights: Array) -> Array:
        """The slope of `weights @ rows` in each column."""
        slopes = self.algebra.adjoint(weights)[: len(self.columns)]
        return slopes + sum(weights @ jacobian for jacobian in self._box_jacobians)

    def sizes(self, changes: Array) -> Array:
        """The most that changes of this size in the columns could move each row, if none cancelled."""
        return self._padded(self.algebra.sizes(changes)) + sum(
            abs(each) @ changes for each in self._box_jacobians
        )

    def algebraic_hessian(self, weights: Array) -> csr_array:
        """The Hessian of `weights @ rows`, as if the outputs were linear in the inputs."""
        hessian = self._slopes.hessian(self.algebra.adjoint(weights))
        with self.steering():
            for box in self.program.boxes:
                if box.has_hessian:
                    hessian += self.chain.T @ box.hessian(self.columns, weights) @ self.chain
        return csr_array(hessian)

    def cross_slopes(self, weights: Array, directions: Array, changes: Array) -> Array:
        """How the slope of `weights @ rows` along these directions moves with changes in the columns."""
        count = directions.shape[1]
        both = self.algebra.slopes(csr_array(np.hstack([self.chain @ directions, changes])))
        return both.hessian(self.algebra.adjoint(weights))[:count, count:].toarray()

    def hessian(self, weights: Array) -> csr_array:
        """The Hessian of `weights @ rows`, in both triangles.

        Where a tariff defines inputs, an equilibrium's curvature is stated in the tariff's helpers.
        """
        hessian = self.algebraic_hessian(weights)
        on_columns = self.on_columns(weights)
        program = self.program
        for wiring, tariff, tracker, warm, variables in zip(
            program.wirings, program.tariffs, self.trackers, self.warm, self._free
        ):
            on_outputs = np.zeros(len(tracker.outputs))
            on_outputs[wiring.outputs] = on_columns[wiring.columns]
            if len(variables) and on_outputs.any():
                carriers, directions = tariff.directions(variables, self.jacobian)
                with as_evaluation_error():
                    hessian += program.placed(
                        carriers, warm.hessian(tracker, on_outputs, self.tolerance, directions)
                    )
        return hessian

    @property
    def _free(self) -> list[Array]:
        """The numbers of the variables that each equilibrium is differentiated in."""
        pairs = zip(self.program.wirings, self.warm)
        return [wiring.variables[np.searchsorted(wiring.inputs, warm.free)] for wiring, warm in pairs]

    @cached_property
    def _slopes(self) -> NodeSlopes:
        return self.algebra.slopes(self.chain)

    @cached_property
    def _box_jacobians(self) -> list[csr_array]:
        with self.steering():
            return [box.jacobian(self.columns, len(self.program.owners)) for box in self.program.boxes]

    def _with_boxes(self, algebraic: csr_array, chain: csr_array, of_boxes: list[csr_array]) -> csr_array:
        if not of_boxes:
            return algebraic
        return sum((jacobian @ chain for jacobian in of_boxes), self.program.padded(algebraic))

    def _padded(self, algebraic: Array) -> Array:
        return np.concatenate([algebraic, np.zeros(len(self.program.owners) - len(algebraic))])
