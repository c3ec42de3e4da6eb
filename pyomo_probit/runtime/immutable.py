"""How immutable objects are copied and pickled."""

from functools import cached_property
from typing import Any

import cloudpickle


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


class HoldsFunctions:
    """It pickles even if the user gave it a lambda, which `pickle` alone cannot name."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
