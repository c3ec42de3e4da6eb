"""The user classes of a problem, as arrays."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.network.classes import UserClass
from pyomo_probit.network.ids import Labels
from pyomo_probit.network.values_of_time import median


@dataclass(frozen=True, eq=False)
class Classes:
    """The classes, in one order. A problem that was given none has one, which is named None.

    Attributes:
        given: Each `UserClass` by its name, with the problem's defaults filled in.
        pce, toll_factor, distance_weight: Those fields, by class.
        value_of_time: The median of each class.
        toll: By class and element: what that class pays on top of the tolls today.
        banned: By class and element: whether that class may not use it.
    """

    given: dict[Hashable, UserClass]
    labels: Labels
    pce: Array
    toll_factor: Array
    distance_weight: Array
    value_of_time: Array
    toll: Array
    banned: Array

    @classmethod
    def of(cls, given: dict[Hashable, UserClass], elements: Elements) -> Classes:
        elements.periods.refuse_shared_names(given, "class")
        toll = np.array([elements.amounts(own.tolls, f"Class {name}: tolls") for name, own in given.items()])
        banned = np.zeros(toll.shape, dtype=bool)
        for number, (name, own) in enumerate(given.items()):
            for key in own.banned_links:
                banned[number, elements.find(key, f"Class {name}: banned_links")] = True
        numbers: Any = [
            (own.pce, own.toll_factor, own.distance_weight, median(own.value_of_time))
            for own in given.values()
        ]
        pce, toll_factor, distance_weight, value_of_time = np.array(numbers, float).T.copy()
        return cls(given, Labels(given), pce, toll_factor, distance_weight, value_of_time, toll, banned)

    def __len__(self) -> int:
        return len(self.given)

    @property
    def names(self) -> list[Hashable]:
        """The names that the user gave, which is an empty list in a problem without classes."""
        return [] if list(self.given) == [None] else list(self.given)

    @property
    def toll_per_time(self) -> float:
        """The toll that costs a typical traveller of the most sensitive class one unit of time."""
        return 1 / (float(np.max(self.toll_factor / self.value_of_time)) or 1.0)
