"""The search over integer designs, against enumeration and published totals."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import (
    data,
    design_case,
    network,
    pair,
    quietly,
    revenue_model,
    rey_model,
    road_problem,
    series,
    sioux_falls,
    sites_model,
    solve,
    time_model,
    values,
)

Ending = pyo.TerminationCondition
REY = [
    pytest.param(f"SF_DNDP_{count}_{number}", share, marks=[pytest.mark.slow] * (count == 20 or number > 2))
    for count, number, share in product((10, 20), range(1, 6), (0.25, 0.5, 0.75))
]


def search(m, **keywords):
    return quietly(solve, m, "probit_minlp", **keywords)


@pytest.mark.parametrize("options", [{"beta": 0}, {"beta": 0.01}, {"beta": 0.01, "routes": "all"}])
def test_braesss_link_is_left_unbuilt(options):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pp.ProbitSUE(*pp.datasets.braess(), **options), built=range(1, 6))
    m.time = pyo.Objective(expr=m.sue.total_time)
    results = search(m)
    assert values(m.sue.built) == {1: 1, 2: 1, 3: 1, 4: 1, 5: 0}
    assert (m.time(), results.solver.gain) == approx((6 * 83, 6 * 9), abs=1)
    assert results.solver.termination_condition == Ending.optimal
    assert results.designs.reason.str.contains("no route").sum() == 17  # of 32; the others join the pair


@pytest.mark.parametrize(("instance", "share"), REY)
def test_reys_published_totals(instance, share):
    published = pd.read_csv(data("design", "rey_published.csv"), index_col=[0, 1]).total_time
    m = rey_model(instance, share)
    search(m)
    assert m.time() <= 1.0005 * published[instance, share]
    assert m.budget.slack() >= 0


@pytest.mark.slow
@pytest.mark.parametrize("instance", [f"SF_DNDP_10_{number}" for number in range(1, 6)])
def test_ten_candidates_equal_enumeration(instance):
    cost = pd.read_csv(data("design", "rey_projects.csv")).query("instance == @instance").build_cost
    base, designs = rey_model(instance, 1).sue.equilibrium(), np.array(list(product((0, 1), repeat=10)))
    times = np.array([base.resolve(built=dict(enumerate(design, 77))).total_time for design in designs])
    for share in (0.25, 0.5, 0.75):
        search(m := rey_model(instance, share))
        assert m.time() == approx(times[designs @ cost <= share * cost.sum()].min(), rel=1e-7)


def mixed_model(seed):
    """Three candidate links, tolls at one of two sites, and a floor on revenue."""
    random = np.random.default_rng(seed)
    links, trips = pp.datasets.town(9, 4, seed)
    sue = pp.ProbitSUE(links, trips.assign(demand=2 * trips.demand), beta=0.5, draws=256)
    busy = sue.solve().links.flow.nlargest(8)
    chosen = random.permutation(busy.index).tolist()
    m = sites_model(sue, chosen[3:5], 1, most=5, built=chosen[:3])
    cost = random.uniform(0.01, 0.05, 3) * m.time()
    m.time.set_value(m.sue.total_time + sum(c * m.sue.built[a] for a, c in zip(chosen, cost)))
    m.income = pyo.Constraint(expr=m.sue.revenue >= busy.min() * random.uniform(0, 0.5))
    return m


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))])
def test_small_mixed_problems_equal_enumeration(seed):
    m, best = mixed_model(seed), np.inf
    for design in product((0, 1), repeat=5):
        fixed = m.clone()
        for variable, value in zip([*fixed.sue.built.values(), *fixed.site.values()], design):
            variable.fix(value)
        try:
            results = quietly(pyo.SolverFactory("probit_ipopt").solve, fixed, check_gain=False)
        except pp.InputError:  # A pair is cut off.
            continue
        best = min(best, fixed.time()) if pyo.check_optimal_termination(results) else best
    assert search(m).solver.termination_condition == Ending.optimal
    assert m.time() == approx(best, rel=2e-4)


@pytest.mark.parametrize(
    ("count", "total"),
    [
        (1, 2361.16),
        pytest.param(3, 2281.72, marks=pytest.mark.slow),
        pytest.param(5, 2253.92, marks=pytest.mark.slow),
    ],
)
def test_toll_sites_on_nine_nodes(count, total):
    m = sites_model(pp.ProbitSUE(*design_case("nine_node"), beta=0.003), range(1, 19), count)
    search(m)
    assert m.time() == approx(total, rel=0.003)


@pytest.mark.slow
def test_ten_sites_on_sioux_falls():
    m = sites_model(sioux_falls(), range(1, 77), 10)
    solver = search(m).solver
    assert solver.termination_condition == Ending.locallyOptimal
    assert "A better one may exist" in solver.message
    tolls = {a: toll for a, toll in values(m.sue.toll).items() if toll}
    assert len(tolls) <= 10
    other = sioux_falls(seed=1)
    assert min(solver.gain, other.solve().total_time - other.solve(toll=tolls).total_time) >= 115_000


@pytest.mark.slow
def test_ten_sites_on_chicago_sketch_beat_the_ten_most_congested():
    sue = road_problem("ChicagoSketch")
    congested = sue.solve().links.marginal_delay.nlargest(200).index
    chosen = search(sites_model(sue, congested, 10)).solver
    obvious = solve(time_model(sue, congested[:10]), precision=0.04).solver
    assert chosen.gain - obvious.gain > 4 * np.hypot(chosen.optimum_error, obvious.optimum_error)


@pytest.mark.parametrize("most", [10, None])
@pytest.mark.parametrize("nlp_solver", ["probit_ipopt", "probit_sqp"])
def test_tolls_in_steps(most, nlp_solver):
    m = revenue_model(pair(), most=most)
    m.steps = pyo.Var(within=pyo.NonNegativeIntegers)
    m.halves = pyo.Constraint(expr=m.sue.toll[1] == 0.5 * m.steps)
    ending = search(m, options={"nlp_solver": nlp_solver}).solver.termination_condition
    assert (m.steps.value, m.sue.toll[1].value) == (6, 3)
    assert ending == (Ending.optimal if most else Ending.locallyOptimal)


@pytest.mark.slow
def test_whole_lanes_under_a_nonlinear_budget():
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=series(draws=1024), added_capacity=[1, 2, 3, 4])
    m.lanes = pyo.Var([1, 2, 3, 4], within=pyo.Integers, bounds=(0, 4))
    m.whole = pyo.Constraint([1, 2, 3, 4], rule=lambda m, a: m.sue.added_capacity[a] == 0.5 * m.lanes[a])
    m.budget = pyo.Constraint(expr=sum(a * lanes**2 for a, lanes in m.lanes.items()) <= 20)
    m.time = pyo.Objective(expr=m.sue.total_time)
    search(m)
    base = series(draws=1024).solve()
    allowed = [lanes for lanes in product(range(5), repeat=4) if np.square(lanes) @ [1, 2, 3, 4] <= 20]
    best = min(base.resolve(added_capacity=dict(enumerate(0.5 * np.array(x), 1))).total_time for x in allowed)
    assert m.time() == approx(best)


def town_projects(beta=0):
    links, trips = pp.datasets.town(25)
    sue = pp.ProbitSUE(links, trips, beta=beta, draws=128)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, built=sue.solve().links.flow.nlargest(24).index[::2])
    m.count = pyo.Expression(expr=sum(m.sue.built.values()))
    m.budget = pyo.Constraint(expr=m.count <= 6)
    m.time = pyo.Objective(expr=m.sue.total_time)
    return m


@pytest.mark.slow
def test_the_least_building_that_meets_a_limit_on_an_output():
    m = town_projects()
    search(m)
    m.budget.deactivate()
    m.quick = pyo.Constraint(expr=m.sue.total_time <= 1.00001 * m.time())
    m.time.set_value(m.count)
    m.sue.built.set_values(dict.fromkeys(m.sue.built, 0))
    search(m)
    assert m.count() == 6


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
@pytest.mark.parametrize("build", [town_projects, lambda: mixed_model(0)])
def test_an_executor_changes_nothing(kind, build):
    alone = search(build(), seed=3, options={"patience": 20}).designs
    with kind(2) as executor:
        shared = search(build(), seed=3, options={"patience": 20}, executor=executor).designs
    pd.testing.assert_frame_equal(shared, alone, rtol=1e-6)


@pytest.mark.parametrize(
    ("error", "ending"), [(TimeoutError, Ending.maxTimeLimit), (KeyboardInterrupt, Ending.userInterrupt)]
)
def test_the_best_design_so_far_is_in_the_results(error, ending):
    def stop(iterate):
        if iterate.name == 5:
            raise error

    m, solver = town_projects(), pyo.SolverFactory("probit_minlp")
    results = solver.solve(m, callback=stop)
    assert results.solver.termination_condition == ending
    assert m.count() == 12
    m.solutions.load_from(results)
    best = solver.designs.query("status == 'feasible'").objective.min()
    assert (m.time(), m.sue.equilibrium().total_time, results.problem.upper_bound) == approx(
        (best,) * 3, rel=1e-5
    )
    assert m.count() <= 6


def test_max_designs_stops_the_search():
    results = pyo.SolverFactory("probit_minlp").solve(town_projects(), options={"max_designs": 7})
    assert (results.solver.termination_condition, len(results.designs)) == (Ending.maxEvaluations, 7)


def test_infeasible_models_say_why():
    solver, m = pyo.SolverFactory("probit_minlp"), town_projects()
    m.more = pyo.Constraint(expr=2 * m.count == 7)
    assert "allow no integer design" in solver.solve(m).solver.message
    m = sites_model(pair(), [1, 2], 1, most=1)
    m.income = pyo.Constraint(expr=m.sue.revenue >= 70)
    results = solver.solve(m)
    assert results.solver.termination_condition == Ending.infeasible
    assert solver.conflicts.best["income"] == approx(63.055866, rel=1e-3)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(
        sue=pp.ProbitSUE(network(from_node=[1], to_node=2, free_flow_time=1), {(1, 2): 1}, beta=0), built=[1]
    )
    m.none = pyo.Constraint(expr=m.sue.built[1] == 0)
    assert "no route" in solver.solve(m).solver.message


def test_the_other_solvers_point_to_it(ours):
    m = town_projects(beta=0.3)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    with pytest.raises(pp.InputError, match="built.* is an integer variable.*probit_minlp"):
        solve(m, ours)
    with pytest.raises(pp.InputError, match="Only built can be designed at beta=0"):
        pyo.ConcreteModel().sue = pp.ProbitBlock(
            sue=pp.ProbitSUE(*pp.datasets.braess(), beta=0), built=[5], toll=[1]
        )


def test_a_fixed_choice_of_links_suits_every_solver(any_solver):
    links = network(from_node=1, to_node=2, free_flow_time=[10, 12, 1], variance=[4, 5, 1])
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pp.ProbitSUE(links, {(1, 2): 100}), toll=[1], built=[3])
    m.sue.built[3].fix(0)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    solve(m, any_solver)
    assert m.sue.toll[1].value == approx(2.962385, rel=3e-3)


@pytest.mark.slow
def test_studies_pick_the_search():
    m = town_projects()
    m.spent = pyo.Objective(expr=m.count)
    curve = pp.frontier(m, m.time, m.spent, points=4)
    assert set(curve.status) <= {"optimal", "locallyOptimal"}
    assert curve.time.is_monotonic_increasing
    assert curve.spent.iloc[0] == 6 > curve.spent.iloc[1] > curve.spent.iloc[-1]
    assert pp.compare(m, [m.time]).time["time"] == approx(curve.time[0])
