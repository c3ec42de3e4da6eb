"""Whether optima and changes on cities are the true ones, judged by long runs. It takes most of an hour.

`python benchmarks/changes.py optima Winnipeg` runs one part, on one city.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import city, report, timed, warm_up

import pyomo_probit as pp

CITIES = "Anaheim", "Winnipeg", "ChicagoSketch"
TOTALS = ["total_time", "revenue", "welfare"]
LONG_DRAWS = 2_000_000  # over all origins: ten to twenty times the default


def problem(name, seed=0, network=None, long=False):
    links, trips = city(name)
    draws = LONG_DRAWS // trips["origin"].nunique() if long else None
    return pp.ProbitSUE(network or links, trips, beta=0.3, seed=seed, draws=draws)


def congested(name, count):
    """The links that cost others most, leaving out those that a small toll would not relieve."""
    base = problem(name).solve()
    links = base.links.nlargest(60, "marginal_delay")
    slopes = base.sensitivity(toll=links.index).to_numpy()
    saving = -(base.links["time"] + base.links["marginal_delay"]).to_numpy() @ slopes
    return links[saving > 0.2 * np.median(saving[saving > 0])].head(count)


def designs(name):
    """Ten, of one to three tolls or capacities."""
    ids = congested(name, 19).index.tolist()
    sizes = [1, 1, 1, 1, 2, 2, 3, 1, 2, 3]
    groups = np.split(np.array(ids), np.cumsum(sizes))
    return [
        ("toll" if number < 7 else "added_capacity", own.tolist()) for number, own in enumerate(groups[:10])
    ]


def optimised(sue, keyword, links, price, check_gain=True):
    """The design, the gain that the block shows, its stated error, whether it warned, and the equilibrium."""
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, **{keyword: links})
    chosen = m.sue.component(keyword)
    m.cost = pyo.Objective(expr=m.sue.total_time + sum(price[a] * chosen[a] for a in links))
    before = m.cost()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pp.AccuracyWarning)
        results = pyo.SolverFactory("probit_ipopt").solve(m, check_gain=check_gain)
    pyo.assert_optimal_termination(results)
    values = {a: chosen[a].value for a in links}
    return values, before - m.cost(), results.solver.gain_standard_error, bool(caught), m.sue.equilibrium()


def first_unit(base, link):
    """The time that a link's first unit of added capacity saves. Each unit costs a third of that."""
    return abs(base.total_time - base.resolve(added_capacity={link: 1}).total_time)


def optima(name):
    """The best design, and the loss against it, come from a long run with other draws."""
    long = problem(name, 100, long=True)
    base = long.solve()
    problems = [problem(name, seed) for seed in range(5)]
    rows = []
    for keyword, links in designs(name):
        price = dict.fromkeys(links, 0) if keyword == "toll" else {a: first_unit(base, a) / 3 for a in links}
        best, gain, *_, at_best = optimised(long, keyword, links, price, check_gain=False)
        for sue in problems:
            values, shown, error, has_warned, _ = optimised(sue, keyword, links, price)
            there = at_best.resolve(**{keyword: values})
            loss = (
                there.total_time - at_best.total_time + sum(price[a] * (values[a] - best[a]) for a in links)
            )
            rows.append((loss / gain, has_warned, abs(shown - gain + loss), gain - loss, error))
        print(
            f"    {keyword} {links}: gain {gain:,.0f}; losses",
            *(f"{row[0]:.1%}" + " (warned)" * row[1] for row in rows[-5:]),
            flush=True,
        )
    found = pd.DataFrame(rows, columns=["loss", "has_warned", "misstated", "gain", "error"])
    report(f"{name}: the median loss of the gain", 100 * found["loss"].median(), "%", most=1)
    report("the greatest loss with no warning", 100 * found["loss"][~found["has_warned"]].max(), "%", most=5)
    allowed = np.maximum(0.1 * found["gain"], 2 * found["error"])
    report(
        "the block's gain: its worst error over that allowed", (found["misstated"] / allowed).max(), most=1
    )
    report("the share within it", 100 * (found["misstated"] <= allowed).mean(), "%")


def resolves(name):
    sue = problem(name)
    base = sue.solve()
    links = congested(name, 12).iloc[::4]
    steps = [{"toll": {a: toll}} for a in links.index for toll in (0.1, 0.25, 0.5, 1, 4)]
    steps += [
        {"added_capacity": {a: part * own}} for a, own in links["capacity"].items() for part in (0.1, 0.5)
    ]
    ratios = []
    for step in steps:
        totals = sue.solve(**step).change_from(base).totals.loc[TOTALS]
        quick = base.resolve(**step)
        apart = np.abs([getattr(quick, total) for total in TOTALS] - totals["after"])
        ratios += (
            (apart / np.maximum(0.05 * totals["change"].abs(), 2 * totals["standard_error"]))
            .dropna()
            .tolist()
        )
    report(
        f"{name}: resolve against solve, the worst of {len(ratios)} over that allowed", max(ratios), most=1
    )
    report("the share within it", 100 * np.mean(np.array(ratios) <= 1), "%", least=95)
    report("a toll of 0.01", 1000 * timed(lambda: base.resolve(toll={links.index[0]: 0.01}), 5)[0], "ms")


def intervals(name, seeds=40):
    link = congested(name, 1).iloc[0]
    links = city(name)[0]
    bypass = links.links.loc[[link.name]].assign(free_flow_time=1.5 * link["free_flow_time"]).set_axis([0])
    wider = pp.Network(pd.concat([bypass, links.links]).rename_axis("link_id"), links.nodes, links.no_through)
    schemes = {
        "a toll": lambda sue, **_: sue.solve(toll={link.name: 0.5}),
        "a widening": lambda sue, **_: sue.solve(added_capacity={link.name: link["capacity"] / 4}),
        "a new link": lambda _, **own: problem(name, network=wider, **own).solve(),
    }
    longs = {seed: problem(name, seed, long=True) for seed in range(100, 104)}
    problems = [problem(name, seed) for seed in range(seeds)]
    for title, scheme in schemes.items():
        afters = [(scheme(sue, seed=seed, long=True), sue.solve()) for seed, sue in longs.items()]
        true = np.mean([[getattr(a, n) - getattr(b, n) for n in TOTALS] for a, b in afters], axis=0)
        runs = [
            scheme(sue, seed=seed).change_from(sue.solve()).totals.loc[TOTALS]
            for seed, sue in enumerate(problems)
        ]
        missed, error = (np.array([run[column] for run in runs]) for column in ("change", "standard_error"))
        missed, error = (each[:, true != 0] for each in (missed - true, error))
        covered = (np.abs(missed) <= 1.96 * error).mean(axis=0)
        report(f"{name}, {title}: the least coverage of a total", 100 * covered.min(), "%", least=90)
        report(
            "the greatest stated error over the true one",
            np.sqrt((error**2).sum(0) / (missed**2).sum(0)).max(),
            most=2,
        )
    solving, after = timed(lambda: problem(name).solve(toll={link.name: 0.5}), 3)
    report(
        "change_from, in equilibria",
        timed(lambda: after.change_from(problems[0].solve()), 3)[0] / solving,
        most=2,
    )


if __name__ == "__main__":
    warm_up()
    parts = {"optima": (optima, CITIES), "resolves": (resolves, CITIES), "intervals": (intervals, CITIES[:1])}
    for title in sys.argv[1:2] or parts:
        measure, names = parts[title]
        print(f"Changes: {title}")
        for name in sys.argv[2:] or names:
            measure(name)
