"""Trying designs one after another, or on an executor. The results are the same."""

import io
import pickle
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import cloudpickle

from pyomo_probit.errors import InputError
from pyomo_probit.modeling.discrete.designs import Candidate, Subproblem, Tried
from pyomo_probit.runtime.sharing import Shared
from pyomo_probit.runtime.threads import one_thread, serial_blas

_local = threading.local()  # a worker thread's own copy of the model


class Workers:
    """A worker is sent the model once. Jobs and results then refer to its bulky parts by number."""

    def __init__(self, model: Any, subproblem: Subproblem, executor: Executor | None) -> None:
        self._subproblem = subproblem
        self._shared = None
        if executor is not None:
            try:
                self._shared = Shared(cloudpickle.dumps((model, subproblem)), executor)
            except Exception as error:
                raise InputError(
                    f"Each worker needs a copy of the model, but it cannot be pickled: {error}"
                ) from error

    def try_each(self, jobs: Sequence[Candidate]) -> Iterator[Tried]:
        subproblem = self._subproblem
        if self._shared is None:
            return map(subproblem, jobs)
        results = self._shared.each(_perform, [_packed(job, subproblem) for job in jobs])
        return (_unpacked(result, subproblem) for result in results)


def _perform(pickled: bytes, job: bytes) -> bytes:
    if getattr(_local, "pickled", None) != pickled:
        _local.model, _local.subproblem = cloudpickle.loads(pickled)
        _local.pickled = pickled
    with one_thread(), serial_blas():
        return _packed(_local.subproblem(_unpacked(job, _local.subproblem)), _local.subproblem)


def _bulky(subproblem: Subproblem) -> list[Any]:
    return [
        part
        for t in subproblem.program.trackers
        for part in (t.model.description, t.model, t.model.problem, t.outputs, t.matrix, t.base)
    ]


def _packed(value: Any, subproblem: Subproblem) -> bytes:
    numbers = {id(part): number for number, part in enumerate(_bulky(subproblem))}

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            return numbers.get(id(part))

    file = io.BytesIO()
    Packer(file).dump(value)
    return file.getvalue()


def _unpacked(packed: bytes, subproblem: Subproblem) -> Any:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, number: int) -> Any:
            return _bulky(subproblem)[number]

    return Unpacker(io.BytesIO(packed)).load()
