"""The design problem in the paper's implicit form (its equation 7).

Equilibrium outputs are functions of the design here, not variables. So every iterate is an equilibrium,
the problem is as small as the design, and outputs that no row uses are never touched. Rows are written in
*columns*, which are the variables and those outputs. Today's outputs are columns too: they are constant, but
the errors need to know where their noise goes.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from scipy.sparse import csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.equilibrium.warm_start import WarmStart
from pyomo_probit.errors import InputError
from pyomo_probit.modeling.algebra.graph import Evaluation
from pyomo_probit.modeling.algebra.reader import Reader
from pyomo_probit.modeling.block import current_values
from pyomo_probit.modeling.greybox import ProbitGreyBox
from pyomo_probit.modeling.program.contents import Contents, LowerLevel
from pyomo_probit.modeling.program.opaque import OpaqueEquilibrium
from pyomo_probit.modeling.program.other_boxes import OtherBox
from pyomo_probit.modeling.program.restatements import Restatements, has_set_of_values
from pyomo_probit.modeling.program.tariffs import Tariff, find_tariff

_SCALING_TOLERANCE = 0.03  # Slopes that only set scales need three digits at most.


class Task(NamedTuple):
    """What to ask of a program: the least of `sign * rows[objective]` within these limits."""

    objective: int
    sign: float
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array

    @property
    def is_free(self) -> Array:
        return self.lower < self.upper

    @property
    def is_constraint(self) -> Array:
        return np.isfinite(self.row_lower) | np.isfinite(self.row_upper)

    def violation(self, rows: Array) -> Array:
        """Each row's distance from its limits. It is infinite for a constraint with no value."""
        with np.errstate(invalid="ignore"):
            missed = np.maximum(np.maximum(self.row_lower - rows, rows - self.row_upper), 0)
        return np.where(self.is_constraint, np.where(np.isfinite(rows), missed, np.inf), 0)

    def holding(self, held: Array, values: Array) -> Task:
        return self._replace(
            lower=np.where(held, values, self.lower), upper=np.where(held, values, self.upper)
        )

    def near(self, values: Array, reach: Array) -> Task:
        """The task with each variable also kept within this reach of its value."""
        return self._replace(
            lower=np.maximum(self.lower, values - reach), upper=np.minimum(self.upper, values + reach)
        )

    def keeping(self, kept: Array) -> Task:
        """The task with the limits of these rows alone."""
        return self._replace(
            row_lower=np.where(kept, self.row_lower, -np.inf),
            row_upper=np.where(kept, self.row_upper, np.inf),
        )


class Wiring(NamedTuple):
    """Where one equilibrium sits in the program."""

    tracker: Tracker  # as the model holds it
    values: Array  # of all its inputs; those that are fixed keep these
    inputs: Array  # which inputs are not fixed,
    variables: Array  # and their numbers among the variables
    outputs: Array  # which outputs some row uses,
    columns: Array  # and their columns
    today_outputs: Array  # the same two of the outputs at the base design
    today_columns: Array


class Program:
    """A Pyomo model as rows of columns, which reading it does not change.

    Row 0 is the objective. Then come the constraints, the bounds on outputs, and other grey boxes.

    Reading a model changes nothing in it.

    Attributes:
        variables: Pyomo's, that are neither fixed nor outputs. Those that are not inputs are *helpers*.
        is_integer: By variable. An input that `is_discrete` is one, whatever its domain has been set to.
        owners: By row, the Pyomo component that it stands for.
        constants: By column, the value of each of today's outputs, and 0 for the rest.
        trackers: Each equilibrium as the model holds it: those that are wired in, and then the opaque ones.
        task: The one that the model states.
    """

    def __init__(self, contents: Contents) -> None:
        self.levels = contents.levels
        computed = ComponentSet(variable for level in self.levels for variable in level.outputs)
        today = ComponentSet(parameter for level in self.levels for parameter in level.today)
        reader = Reader(computed, today)
        self.restatements = Restatements()
        self.guards = contents.guards
        limits = self._read_rows(contents, computed, reader)
        in_rows = len(reader.position)
        self.boxes = self._read_boxes(contents, reader)
        self.opaque_equilibria = [box for box in self.boxes if isinstance(box, OpaqueEquilibrium)]
        limits += [(0, 0)] * (len(self.owners) - len(limits))
        for variable in (v for level in self.levels for v in level.inputs if not v.fixed):
            reader.column(variable)
        self.graph = reader.graph()
        for variable, row in zip(list(reader.position)[:in_rows], reader.first_row):
            if variable not in today:
                contents.check_variable(variable, self.owners[row])

        self.constants = np.array([each.value if each in today else 0 for each in reader.position], float)
        self.variables = [each for each in reader.position if each not in computed and each not in today]
        self.columns = np.array([reader.position[variable] for variable in self.variables], dtype=int)
        self.wirings = [self._wiring(level, reader.position) for level in self.levels]
        self.trackers = (*(w.tracker for w in self.wirings), *(box.tracker for box in self.opaque_equilibria))
        self.is_input = self.of_inputs(lambda tracker: np.ones(len(tracker.inputs)), 0.0) > 0
        self.is_discrete = self.by_variable([w.tracker.is_discrete for w in self.wirings], 0.0) > 0
        self.is_integer = self.is_discrete | np.array([v.is_integer() for v in self.variables], bool)
        derived = ComponentSet(output for box in self.opaque_equilibria for output in box.outputs)
        self.is_unset = (
            np.array([v.value is None or v in derived for v in self.variables], bool) & ~self.is_input
        )
        self.has_objective = contents.objective is not None or any(box.has_objective for box in self.boxes)
        self.has_hessian = all(box.has_hessian for box in self.boxes)
        is_most = contents.objective is not None and contents.objective.sense == pyo.maximize
        lower, upper = as_limits([variable.bounds for variable in self.variables])
        bounds = np.where(self.is_discrete, np.clip([lower, upper], 0, 1), [lower, upper])
        self.task = Task(0, -1.0 if is_most else 1.0, bounds[0], bounds[1], *as_limits(limits))
        self.start = self._start()

    def _read_rows(self, contents: Contents, computed: ComponentSet, reader: Reader) -> list[tuple[Any, Any]]:
        objective = contents.objective
        self.owners = [objective]
        reader.add_row(objective, 0.0 if objective is None else objective.expr)
        limits: list[tuple[Any, Any]] = [(None, None)]

        def add_limited(owner: Any, lower: Any, body: Any, upper: Any) -> None:
            """A limit that rests on today's outputs takes a row of its own, and passes its noise to that."""
            given = [limit for limit in (lower, upper) if limit is not None]
            noisy = [limit for limit in given if reader.is_noisy(limit)]
            if noisy and len(given) == 2 and lower is not upper:
                add_limited(owner, lower, body, None)
                add_limited(owner, None, body, upper)
                return
            reader.add_row(owner, body - (noisy[0] - pyo.value(noisy[0])) if noisy else body)
            self.owners.append(owner)
            limits.append((pyo.value(lower), pyo.value(upper)))

        def add(constraints: list[Any]) -> None:
            for constraint in constraints:
                constraint.to_bounded_expression(evaluate_bounds=True)  # It refuses a limit of NaN.
                add_limited(constraint, *constraint.to_bounded_expression())

        add(contents.constraints)
        for special in contents.special_sets:
            add(self.restatements.of_special_set(special))
        for variable in ComponentSet([*reader.position, *(v for level in self.levels for v in level.inputs)]):
            if not variable.is_fixed() and has_set_of_values(variable) and variable not in computed:
                add(self.restatements.of_domain(variable))
        for output in computed:
            if output.fixed or output.has_lb() or output.has_ub():
                lower, upper = (output.value,) * 2 if output.fixed else (output.lower, output.upper)
                add_limited(output, lower, output, upper)
            if not output.fixed and not output.is_continuous():
                raise InputError(
                    f"{output.name} is an output of the equilibrium, so it cannot be an integer."
                )
        return limits

    def _read_boxes(self, contents: Contents, reader: Reader) -> list[OtherBox]:
        """The other grey boxes, whose rows are added to the owners."""
        of_boxes = [[*box.inputs.values(), *box.outputs.values()] for box in contents.other_boxes]
        of_boxes += [level.inputs + level.outputs for level in self.levels]
        uses = Counter(id(variable) for own in of_boxes for variable in own)

        def is_needed(output: Any) -> bool:
            is_limited = output.fixed or output.has_lb() or output.has_ub() or not output.is_continuous()
            return is_limited or output in reader.position or uses[id(output)] > 1

        boxes: list[OtherBox] = []
        for block in contents.other_boxes:
            if isinstance(block.get_external_model(), ProbitGreyBox):
                boxes.append(OpaqueEquilibrium(block, len(self.owners), reader.column, is_needed))
            else:
                boxes.append(OtherBox(block, len(self.owners), reader.column))
            self.owners += [block] * boxes[-1].size
        return boxes

    def _wiring(self, level: LowerLevel, position: ComponentMap) -> Wiring:
        inputs = np.flatnonzero([not variable.fixed for variable in level.inputs])
        variables = np.searchsorted(self.columns, [position[level.inputs[i]] for i in inputs])

        def used(components: Sequence[Any]) -> tuple[Array, Array]:
            numbers = np.flatnonzero([each in position for each in components])
            return numbers, np.array([position[components[i]] for i in numbers.tolist()], dtype=int)

        return Wiring(
            level.tracker, level.values, inputs, variables, *used(level.outputs), *used(level.today)
        )

    def _start(self) -> Array:
        start = current_values(self.variables, np.zeros(len(self.variables)))
        start = self.by_variable([wiring.values for wiring in self.wirings], start)
        for variable, low, high, value in zip(self.variables, self.task.lower, self.task.upper, start):
            if low > high or not np.isfinite(value):
                raise InputError(
                    f"{variable.name} has the value {value:g} and the bounds {low:g} to {high:g}."
                )
        start = np.clip(start, self.task.lower, self.task.upper)
        return np.where(self.is_integer, np.round(start), start)

    def by_variable(self, by_input: Sequence[Array], others: Array | float) -> Array:
        """An array by variable, from one by input for each wiring. The helpers get `others`."""
        values = np.zeros(len(self.variables)) + others
        for wiring, own in zip(self.wirings, by_input):
            values[wiring.variables] = own[wiring.inputs]
        return values

    def of_inputs(
        self, measure: Callable[[Tracker], Array], others: Array | float, trackers: Sequence[Tracker] = ()
    ) -> Array:
        """An array by variable of what `measure` says of each equilibrium's inputs, opaque or not.

        It is asked of the `trackers`, or else of those that the model holds. The helpers get `others`.
        """
        values = np.zeros(len(self.variables)) + others
        for (variables, inputs), tracker in zip(self.input_numbers, trackers or self.trackers):
            values[variables] = measure(tracker)[inputs]
        return values

    @cached_property
    def input_numbers(self) -> list[tuple[Array, Array]]:
        """The variables that are each tracker's inputs, and their numbers among its inputs."""
        numbers = [(wiring.variables, wiring.inputs) for wiring in self.wirings]
        for box in self.opaque_equilibria:
            is_variable = np.isin(box.input_columns, self.columns)  # It is neither fixed nor an output.
            variables = np.searchsorted(self.columns, box.input_columns[is_variable])
            numbers.append((variables, box.likenesses[is_variable]))
        return numbers

    @cached_property
    def base_values(self) -> Array:
        """The variables' values at the base design, where each helper keeps its start."""
        return self.of_inputs(lambda tracker: tracker.at_base().values, self.start)

    def is_away(self, values: Array, base: Array | None = None) -> Array:
        """A mask of the inputs that are far from the base design, or from the `base` that is given."""
        distance = np.abs(values - (self.base_values if base is None else base))
        return self.is_input & (distance > tuning.AWAY * self.input_scales)

    def row_name(self, row: int) -> str:
        return "The objective" if self.owners[row] is None else self.owners[row].name

    def chain(self, blocks: Sequence[tuple[Array, Array]]) -> csr_array:
        """Columns by variables, from each equilibrium's variables and the slopes of its outputs in them."""
        entries = [np.ones(len(self.columns))]
        rows = [self.columns]
        columns = [np.arange(len(self.columns))]
        for wiring, (variables, slopes) in zip(self.wirings, blocks):
            entries.append(slopes.ravel())
            rows.append(np.repeat(wiring.columns, len(variables)))
            columns.append(np.tile(variables, len(wiring.columns)))
        at = np.concatenate(rows), np.concatenate(columns)
        return csr_array((np.concatenate(entries), at), (self.graph.columns, len(self.columns)))

    @cached_property
    def base_chain(self) -> csr_array:
        """The slopes of the columns in the variables at the base design.

        They are a scale for slopes that neither a start nor an optimum can distort.
        """
        blocks = []
        for wiring in self.wirings:
            slopes = np.zeros((len(wiring.outputs), len(wiring.inputs)))
            if slopes.size:
                base = wiring.tracker.at_base()
                slopes = WarmStart(wiring.inputs).jacobian(base, wiring.outputs, _SCALING_TOLERANCE)
            blocks.append((wiring.variables, slopes))
        return self.chain(blocks)

    @cached_property
    def opaque_base_jacobians(self) -> dict[OtherBox, csr_array]:
        """The Jacobian, rows by columns, of each opaque equilibrium that has one at the base design."""
        columns = self.constants.copy()
        columns[self.columns] = self.base_values
        for wiring in self.wirings:
            columns[wiring.columns] = wiring.tracker.at_base().output_values[wiring.outputs]
        jacobians: dict[OtherBox, csr_array] = {}
        for box in self.opaque_equilibria:
            with suppress(PyNumeroEvaluationError), box.on(box.tracker):
                jacobians[box] = box.jacobian(columns, len(self.owners))
        return jacobians

    @cached_property
    def input_scales(self) -> Array:
        """Each input's scale, by variable, and 0 for a helper."""
        return self.of_inputs(Tracker.input_scales, 0.0)

    @cached_property
    def patterns(self) -> tuple[csr_array, csr_array]:
        """Positive wherever the Jacobian and the Hessian of the algebra can have an entry."""
        chain = self.chain([(w.variables, np.ones((len(w.outputs), len(w.inputs)))) for w in self.wirings])
        jacobian, hessian = self.graph.patterns(chain)
        jacobian = self.padded(jacobian)
        for box in self.boxes:
            first, second = box.patterns(len(self.owners), self.graph.columns)
            jacobian += first @ chain
            hessian += chain.T @ second @ chain
        return jacobian, csr_array(hessian)

    @cached_property
    def hessian_pattern(self) -> csr_array:
        """A matrix that is positive wherever the Hessian can have an entry, the equilibria's own included."""
        hessian = self.patterns[1]
        for wiring, tariff in zip(self.wirings, self.tariffs):
            carriers = np.r_[np.setdiff1d(wiring.variables, tariff.inputs), tariff.helpers]
            hessian = hessian + self.placed(carriers, np.ones((len(carriers),) * 2))
        return csr_array(hessian)

    @cached_property
    def tariffs(self) -> list[Tariff]:
        """Each equilibrium's tariff. An integer is no helper here, since a search holds it."""
        defines = (self.task.row_lower == self.task.row_upper) & self.is_algebraic
        is_linear = ~self.graph.enters_nonlinearly[self.columns]
        is_helper = ~self.is_input & ~self.is_integer
        return [
            find_tariff(self.patterns[0], defines, w.variables, is_linear, is_helper) for w in self.wirings
        ]

    @cached_property
    def is_defined(self) -> Array:
        """A mask of the variables that are inputs which a tariff defines."""
        return np.isin(np.arange(len(self.variables)), [each for own in self.tariffs for each in own.inputs])

    @cached_property
    def is_algebraic(self) -> Array:
        """A mask of the rows that involve no output and no other grey box."""
        is_output = 1.0 * self.graph.varies
        is_output[self.columns] = 0
        uses_output = self.graph.patterns(csr_array(is_output[:, None]))[0].toarray()[:, 0] > 0
        return np.pad(~uses_output, (0, len(self.owners) - len(uses_output)))

    @cached_property
    def is_linear(self) -> Array:
        """A mask of the rows that are linear in the variables, and so involve no output."""
        is_linear = self.is_algebraic.copy()
        is_linear[: len(self.graph.is_linear)] &= self.graph.is_linear
        is_linear[0] &= not any(box.has_objective for box in self.boxes)
        return is_linear

    @cached_property
    def linear_jacobian(self) -> csr_array:
        """The slopes of the linear rows, which go with `linear_constant`. Its other rows mean nothing."""
        nothing = [(np.zeros(0, int), np.zeros(0))] * len(self.wirings)
        return self.padded(self._at_zero.slopes(self.chain(nothing)).rows)

    @cached_property
    def linear_constant(self) -> Array:
        return np.pad(self._at_zero.rows, (0, len(self.owners) - len(self._at_zero.rows)))

    @cached_property
    def _at_zero(self) -> Evaluation:
        return Evaluation(self.graph, self.constants, np.zeros(self.graph.size))

    def padded(self, algebraic: csr_array) -> csr_array:
        """A matrix of the algebra's rows, with empty rows added for the other grey boxes."""
        start = np.pad(algebraic.indptr, (0, len(self.owners) - algebraic.shape[0]), mode="edge")
        return csr_array((algebraic.data, algebraic.indices, start), (len(self.owners), algebraic.shape[1]))

    def placed(self, variables: Array, block: Array) -> csr_array:
        """Variables by variables, from a dense block among some of them."""
        at = np.repeat(variables, len(variables)), np.tile(variables, len(variables))
        return csr_array((block.ravel(), at), (len(self.variables),) * 2)


def as_limits(bounds: Sequence[tuple[Any, Any]]) -> tuple[Array, Array]:
    lower = np.array([-math.inf if low is None else low for low, _ in bounds], dtype=float)
    return lower, np.array([math.inf if high is None else high for _, high in bounds], dtype=float)
