"""Immutable objects whose bulky parts are recomputed rather than copied."""

from functools import cached_property
from typing import Any


class Immutable:
    """Copies share the object; pickles leave out every `cached_property`."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
