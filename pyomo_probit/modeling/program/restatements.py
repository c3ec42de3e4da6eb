"""Special ordered sets, and variables with a set of values, restated with integers of our own."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_probit.errors import InputError


class Restatements:
    """`owner` gives, for each integer that was added, the user's component that it stands for."""

    def __init__(self) -> None:
        self.block = pyo.ConcreteModel()
        self.block.choice = pyo.VarList(domain=pyo.Integers)
        self.block.choice_rule = pyo.ConstraintList()
        self.owner = pyo.ComponentMap()

    def of_special_set(self, special: Any) -> list[Any]:
        """The integer is the first of the neighbours that may differ from zero. No member needs a bound."""
        members = [member for member, _ in sorted(special.get_items(), key=lambda item: item[1])]
        if len(members) <= special.level:
            return []
        sizes = np.convolve([abs(member.value or 0) for member in members], np.ones(special.level), "valid")
        first = self._integer(special, len(sizes) - 1, int(sizes.argmax()))
        return [
            self.block.choice_rule.add(
                member * pyo.prod(first - place + back for back in range(special.level)) == 0
            )
            for place, member in enumerate(members)
        ]

    def of_domain(self, variable: Any) -> list[Any]:
        """Even steps are counted by one integer. Other values each get a binary."""
        lowest, highest, step = variable.domain.get_interval()
        add = self.block.choice_rule.add
        if step and lowest is not None:
            most = None if highest is None else round((highest - lowest) / step)
            start = round(((variable.value or 0) - lowest) / step)
            return [add(variable == lowest + step * self._integer(variable, most, start))]
        if not variable.domain.isfinite():
            raise InputError(f"The domain of {variable.name} must be a range, even steps, or a finite set.")
        values = sorted(variable.domain)
        start = nearest_member(variable, variable.value or 0)
        picks = [self._integer(variable, 1, int(value == start)) for value in values]
        return [
            add(sum(picks) == 1),
            add(variable == sum(value * pick for value, pick in zip(values, picks))),
        ]

    def _integer(self, owner: Any, most: int | None, start: int) -> Any:
        integer = self.block.choice.add()
        integer.bounds = 0, most
        integer.set_value(start, skip_validation=True)
        self.owner[integer] = owner
        return integer


def has_set_of_values(variable: Any) -> bool:
    return not (variable.is_continuous() or variable.is_integer())


def nearest_member(variable: Any, value: float) -> float:
    """The member of the variable's domain nearest to this value, so that rounding leaves none outside it."""
    is_listed = has_set_of_values(variable) and variable.domain.isfinite()
    return min(variable.domain, key=lambda member: abs(member - value)) if is_listed else value
