"""What a Pyomo model holds that a solver must act on, and what it must refuse."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.errors import InputError
from pyomo_probit.modeling.block import ProbitBlockData, current_values, set_values
from pyomo_probit.modeling.greybox import ProbitGreyBox, shared_box_error
from pyomo_probit.network.checks import listing

BLOCKS = (pyo.Block, ExternalGreyBoxBlock)


@dataclass
class Lower:
    """An equilibrium in the model, whose outputs a solver can compute from its inputs."""

    block: Any
    tracker: Tracker
    inputs: list[Any]
    outputs: list[Any]

    @property
    def values(self) -> Array:
        return current_values(self.inputs, self.tracker.values)

    def load_outputs(self) -> None:
        set_values(self.outputs, self.tracker.output_values())
        if isinstance(self.block, ProbitBlockData):
            self.block._update_copies()


@dataclass
class Contents:
    objective: Any = None
    constraints: list[Any] = field(default_factory=list)
    lowers: list[Lower] = field(default_factory=list)
    other_boxes: list[Any] = field(default_factory=list)
    loose_outputs: ComponentMap = field(default_factory=ComponentMap)  # of inactive boxes, to their block

    def refuse_unusable(self, variables: Iterable[Any]) -> None:
        for variable in variables:
            if not variable.is_continuous():
                raise InputError(f"{variable.name} is an integer variable. Fix it, or make it continuous.")
            if variable in self.loose_outputs:
                raise InputError(
                    f"{self.loose_outputs[variable].name} is deactivated, so nothing determines its output "
                    f"{variable.name}, which the model uses. Activate it, or deactivate what uses it."
                )


def read_contents(model: Any, *, with_objective: bool = True) -> Contents:
    if not isinstance(model, BlockData) or not model.is_constructed():
        raise InputError(f"The model must be a concrete Pyomo model, not {type(model).__name__}.")
    contents = Contents()
    for ctype in model.collect_ctypes(active=True, descend_into=BLOCKS) - {
        *BLOCKS,
        pyo.Constraint,
        pyo.Objective,
        pyo.Suffix,
    }:
        if issubclass(ctype, ActiveComponent):
            for component in model.component_data_objects(ctype, active=True, descend_into=BLOCKS):
                raise InputError(
                    f"{component.name} is a {ctype.__name__}, which a smooth solver cannot handle."
                )
    ties = _read_boxes(model, contents)
    contents.constraints = [
        constraint
        for constraint in model.component_data_objects(pyo.Constraint, active=True, descend_into=BLOCKS)
        if constraint.parent_component() not in ties
    ]
    if not with_objective:
        return contents
    objectives = list(model.component_data_objects(pyo.Objective, active=True, descend_into=BLOCKS))
    names = [item.name for item in objectives]
    names += [box.name for box in contents.other_boxes if box.get_external_model().has_objective()]
    if len(names) > 1:
        raise InputError(
            f"The model has {len(names)} active objectives ({listing(names)}). Deactivate all but one."
        )
    contents.objective = objectives[0] if objectives else None
    return contents


def _read_boxes(model: Any, contents: Contents) -> ComponentSet:
    ties = ComponentSet()
    owners: dict[int, Any] = {}
    for box in model.component_data_objects(ExternalGreyBoxBlock, active=None, descend_into=BLOCKS):
        parent = box.parent_block()
        wrapped = isinstance(parent, ProbitBlockData) and box is parent.grey_box
        inputs = parent._inputs if wrapped else list(box.inputs.values())
        outputs = parent._outputs if wrapped else list(box.outputs.values())
        if (inactive := _inactive_ancestor(box, model)) is not None:
            if wrapped and _inactive_ancestor(parent, model) is None:
                raise InputError(
                    f"{box.name} is deactivated, which leaves the outputs of {parent.name} free."
                )
            contents.loose_outputs.update((output, box if not wrapped else inactive) for output in outputs)
            continue
        external = box.get_external_model()
        if (first := owners.setdefault(id(external), box)) is not box and isinstance(external, ProbitGreyBox):
            raise shared_box_error(first, box)
        if type(external) is ProbitGreyBox and not _is_chained(inputs, outputs, contents.lowers):
            contents.lowers.append(Lower(parent if wrapped else box, external._tracker, inputs, outputs))
            ties.update([parent.ties] if wrapped else [])
        else:
            contents.other_boxes.append(box)
    return ties


def _inactive_ancestor(block: Any, model: Any) -> Any:
    while block is not model and block is not None:
        if not block.active:
            return block
        block = block.parent_block()
    return None


def _is_chained(inputs: list[Any], outputs: list[Any], lowers: list[Lower]) -> bool:
    """Whether a variable would be both computed by one equilibrium and read or computed by another."""
    computed = ComponentSet(variable for lower in lowers for variable in lower.outputs)
    read = ComponentSet([*inputs, *(variable for lower in lowers for variable in lower.inputs)])
    return any(v in computed for v in inputs + outputs) or any(v in read for v in outputs)
