"""Axes to draw on. Matplotlib is imported only here, and only when asked for."""

from types import ModuleType
from typing import Any

from pyomo_probit.errors import require


def matplotlib(module: str) -> ModuleType:
    return require(f"matplotlib.{module}", "plot", "Plotting")


def axes(ax: Any) -> Any:
    return matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax
