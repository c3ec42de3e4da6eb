"""All-or-nothing loading under fresh, independent errors: one step of the paper's MSA."""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.corridor import corridor_deviations
from pyomo_probit.loading.all_routes.passes import Plan, take_pass
from pyomo_probit.loading.chain_problem import on_chains
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.runtime.lanes import LANES

_BATCHES = 4  # in one step, which repay ranking the nodes


class Step(NamedTuple):
    flow: Array  # by group and element
    cost: Array  # by pair, from here on: the least perceived cost
    travelling: Array
    censored: Array | float = 0.0  # the share of draws with a negative cycle


class SampledLinks:
    """Each origin draws a few batches of link errors, and sends its trips down the shortest paths."""

    draws = _BATCHES * LANES

    def __init__(self, problem: LoadingProblem, key: np.uint64, passes: int) -> None:
        """`passes` is how many will be averaged. All their draws together set the width of the corridors."""
        self._problem = on_chains(problem)
        self._deviations = corridor_deviations(passes * self.draws)
        self._random = np.random.default_rng(int(key))

    def draw(self, costs: Array, weights: Array) -> Step:
        problem = self._problem
        key = np.uint64(self._random.bit_generator.random_raw())
        batches, routes = np.full(len(problem.origins.node), _BATCHES), np.zeros(len(weights), np.int64)
        plan = Plan(key, batches, routes, self._deviations)
        sample = take_pass(problem, costs, weights, plan)
        flow = problem.chains.spread(sample.gradient[problem.layout.mean])
        return Step(flow, sample.cost, sample.travelling, sample.censored)


class SampledRoutes:
    """One draw over a fixed set of routes, with normal errors on links or Gumbel errors on routes."""

    draws = 1

    def __init__(
        self, problem: LoadingProblem, key: np.uint64, routes: RouteSet, logit_scale: float | None = None
    ) -> None:
        self._logit_scale = logit_scale
        self._problem = problem
        self._random = np.random.default_rng(int(key))
        self._routes = routes
        self._incidence = routes.incidence(problem)

    def draw(self, costs: Array, weights: Array) -> Step:
        problem, layout = self._problem, self._problem.layout
        limit = np.full(len(weights), np.inf)
        if layout.has_no_travel:
            limit = costs[layout.no_travel] + problem.no_travel_deviation * self._errors(len(weights))
        if self._logit_scale is None:
            errors = costs[layout.deviation] * self._errors(layout.mean.stop)
            cost = self._incidence @ (costs[layout.mean] + errors)
        else:
            errors = self._logit_scale * self._errors(self._routes.size)
            cost = self._incidence @ costs[layout.mean] + errors
        best = self._routes.cheapest(cost)
        travels = cost[best] <= limit
        flow = np.zeros(self._routes.size)
        flow[best] = weights * travels
        return Step(flow @ self._incidence, np.minimum(cost[best], limit), travels)

    def _errors(self, size: int) -> Array:
        if self._logit_scale is None:
            return self._random.standard_normal(size)
        return np.euler_gamma - self._random.gumbel(size=size)
