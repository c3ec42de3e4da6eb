"""The constraints that tie a block's variables to its grey box's own.

Pyomo's own solver refuses a fixed variable in a grey box, and `component_data_objects` skips those in one.
So the box has private copies of the variables that users see. Transformations may rewrite the ties.
"""

import math
from dataclasses import dataclass
from typing import Any

from pyomo.repn import generate_standard_repn


@dataclass
class Tie:
    variable: Any
    copy: Any
    constraint: Any
    weight: float  # of the variable in it
    as_built: Any  # the constraint's expression, which a transformation replaces if it touches it

    @classmethod
    def build(cls, variable: Any, copy: Any, scale: float, constraints: Any, number: int) -> "Tie":
        """The tie that is `constraints[number]`.

        The weight is never 1, since Pyomo's presolvers would then merge the copy away.
        """
        scale = 2.0 if scale == 1 else scale
        constraint = constraints.add(number, (variable - copy) / scale == 0)
        return cls(variable, copy, constraint, 1 / scale, constraint.expr)

    @property
    def is_intact(self) -> bool:
        """Whether it still says just `variable == copy`, so that a solver may take the two as one."""
        if not self.constraint.active or self.copy.fixed or self.copy.has_lb() or self.copy.has_ub():
            return False
        if self.constraint.expr is self.as_built:
            return True
        line = self._line()
        return line is not None and line[1] == 0 and math.isclose(line[0], 1, rel_tol=1e-14)

    def pull(self) -> None:
        """Give the copy the value that the variable implies."""
        if self.variable.value is not None and not self.copy.fixed and (line := self._line()) is not None:
            self.copy.set_value(line[0] * self.variable.value + line[1], skip_validation=True)

    def push(self) -> None:
        """Give the variable the value that the copy implies."""
        if not self.variable.fixed and (line := self._line()) is not None:
            self.variable.set_value((self.copy.value - line[1]) / line[0], skip_validation=True)

    def _line(self) -> tuple[float, float] | None:
        """The slope and intercept of the copy in the variable, unless the tie now involves others."""
        if self.constraint.expr is self.as_built:
            return 1.0, 0.0
        was_fixed = self.variable.fixed
        self.variable.unfix()
        try:
            form = generate_standard_repn(self.constraint.body, quadratic=False)
        finally:
            self.variable.fixed = was_fixed
        weight = {id(variable): c for variable, c in zip(form.linear_vars, form.linear_coefs)}
        if not (
            self.constraint.equality
            and form.is_linear()
            and weight.keys() == {id(self.variable), id(self.copy)}
        ):
            return None
        on_copy = weight[id(self.copy)]
        return -weight[id(self.variable)] / on_copy, (self.constraint.ub - form.constant) / on_copy
