"""An argument of a problem in words, for a report."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from scipy import stats


def in_words(value: Any) -> Any:
    """A number as it is, and anything else as text that differs whenever the value does.

    The exception is a function of the user's own, of which only that much is said.
    """
    if isinstance(value, Real | str):
        return value
    if isinstance(value, Mapping):
        return ", ".join(sorted(f"{key}: {in_words(own)}" for key, own in value.items()))
    if isinstance(value, list | tuple):
        return f"[{', '.join(str(in_words(own)) for own in value)}]"
    if isinstance(getattr(value, "dist", None), stats.rv_continuous):
        low, median, high = value.ppf([0.1, 0.5, 0.9])
        return f"median {median:.8g}, mean {value.mean():.8g}, and 80% from {low:.8g} to {high:.8g}"
    kind = type(value)
    if kind.__module__.startswith("pyomo_probit") and not kind.__name__.startswith("_"):
        return repr(value)
    is_function = callable(value) or hasattr(value, "slope")
    return "a function of your own" if is_function else str(value)
