"""What a Pyomo model holds that a solver must act on, and what it must refuse."""

import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.visitor import identify_variables

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.errors import InputError
from pyomo_probit.modeling.block import ProbitBlockData, current_values, parts_of, set_values
from pyomo_probit.modeling.greybox import (
    ProbitGreyBox,
    follower_of,
    overrides_evaluation,
    shared_box_error,
    tracker_of,
)
from pyomo_probit.modeling.ties import Tie
from pyomo_probit.network.checks import listing
from pyomo_probit.runtime.deadline import check_deadline

BLOCKS = (pyo.Block, ExternalGreyBoxBlock)
_READ = {*BLOCKS, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix}
_TRANSFORMATIONS = {
    "Disjunct": ["gdp.bigm"],
    "Disjunction": ["gdp.bigm"],
    "LogicalConstraint": ["contrib.logical_to_disjunctive", "gdp.bigm"],
    "Complementarity": ["mpec.simple_disjunction", "gdp.bigm"],
}
_SMOOTH_TRANSFORMATIONS = {"Complementarity": "mpec.simple_nonlinear"}  # These add no integer variable.


@dataclass(eq=False)
class LowerLevel:
    """An equilibrium in the model, whose outputs a solver can compute from its inputs.

    In a `ProbitBlock` they are the user's variables where the tie is `intact`, and elsewhere the copies.
    """

    box: ProbitGreyBox
    inputs: list[Any]
    outputs: list[Any]
    intact: list[Tie]
    today: Sequence[Any] = ()  # the block's parameters for the outputs at the base design, if it has them

    @property
    def tracker(self) -> Tracker:
        return tracker_of(self.box)

    @property
    def values(self) -> Array:
        return current_values(self.inputs, self.tracker.values)

    def load(self, tracker: Tracker) -> None:
        """Give the model this equilibrium's outputs, and the loading that it was found on."""
        self.adopt(tracker)
        set_values(self.outputs, tracker.output_values)
        for tie in self.intact:
            tie.pull()

    def adopt(self, tracker: Tracker) -> None:
        """Give the model this loading, and today's outputs under the same draws."""
        if self.today and tracker.base is not self.tracker.base:
            for parameter, value in zip(self.today, tracker.at_base().output_values.tolist()):
                parameter.set_value(value)
        follower = follower_of(self.box)
        follower.tracker, follower.was_given_a_solution = tracker, True


@dataclass
class Contents:
    objective: Any = None
    constraints: list[Any] = field(default_factory=list)
    special_sets: list[Any] = field(default_factory=list)
    guards: list[Any] = field(default_factory=list)  # the blocks' constraints that always hold
    levels: list[LowerLevel] = field(default_factory=list)
    every_level: list[LowerLevel] = field(default_factory=list)  # with ours among the other boxes
    other_boxes: list[Any] = field(default_factory=list)
    solved_blocks: ComponentSet = field(default_factory=ComponentSet)
    is_relaxation: bool = False  # whether it is one disjunct alone, in which an output is just a variable
    loose: ComponentMap = field(default_factory=ComponentMap)  # a block's variables, to what is deactivated

    def check_variable(self, variable: Any, user: Any) -> None:
        """Refuse a variable that an equilibrium should determine, or feel, and does not."""
        if self.is_relaxation:
            return
        if variable in self.loose:
            raise InputError(
                f"{self.loose[variable].name} is deactivated, so nothing joins {variable.name}, which "
                f"{user.name} uses, to an equilibrium. Activate it, or deactivate what uses it."
            )
        block = None if variable.parent_component() is None else variable.parent_block()
        if block is None or (_is_equilibrium(block) and block not in self.solved_blocks):
            raise InputError(
                f"{user.name} uses {'a variable' if block is None else variable.name} of a block that was "
                "replaced or deleted, or that lies outside this model. State it again, or deactivate it."
            )


def _is_equilibrium(block: Any) -> bool:
    return isinstance(block, ProbitBlockData) or isinstance(getattr(block, "_ex_model", None), ProbitGreyBox)


def read_contents(model: Any, *, with_objective: bool = True) -> Contents:
    if not isinstance(model, BlockData) or not model.is_constructed():
        raise InputError(f"The model must be a concrete Pyomo model, not {type(model).__name__}.")
    _refuse_unread(model)
    contents = Contents()
    blocks = model.block_data_objects(active=True)
    contents.is_relaxation = any(block.ctype.__name__ == "Disjunct" for block in blocks)  # as gdp.mbigm asks
    contents.special_sets = list(
        model.component_data_objects(pyo.SOSConstraint, active=True, descend_into=BLOCKS)
    )
    implied = _read_boxes(model, contents)
    contents.constraints = [
        constraint
        for constraint in model.component_data_objects(pyo.Constraint, active=True, descend_into=BLOCKS)
        if constraint not in implied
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


def design_variables(model: Any, levels: Sequence[LowerLevel]) -> list[Any]:
    """Every variable but the outputs and the grey boxes' private copies."""
    hidden = ComponentSet()
    for block in model.block_data_objects(descend_into=BLOCKS):
        if parts := parts_of(block):
            hidden.update(tie.variable for tie in parts.outputs)
            hidden.update(tie.copy for tie in parts.inputs)
    hidden.update(variable for level in levels for variable in level.outputs)
    hidden.update(tie.copy for level in levels for tie in level.intact)
    variables = ComponentSet(model.component_data_objects(pyo.Var, active=True, descend_into=BLOCKS))
    return [variable for variable in variables if variable not in hidden]


def _refuse_unread(model: Any) -> None:
    for suffix in model.component_objects(pyo.Suffix, active=True, descend_into=BLOCKS):
        if suffix.local_name == "sosno" and suffix.export_enabled() and any(suffix.values()):
            raise InputError(
                f"The suffixes {suffix.name} and ref declare a special ordered set, which is not read from "
                'them. State it as an SOSConstraint, and use SolverFactory("probit_minlp").'
            )
    for ctype in sorted(model.collect_ctypes(active=True, descend_into=BLOCKS) - _READ, key=str):
        if issubclass(ctype, ActiveComponent):
            for component in model.component_data_objects(ctype, active=True, descend_into=BLOCKS):
                steps = " and ".join(
                    f'TransformationFactory("{name}")' for name in _TRANSFORMATIONS.get(ctype.__name__, ())
                )
                remedy = f' Apply {steps}, and use SolverFactory("probit_minlp").' if steps else ""
                if smooth := _SMOOTH_TRANSFORMATIONS.get(ctype.__name__):
                    remedy += f' Or apply TransformationFactory("{smooth}"), and use a continuous solver.'
                raise InputError(
                    f"{component.name} is a {ctype.__name__}, which cannot be solved as it is.{remedy}"
                )


def _read_boxes(model: Any, contents: Contents) -> ComponentSet:
    """Add the grey boxes to the contents, and return the constraints that need not be stated."""
    implied = ComponentSet()
    owners: dict[int, Any] = {}
    for box in model.component_data_objects(ExternalGreyBoxBlock, active=None, descend_into=BLOCKS):
        check_deadline()
        parent = box.parent_block()
        parts = own if (own := parts_of(parent)) and box is own.box else None
        contents.solved_blocks.update([box, parent] if parts else [box])
        if (inactive := _inactive_ancestor(box, model)) is not None:
            if parts and inactive is box and _inactive_ancestor(parent, model) is None:
                raise InputError(
                    f"{box.name} is deactivated, which leaves the outputs of {parent.name} free."
                )
            outputs = [tie.variable for tie in parts.outputs] if parts else box.outputs.values()
            contents.loose.update((output, inactive) for output in outputs)
            continue
        external = box.get_external_model()
        if (first := owners.setdefault(id(external), box)) is not box and isinstance(external, ProbitGreyBox):
            raise shared_box_error(first, box)
        level = LowerLevel(external, list(box.inputs.values()), list(box.outputs.values()), [])
        if parts:
            _refuse_pyros(parent)
            _follow_ties(level, parts.inputs + parts.outputs, contents)
            level.today = parts.today
            implied.add(parts.guard)
            contents.guards.append(parts.guard)
        if is_ours := isinstance(external, ProbitGreyBox):
            contents.every_level.append(level)
        if is_ours and not overrides_evaluation(external) and not _is_chained(level, contents.levels):
            contents.levels.append(level)
            implied.update(tie.constraint for tie in level.intact)
        else:
            contents.other_boxes.append(box)
    return implied


def _refuse_pyros(block: Any) -> None:
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    if any(name.startswith("pyomo.contrib.pyros") for name in callers):
        raise InputError(
            f"PyROS cannot solve a model with a ProbitBlock, since it takes {block.local_name} apart from "
            "its equilibrium. State each future as one index of the block, and constrain them all."
        )


def _follow_ties(level: LowerLevel, ties: list[Tie], contents: Contents) -> None:
    """A tie that a transformation has changed stays a constraint, and so means whatever it now says."""
    variables = level.inputs + level.outputs
    for number, tie in enumerate(ties):
        if tie.is_intact:
            variables[number] = tie.variable
            level.intact.append(tie)
        elif not tie.constraint.active:
            is_pinned = tie.copy.fixed or (tie.copy.has_lb() and tie.copy.lb == tie.copy.ub)
            if not (tie.variable.fixed and is_pinned):
                if number < len(level.inputs) or tie.variable.fixed:
                    raise InputError(
                        f"{tie.constraint.name} is deactivated, which cuts {tie.variable.name} loose."
                    )
                contents.loose[tie.variable] = tie.constraint
        elif not tie.copy.fixed and tie.copy not in ComponentSet(identify_variables(tie.constraint.expr)):
            raise InputError(f"{tie.constraint.name} no longer joins {tie.variable.name} to the grey box.")
    level.inputs, level.outputs = variables[: len(level.inputs)], variables[len(level.inputs) :]


def _inactive_ancestor(block: Any, model: Any) -> Any:
    while block is not model and block is not None:
        if not block.active:
            return block
        block = block.parent_block()
    return None


def _is_chained(level: LowerLevel, others: list[LowerLevel]) -> bool:
    """Whether a variable would be both computed by one equilibrium and read or computed by another."""
    computed = ComponentSet(variable for other in others for variable in other.outputs)
    read = ComponentSet([*level.inputs, *(variable for other in others for variable in other.inputs)])
    return any(v in computed for v in level.inputs + level.outputs) or any(v in read for v in level.outputs)
