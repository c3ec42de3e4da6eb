"""The search: every design where there are few, and otherwise those that forecasts favour.

Each turn forecasts the designs around the best so far, and solves the most promising that are new. Two things
let it leave a local optimum: it does the same around the best design that has not yet been a centre, and it
tries what a regression on all the designs favours. It ends when a number in a row have brought nothing.
That number depends on the size of the problem and not on the clock, so a seed fixes the result.
"""

from __future__ import annotations

from bisect import insort
from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.discrete.designs import Candidate, Subproblem, Tried
from pyomo_probit.modeling.discrete.forecast import Forecast, Guess, only_sets_bounds
from pyomo_probit.modeling.discrete.lattice import Moves
from pyomo_probit.modeling.discrete.memory import Memory, descend
from pyomo_probit.modeling.discrete.workers import Workers
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Program
from pyomo_probit.runtime.deadline import check_deadline

_SEARCH_LINKS = 48_000
_LEAST_LINKS = 40
_CONTINUOUS_WORK = 10
_DETERMINISTIC_WORK = 1 / 4
"""How many designs a search can afford: these links in all, over those of one design. Solving a design with
continuous variables takes about ten equilibria, and one without errors a quarter of one. A network below 40
links is no quicker than one of 40."""

_PATIENCE = 1 / 8
_FEW_DESIGNS = 64
_LISTING = 4
_MOST_LISTED = 300
"""A search's patience is this share of the cube of its number of integers, about the number of designs three
moves away, but no less than a few. It tries every design if there are at most four times what it can afford,
up to 300."""

_BATCH = 2, 8
"""The limits on the designs that are solved for each forecast. They do not depend on the executor."""

_FORECASTS = 120  # of the best neighbours, at each step of a descent on the forecast

_MOST_REMEMBERED = 1000  # A fit to this many takes tens of milliseconds.
_DRAWS_A_TURN = 2  # from the regression


class Spent(Exception):
    """The search has tried as many designs as it was allowed."""


class Search:
    """A search over integer designs. It can be stopped by any exception, and keeps what it has found.

    Attributes:
        tried: By design, in the order of trying.
        is_complete: Whether every design that the linear constraints admit has been tried.
        patience: How many designs in a row may bring nothing.
    """

    def __init__(
        self,
        start: Point,
        subproblem: Subproblem,
        workers: Workers,
        on_tried: Callable[[Tried], None],
        *,
        seed: int,
        patience: int | None,
        most_designs: float,
    ) -> None:
        self.tried: dict[bytes, Tried] = {}
        self.is_complete = False
        self._start = start
        self._subproblem = subproblem
        self._lattice = subproblem.lattice
        self._is_integer = subproblem.program.is_integer
        self._workers = workers
        self._on_tried = on_tried
        self._random = np.random.default_rng(seed)
        self._most_designs = most_designs
        self._last_gain = 0
        self._queues: dict[bytes, list[Guess]] = {}
        self._ranking: list[tuple[bool, float, float, bytes]] = []

        self._affordable = _affordable_designs(subproblem.program)
        wanted = max(int(len(self._lattice.lower) ** 3 * _PATIENCE), _FEW_DESIGNS)
        self.patience = patience or min(self._affordable, wanted)
        self._batch = int(np.clip(self._affordable // 4, *_BATCH))
        self._is_probed = ~only_sets_bounds(subproblem)

    def ranked(self) -> list[Tried]:
        """The admitted designs that have a value: the feasible from the best, then the least infeasible."""
        return [self.tried[key] for *_, key in self._ranking]

    @property
    def fruitless(self) -> int:
        """How many designs have been tried since the best last improved materially."""
        return len(self.tried) - self._last_gain

    def run(self) -> None:
        every = self._lattice.listed(min(_LISTING * self._affordable, _MOST_LISTED))
        if every is not None:
            for first in range(0, len(every), _FEW_DESIGNS):
                self._try(self._from(self._start, design) for design in every[first : first + _FEW_DESIGNS])
            self.is_complete = True
            return
        if not self._try_nearest():
            self.is_complete = True
            return
        self._try_at_random()
        while self.fruitless < self.patience:
            before = len(self.tried), len(self._queues)
            keys = [key for *_, key in self._ranking]
            if keys:
                self._try_forecasts(keys[0])
            if keys and self._affordable > tuning.LEAST_PATIENCE:
                if fresh := next((key for key in keys if key not in self._queues), None):
                    self._try_forecasts(fresh)
                self._try_from_memory()
            if (len(self.tried), len(self._queues)) == before:
                break
        self._try_doing_nothing()

    def _try_doing_nothing(self) -> None:
        """Try the base design, with the user's own integers as near to 0 as they may be, if it is allowed."""
        program = self._subproblem.program
        is_input = program.is_input[self._is_integer]
        aim = np.where(is_input, program.base_values[self._is_integer], 0)
        design = self._lattice.nearest(
            np.clip(aim, self._lattice.lower, self._lattice.upper), 1.0 + len(aim) * is_input
        )
        if design is not None and (design == aim)[is_input].all():
            self._try([self._from(self._start, design)])

    def _try_forecasts(self, key: bytes) -> None:
        """The next few of those that are forecast from this design."""
        centre = self.tried[key]
        if key not in self._queues:
            self._queues[key] = self._promising(centre)
        new = (guess for guess in self._queues[key] if self._key(guess.values) not in self.tried)
        self._try([Candidate(guess.values, centre.trackers) for guess in islice(new, self._batch)])

    def _key(self, values: Array) -> bytes:
        return (values[self._is_integer] + 0.0).tobytes()

    def _from(self, origin: Point | Tried, design: Array) -> Candidate:
        """The design, to be solved from the other variables and the loadings of this origin."""
        values = origin.values.copy()
        values[self._is_integer] = design
        return Candidate(values, origin.trackers)

    def _try_nearest(self) -> bool:
        """Try the design nearest to the start, and say whether the linear constraints allow any."""
        start = self._start.values[self._is_integer]
        nearest = self._lattice.nearest(start, np.ones(len(start)))
        self._try([] if nearest is None else [self._from(self._start, nearest)])
        return nearest is not None

    def _try_at_random(self) -> None:
        """Try random designs near the start until one has a value. A design that cuts a pair off has none."""
        start = self._start.values[self._is_integer]
        lattice = self._lattice
        for _ in range(max(self.patience, _FEW_DESIGNS)):
            if self._ranking:
                break
            aim = np.clip(start + self._random.integers(-1, 2, len(start)), lattice.lower, lattice.upper)
            if (design := lattice.nearest(aim, self._random.random(len(start)))) is not None:
                self._try([self._from(self._start, design)])

    def _promising(self, centre: Tried) -> list[Guess]:
        """Designs in the order of their forecasts: those near the centre, and on the way down from it."""
        design = centre.values[self._is_integer]
        moves = self._lattice.moves(design)
        probed = Moves(*(part[self._is_probed[moves.variable]] for part in moves))
        jobs = [self._from(centre, each) for each in design + probed.as_rows(len(design))]
        self._try(jobs)
        forecast = Forecast(
            self._subproblem, centre, probed, [self.tried[self._key(job.values)] for job in jobs]
        )

        guesses: dict[bytes, Guess] = {}
        here = forecast(design)
        for _ in range(tuning.FORECAST_STEPS):
            check_deadline()
            at = here.values[self._is_integer]
            moves = self._lattice.moves(at)
            cost = np.array([forecast(each).merit for each in at + moves.as_rows(len(at))]) - here.merit
            found = [forecast(each) for each in self._lattice.neighbours(at, moves, cost)[:_FORECASTS]]
            guesses |= {self._key(guess.values): guess for guess in found}
            best = min(found, key=lambda guess: guess.merit, default=here)
            # A probe tells of one move from the centre, and no more.
            if best.merit >= here.merit or self._is_probed.all():
                break
            here = best
        return sorted(guesses.values(), key=lambda guess: guess.merit)

    def _try_from_memory(self) -> None:
        """Descend on the regression from the best design, and on draws from it from designs at random."""
        known = [each for each in self.tried.values() if each.has_value][-_MOST_REMEMBERED:]
        is_solved = np.array([each.is_solved for each in known])
        if is_solved.sum() < 2 or not self._ranking:
            return
        merits = np.array([self._subproblem.program.task.sign * each.rows[0] for each in known])
        designs = np.array([each.values[self._is_integer] for each in known])
        memory = Memory(designs, np.where(is_solved, merits, merits[is_solved].max()))
        best = self.ranked()[0]
        design = best.values[self._is_integer]
        moves = self._lattice.moves(design)
        descents = [(memory.mean(), design, self._batch // 2)]
        for _ in range(_DRAWS_A_TURN):
            far = self._lattice.cheapest(design, moves, self._random.normal(size=len(moves.step)))
            descents.append((memory.draw(self._random), design if far is None else far, self._batch // 4))
        jobs: dict[bytes, Candidate] = {}
        for merit, start, count in descents:
            met = (self._from(best, each) for each in descend(merit, self._lattice, start))
            new = (
                (key, job)
                for job in met
                if (key := self._key(job.values)) not in self.tried and key not in jobs
            )
            jobs |= dict(islice(new, max(count, 1)))
        self._try(jobs.values())

    def _try(self, jobs: Iterable[Candidate]) -> None:
        new = list({key: job for job in jobs if (key := self._key(job.values)) not in self.tried}.values())
        room = int(min(self._most_designs - len(self.tried), len(new)))
        for tried in self._workers.try_each(new[:room]) if room else ():
            self.tried[key := self._key(tried.values)] = tried
            if tried.has_value and self._lattice.admits(tried.values[self._is_integer][None])[0]:
                if not self._ranking or self._is_gain(tried, self.tried[self._ranking[0][-1]]):
                    self._last_gain = len(self.tried)
                objective = self._subproblem.program.task.sign * tried.rows[0]
                insort(self._ranking, (tried.status != "feasible", tried.violation, objective, key))
            self._on_tried(tried)
        self._lighten()
        if room < len(new):
            raise Spent

    def _is_gain(self, tried: Tried, best: Tried) -> bool:
        """Whether it improves on the best by enough to be worth searching on for."""
        if best.status != "feasible":
            return tried.status == "feasible" or tried.violation < (1 - tuning.SLIGHT_GAIN) * best.violation
        sign = self._subproblem.program.task.sign
        first = next(each for each in self.tried.values() if each.status == "feasible")
        least = 1e-6 * abs(best.rows[0])
        if self._affordable < _FEW_DESIGNS:
            least += tuning.NEGLIGIBLE_GAIN * abs(first.rows[0] - best.rows[0])
        return tried.status == "feasible" and sign * (best.rows[0] - tried.rows[0]) > least

    def _lighten(self) -> None:
        """Drop the loadings of all but the best designs. Another is solved again if it is needed."""
        kept = {key for *_, key in self._ranking[: 2 * self._batch]}
        for key, each in self.tried.items():
            if key not in kept and each.trackers is not self._start.trackers:
                self.tried[key] = each._replace(trackers=self._start.trackers)


def _affordable_designs(program: Program) -> int:
    """How many designs a search can afford, from the links of its equilibria and the solves they take."""
    models = [wiring.tracker.model for wiring in program.wirings]
    links = sum(
        model.problem.links * (_DETERMINISTIC_WORK if model.is_deterministic else 1) for model in models
    )
    work = max(links, _LEAST_LINKS)
    work *= _CONTINUOUS_WORK if (~program.is_integer).any() else 1
    return max(int(_SEARCH_LINKS / work), tuning.LEAST_PATIENCE)
