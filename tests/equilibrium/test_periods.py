"""A day in periods, without retiming: it is its periods solved apart, and every table covers it."""

import h5py
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import lognorm

import pyomo_probit as pp
from tests.cases import HOURS, data, day, error, network, quietly, roanoke_day, solve, town_day, values
from tests.reports import Page

KINDS = {
    "generate": {"beta": 0.3, "routes": "generate", "draws": 4096},
    "all": {"beta": 0.3, "routes": "all", "draws": 8192},
    "deterministic": {"beta": 0},
    "logit": {"scale": 0.4},
}
TOTALS = ["total_time", "revenue", "trips", "consumer_surplus", "welfare"]
MEASURES = {"fumes": lambda time, links: time**1.5 * links["dirt"]}


def problem(kind, *arguments, **options):
    return quietly(pp.LogitSUE if kind == "logit" else pp.ProbitSUE, *arguments, **KINDS[kind] | options)


def day_and_periods(seed, kind):
    """A day with every feature, and a function that states one of its periods with no `periods` at all."""
    roads, trips = town_day(seed)
    random, links = np.random.default_rng(seed), roads.links
    links = links.assign(toll=0.2, buses=60 * random.random(len(links)), dirt=1.0)
    own = {
        "toll_pm": random.random(len(links)),
        "capacity_am": links.capacity.where(links.index % 2 == 0) * 0.7,
        "free_flow_time_md": links.free_flow_time * 1.2,
        "buses_am": 2 * links.buses,
        "dirt_pm": 3.0,
    }
    meeting = links.reset_index().merge(links.reset_index(), left_on="to_node", right_on="from_node")
    turns = meeting[["link_id_x", "link_id_y"]].set_axis(["from_link", "to_link"], axis=1)
    turns = turns.sample(5, random_state=seed).assign(free_flow_time=0.5, capacity=900, b=0.5)
    weights = pp.interactions.opposing(roads, 0.2)
    trips = trips.assign(no_travel_cost=25.0, no_travel_variance=30.0) if seed % 3 == 1 else trips
    options = {
        "classes": {"car": {"value_of_time": lognorm(0.3) if seed % 2 else 1}, "van": {"pce": 2}},
        "charges": {"area": pp.Area(random.choice(links.index, 6), 0.5)},
        "demand_function": pp.demand_functions.Exponential(0.02) if seed % 3 == 2 else None,
        "preload": "buses",
        "measures": MEASURES,
    }

    def alone(period):
        ending, hours = f"_{period}", HOURS[period]
        table = links.assign(
            **{name.removesuffix(ending): cells for name, cells in own.items() if name.endswith(ending)}
        )
        table = table.fillna(links).assign(
            capacity=lambda t: t.capacity * hours, buses=lambda t: t.buses * hours
        )
        roads = quietly(pp.Network, table, turns=turns.assign(capacity=900 * hours), interactions=weights)
        return problem(kind, roads, trips[trips.period == period].drop(columns="period"), **options)

    whole = quietly(pp.Network, links.assign(**own), turns=turns, interactions=weights)
    return problem(kind, whole, trips, periods=HOURS, **options), alone


@pytest.mark.parametrize(("seed", "kind"), [(n, list(KINDS)[n % 4]) for n in range(8)])
def test_a_day_is_its_periods_solved_apart(seed, kind):
    sue, alone = day_and_periods(seed, kind)
    turn = sue.network.turns.index[0]
    found = quietly(
        sue.solve,
        tolerance=1e-8,
        toll={("pm", "area"): 2, 3: 1, ("am", *turn): 0.5},
        class_toll={("md", "van", 4): 1},
        added_capacity={5: 200},
        built={("am", 7): 0},
    )
    designs = {
        "am": {"toll": {3: 1, turn: 0.5}, "built": {7: 0}},
        "md": {"toll": {3: 1}, "class_toll": {("van", 4): 1}},
        "pm": {"toll": {3: 1, "area": 2}},
    }
    slack = {"deterministic": 2e-3, "logit": 0.01}.get(kind, 0.02)
    apart = {
        period: quietly(alone(period).solve, tolerance=1e-8, added_capacity={5: 200 * HOURS[period]}, **own)
        for period, own in designs.items()
    }
    for period, own in apart.items():
        links = found.period_links.loc[period]
        assert error(links.flow, own.links.flow) < slack and error(links.time, own.links.time) < slack
        assert error(links.marginal_delay, own.links.marginal_delay) < 4 * slack
        assert links.toll.tolist() == own.links.toll.tolist()
        expected = [*(getattr(own, name) for name in TOTALS), own.measures["fumes"]]
        assert found.periods.loc[period, [*TOTALS, "fumes"]].tolist() == approx(expected, rel=slack)
        od = found.od.xs(period, level="period")
        assert error(od.expected_cost, own.od.expected_cost[od.index]) < slack
        assert found.charges[f"payers_{period}"].item() == approx(
            own.charges.payers.item(), abs=slack * own.trips
        )
    assert found.periods[TOTALS].sum().tolist() == approx([getattr(found, name) for name in TOTALS])
    assert found.periods.fumes.sum() == approx(found.measures["fumes"])
    by_period = found.period_links[["flow", "time"]].unstack("period")
    assert error(found.links.flow, by_period.flow.sum(axis=1)) < 1e-12
    assert error(found.links.time, by_period.time @ pd.Series(HOURS) / sum(HOURS.values())) < 1e-12


def test_msa_and_given_routes_solve_a_day():
    sue, _ = day(routes={("o", "A"): [[1], [2]], ("o", "B"): [[3]]})
    for found in (sue.solve(), day()[0].solve("msa", iterations=4000)):
        assert found.period_links.flow.xs(1, level="link_id").tolist() == approx([46.01, 48.327], rel=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_one_period_lets_a_matrix_of_three_hours_meet_hourly_capacities(kind):
    roads, trips = pp.datasets.town(9, 3)
    trips = trips.assign(demand=3 * trips.demand)
    found = problem(kind, roads, trips, periods={"pm": 3}, preload={2: 100}).solve(toll={("pm", 1): 1})
    wider = pp.Network(roads.links.assign(capacity=3 * roads.links.capacity))
    same = problem(kind, wider, trips, preload={2: 300}).solve(toll={1: 1})
    assert error(found.links.flow, same.links.flow) < 1e-4
    assert found.od.index.names == ["origin", "destination", "period"]
    assert same.periods.empty and same.period_links.empty
    assert quietly(found.change_from, same).totals.change["total_time"] == approx(
        0, abs=1e-4 * same.total_time
    )


@pytest.mark.parametrize("routes", ["generate", "all"])
def test_a_scheme_in_one_period_leaves_the_others_exactly_alone(routes):
    sue = pp.ProbitSUE(*town_day(1), beta=0.3, routes=routes, periods=HOURS)
    before = sue.solve()
    link = before.links.flow.idxmax()
    after = before.resolve(toll={("pm", link): 0.05})
    change = after.change_from(before)
    assert change.period_links.change["pm", link] < -10 * change.period_links.standard_error["pm", link]
    assert change.period_links.change.drop("pm").abs().max() < 1e-5
    assert change.periods.change.groupby("total").sum()[TOTALS].tolist() == approx(
        change.totals.change.tolist()
    )
    benefits = change.period_benefits
    assert benefits.loc[["am", "md"], ["time", "prices"]].abs().max(axis=None) < 1e-3
    assert benefits.loc["pm", :"total"].tolist() == approx(
        change.benefits.loc[:, :"total"].sum().tolist(), abs=1e-2
    )
    slope = before.sensitivity(toll=[("pm", link), ("am", link), ("md", link)])
    assert error(slope.sum(axis=1), before.sensitivity(toll=[link]).iloc[:, 0]) < 1e-6
    assert (
        error(before.linear_approximation(toll={("pm", link): 0.05}) - before.links.flow, change.links.change)
        < 0.1
    )


def test_errors_by_period_match_the_spread_over_seeds():
    sue = pp.ProbitSUE(*town_day(2), beta=0.3, routes="all", draws=128, periods=HOURS)
    runs = [sue.replace(seed=seed).solve() for seed in range(12)]
    spread = pd.concat([run.period_links.flow for run in runs], axis=1).std(axis=1)
    stated = runs[0].accuracy()
    for period in HOURS:
        assert 0.5 < np.linalg.norm(stated.period_flow[period]) / np.linalg.norm(spread[period]) < 2
    assert (stated.periods.total_time > 0).all() and stated.periods.index.tolist() == list(HOURS)


def test_skims_select_links_and_files_cover_the_day(tmp_path):
    sue, _ = day_and_periods(0, "generate")
    found = sue.solve(toll={("am", "area"): 2})
    skims, trips = found.skims(), found.od.trips
    assert (skims.toll * trips).groupby("period").sum().to_dict() == approx(found.periods.revenue.to_dict())
    used = found.select_link([("am", "area"), "area"]).sum().tolist()
    assert used == approx(found.charges.loc["area", ["payers_am", "payers"]].tolist())
    assert found.routes.groupby("period").flow.sum().to_dict() == approx(found.periods.trips.to_dict())
    found.to_csv(tmp_path)
    links = pd.read_csv(tmp_path / "links.csv")
    assert links.flow_pm.tolist() == approx(found.period_links.flow["pm"].tolist())
    assert len(pd.read_csv(tmp_path / "period_links.csv")) == 3 * len(links)
    assert pd.read_csv(tmp_path / "periods.csv").hours.tolist() == list(HOURS.values())
    again = quietly(pp.read_demand, tmp_path / "od.csv")
    assert again.groupby("period").demand.sum().to_dict() == approx(found.periods.trips.to_dict())
    found.to_omx(tmp_path / "skims.omx")
    with h5py.File(tmp_path / "skims.omx") as file:
        assert np.nansum(file["data/time_van_md"]) == approx(skims.time.xs(("van", "md"), level=[2, 3]).sum())


def test_plots_layers_and_the_report_show_a_period(tmp_path):
    sue, _ = day_and_periods(0, "all")
    after = sue.solve(toll={("pm", "area"): 3}, added_capacity={4: 100})
    change = after.change_from(sue.solve())
    for plot, shown in ((pp.plot.flows, after), (pp.plot.tolls, after), (pp.plot.change, change)):
        assert " in pm" in plot(shown, period="pm").get_title() and " in pm" not in plot(shown).get_title()
        with pytest.raises(pp.InputError, match="period nt, but periods has only am, md, pm"):
            plot(shown, period="nt")
    change.to_html(tmp_path / "report.html")
    words = Page(tmp_path / "report.html").words
    assert "charge area|toll in pm|0.5|3|" in words and "toll in am" not in words
    assert "link 4|capacity" in words and "pm: Revenue" in words
    roads, trips = town_day(0)
    sue = pp.ProbitSUE(roads, trips, beta=0, periods=HOURS)
    change = sue.solve(toll={3: 1}).change_from(sue.solve())
    quietly(change.to_geojson, tmp_path / "change.geojson")
    assert '"change_pm"' in (tmp_path / "change.geojson").read_text()
    change.to_html(tmp_path / "report.html")
    assert "link 3|toll|none|1|" in Page(tmp_path / "report.html").words


@pytest.mark.parametrize("kind", KINDS)
def test_a_day_is_saved_and_goes_on(kind, tmp_path):
    sue, _ = day_and_periods(0, kind)
    design = {"toll": {("pm", "area"): 2, 3: 1}, "class_toll": {("md", "van", 4): 1}}
    found = quietly(
        sue.solve, demand={("am", *sue.solve().od.xs("am", level="period").index[0]): 50}, **design
    )
    found.save(tmp_path / "day.sue")
    again = pp.load(tmp_path / "day.sue", measures=MEASURES)
    for name in ("periods", "period_links", "od", "charges"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(found, name))
    step = {"toll": {("am", 2): 0.1}}
    assert quietly(again.resolve, **step).welfare == approx(quietly(found.resolve, **step).welfare, rel=1e-6)


def test_a_block_has_the_outputs_of_each_period(ours):
    sue, _ = day()
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=[("peak", 1), ("off", 1)], od_pairs=[("o", "A"), ("off", "o", "A")])
    m.quiet = pyo.Constraint(expr=m.sue.period_flow["peak", 1] <= 0.5 * m.sue.today.period_flow["peak", 1])
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    m.sue.toll.setub(8)
    solve(m, ours)
    found = m.sue.equilibrium()
    assert values(m.sue.period_flow) == approx(found.period_links.flow.to_dict(), rel=1e-5)
    assert values(m.sue.period_time) == approx(found.period_links.time.to_dict(), rel=1e-5)
    assert values(m.sue.time) == approx(found.links.time.to_dict(), rel=1e-5)
    for name in ("trips", "total_time", "revenue"):
        assert values(m.sue.component(f"period_{name}")) == approx(found.periods[name].to_dict(), rel=1e-5)
    assert list(values(m.sue.od_trips).values()) == approx([180, 80])
    assert m.sue.period_flow["peak", 1].value <= 23.03


@pytest.mark.parametrize("beta", [0, 0.3])
def test_a_road_is_built_for_the_day_or_for_one_period(beta):
    links = network(from_node=1, to_node=2, free_flow_time=[10, 11, 12], capacity=100, b=0.5, power=2)
    trips = pd.DataFrame({"origin": 1, "destination": 2, "period": ["am", "pm"], "demand": [150, 400]})
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(
        sue=pp.ProbitSUE(links, trips, beta=beta, periods={"am": 1, "pm": 1}), built=[("am", 2), ("pm", 2), 3]
    )
    m.budget = pyo.Constraint(expr=sum(m.sue.built.values()) <= 2)
    m.time = pyo.Objective(expr=m.sue.total_time)
    quietly(solve, m, "probit_minlp")
    assert values(m.sue.built) == {("am", 2): 0, ("pm", 2): 1, 3: 1}
    assert m.sue.equilibrium().period_links.built.tolist() == [1, 0, 1, 1, 1, 1]


def test_counts_of_a_period_and_of_the_day():
    roads, trips = town_day(3, 16, 4)
    truth = pp.ProbitSUE(roads, trips.assign(demand=1.2 * trips.demand), beta=0.3, periods=HOURS).solve()
    of_periods = truth.period_links.flow.iloc[::5].rename("count").reset_index()
    counts = pd.concat(
        [of_periods, truth.links.flow.iloc[::3].rename("count").reset_index()], ignore_index=True
    )
    sue = pp.ProbitSUE(roads, trips, beta=0.3, periods=HOURS)
    fit = pp.calibrate(sue, counts, ["demand_scale"], folds=2)
    assert (fit.estimates.value["demand_scale"], fit.held_out_rmse) == approx((1.2, 0), abs=0.02)
    assert fit.links.hours.tolist() == counts.period.map(HOURS).fillna(7.5).tolist()
    first, second = sue.solve().links.flow.nlargest(2).index
    given = quietly(pp.calibrate, sue, {("am", first): 900, second: 6000}, []).links
    flows = np.array([sue.solve().period_links.flow["am", first], sue.solve().links.flow[second]])
    hourly, counted = flows / [1.5, 7.5], np.array([600, 800])
    assert given.GEH.tolist() == approx(np.sqrt(2 * (hourly - counted) ** 2 / (hourly + counted)))
    matrix = pp.calibrate(sue, counts, ["demand"])
    assert matrix.rmse < 0.03 and matrix.od.index.names[-1] == "period"
    assert pp.plot.counts(fit).get_xlabel() == "count in an hour"


def test_a_no_travel_option_is_calibrated_for_a_day():
    roads, trips = town_day(4)
    table = quietly(pp.calibrate_no_travel, roads, trips, elasticity=-0.3, beta=0.1, periods=HOURS)
    made = pp.ProbitSUE(roads, table, beta=0.1, periods=HOURS).solve().periods.trips
    assert made.to_dict() == approx(trips.groupby("period").demand.sum().to_dict(), rel=0.01)


ROADS, TRIPS = town_day(0)


def state(periods=HOURS, trips=TRIPS, links=None, **options):
    roads = ROADS if links is None else quietly(pp.Network, ROADS.links.assign(**links))
    return pp.ProbitSUE(roads, trips, beta=0.3, periods=periods, **options)


def renamed(name):
    return {"am": 1, "md": 1, name: 1}, TRIPS.assign(
        period=TRIPS.period.astype(object).mask(TRIPS.period == "pm", name)
    )


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: state({"am": 1, "md": 2}), "in the period pm: periods has only am, md"),
        (lambda: state(HOURS | {"nt": 9}), "periods has nt, but the demand has no row"),
        (lambda: state(None), "listed twice.*periods="),
        (lambda: state(trips=TRIPS.query("period == 'am'").drop(columns="period")), "no period column"),
        (lambda: state(HOURS | {"md": 0}), "hours of the period md is 0"),
        (lambda: state(HOURS | {"md": "4"}), "hours of the period md is '4'"),
        (lambda: state(list(HOURS)), "give a dict from each period's name to its hours"),
        (lambda: state(*renamed(3)), "period 3 has the same name as a link"),
        (lambda: state(*renamed("van")), "period van has the same name as a class"),
        (lambda: state(charges={"pm": pp.Area([1])}), "period pm has the same name as a charge"),
        (lambda: state().with_choices(mode=0.1, other_modes=TRIPS.assign(mode="pm")), "same name as a mode"),
        (
            lambda: state().with_choices(
                mode=0.1, other_modes=TRIPS.assign(mode="bus", period=range(len(TRIPS)))
            ),
            "periods has only",
        ),
        (lambda: state().solve(toll={("nt", 1): 1}), "may start with a period, but periods has only"),
        (lambda: state().solve(toll={("pm", 1): 1, 1: 2}), "twice. A key that starts with no period"),
        (lambda: state(links={"capacity_am": -1}), "Link 1: capacity_am is -1"),
        (lambda: state(links={"capacity_am": 0}), "Link 1 in am: capacity is 0"),
        (lambda: state(links={"variance_am": 1}), "variance_am, but no column variance"),
        (
            lambda: pp.ProbitGreyBox(state(links={"toll_pm": 2}), toll=[1]),
            r"toll\[1\] is one value for the whole day",
        ),
        (
            lambda: pp.calibrate(state(), pd.DataFrame({"link_id": [1], "count": 5, "period": "nt"})),
            "its period is nt",
        ),
        (lambda: pp.ProbitSUE(*pp.datasets.town(9), beta=0).with_choices(period=0.1), "no other period"),
        (
            lambda: state().with_choices(period=0.01, frequency=0.02),
            "frequency is 0.02, which is above period",
        ),
        (lambda: state().with_choices(occupancy=0), "occupancy is 0"),
        (
            lambda: (
                state().with_choices(period=0.1).replace(periods=renamed("nt")[0], demand=renamed("nt")[1])
            ),
            "no cost today",
        ),
    ],
)
def test_a_fault_is_named(action, words):
    with pytest.raises(pp.InputError, match=words):
        action()


def test_a_column_by_period_that_cannot_be_used_earns_a_warning():
    with pytest.warns(pp.InputWarning, match="lanes_am is not used"):
        state(links={"lanes_am": 3})
    assert state(links={"TOLL_PM": 2}).solve().period_links.toll.groupby("period").max()["pm"] == 2


def test_a_dead_end_for_part_of_the_day_is_refused():
    links = network(from_node=[1, 2, 2, 3, 1], to_node=[2, 1, 3, 4, 4], free_flow_time=1).links
    trips = pd.DataFrame({"origin": 1, "destination": 4, "period": ["am", "pm"], "demand": 10})
    sue = pp.ProbitSUE(pp.Network(links, u_turns=False), trips, beta=0, periods={"am": 1, "pm": 1})
    assert sue.solve(built={3: 0}).links.flow[5] == 20
    with pytest.raises(pp.InputError, match="Link 1 is a dead end for only part of the day"):
        sue.solve(built={("am", 3): 0})


def test_a_days_table_of_pairs_can_be_given_back():
    roads, trips = town_day(0)
    sue = pp.ProbitSUE(roads, trips, beta=0, periods=HOURS)
    grown = 1.1 * sue.solve().od.trips
    found = sue.solve(demand=grown).total_time, sue.replace(demand=grown).solve().total_time
    assert found == approx([sue.assuming(demand=1.1).solve().total_time] * 2, rel=1e-4)


@pytest.mark.parametrize("other", [None, {"evening": 1}])
def test_two_problems_of_one_period_are_the_same_day_whatever_its_name(other):
    network, trips = pp.datasets.town(9, 4)
    before, after = (pp.ProbitSUE(network, trips, beta=0, periods=own).solve() for own in (other, {"pm": 2}))
    change = after.change_from(before)
    assert change.period_links.before.tolist() == approx(before.links.flow.tolist())
    assert change.od.change.max() < 0 and change.periods.change.notna().all()
    assert before.change_from(after).od.change.min() > 0


@pytest.mark.slow
def test_roanokes_day_fits_its_counts_as_is_known():
    counts = pd.read_csv(data("roanoke", "counts.csv"))[["link_id", "count"]]
    found = [quietly(pp.calibrate, roanoke_day(beta=beta), counts, []).rmse for beta in (0, 0.1)]
    assert found == approx([0.362, 0.341], abs=0.003)
