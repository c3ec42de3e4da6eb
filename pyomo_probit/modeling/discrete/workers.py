"""Trying designs one after another, or on an executor. The results are the same."""

import io
import pickle
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import cloudpickle

from pyomo_probit.errors import InputError
from pyomo_probit.modeling.discrete.designs import Job, Tried, Trier
from pyomo_probit.runtime.sharing import Shared
from pyomo_probit.runtime.threads import one_thread, serial_blas

_local = threading.local()  # a worker thread's own copy of the model


class Workers:
    """A worker is sent the model once. Jobs and results then refer to its bulky parts by number."""

    def __init__(self, model: Any, trier: Trier, executor: Executor | None) -> None:
        self._trier = trier
        self._shared = None
        if executor is not None:
            try:
                self._shared = Shared(cloudpickle.dumps((model, trier)), executor)
            except Exception as error:
                raise InputError(
                    f"Each worker needs a copy of the model, but it cannot be pickled: {error}"
                ) from error

    def try_each(self, jobs: Sequence[Job]) -> Iterator[Tried]:
        trier = self._trier
        if self._shared is None:
            return map(trier, jobs)
        results = self._shared.map(_perform, [_packed(job, trier) for job in jobs])
        return (_unpacked(result, trier) for result in results)


def _perform(pickled: bytes, job: bytes) -> bytes:
    if getattr(_local, "pickled", None) != pickled:
        _local.model, _local.trier = cloudpickle.loads(pickled)
        _local.pickled = pickled
    with one_thread(), serial_blas():
        return _packed(_local.trier(_unpacked(job, _local.trier)), _local.trier)


def _bulky(trier: Trier) -> list[Any]:
    trackers = [wiring.tracker for wiring in trier.program.wirings]
    return [part for t in trackers for part in (t.model, t.model.setting, t.outputs, t.matrix, t.base)]


def _packed(value: Any, trier: Trier) -> bytes:
    numbers = {id(part): number for number, part in enumerate(_bulky(trier))}

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            return numbers.get(id(part))

    file = io.BytesIO()
    Packer(file).dump(value)
    return file.getvalue()


def _unpacked(packed: bytes, trier: Trier) -> Any:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, number: int) -> Any:
            return _bulky(trier)[number]

    return Unpacker(io.BytesIO(packed)).load()
