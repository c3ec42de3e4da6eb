"""Equivalent ways of writing a problem with one optimum must all give that optimum."""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_probit as pp
from tests.cases import network, quietly

MOST_TOLL = 40


@cache
def problem(seed):
    """Two or three congested stages in a row, each of two links with a toll on the first.

    The stages are independent, so a search of each toll by itself finds the optimum without the solvers.
    Returns the problem, whether revenue is sought, the flow limits, and the best and the untolled objective.
    """
    random = np.random.default_rng(seed)
    stages = random.integers(1, 4)
    links = network(
        from_node=np.repeat(np.arange(stages), 2),
        to_node=np.repeat(np.arange(stages), 2) + 1,
        free_flow_time=np.tile([8.0, 12.0], stages) * random.uniform(0.9, 1.1, 2 * stages),
        capacity=np.tile([45.0, 90.0], stages) * random.uniform(0.8, 1.2, 2 * stages),
        b=0.15,
        power=4,
    )
    sue = pp.ProbitSUE(links, {(0, stages): 100}, beta=random.uniform(0.3, 1), draws=4096)
    base, for_revenue = sue.solve(), bool(seed % 2)
    tolled = list(range(1, 2 * stages, 2))
    limits = {a: base.links.flow[a] * random.choice([0.6, 1.05]) for a in tolled}
    tolls = {}
    for a in tolled:
        low, high = 0, MOST_TOLL
        for _ in range(5):
            grid = np.linspace(low, high, 17)
            found = [base.resolve(toll={a: toll}) for toll in grid]
            costs = [cost(each, for_revenue) if each.links.flow[a] <= limits[a] else np.inf for each in found]
            best = np.argmin(costs)
            low, high = grid[max(best - 1, 0)], grid[min(best + 1, 16)]
        tolls[a] = grid[best]
    return sue, for_revenue, limits, cost(base.resolve(toll=tolls), for_revenue), cost(base, for_revenue)


def cost(found, for_revenue):
    return -found.revenue if for_revenue else found.total_time


def rewritten(sue, for_revenue, limits, random):
    def maybe():
        return random.random() < 0.4

    def factor():
        return 10 ** random.uniform(-6, 9) if maybe() else 1

    def passed_on(expression):
        if not maybe():
            return expression
        helper, weight = m.helpers.add(), factor()
        m.rows.add(factor() * (helper - weight * expression) == 0)
        return helper / weight

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=list(limits))
    m.sue.toll.setub(MOST_TOLL)
    m.rows, m.helpers, m.slacks = (
        pyo.ConstraintList(),
        pyo.VarList(),
        pyo.VarList(domain=pyo.NonNegativeReals),
    )
    objective = passed_on(cost(m.sue, for_revenue))
    for a, limit in limits.items():
        flow = passed_on(m.sue.flow[a])
        if maybe():
            slack = m.slacks.add()
            flow, objective = flow - slack, objective + 10 ** random.uniform(3, 10) * slack
        for _ in range(1 + maybe()):
            weight = factor()
            m.rows.add(weight * flow <= weight * limit)
        for _ in range(maybe() + maybe()):
            m.rows.add(factor() * (m.sue.flow[a] + m.sue.flow[a + 1] - 100) == 0)
        if maybe():
            m.rows.add(factor() * (m.sue.toll[a] - MOST_TOLL) <= 0)
        if maybe():
            m.sue.toll[a].value = random.uniform(0, MOST_TOLL)
    sign = random.choice([-1, 1])
    m.goal = pyo.Objective(expr=sign * factor() * objective, sense=pyo.minimize if sign > 0 else pyo.maximize)
    return m


def outcome(seed, solver):
    """ "right", "wrong" if that is called optimal, or the status of a failure."""
    sue, for_revenue, limits, best, untolled = problem(seed % 10)
    m = rewritten(sue, for_revenue, limits, np.random.default_rng(seed))
    results = quietly(pyo.SolverFactory(solver).solve, m, check_gain=False)
    if not pyo.check_optimal_termination(results):
        return f"{results.solver.termination_condition}: {results.solver.message}"
    found = m.sue.equilibrium()
    is_feasible = all(found.links.flow[a] <= limit * (1 + 1e-5) for a, limit in limits.items())
    return (
        "right" if is_feasible and cost(found, for_revenue) <= best + 1e-3 * abs(best - untolled) else "wrong"
    )


@pytest.mark.parametrize("first", [0, 1])
def test_a_few_rewrites(ours, first):
    assert {outcome(seed, ours) for seed in range(first, 100, 10)} == {"right"}


@pytest.mark.slow
def test_five_hundred_rewrites(ours):
    others = {seed: found for seed in range(500) if (found := outcome(seed, ours)) != "right"}
    print(f"{ours}: {len(others)} of 500 rewrites failed", *others.items(), sep="\n")
    assert "wrong" not in others.values()
    assert len(others) <= 5
