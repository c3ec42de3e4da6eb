"""Inputs as users write them, with keywords, keys and values, and the designs that they make."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import groupby
from numbers import Real
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csc_array

from pyomo_probit.arrays import Array, starts
from pyomo_probit.equilibrium.model.design import Design, Input
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.parameters import PARAMETERS, Parameter, Price
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.ids import listed_ids


def find_inputs(model: Model, keys: Mapping[str, Iterable[Hashable] | None]) -> list[Input]:
    """The inputs named by `toll=[16, 19]` and the like, in the order given."""
    return [
        item for keyword, listed in keys.items() for own in _by_key(model, keyword, listed) for item in own
    ]


def _by_key(model: Model, keyword: str, listed: Iterable[Hashable] | None) -> list[list[Input]]:
    if keyword not in PARAMETERS:
        raise InputError(f"{keyword} is not a design keyword. Use {listing(PARAMETERS, 20)}.")
    if listed is None:
        return []
    if PARAMETERS[keyword].term not in model.base.terms:
        raise InputError(f"{keyword} was defined after this problem was built. Build the problem again.")
    if isinstance(listed, str) or not isinstance(listed, Iterable):
        raise InputError(f"{keyword} is {listed!r}; give a list, such as [{listed!r}].")
    found: list[list[Input]] = []
    taken: set[int] = set()
    for key in listed_ids(listed, keyword):
        key = key.item() if isinstance(key, np.generic) else tuple(key) if isinstance(key, list) else key
        named = groupby(PARAMETERS[keyword].find(model, key), itemgetter(0))
        found.append([Input(keyword, own, tuple(at for _, at in each)) for own, each in named])
        if not taken.isdisjoint(positions := [at for item in found[-1] for at in item.positions]):
            advice = " A key that starts with no period is for all of them." * (len(model.periods) > 1)
            raise InputError(f"{keyword} lists {key} twice.{advice}")
        taken.update(positions)
    return found


def read_values(model: Model, values: Mapping[str, Any]) -> tuple[list[Input], Array]:
    """The inputs and values in `toll={16: 2.0}` and the like. Each period gets an input of its own."""
    inputs, numbers = [], []
    for keyword, given in values.items():
        if given is None:
            continue
        if keyword in PARAMETERS and not isinstance(given, Mapping | pd.Series):
            raise InputError(
                f"{keyword} is {given!r}; give a dict from {PARAMETERS[keyword].keyed_by} to value."
            )
        if isinstance(given, pd.Series) and "period" in given.index.names[1:]:  # as a column of `od` is
            given = given.reorder_levels(sorted(given.index.names, key=lambda name: name != "period"))
        keys = given.index if isinstance(given, pd.Series) else given
        for own, (_, number) in zip(_by_key(model, keyword, keys), given.items()):
            if not isinstance(number, Real | np.bool_) or not math.isfinite(number):
                subject = PARAMETERS[keyword].subject(model, own[0].positions[0])
                raise InputError(f"{subject} is {number}; it must be finite.")
            singles = [item._replace(positions=(at,)) for item in own for at in item.positions]
            inputs += singles
            numbers += [number] * len(singles)
    return inputs, np.array(numbers, dtype=float)


def as_keywords(model: Model, design: Design) -> dict[str, dict[Any, float]]:
    """The values that a design has moved, as the keywords of `solve` that `read_values` reads."""
    found = {}
    for keyword, values in design.values.items():
        parameter = PARAMETERS[keyword]
        moved = np.flatnonzero(values != parameter.base(model)).tolist()
        found[keyword] = {parameter.key(model, position): values[position] for position in moved}
    return found


def by_input(inputs: Sequence[Input], measure: Callable[[Parameter], Array | float]) -> Array:
    """Each input's entry in what `measure` says of its parameter, or the greatest if it has several."""
    found = np.full(len(inputs), -np.inf)
    for parameter, numbers, positions in _by_parameter(inputs):
        measured = np.asarray(measure(parameter))
        np.maximum.at(found, numbers, measured[positions] if measured.ndim else measured)
    return found


def _by_parameter(inputs: Sequence[Input]) -> list[tuple[Parameter, list[int], list[int]]]:
    """Each parameter, and for each of its values that an input sets, that input's number and the position."""
    found: dict[str, tuple[list[int], list[int]]] = {}
    for number, item in enumerate(inputs):
        numbers, positions = found.setdefault(item.keyword, ([], []))
        numbers += [number] * len(item.positions)
        positions += item.positions
    return [(PARAMETERS[keyword], *own) for keyword, own in found.items()]


def refuse_unlike_periods(model: Model, inputs: Sequence[Input]) -> None:
    """Refuse a variable for the whole day that could not take today's values, since they differ by period."""
    most, least = (by_input(inputs, lambda own, by=sign: by * own.base(model)) for sign in (1, -1))  # type: ignore[misc]

    def message(number: int) -> str:
        item = inputs[number]
        example = PARAMETERS[item.keyword].key(model, item.positions[0])
        return (
            f"{item.name} is one value for the whole day, but today it runs from {-least[number]:g} to "
            f"{most[number]:g}. Name each period, as in {example} or on the command line PERIOD:LINK."
        )

    refuse(most != -least, message)


def values_of(model: Model, design: Design, inputs: Sequence[Input]) -> Array:
    return by_input(inputs, lambda parameter: parameter.values(model, design))


def with_values(model: Model, design: Design, inputs: Sequence[Input], numbers: Array) -> Design:
    """The design with these inputs set to these numbers.

    Each term is made again from the base design, so that rounding does not build up over many steps.
    """
    values = dict(design.values)
    for parameter, own, positions in _by_parameter(inputs):
        values[parameter.keyword] = parameter.values(model, design).astype(float)
        values[parameter.keyword][positions] = numbers[own]
    terms: dict[str, Any] = {}
    for keyword, now in values.items():
        parameter = PARAMETERS[keyword]
        term = terms.get(parameter.term, model.base.terms[parameter.term])
        before = parameter.base(model)
        if (effect := parameter.effect(model)) is not None:
            before, now = (np.reshape(effect @ each, term.shape) for each in (before, now))
        terms[parameter.term] = term - before + now
    return Design({**design.terms, **terms}, values)


def effects(model: Model, inputs: Sequence[Input]) -> dict[str, csc_array]:
    """The matrix of each term's entries by these inputs, for the terms that they move."""
    found: dict[str, csc_array] = {}
    for parameter, own, positions in _by_parameter(inputs):
        columns = starts(np.bincount(own, minlength=len(inputs)))
        picked = csc_array((np.ones(len(own)), positions, columns), (len(parameter.base(model)), len(inputs)))
        if (effect := parameter.effect(model)) is not None:
            picked = csc_array(effect @ picked)
        found[parameter.term] = found[parameter.term] + picked if parameter.term in found else picked
    return found


def designed_elements(model: Model, moves: Mapping[str, csc_array]) -> list[int]:
    """The elements that may make a loop pay under these `effects`: any whose time moves, and tolled turns."""
    size, turns = model.elements.size, model.elements.turns
    timed, tolled = (
        moves[term].nonzero()[0] % size if term in moves else range(0) for term in ("free_flow_time", "money")
    )
    return [*map(int, timed), *(int(at) for at in tolled if turns.start <= at < turns.stop)]


def changed_design(model: Model, design: Design, values: Mapping[str, Any], *, searched: bool) -> Design:
    inputs, numbers = read_values(model, values)
    changed = with_values(model, design, inputs, numbers) if inputs else design
    check_design(model, changed, design, searched=searched)
    return changed


def is_restructured(before: Design, after: Design) -> bool:
    """Whether something was built or closed, which no frozen loading can follow."""
    return not np.array_equal(before.is_closed, after.is_closed)


def check_design(model: Model, design: Design, before: Design, *, searched: bool, slack: float = 0.0) -> None:
    """Refuse a design that means nothing, given that `before` passed. See `Parameter.check`."""
    parameters = [PARAMETERS[keyword] for keyword in design.values]
    for parameter in parameters:
        parameter.need(model, design, np.isfinite(design.values[parameter.keyword]), "be finite")
    if (routed := model.with_routes_for(design)) is not model:  # Its loops may be too many to list.
        searched, model = searched or routed.fixed_routes is None, routed
    if model.base.money.min() < 0:  # Today's subsidies have passed no check.
        parameters.append(PARAMETERS["class_toll" if model.classes.toll.min() < 0 else "toll"])
    is_alike = np.array_equal(design.built, before.built) and np.array_equal(design.demand, before.demand)
    for parameter in sorted(
        parameters, key=lambda each: isinstance(each, Price)
    ):  # Its limit rests on the rest.
        if not (parameter.is_discrete and is_alike):  # That check takes a search.
            parameter.check(model, design, searched=searched, slack=slack)
