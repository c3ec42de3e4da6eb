"""The refresh loop: optimise on frozen loadings, renew them at the optimum, and go again.

A frozen loading is right only near the costs it was built for, so each round is kept inside a box. The
box grows while the refreshed objective bears out what the frozen one promised. The loop ends on a round
whose optimum leaves every loading fresh: either inside its box, or once refreshing has stopped paying,
since a design can drift along flat directions for ever.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit.arrays import Array
from pyomo_probit.modeling.nlp import DesignNLP
from pyomo_probit.runtime.progress import logger

_MOST_ROUNDS, _MOST_FAILURES = 60, 3
_NEGLIGIBLE = 0.005  # of the gain so far
_SMALL_BOX = 0.25
FEASIBLE = 1e-6


@dataclass(frozen=True)
class Outcome:
    """`multipliers` are those of the scaled rows in `objective + multipliers @ rows`."""

    point: Array
    condition: Condition
    message: str
    multipliers: Array | None = None

    @property
    def is_optimal(self) -> bool:
        return self.condition == Condition.optimal


Optimiser = Callable[[Array, Array, Array], Outcome]
"""From a start, and lower and upper bounds."""


def run_rounds(
    nlp: DesignNLP, optimise: Optimiser, start: Array, begin_round: Callable[[], None], cautious: bool
) -> Outcome:
    """A `cautious` run always starts in a small box, so as not to leap past a local optimum."""
    centre, size, settling, failures = start, 1.0, False, 0
    first = before = nlp.values(centre)[0]
    for number in range(_MOST_ROUNDS):
        begin_round()
        reach = size * nlp.step_limits(cautious)
        lower, upper = np.maximum(nlp.lower, centre - reach), np.minimum(nlp.upper, centre + reach)
        outcome = optimise(centre, lower, upper)
        if outcome.condition not in (Condition.optimal, Condition.infeasible, Condition.error):
            return outcome
        point = outcome.point
        promised = before - nlp.values(point)[0]
        held = np.isfinite(reach) & (np.abs(point - centre) > 0.98 * reach)
        is_held = bool((held & (point > nlp.lower + 1e-6) & (point < nlp.upper - 1e-6)).any())
        worthwhile = abs(promised) > _NEGLIGIBLE * abs(first - before + promised)
        stale = refresh(nlp, point, strict=not settling and (worthwhile or not number))
        if not stale and not (is_held and (worthwhile or not settling or not outcome.is_optimal)):
            return outcome
        after = nlp.values(point)[0]
        gained = before - after
        logger.debug(
            "Round %d: %s; promised %g, gained %g; box %g",
            number + 1,
            outcome.message,
            promised,
            gained,
            size,
        )
        if not outcome.is_optimal:
            failures += not is_held
            if failures > _MOST_FAILURES:
                return outcome
            size, settling = size * (2 if is_held else 1), False
        elif (
            stale
            and number
            and (abs(gained) <= _NEGLIGIBLE * abs(first - after) or (gained < 0 < promised and size <= 1))
        ):
            size, settling = min(size / 2, _SMALL_BOX), True
        elif is_held and (not stale or gained > 0.75 * promised or promised < 0):
            size, settling = size * 2, False
        elif gained < 0.25 * promised:
            size /= 2
        if size > 1e7:
            return replace(
                outcome, condition=Condition.unbounded, message="The design grows without limit. Bound it."
            )
        centre, before = point, after
    return replace(
        outcome, condition=Condition.maxIterations, message=f"Not settled after {_MOST_ROUNDS} refreshes."
    )


def refresh(nlp: DesignNLP, point: Array, *, strict: bool = True) -> bool:
    """Renew the loadings that are stale at this point, and say whether any was."""
    nlp.move(point)
    stale = [wiring.tracker.refresh(nlp.tolerance, strict=strict) for wiring in nlp.wirings]
    if any(stale):
        nlp.forget()
    return any(stale)
