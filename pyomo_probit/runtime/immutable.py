"""How immutable objects are copied and pickled."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import cloudpickle

Same = TypeVar("Same", bound="Keeping")
Found = TypeVar("Found")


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


class Keeping(Immutable):
    """An immutable object that keeps what others have derived from it, for as long as it lives itself."""

    def kept(self: Same, key: Hashable, derive: Callable[[Same], Found]) -> Found:
        """`derive(self)`, which is called only the first time that this key is asked for."""
        if key not in self._kept:
            self._kept[key] = derive(self)
        return self._kept[key]

    @cached_property
    def _kept(self) -> dict[Hashable, Any]:
        return {}


class HoldsFunctions:
    """An object that pickles even if the user gave it a lambda, which `pickle` alone cannot name."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
