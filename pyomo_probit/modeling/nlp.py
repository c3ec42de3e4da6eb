"""The design problem in the paper's implicit form (its equation 7), scaled for a solver.

Equilibrium outputs are functions of the design here, not variables. So every iterate is an
equilibrium, the problem is as small as the design, and outputs that no row uses are never touched.
"""

from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from scipy.sparse import csr_array, diags_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.errors import InputError
from pyomo_probit.modeling.block import current_values
from pyomo_probit.modeling.contents import Contents
from pyomo_probit.modeling.greybox import as_evaluation_error
from pyomo_probit.modeling.rows import Rows, as_limits
from pyomo_probit.runtime.deadline import check_deadline


class Wiring(NamedTuple):
    """Where one equilibrium sits in the problem."""

    tracker: Tracker
    values: Array  # of all its inputs; those that are fixed keep these
    free: Array  # which inputs are not fixed,
    at: Array  # and their places among the free variables
    used: Array  # which outputs some row uses,
    columns: Array  # and their columns


class DesignNLP:
    """A *point* holds the free variables over their scales. Rows come divided by `unit`."""

    def __init__(self, contents: Contents) -> None:
        self.rows = rows = Rows(contents)
        computed = ComponentSet(variable for lower in contents.lowers for variable in lower.outputs)
        self.variables = [variable for variable in rows.variables if variable not in computed]
        contents.refuse_unusable(self.variables)
        self._columns = np.array([rows.position[variable] for variable in self.variables], dtype=int)
        start = current_values(self.variables, np.zeros(len(self.variables)))
        self.scale = np.maximum(np.abs(start), 1.0)
        self.wirings = []
        for lower in contents.lowers:
            tracker = lower.tracker
            free = np.flatnonzero([not variable.fixed for variable in lower.inputs])
            used = np.flatnonzero([variable in rows.position for variable in lower.outputs])
            at = np.searchsorted(self._columns, [rows.position[lower.inputs[i]] for i in free])
            columns = np.array([rows.position[lower.outputs[i]] for i in used], dtype=int)
            values = lower.values
            start[at], self.scale[at] = values[free], tracker.input_scales()[free]
            self.wirings.append(Wiring(tracker, values, free, at, used, columns))
        self._limits = as_limits([variable.bounds for variable in self.variables])
        for variable, low, high, value in zip(self.variables, *self._limits, start):
            if low > high or not np.isfinite(value):
                raise InputError(
                    f"{variable.name} has the value {value:g} and the bounds {low:g} to {high:g}."
                )
        self.lower, self.upper = (limit / self.scale for limit in self._limits)
        self.start = np.clip(start / self.scale, self.lower, self.upper)
        self.unit = np.ones(len(rows.lower))
        self._chain_at = (
            np.concatenate([self._columns, *(np.repeat(w.columns, len(w.at)) for w in self.wirings)]),
            np.concatenate([np.arange(len(start)), *(np.tile(w.at, len(w.used)) for w in self.wirings)]),
        )
        self.forget()

    @property
    def tolerance(self) -> float:
        """The scaled gradient to stop at. Tighter would chase the rounding in the equilibria."""
        tolerances = [wiring.tracker.state.loading.traits.design_tolerance for wiring in self.wirings]
        if max(tolerances, default=0) <= tuning.SMOOTH_TOLERANCE:
            return max([1e-8, *tolerances])
        inputs = sum(len(wiring.free) for wiring in self.wirings)
        return max(tolerances) * tuning.FEW_VARIABLES / max(inputs, tuning.FEW_VARIABLES)

    def forget(self) -> None:
        """Drop what was computed, because a loading has changed."""
        self._point: Array | None = None
        self._cache: dict[str, Any] = {}

    def unscaled(self, point: Array) -> Array:
        """The variables' values, within their bounds."""
        return np.clip(point * self.scale, *self._limits)

    def move(self, point: Array) -> Array:
        """Solve every equilibrium at this point, and return the value of every column."""
        check_deadline()
        if self._point is None or (point != self._point).any():
            self.forget()
            values, full = self.unscaled(point), np.empty(len(self.rows.variables))
            full[self._columns] = values
            for wiring in self.wirings:
                wiring.values[wiring.free] = values[wiring.at]
                with as_evaluation_error():
                    wiring.tracker.move(wiring.values, self.tolerance)
                full[wiring.columns] = wiring.tracker.output_values()[wiring.used]
            self._point, self._cache = point.copy(), {"full": full}
        return self._cache["full"]

    def values(self, point: Array) -> Array:
        full = self.move(point)
        if "values" not in self._cache:
            self._cache["values"] = _finite(self.rows.values(full))
        return self._cache["values"] / self.unit

    def objective(self, point: Array) -> float:
        """The user's objective, unscaled and with its own sign."""
        return float(self.rows.sign * self.values(point)[0] * self.unit[0])

    @property
    def row_limits(self) -> tuple[Array, Array]:
        return (self.rows.lower / self.unit)[1:], (self.rows.upper / self.unit)[1:]

    def violation(self, point: Array) -> float:
        (lower, upper), values = self.row_limits, self.values(point)[1:]
        return float(np.maximum(lower - values, values - upper).max(initial=0))

    def _chain(self, blocks: list[Array]) -> csr_array:
        """Columns by free variables."""
        entries = (
            np.concatenate([np.ones(len(self.scale)), *blocks], axis=None) * self.scale[self._chain_at[1]]
        )
        return csr_array((entries, self._chain_at), (len(self.rows.variables), len(self.scale)))

    def _slopes(self, point: Array) -> tuple[csr_array, csr_array]:
        """Rows by columns, and columns by free variables."""
        full = self.move(point)
        if "slopes" not in self._cache:
            with as_evaluation_error():
                blocks = [
                    w.tracker.jacobian(w.used, self.tolerance)[:, w.free]
                    for w in self.wirings
                    if len(w.used) and len(w.free)
                ]
            self._cache["slopes"] = self.rows.jacobian(full), self._chain(blocks)
        return self._cache["slopes"]

    def jacobian(self, point: Array) -> csr_array:
        by_column, chain = self._slopes(point)
        if "jacobian" not in self._cache:
            self._cache["jacobian"] = by_column @ chain
            _finite(self._cache["jacobian"].data)
        return diags_array(1 / self.unit) @ self._cache["jacobian"]

    def hessian(self, point: Array, multipliers: Array) -> csr_array:
        """Of `multipliers @ values`, in both triangles."""
        by_column, chain = self._slopes(point)
        weights = multipliers / self.unit
        hessian = chain.T @ self.rows.hessian(self.move(point), weights) @ chain
        on_columns = weights @ by_column
        for wiring in self.wirings:
            on_outputs = np.zeros(len(wiring.tracker.outputs))
            on_outputs[wiring.used] = on_columns[wiring.columns]
            if len(wiring.free) and on_outputs.any():
                with as_evaluation_error():
                    block = wiring.tracker.hessian(on_outputs, self.tolerance)[
                        np.ix_(wiring.free, wiring.free)
                    ]
                hessian += self._placed(
                    wiring, block * np.outer(self.scale[wiring.at], self.scale[wiring.at])
                )
        return csr_array(hessian)

    def _placed(self, wiring: Wiring, block: Array) -> csr_array:
        at = np.repeat(wiring.at, len(wiring.at)), np.tile(wiring.at, len(wiring.at))
        return csr_array((block.ravel(), at), (len(self.scale),) * 2)

    def patterns(self) -> tuple[csr_array, csr_array]:
        """Positive wherever the Jacobian and the Hessian can have an entry."""
        chain = self._chain([np.ones((len(w.used), len(w.at))) for w in self.wirings])
        hessian = chain.T @ self.rows.hessian(None, self.unit) @ chain
        for wiring in self.wirings:
            hessian += self._placed(wiring, np.ones((len(wiring.at),) * 2))
        return self.rows.jacobian(None) @ chain, csr_array(hessian)

    def choose_units(self, point: Array) -> None:
        """Make each row's steepest slope 1, unless that would magnify the rounding in its outputs."""
        self.unit = np.ones(len(self.unit))
        sizes = np.zeros(len(self.rows.variables))
        for wiring in self.wirings:
            sizes[wiring.columns] = wiring.tracker.output_scales()[wiring.used]
        slopes = abs(self.jacobian(point)).tocoo()
        steepest = np.zeros(len(self.unit))
        np.maximum.at(steepest, slopes.row, slopes.data)
        rounding = 1e-4 * (abs(self._slopes(point)[0]) @ sizes)
        self.unit = np.where(
            rounding > 0, np.maximum(steepest, rounding), np.where(steepest > 1e-10, steepest, 1.0)
        )

    def step_limits(self, cautious: bool) -> Array:
        limits, room = np.full(len(self.scale), np.inf), self._limits[1] - self._limits[0]
        for tracker, _, free, at, _, _ in self.wirings:
            limits[at] = tracker.step_limits()[free]
            if cautious:
                width = np.where(np.isfinite(room[at]), room[at], tracker.input_ranges()[free])
                limits[at] = np.minimum(limits[at], width / 16)
        return limits / self.scale


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise PyNumeroEvaluationError("The model has a value or a derivative that is not a finite number.")
    return values
