"""`ProbitBlock`: the equilibrium as one line of a Pyomo model."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ScalarExternalGreyBoxBlock
from pyomo.core.base.block import BlockData, declare_custom_block

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.result import Equilibrium
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.errors import InputError
from pyomo_probit.modeling.greybox import ProbitGreyBox
from pyomo_probit.runtime.threads import serial_blas

ProbitBlock: Any  # The decorator below defines it.


@declare_custom_block(name="ProbitBlock", rule="build")
class ProbitBlockData(BlockData):
    """`ProbitBlock(sue=sue, toll=[16, 19])` adds design variables and the equilibrium they lead to.

    Args:
        sue: A `ProbitSUE`. An indexed block takes one for all indices, or a dict by index.
        od_pairs: The pairs that get `od_trips[o, d]` and `od_cost[o, d]`.
        keys: The link ids whose `toll`, `added_capacity`, `free_flow_time` or `variance` may vary, and
            the pairs whose `demand` or `no_travel_cost` may. Each keyword becomes a non-negative `Var`.

    The outputs are `flow[a]`, `time[a]`, `total_time`, `revenue`, `trips`, `consumer_surplus` and
    `welfare`; with user classes, also `class_flow[k, a]`, `class_trips[k]`, `class_surplus[k]` and
    `class_revenue[k]`. All start at a solved equilibrium, and any may be bounded or fixed.
    """

    def build(self, *_: Any, sue: Any = None, od_pairs: Iterable[Hashable] = (), **keys: Any) -> None:
        if isinstance(sue, Mapping):
            if self.index() not in sue:
                raise InputError(f"sue has no ProbitSUE for {self.name}.")
            sue = sue[self.index()]
        box = ProbitGreyBox(sue, od_pairs, **keys)
        tracker = box._tracker
        self._inputs = self._declare([(item.keyword, item.key) for item in tracker.inputs])
        self._outputs = self._declare([(output.variable, output.key) for output in tracker.outputs])
        for variable, least in zip(self._inputs, tracker.lower_bounds().tolist()):
            variable.setlb(least)
        for keyword in keys.keys() - set(self.component_map()):
            self.add_component(keyword, pyo.Var([]))

        # Pyomo's own solver refuses a fixed variable in a grey box, and `component_data_objects` skips
        # those in one. So the box has private copies, tied to the variables that users see.
        self.grey_box = _Box()
        self.grey_box.set_external_model(box)
        for copy in self.grey_box.inputs.values():
            copy.setlb(None)
        self.ties = pyo.ConstraintList()
        for (variable, copy), scale in zip(
            self._copies(), np.r_[tracker.input_scales(), tracker.output_scales()]
        ):
            self.ties.add((variable - copy) / float(scale) == 0)
        set_values(self._inputs, tracker.values)
        self._load_outputs()

    def _declare(self, entries: list[tuple[str, Hashable]]) -> list[Any]:
        keys: dict[str, list[Hashable]] = {}
        for name, key in entries:
            keys.setdefault(name, []).append(key)
        for name, own in keys.items():
            if own == [None]:
                self.add_component(name, pyo.Var())
            else:
                flat = any(isinstance(key, tuple) for key in own)
                self.add_component(name, pyo.Var(pyo.Set(initialize=own, dimen=None if flat else 1)))
        return [self.component(name)[key] for name, key in entries]

    def _copies(self) -> Iterable[tuple[Any, Any]]:
        return zip(
            self._inputs + self._outputs, [*self.grey_box.inputs.values(), *self.grey_box.outputs.values()]
        )

    @property
    def _tracker(self) -> Tracker:
        return self.grey_box._ex_model._tracker

    def _follow_inputs(self) -> Tracker:
        tracker = self._tracker
        tracker.move(current_values(self._inputs, tracker.values))
        return tracker

    def _load_outputs(self) -> None:
        set_values(self._outputs, self._tracker.output_values())
        self._update_copies()

    def _update_copies(self) -> None:
        for variable, copy in self._copies():
            if variable.value is not None:
                copy.set_value(variable.value, skip_validation=True)

    @serial_blas()
    def equilibrium(self) -> Equilibrium:
        """The equilibrium at the design variables' values. It warns if the loading has gone stale."""
        remedy = (
            "Call refresh() on the block, and solve again."
            if self._tracker.problem.given is None
            else "Add routes."
        )
        return self._follow_inputs().equilibrium(remedy)

    @serial_blas()
    def refresh(self) -> bool:
        """Renew a loading that is stale at the present design, and update the outputs.

        Returns:
            Whether it was stale, in which case solve again. `probit_ipopt` and `probit_sqp` do all this.
        """
        renewed = self._follow_inputs().refresh()
        self._load_outputs()
        return renewed


class _Box(ScalarExternalGreyBoxBlock):
    def get_external_model(self) -> ProbitGreyBox:
        """Pyomo's solver asks for this before it reads start values, so the copies catch up here."""
        self.parent_block()._update_copies()
        return self._ex_model


def current_values(variables: Sequence[Any], defaults: Array) -> Array:
    return np.array(
        [default if v.value is None else v.value for v, default in zip(variables, defaults)], dtype=float
    )


def set_values(variables: Sequence[Any], values: Array) -> None:
    for variable, value in zip(variables, values.tolist()):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


ProbitBlock.__doc__ = ProbitBlockData.__doc__  # noqa: F821
