"""What is known of a result beyond its figures, which a report must carry."""

from collections.abc import Mapping
from typing import NamedTuple

from pyomo_probit.errors import Said


class Remarks(NamedTuple):
    """The remarks on one equilibrium.

    Attributes:
        warnings: Those that were given while it, or its design, was found.
        errors: The standard error of each optimised value, by its keyword and its position among the values.
        file: The name of a saved file that holds the result, if there is one.
    """

    warnings: tuple[str, ...] = ()
    errors: Mapping[tuple[str, int], float] = {}
    file: str = ""

    def adding(self, said: Said) -> "Remarks":
        return self._replace(
            warnings=tuple(dict.fromkeys([*self.warnings, *(message for message, _ in said)]))
        )


NO_REMARKS = Remarks()
