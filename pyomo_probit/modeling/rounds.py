"""Outer iterations: optimise on frozen loadings within a trust region, sample again, and repeat.

A frozen loading is right only near the costs that it was built for, so each round is kept inside a box.
After a round the loadings are refreshed at its optimum. If the design has turned out worse, the step is
rejected and the box shrinks; if it gained what was predicted, the box may grow. The last round is one
whose optimum needs no refresh. That optimum lies inside its box, or else gains next to nothing, since a
design can drift along flat directions for ever.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.trust_region import Trial, TrustRegion
from pyomo_probit.modeling.nlp import DesignNLP
from pyomo_probit.runtime.progress import logger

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
    region = TrustRegion(1.0)  # in multiples of each input's step limit
    centre = start
    first = nlp.values(start)[0]
    noise = 0.0  # a predicted gain that was slight, and still failed to come
    is_settling = False
    failures = 0
    for number in range(tuning.MOST_ROUNDS):
        begin_round()
        before = nlp.values(centre)
        saved = [copy.copy(wiring.tracker) for wiring in nlp.wirings]
        reach = region.radius * nlp.step_limits(cautious)
        outcome = optimise(
            centre, np.maximum(nlp.lower, centre - reach), np.minimum(nlp.upper, centre + reach)
        )
        if outcome.condition not in (Condition.optimal, Condition.infeasible, Condition.error):
            return outcome

        point = outcome.point
        predicted = _merit(nlp, outcome, before) - _merit(nlp, outcome, nlp.values(point))
        so_far = abs(first - nlp.values(point)[0])
        negligible = max(tuning.NEGLIGIBLE_GAIN * so_far, noise)
        is_worthwhile = abs(predicted) > negligible or not outcome.is_optimal
        is_held = _is_held(nlp, point, centre, reach)
        length = 1.0 if is_held else min(float((np.abs(point - centre) / reach).max()), 1 / 2)
        was_stale = refresh(nlp, point, strict=not number or (is_worthwhile and not is_settling))
        if not was_stale and not (is_held and (is_worthwhile or not is_settling)):
            return outcome

        actual = _merit(nlp, outcome, before) - _merit(nlp, outcome, nlp.values(point))
        # A round that predicts no gain has restored feasibility, at a price that the merit misjudges.
        trial = Trial(predicted, actual, length) if predicted > 0 else Trial(0.0, abs(actual), length)
        logger.debug("Round %d: %s %s in %s", number + 1, outcome.message, trial, region)
        if trial.is_accepted:
            centre = point
        else:
            for wiring, tracker in zip(nlp.wirings, saved):
                wiring.tracker.restore(tracker)
            nlp.forget()

        failures += not outcome.is_optimal and not (is_held and trial.is_accepted)
        if failures > tuning.MOST_FAILURES:
            return outcome
        is_slight = region.radius <= tuning.SMALL_BOX or predicted <= tuning.SLIGHT_GAIN * so_far
        if trial.is_poor and is_slight and outcome.is_optimal:
            noise = max(noise, predicted)
        is_settling = was_stale and number > 0 and (not is_worthwhile or 0 < predicted <= noise)
        region = TrustRegion(min(region.radius / 2, tuning.SMALL_BOX)) if is_settling else region.after(trial)
        if region.radius > tuning.BOUNDLESS:
            return replace(
                outcome, condition=Condition.unbounded, message="The design grows without limit. Bound it."
            )
    message = f"Not settled after {tuning.MOST_ROUNDS} refreshes."
    return replace(outcome, condition=Condition.maxIterations, message=message)


def _merit(nlp: DesignNLP, outcome: Outcome, values: Array) -> float:
    """The objective plus an exact penalty on each row; or the violation alone, until a round is feasible."""
    lower, upper = nlp.row_limits
    violation = np.maximum(np.maximum(lower - values[1:], values[1:] - upper), 0)
    if not outcome.is_optimal or outcome.multipliers is None:
        return float(violation.sum())
    return float(values[0] + tuning.PENALTY * np.abs(outcome.multipliers) @ violation)


def _is_held(nlp: DesignNLP, point: Array, centre: Array, reach: Array) -> bool:
    """Whether the box, and not a bound of the model's own, stopped some variable."""
    at_edge = np.abs(point - centre) > tuning.EDGE * reach
    return bool((at_edge & (point > nlp.lower + FEASIBLE) & (point < nlp.upper - FEASIBLE)).any())


def refresh(nlp: DesignNLP, point: Array, *, strict: bool = True) -> bool:
    """Renew the loadings that are stale at this point, and say whether any was."""
    nlp.move(point)
    stale = [wiring.tracker.refresh(nlp.tolerance, strict=strict) for wiring in nlp.wirings]
    if any(stale):
        nlp.forget()
    return any(stale)
