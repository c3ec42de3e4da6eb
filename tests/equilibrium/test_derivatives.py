"""Every output's derivatives in every input, against central differences of the outputs."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.sparse import diags_array
from scipy.stats import lognorm

import pyomo_probit as pp
from pyomo_probit.demand_functions import Exponential, Power, RandomUtility
from pyomo_probit.equilibrium.model.parameters import PARAMETERS, Parameter, Price
from pyomo_probit.link_functions import Akcelik, Conical
from tests.cases import error, series, town, two_links

VARIANTS = [
    "fixed",
    "no travel",
    "exponential",
    "power conical",
    "utility classes akcelik",
    "no travel classes",
    "interacting",
    "exponential classes junctions interacting",
    "no travel classes spread",
    "exponential classes spread",
]
CLASSES = {
    "car": {"value_of_time": 2},
    "lorry": {"pce": 2.5, "toll_factor": 3, "beta": 0.6, "banned_links": [2]},
}


def congested_box(routes, variant):
    network, demand = pp.datasets.town(9, 4, seed=1)
    options, keys = {}, {}
    pairs = list(zip(demand.origin, demand.destination))
    designed = pairs[:2]
    if "no travel" in variant:
        demand = demand.assign(no_travel_cost=14.0, no_travel_variance=16.0)
    if "classes" in variant:
        demand = pd.concat(
            [demand.assign(user_class="car"), demand.assign(user_class="lorry", demand=demand.demand / 9)]
        )
        options["classes"], designed = CLASSES, [(*pairs[0], "car"), (*pairs[1], "lorry")]
    if "spread" in variant:
        options["classes"] = CLASSES | {"car": {"value_of_time": lognorm(0.5, scale=2), "tolls": {7: 1}}}
        options["preload"] = {5: 300}
    if "no travel" in variant:
        keys["no_travel_cost"] = designed
    functions = {
        "exponential": Exponential(0.05, 8),
        "power": Power(0.7, 8),
        "utility": RandomUtility(16, 30),
    }
    options["demand_function"] = next((functions[name] for name in functions if name in variant), None)
    times = {"conical": Conical(3), "akcelik": Akcelik(30)}
    network = pp.Network(
        network.links, link_function=next((times[name] for name in times if name in variant), None)
    )
    if "junctions" in variant:
        links = network.links
        turns = links.reset_index().merge(links.reset_index(), left_on="to_node", right_on="from_node")[::2]
        turns = pd.DataFrame({"from_link": turns.link_id_x, "to_link": turns.link_id_y})
        network = pp.Network(links, turns=turns.assign(free_flow_time=0.4, capacity=700, b=1), u_turns=False)
        options["charges"] = {"area": pp.Area(links.index[::3], 1), "way": pp.Tollway(links.index[:9], 0.5)}
    if "interacting" in variant:
        names = [*network.links.index, *network.turns.index]
        random = np.random.default_rng(0)
        rows = [
            (own, names[random.integers(number)], 0.4 * random.random())
            for number, own in enumerate(names)
            if number
        ]
        rows = pd.DataFrame(rows, columns=["link", "other", "weight"])
        network = pp.Network(network.links, turns=network.turns, interactions=rows)
    sue = pp.ProbitSUE(network, demand, beta=0.3, routes=routes, draws=256, value_of_time=1.5, **options)
    busy = sue.solve().links.flow.nlargest(4).index.tolist()
    keys |= {"toll": busy[:3], "added_capacity": busy[1:3], "free_flow_time": busy[:2], "variance": busy[1:]}
    keys["class_toll"] = [("lorry", busy[0]), ("car", busy[3])] * ("classes" in variant)
    if "junctions" in variant:
        turn, run = sue.solve().turns.flow.idxmax(), sue.solve().charges.payers[1:].idxmax()
        keys |= {"toll": ["area", turn, run], "class_toll": [("lorry", run)]}
        keys |= {"added_capacity": [turn], "free_flow_time": [turn], "variance": [turn]}
    box = pp.ProbitGreyBox(sue, od_pairs=pairs[:3], demand=designed, **keys)
    scale = box._tracker.input_scales()
    return box, box._tracker.values + 0.1 * scale, scale


def differences(box, point, scale, evaluate):
    columns = []
    for step in np.diag(4e-4 * scale):
        box.set_input_values(point + step)
        ahead = evaluate()
        box.set_input_values(point - step)
        columns.append((ahead - evaluate()) / (2 * step.sum()))
    box.set_input_values(point)
    return np.column_stack(columns)


def derivative_errors(routes, variant):
    """Relative errors: of the Jacobian's worst column, and of a randomly weighted Hessian."""
    box, point, scale = congested_box(routes, variant)
    weights = box.get_output_constraint_scaling_factors()
    expected = weights[:, None] * differences(box, point, scale, box.evaluate_outputs)
    jacobian = weights[:, None] * box.evaluate_jacobian_outputs().toarray()
    size = np.maximum(np.linalg.norm(expected, axis=0), 1e-3 / scale)  # A pair may all but never travel.
    first = (np.linalg.norm(jacobian - expected, axis=0) / size).max()

    multipliers = weights * np.random.default_rng(0).normal(size=len(weights))
    box.set_output_constraint_multipliers(multipliers)
    expected = differences(box, point, scale, lambda: multipliers @ box.evaluate_jacobian_outputs())
    lower = box.evaluate_hessian_outputs().toarray()
    return first, error(lower * np.outer(scale, scale), np.tril(expected) * np.outer(scale, scale))


@pytest.mark.parametrize("routes", ["generate", "all"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_jacobian_and_hessian(routes, variant):
    jacobian_error, hessian_error = derivative_errors(routes, variant)
    assert jacobian_error < 1e-5
    assert hessian_error < 1e-4


@pytest.mark.parametrize("variant", ["fixed", "no travel classes", "utility classes akcelik", *VARIANTS[-4:]])
def test_adjoint_mode_agrees_with_forward_mode(variant):
    box, point, scale = congested_box("all", variant)
    box.set_input_values(point)
    forward = box.evaluate_jacobian_outputs().toarray()
    names = box.output_names()
    rows = [names.index(name) for name in ("flow[5]", "time[7]", "total_time", "revenue", "welfare")]
    rows.append(next(i for i, name in enumerate(names) if name.startswith("od_cost")))
    assert len(rows) < len(point)
    for found, expected in zip(
        box._follower.warm_start.jacobian(box._tracker, np.array(rows)), forward[rows]
    ):
        assert found * scale == approx(expected * scale, abs=1e-5 * np.abs(expected * scale).max() + 1e-9)


def test_sensitivity_is_the_slope_of_resolve():
    links, demand = pp.datasets.town()
    *ends, trips = next(demand.itertuples(index=False))
    base = town().solve(toll={16: 1}, added_capacity={17: 500})
    slopes = base.sensitivity(toll=[16], added_capacity=[17], variance=[16, 19], demand=[tuple(ends)])
    for (keyword, key), value in zip(
        slopes.columns, [1, 500, *0.3 * links.links.free_flow_time[[16, 19]], trips]
    ):
        ahead, behind = (base.resolve(**{keyword: {key: value * (1 + h)}}).links.flow for h in (1e-4, -1e-4))
        assert error(slopes[keyword][key], (ahead - behind) / (2e-4 * value)) < 1e-5


def test_the_linear_approximation_errs_at_second_order():
    base = town().solve()
    near, far = (
        error(base.linear_approximation(toll={16: t}), base.resolve(toll={16: t}).links.flow)
        for t in (0.1, 0.2)
    )
    assert far / near == approx(4, rel=0.25)


@pytest.mark.parametrize(
    ("sue", "toll"),
    [(series, 2), (two_links, 90), (lambda: pp.ProbitSUE(*pp.datasets.five_links(), beta=0.3), 2)],
)
def test_daganzos_jacobian_agrees_with_the_simulated_one(sue, toll):
    found = sue().solve(toll={1: toll})
    keys = {"toll": [1, 2], "added_capacity": [2]}
    assert error(found.sensitivity(method="daganzo", **keys), found.sensitivity(**keys)) < 0.01


def test_the_papers_own_method_gives_the_known_derivative():
    found = two_links().solve("msa", iterations=30_000, toll={1: 90})
    assert found.links.flow.tolist() == approx([1.593256, 6.187069], abs=0.03)
    assert found.sensitivity(method="daganzo", toll=[1]).iloc[0, 0] == approx(-0.328397, rel=0.03)


def test_a_new_parameter_of_the_running_cost_reaches_every_class(request):
    class Nuisance(Parameter):
        keyword, term = "nuisance", "running_cost"

    request.addfinalizer(lambda: PARAMETERS.pop("nuisance"))
    trips = pd.DataFrame({"origin": 1, "destination": 3, "demand": 5, "user_class": ["car", "van"]})
    box = pp.ProbitGreyBox(series().replace(demand=trips), nuisance=[1, 4])
    expected = differences(box, np.ones(2), np.ones(2), box.evaluate_outputs)
    assert error(box.evaluate_jacobian_outputs().toarray(), expected) < 1e-5


def test_editing_a_table_leaves_the_linear_approximation_alone():
    base = series().solve()
    before = base.linear_approximation(toll={1: 0.1})
    base.links["flow"] = 0
    assert base.linear_approximation(toll={1: 0.1}).equals(before)


def test_a_new_design_parameter_takes_one_class(request):
    class RatePerKm(Price):
        keyword = "rate"

        def effect(self, model):
            return super().effect(model) @ diags_array(model.elements.column("length"))

    request.addfinalizer(lambda: PARAMETERS.pop("rate"))
    sue = town(16)
    link = sue.solve().links.flow.idxmax()
    length = sue.network.links.length[link]
    assert sue.solve(rate={link: 2}).revenue == approx(sue.solve(toll={link: 2 * length}).revenue)
    own, toll = pp.ProbitGreyBox(sue, rate=[link]), pp.ProbitGreyBox(sue, toll=[link])
    for box, value in ((own, 0.5), (toll, 0.5 * length)):
        box.set_input_values([value])
        box.set_output_constraint_multipliers([name == "revenue" for name in box.output_names()])
    for name, order in (("jacobian", 1), ("hessian", 2)):
        found, expected = (getattr(box, f"evaluate_{name}_outputs")().toarray() for box in (own, toll))
        assert found == approx(expected * length**order)
