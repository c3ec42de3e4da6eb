"""Sharing chunks of work out to an executor, whose workers keep what every job has in common."""

from __future__ import annotations

import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import suppress
from typing import Any, Generic, TypeVar

from pyomo_probit.runtime.deadline import check_deadline
from pyomo_probit.runtime.progress import logger
from pyomo_probit.runtime.threads import run

Common = TypeVar("Common")
Job = TypeVar("Job")
Result = TypeVar("Result")

_MOST_KEPT = 8  # problems that a worker remembers
_POLL_SECONDS = 0.2  # between looks at the time limit
_kept: OrderedDict[str, Any] = OrderedDict()


class Shared(Generic[Common]):
    """Data that many jobs need, and the executor that runs them. Without one, threads do.

    Whatever the executor fails to do is done here, where an error in the job itself comes up again. A pickle
    leaves the executor out, so a copy in another process works on its own threads.
    """

    def __init__(self, common: Common, executor: Executor | None = None, *, is_reused: bool = True) -> None:
        """Data that is not reused goes with every job, so that none waits for another to deliver it."""
        self._is_reused = is_reused
        self.common = common
        self.executor = executor
        self._name = uuid.uuid4().hex
        self._is_broadcast = not is_reused

    def __reduce__(self) -> tuple[Any, ...]:
        return Shared, (self.common,)

    def map(
        self,
        task: Callable[[Common, Job], Result],
        jobs: Sequence[Job],
        on_done: Callable[[str], None] = lambda _: None,
        *,
        here: Callable[[Common, Job], Result] | None = None,
    ) -> list[Result]:
        """`[task(common, job) for job in jobs]`, with a call as each is done.

        `here` stands in for a task that cannot share this process with others. It takes one job at a time.
        """
        results = _Results(on_done)
        self._on_executor(task, jobs, results)
        self._here(here or task, jobs, results, in_turn=here is not None)
        return [results[number] for number in range(len(jobs))]

    def each(self, task: Callable[[Common, Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
        """The results in order. If the work is stopped, those that had finished come before the error."""
        results: dict[int, Result] = {}
        try:
            self._on_executor(task, jobs, results)
            self._here(task, jobs, results, in_turn=True)
        finally:
            yield from (results[number] for number in sorted(results))

    def _on_executor(
        self, task: Callable[[Common, Job], Result], jobs: Sequence[Job], results: dict[int, Result]
    ) -> None:
        if self.executor is not None:
            self._broadcast()
            try:
                self._on_workers(self.executor, task, jobs, results)
            except (BrokenExecutor, CancelledError) as error:
                logger.warning("The executor failed (%r), so this process does the rest of its work.", error)
                self.executor = None

    def _here(
        self,
        task: Callable[[Common, Job], Result],
        jobs: Sequence[Job],
        results: dict[int, Result],
        in_turn: bool,
    ) -> None:
        left = [number for number in range(len(jobs)) if number not in results]
        for numbers in [[number] for number in left] if in_turn else [left]:
            run(lambda number: results.__setitem__(number, task(self.common, jobs[number])), numbers)

    def _broadcast(self) -> None:
        """Dask can address its workers, so each gets the data exactly once. A later one asks for it."""
        client = getattr(self.executor, "_client", None)
        if not self._is_broadcast and hasattr(client, "run"):
            with suppress(Exception):  # The jobs then take it along, or find the executor broken.
                client.run(_keep, _Parcel(None, self._name, self.common, None))  # type: ignore[union-attr]
        self._is_broadcast = True

    def _on_workers(
        self,
        executor: Executor,
        task: Callable[[Common, Job], Result],
        jobs: Sequence[Job],
        results: dict[int, Result],
    ) -> None:
        """Jobs go out without the data. Of those that a worker hands back, one at a time takes it along."""

        def submit(number: int, common: Common | None) -> Future[Any]:
            # Dask gives equal calls one result, so each attempt is made different.
            parcel = _Parcel(task, self._name, common, jobs[number])
            try:
                future = executor.submit(_perform, parcel, uuid.uuid4().hex)
            except Exception as error:  # It was shut down, which each kind of executor says in its own way.
                raise BrokenExecutor(str(error)) from error
            running[future] = number
            return future

        running: dict[Future[Any], int] = {}
        handed_back: list[int] = []
        delivery = None
        try:
            for number in range(len(jobs)):
                submit(number, None if self._is_reused else self.common)
            while running:
                check_deadline()
                for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    number = running.pop(future)
                    if isinstance(error := future.exception(), BrokenExecutor):
                        raise error
                    if error is not None:
                        logger.warning("A worker failed (%r), so this process does its job.", error)
                    elif (result := future.result()) is None:
                        handed_back.append(number)
                    else:
                        results[number] = result
                    if future is delivery:
                        delivery = None
                        while handed_back:
                            submit(handed_back.pop(), None)
                if handed_back and not running:
                    delivery = submit(handed_back.pop(), self.common)
        finally:
            for future in running:
                future.cancel()


class _Results(dict[int, Any]):
    def __init__(self, on_done: Callable[[str], None]) -> None:
        self._on_done = on_done

    def __setitem__(self, number: int, result: Any) -> None:
        super().__setitem__(number, result)
        self._on_done("")


class _Parcel:
    """A job as one opaque argument, which Dask does not search for tasks and futures."""

    def __init__(self, task: Any, name: str, common: Any, job: Any) -> None:
        self.task = task
        self.name = name
        self.common = common
        self.job = job


def _keep(parcel: _Parcel) -> None:
    _kept[parcel.name] = parcel.common
    while len(_kept) > _MOST_KEPT:
        _kept.popitem(last=False)


def _perform(parcel: _Parcel, attempt: str) -> Any:
    """A task's result on a worker, or None if the common data has not reached that worker."""
    if parcel.common is not None:
        _keep(parcel)
    common = _kept.get(parcel.name)
    return None if common is None else parcel.task(common, parcel.job)
