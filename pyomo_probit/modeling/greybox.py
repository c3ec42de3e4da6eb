"""The equilibrium as a PyNumero `ExternalGreyBoxModel`."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy.sparse import coo_matrix

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.outputs import Extras
from pyomo_probit.equilibrium.sue import ProbitSUE
from pyomo_probit.equilibrium.tracker import Tracker, track
from pyomo_probit.errors import ConvergenceError, InputError
from pyomo_probit.modeling.follower import Follower
from pyomo_probit.modeling.restraint import Restraint, call_from_cyipopt
from pyomo_probit.network.checks import listing
from pyomo_probit.network.ids import Labels
from pyomo_probit.runtime.threads import serial_blas


class ProbitGreyBox(ExternalGreyBoxModel):
    """The `ExternalGreyBoxModel` behind `ProbitBlock`, for an `ExternalGreyBoxBlock` of your own.

    Inputs are named like `toll[16]`, and outputs like `flow[16]` or `revenue`. The outputs and derivatives
    are right, within their sampling error, at any inputs and in any order of asking. Under Pyomo's own
    `cyipopt` the box also supplies a trust region, which may shorten a step, or move the outputs within that
    error. Each block needs a box of its own, but boxes may share a `ProbitSUE`.

    Args:
        sue: The problem.
        od_pairs: The pairs whose trips and cost are outputs.
        zones: The origins whose surplus is an output.
        keys: For each design keyword, the links or pairs that are inputs, as for `ProbitBlock`.
    """

    _has_distance = False  # The outputs of a bare box go by position, so only the user's measures join them.

    def __init__(
        self,
        sue: ProbitSUE,
        od_pairs: Iterable[Hashable] = (),
        *,
        zones: Iterable[Hashable] = (),
        **keys: Any,
    ) -> None:
        if isinstance(zones, str) or not isinstance(zones, Iterable):
            raise InputError(f"zones is {zones!r}; give a list, such as [{zones!r}].")
        origins = Labels(each.item() if isinstance(each, np.generic) else each for each in zones).given
        self._follower = Follower(
            track(sue, Extras(tuple(od_pairs), tuple(origins), self._has_distance), keys)
        )
        self._multipliers = np.zeros(len(self._tracker.outputs))
        self._restraint: Restraint | None = None  # while Pyomo's own cyipopt is the caller

    @property
    def _tracker(self) -> Tracker:
        return self._follower.tracker

    def __repr__(self) -> str:
        return f"ProbitGreyBox: {self.n_outputs():,} outputs of {listing(self.input_names())}"

    def input_names(self) -> list[str]:
        return [item.name for item in self._tracker.inputs]

    def output_names(self) -> list[str]:
        return [output.name for output in self._tracker.outputs]

    def n_outputs(self) -> int:
        """Pyomo asks this at every evaluation, so the names are listed only if a subclass has its own."""
        has_own_names = type(self).output_names is not ProbitGreyBox.output_names
        return len(self.output_names() if has_own_names else self._tracker.outputs)

    def finalize_block_construction(self, pyomo_block: Any) -> None:
        """Start the variables at a solved equilibrium, and give unbounded inputs their lower bounds."""
        for other in (pyomo_block.model() or pyomo_block).component_data_objects(ExternalGreyBoxBlock):
            if other is not pyomo_block and getattr(other, "_ex_model", None) is self:
                raise shared_box_error(other, pyomo_block)
        inputs = list(pyomo_block.inputs.values())
        for variable, value, least in zip(
            inputs, self._follower.inputs.tolist(), self._tracker.lower_bounds().tolist()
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
        self._follower.inputs = _vector(input_values, len(self._follower.inputs), "inputs")

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Any) -> None:
        self._multipliers = _vector(output_con_multiplier_values, len(self._multipliers), "multipliers")

    def get_output_constraint_scaling_factors(self) -> Array:
        scales = dict(zip(ProbitGreyBox.output_names(self), self._tracker.output_scales()))
        return 1 / np.array([scales.get(name, 1.0) for name in self.output_names()])

    def evaluate_outputs(self) -> Array:
        with self._solved(restraint := self._restrained()) as tracker:
            return restraint.outputs(tracker) if restraint else tracker.output_values.copy()

    # Solvers read the sparsity once, so both matrices list every entry, zero or not, in one order.
    def evaluate_jacobian_outputs(self) -> coo_matrix:
        with self._solved(restraint := self._restrained()) as tracker:
            jacobian = self._follower.warm_start.jacobian(tracker)
        if restraint:
            jacobian = jacobian + restraint.jacobian(tracker)
        return coo_matrix((jacobian.ravel(), np.indices(jacobian.shape).reshape(2, -1)), jacobian.shape)

    def evaluate_hessian_outputs(self) -> coo_matrix:
        with self._solved(restraint := self._restrained()) as tracker:
            hessian = self._follower.warm_start.hessian(tracker, self._multipliers)
            if restraint:
                damping = restraint.damping(
                    lambda: self._multipliers @ self._follower.warm_start.jacobian(tracker)
                )
                hessian = hessian + restraint.hessian(self._multipliers) + damping
        lower = np.tril_indices(len(hessian))
        return coo_matrix((hessian[lower], lower), hessian.shape)

    def _restrained(self) -> Restraint | None:
        """The trust region of the present solve, if the caller is Pyomo's own `cyipopt`.

        If IPOPT has rejected its last trial, this takes the box back to where that trial set out from.

        Raises:
            PyNumeroEvaluationError: If the inputs are a trial point that lies outside it.
        """
        if (call := call_from_cyipopt()) is None or self._tracker.model.is_deterministic:
            return None
        if self._restraint is None or not self._restraint.is_for(call):
            with self._solved(None) as tracker:
                self._restraint = Restraint(call, tracker)
        if not self._restraint.applies(call, self._follower.inputs):
            return None
        self._restraint.check_step(call, self._follower.inputs)
        self._follower.tracker = self._restraint.set_out(call, self._tracker, self._follower.inputs)
        return self._restraint

    @contextmanager
    def _solved(self, restraint: Restraint | None) -> Iterator[Tracker]:
        """A context with the equilibrium at the inputs, in which a failure is an evaluation error."""
        follow = partial(self._follower.at, self._follower.inputs)
        with serial_blas(), as_evaluation_error():
            if restraint is None:
                self._follower.tracker = follow()
            else:
                self._follower.tracker = restraint.followed(
                    self._tracker, self._follower.inputs, self._multipliers, follow
                )
            yield self._tracker


class BlockGreyBox(ProbitGreyBox):
    """The one in a `ProbitBlock`."""

    _has_distance = True


def overrides_evaluation(box: ProbitGreyBox) -> bool:
    """Whether a subclass, or an attribute of the box itself, may have changed what it computes."""
    computing = ("evaluate_", "set_input", "has_")
    is_overridden = any(
        name in vars(box) or getattr(type(box), name) is not getattr(ProbitGreyBox, name)
        for name in dir(ProbitGreyBox)
        if name.startswith(computing)
    )
    return is_overridden or box.n_inputs() != len(box._tracker.inputs)


def follower_of(box: ProbitGreyBox) -> Follower:
    return box._follower


def tracker_of(box: ProbitGreyBox) -> Tracker:
    return box._tracker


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
