"""`ProbitBlock`: the equilibrium as one line of a Pyomo model."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ScalarExternalGreyBoxBlock
from pyomo.core.base.block import BlockData, CustomBlock, declare_custom_block

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.results.equilibrium import Equilibrium
from pyomo_probit.equilibrium.solvers.branches import warn_if_jumped
from pyomo_probit.equilibrium.sue import problem_of
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.errors import InputError, warnings_noted
from pyomo_probit.modeling.follower import Follower
from pyomo_probit.modeling.greybox import BlockGreyBox, ProbitGreyBox, follower_of, tracker_of
from pyomo_probit.modeling.ties import Tie
from pyomo_probit.runtime.threads import serial_blas

ProbitBlock: Any  # The decorator below defines it.


class Parts(NamedTuple):
    """A block's components, held apart from their names, which a transformation may change."""

    box: Any
    inputs: list[Tie]
    outputs: list[Tie]
    guard: Any
    today: Sequence[Any] = ()  # a parameter for each output, once the user has asked for them


@declare_custom_block(name="ProbitBlock", rule="build")
class ProbitBlockData(BlockData):
    """`ProbitBlock(sue=sue, toll=[16, 19])` adds design variables and the equilibrium they lead to.

    Args:
        sue: A `ProbitSUE`. An indexed block takes one for all indices, or a dict by index.
        od_pairs: The pairs that get `od_trips[o, d]` and `od_cost[o, d]`.
        zones: The origins that get `zone_surplus[o]`, the consumer surplus of the trips from there. A key
            `(o, k)` is for one class.
        keys: The link ids whose `toll`, `added_capacity`, `free_flow_time` or `variance` may vary; the
            `(class, link id)` whose `class_toll` may; the pairs whose `demand` or `no_travel_cost` may; and
            the other modes whose `fare` may. Each keyword becomes a `Var`, which is non-negative but for
            `fare`. The links listed in `built` get a binary one, for `probit_minlp`. A key that starts with a
            period, such as `("pm", 16)`, is that period's alone. Any other is one value for the whole day.

    The outputs are `flow[a]`, `time[a]`, `total_time`, `revenue`, `trips`, `consumer_surplus` and
    `welfare`; `measure[name]`; `turn_flow[a, b]` for listed turns, `payers[key]` for charges and
    `mode_trips[mode]` for other modes; with user classes, also `class_flow[k, a]`, `class_trips[k]`,
    `class_surplus[k]` and `class_revenue[k]`. With periods those are the day's, and `time[a]` is the mean
    over its hours. There are then also `period_flow[p, a]`, `period_time[p, a]`, `period_trips[p]`,
    `period_total_time[p]` and `period_revenue[p]`.
    All start at a solved equilibrium, and any may be bounded or fixed.

    `today` has each output at the problem's base design, such as `today.flow[a]`. These are parameters, found
    under the same draws as the outputs, so the solvers' errors allow for the noise that they share.
    """

    def build(
        self,
        *_: Any,
        sue: Any = None,
        od_pairs: Iterable[Hashable] = (),
        zones: Iterable[Hashable] = (),
        **keys: Any,
    ) -> None:
        if isinstance(sue, Mapping):
            if self.index() not in sue:
                raise InputError(f"sue has no ProbitSUE for {self.name}.")
            sue = sue[self.index()]
        box = BlockGreyBox(sue, od_pairs, zones=zones, **keys)
        tracker = tracker_of(box)
        inputs = self._declare([(item.keyword, item.key) for item in tracker.inputs])
        outputs = self._declare([(output.variable, output.key) for output in tracker.outputs])
        for variable, least in zip(inputs, tracker.lower_bounds().tolist()):
            variable.setlb(least)
        for variable in compress(inputs, tracker.is_discrete):
            variable.domain = pyo.Binary
        for keyword in keys.keys() - set(self.component_map()):
            self.add_component(keyword, pyo.Var([]))

        self.grey_box = _Box()
        self.grey_box.set_external_model(box)
        copies = [*self.grey_box.inputs.values(), *self.grey_box.outputs.values()]
        for copy in copies:
            copy.setlb(None)
        self.ties = pyo.Constraint(pyo.RangeSet(len(copies)))
        scales = np.r_[tracker.input_scales(), tracker.output_scales()].tolist()
        tied = zip(inputs + outputs, copies, scales)
        ties = [Tie.build(*each, self.ties, number) for number, each in enumerate(tied, 1)]
        # Some linear and quadratic solvers skip a grey box without a word, and would leave the outputs free.
        # This always holds, and makes them refuse the model.
        self.needs_a_grey_box_solver = pyo.Constraint(expr=pyo.atan(copies[0]) <= 1000)
        self._parts = Parts(
            self.grey_box, ties[: len(inputs)], ties[len(inputs) :], self.needs_a_grey_box_solver
        )
        for tie in ties:
            tie.push()

    def _declare(self, entries: list[tuple[str, Hashable]]) -> list[Any]:
        keys: dict[str, list[Hashable]] = {}
        for name, key in entries:
            keys.setdefault(name, []).append(key)
        for name, own in keys.items():
            self.add_component(name, pyo.Var(*_index(own)))
        return [self.component(name)[key] for name, key in entries]

    def __getattr__(self, name: str) -> Any:
        """`today` is built on first use."""
        if name != "today" or "_parts" not in vars(self):
            return BlockData.__getattr__(self, name)
        self.today = today = pyo.Block(concrete=True)
        tracker = tracker_of(self._parts.box.get_external_model()).at_base()
        values: dict[str, dict[Hashable, float]] = {}
        for output, value in zip(tracker.outputs, tracker.output_values.tolist()):
            values.setdefault(output.variable, {})[output.key] = value
        for variable, own in values.items():
            today.add_component(variable, pyo.Param(*_index(list(own)), initialize=own, mutable=True))
        parameters = [today.component(output.variable)[output.key] for output in tracker.outputs]
        self._parts = self._parts._replace(today=parameters)
        return today

    def _pull(self) -> None:
        for tie in self._parts.inputs + self._parts.outputs:
            tie.pull()

    def _at_inputs(self) -> tuple[Follower, Tracker]:
        follower = follower_of(self._parts.box.get_external_model())
        values = current_values([tie.copy for tie in self._parts.inputs], follower.tracker.values)
        return follower, follower.at(values)

    @serial_blas()
    def equilibrium(self) -> Equilibrium:
        """The full equilibrium at the design variables' present values. It changes no variable."""
        follower, tracker = self._at_inputs()
        follower.tracker = follower.tracker.keeping_sample_of(tracker)
        with warnings_noted() as said:
            tracker.warn_if_stale()
            warn_if_jumped(tracker.base, tracker.solution)
        return Equilibrium(tracker.solution, problem_of, follower.remarks_at(tracker.values).adding(said))

    @serial_blas()
    def refresh(self) -> bool:
        """Set the output variables to the equilibrium at the design variables' present values.

        No solver needs this. It is for reading the outputs after you have set the inputs by hand.

        Returns:
            Whether the design had moved so far that its outputs come from another sample.
        """
        follower, tracker = self._at_inputs()
        has_other_sample = not tracker.shares_loading(follower.tracker)
        follower.tracker, follower.was_given_a_solution = tracker, True
        set_values([tie.copy for tie in self._parts.outputs], tracker.output_values)
        for tie in self._parts.outputs:
            tie.push()
        return has_other_sample


def _index(keys: list[Hashable]) -> list[Any]:
    """The index sets of a component with these keys. A scalar has none."""
    is_nested = any(isinstance(key, tuple) for key in keys)
    return [] if keys == [None] else [pyo.Set(initialize=keys, dimen=None if is_nested else 1)]


def parts_of(block: Any) -> Parts | None:
    return block._parts if isinstance(block, ProbitBlockData) else None


class _Box(ScalarExternalGreyBoxBlock):
    def get_external_model(self) -> ProbitGreyBox:
        """Every solver asks for this before it reads start values, so the copies catch up here."""
        self.parent_block()._pull()
        return self._ex_model


def current_values(variables: Sequence[Any], defaults: Array) -> Array:
    return np.array(
        [default if v.value is None else v.value for v, default in zip(variables, defaults)], dtype=float
    )


def set_values(variables: Sequence[Any], values: Array) -> None:
    for variable, value in zip(variables, values.tolist()):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


def _init(self: Any, *index: Any, **keywords: Any) -> None:
    """Every index of a block reads the same keys, so a generator of them is listed first."""
    listed = {name: list(given) if isinstance(given, Iterator) else given for name, given in keywords.items()}
    CustomBlock.__init__(self, *index, **listed)


ProbitBlock.__init__ = _init  # noqa: F821
ProbitBlock.__doc__ = ProbitBlockData.__doc__  # noqa: F821
