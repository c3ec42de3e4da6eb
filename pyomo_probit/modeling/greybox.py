"""The equilibrium as a PyNumero `ExternalGreyBoxModel`."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy.sparse import coo_matrix

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.derivatives.warm_start import WarmStart
from pyomo_probit.equilibrium.sue import ProbitSUE
from pyomo_probit.equilibrium.tracker import Tracker, track
from pyomo_probit.errors import ConvergenceError, InputError
from pyomo_probit.network.checks import listing
from pyomo_probit.runtime.threads import serial_blas


class ProbitGreyBox(ExternalGreyBoxModel):
    """The `ExternalGreyBoxModel` behind `ProbitBlock`, for an `ExternalGreyBoxBlock` of your own.

    Inputs are named like `toll[16]`, and outputs like `flow[16]` or `revenue`. Each block needs a box of
    its own, but boxes may share a `ProbitSUE`.

    Args:
        sue: The problem.
        od_pairs: The pairs whose trips and cost are outputs.
        keys: For each design keyword, the links or pairs that are inputs, as for `ProbitBlock`.
    """

    _has_distance = False  # The outputs of a bare box go by position, so only the user's measures join them.

    def __init__(self, sue: ProbitSUE, od_pairs: Iterable[Hashable] = (), **keys: Any) -> None:
        self._tracker = self._home = track(sue, od_pairs, keys, has_distance=self._has_distance)
        self._inputs = self._tracker.values
        self._warm = WarmStart(np.arange(len(self._inputs)))
        self._multipliers = np.zeros(len(self._tracker.outputs))

    def __repr__(self) -> str:
        return f"ProbitGreyBox: {self.n_outputs():,} outputs of {listing(self.input_names())}"

    def input_names(self) -> list[str]:
        return [item.name for item in self._tracker.inputs]

    def output_names(self) -> list[str]:
        return [output.name for output in self._tracker.outputs]

    def n_outputs(self) -> int:
        return len(self._tracker.outputs)

    def finalize_block_construction(self, pyomo_block: Any) -> None:
        """Start the variables at a solved equilibrium, and give unbounded inputs their lower bounds."""
        for other in (pyomo_block.model() or pyomo_block).component_data_objects(ExternalGreyBoxBlock):
            if other is not pyomo_block and getattr(other, "_ex_model", None) is self:
                raise shared_box_error(other, pyomo_block)
        inputs = list(pyomo_block.inputs.values())
        for variable, value, least in zip(
            inputs, self._inputs.tolist(), self._tracker.lower_bounds().tolist()
        ):
            if variable.value is None:
                variable.set_value(value, skip_validation=True)
            if variable.lb is None:
                variable.setlb(least)
        self.set_input_values([variable.value for variable in inputs])
        for variable, value in zip(pyomo_block.outputs.values(), self.evaluate_outputs().tolist()):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)

    def set_input_values(self, input_values: Any) -> None:
        self._inputs = _vector(input_values, len(self._inputs), "inputs")

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Any) -> None:
        self._multipliers = _vector(output_con_multiplier_values, len(self._multipliers), "multipliers")

    def get_output_constraint_scaling_factors(self) -> Array:
        return 1 / self._tracker.output_scales()

    def evaluate_outputs(self) -> Array:
        with self._solved() as tracker:
            return tracker.output_values.copy()

    # Solvers read the sparsity once, so both matrices list every entry, zero or not, in one order.
    def evaluate_jacobian_outputs(self) -> coo_matrix:
        with self._solved() as tracker:
            jacobian = self._warm.jacobian(tracker)
        return coo_matrix((jacobian.ravel(), np.indices(jacobian.shape).reshape(2, -1)), jacobian.shape)

    def evaluate_hessian_outputs(self) -> coo_matrix:
        with self._solved() as tracker:
            hessian = self._warm.hessian(tracker, self._multipliers)
        lower = np.tril_indices(len(hessian))
        return coo_matrix((hessian[lower], lower), hessian.shape)

    @contextmanager
    def _solved(self) -> Iterator[Tracker]:
        with serial_blas(), as_evaluation_error():
            self._tracker = self._followed()
            yield self._tracker

    def _followed(self) -> Tracker:
        """Other solvers have no trust region, so the loading is renewed if a step leaves it far behind.

        The loading that was last adopted comes back into use near its own design, so values there repeat.
        """
        tracker, home = self._tracker, self._home
        is_away = not tracker.shares_loading(home)
        if is_away and (np.abs(self._inputs - home.values) <= tracker.step_limits()).all():
            tracker = home
        tracker = self._warm.moved(tracker, self._inputs)
        return tracker.refreshed() if tracker.is_far_from_its_sample else tracker


class BlockGreyBox(ProbitGreyBox):
    """The one in a `ProbitBlock`."""

    _has_distance = True


def is_plain(box: Any) -> bool:
    """Whether it is one of ours, and no subclass has changed what it computes."""
    if not isinstance(box, ProbitGreyBox):
        return False
    computing = [name for name in dir(ProbitGreyBox) if name.startswith(("evaluate_", "set_input", "has_"))]
    is_unchanged = all(getattr(type(box), name) is getattr(ProbitGreyBox, name) for name in computing)
    return is_unchanged and box.n_inputs() == len(tracker_of(box).inputs)


def tracker_of(box: ProbitGreyBox) -> Tracker:
    return box._tracker


def adopt(box: ProbitGreyBox, tracker: Tracker) -> None:
    box._tracker = box._home = tracker


def shared_box_error(first: Any, second: Any) -> InputError:
    return InputError(
        f"{first.name} and {second.name} share one ProbitGreyBox, so both would see the same inputs. "
        "Make one box for each block; they may share a ProbitSUE."
    )


@contextmanager
def as_evaluation_error() -> Iterator[None]:
    """Turn a design without an equilibrium into the error that makes a solver step back."""
    try:
        yield
    except (ConvergenceError, InputError) as error:
        raise PyNumeroEvaluationError(str(error)) from error


def _vector(values: Any, size: int, what: str) -> Array:
    vector = np.array(values, dtype=float)  # a copy: solvers reuse their buffers
    if vector.shape != (size,):
        raise InputError(f"The grey box takes {size} {what}, not {vector.size}.")
    return vector
