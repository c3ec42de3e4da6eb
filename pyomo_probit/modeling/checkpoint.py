"""Putting a model back as it was."""

from __future__ import annotations

import copy
from typing import Any

import pyomo.environ as pyo

from pyomo_probit.modeling.contents import BLOCKS, Contents


class Checkpoint:
    """On leaving the `with` block, for any reason, restores the variables' values and the loadings."""

    def __init__(self, model: Any, contents: Contents) -> None:
        self._values = [(v, v.value) for v in model.component_data_objects(pyo.Var, descend_into=BLOCKS)]
        self._trackers = [(lower.tracker, copy.copy(lower.tracker)) for lower in contents.lowers]

    def keep(self, *, variables: bool) -> None:
        """Keep the present loadings, and if asked the values of the variables that are not fixed."""
        self._trackers = []
        if variables:
            self._values = [(variable, value) for variable, value in self._values if variable.fixed]

    def __enter__(self) -> Checkpoint:
        return self

    def __exit__(self, *_: object) -> None:
        for variable, value in self._values:
            variable.set_value(value, skip_validation=True)
        for tracker, saved in self._trackers:
            tracker.restore(saved)
