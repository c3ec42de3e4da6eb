"""Designs solved by Pyomo's own `cyipopt`, in one call with default options: `any_solver.py [WORD ...]`.

Each is set beside `probit_ipopt` without its check. The truth is a fresh solve of each solver's design and of
the base design, under another seed and with more draws. It needs `pyomo-probit build-asl`.
"""

import logging
import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple
from unittest import mock

import pandas as pd
import pyomo.environ as pyo
from common import city, report, timed, warm_up
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

import pyomo_probit as pp
from pyomo_probit.equilibrium.samples import Sample

LONG_RUN = {
    "Anaheim": {"draws": 16_000},
    "Winnipeg": {"draws": 2400},
    "ChicagoSketch": {"draws": 1000},
    "town": {"draws": 100_000, "routes": "all", "errors": "normal"},
}
"""What the truth replaces. It has about three times the default draws, and lists no routes."""

COST_OF_CAPACITY = 0.5  # of one unit, in units of total time


class Case(NamedTuple):
    network: str
    total: str  # the objective, to which the cost of any capacity is added
    tolls: int | list = 0  # the links, or that many of those with the greatest marginal delay
    capacities: int | list = 0
    most: float | None = None  # of each toll, and of each capacity over 1,000
    limits: int = 0  # this many of the busiest links may gain at most 3% on today
    choices: Callable = lambda sue: sue
    is_bare: bool = False


def destinations(sue):
    return sue.with_choices(destination=0.1)


CASES = {
    "Anaheim, bare box, 1 toll, revenue": Case("Anaheim", "revenue", [307], most=10, is_bare=True),
    "Anaheim, 1 toll, unbounded, revenue": Case("Anaheim", "revenue", [307]),
    "Anaheim, 20 tolls, unbounded, time": Case("Anaheim", "total_time", 20),
    "Anaheim, 20 tolls, 30 limits, time": Case("Anaheim", "total_time", 20, most=10, limits=30),
    "Anaheim, bare box, 5 capacities": Case(
        "Anaheim", "total_time", 0, [307, 297, 223, 103, 187], is_bare=True
    ),
    "Anaheim, choices, 5 tolls, welfare": Case("Anaheim", "welfare", 5, most=10, choices=destinations),
    "Winnipeg, bare box, 3 tolls, revenue": Case(
        "Winnipeg", "revenue", [1183, 284, 392], 0, 10, is_bare=True
    ),
    "Winnipeg, 10 tolls, unbounded, time": Case("Winnipeg", "total_time", 10),
    "Winnipeg, 4 tolls and 4 capacities": Case("Winnipeg", "total_time", 4, 4, most=5),
    "Chicago Sketch, 2 tolls, revenue": Case("ChicagoSketch", "revenue", 2, most=10),
    "Chicago Sketch, 20 tolls, time": Case("ChicagoSketch", "total_time", 20, most=20),
    "town, listed, 2 tolls, unbounded, revenue": Case("town", "revenue", [73, 112], limits=20),
    "town, listed, 10 tolls and 2 capacities": Case("town", "total_time", 10, 2, most=10),
}


@cache
def problem(network):
    return pp.ProbitSUE(*(pp.datasets.town() if network == "town" else city(network)), beta=0.3)


@cache
def long_run(network, choices):
    sue = choices(problem(network).replace(seed=100, **LONG_RUN[network]))
    return sue, sue.solve()


def build(case):
    """The model, and its inputs by keyword and link."""
    sue = case.choices(problem(case.network))
    links = problem(case.network).solve().links
    keys = {
        keyword: links["marginal_delay"].nlargest(own).index.tolist() if isinstance(own, int) else own
        for keyword, own in (("toll", case.tolls), ("added_capacity", case.capacities))
    }
    m = pyo.ConcreteModel()
    if case.is_bare:
        m.box = ExternalGreyBoxBlock(external_model=pp.ProbitGreyBox(sue, **keys))
        inputs = {keyword: {a: m.box.inputs[f"{keyword}[{a}]"] for a in keys[keyword]} for keyword in keys}
        total = m.box.outputs[case.total]
    else:
        m.sue = pp.ProbitBlock(sue=sue, **keys)
        inputs = {keyword: dict(m.sue.component(keyword).items()) for keyword in keys}
        total = m.sue.component(case.total)
    for keyword, unit in (("toll", 1), ("added_capacity", 1000)):
        for variable in inputs[keyword].values():
            variable.setub(case.most and unit * case.most)
    if case.limits:
        busy = links["flow"].nlargest(case.limits).index
        m.quiet = pyo.Constraint(busy, rule=lambda m, a: m.sue.flow[a] <= 1.03 * m.sue.today.flow[a])
    spent = COST_OF_CAPACITY * pyo.quicksum(inputs["added_capacity"].values())
    m.goal = pyo.Objective(
        expr=total + spent, sense=pyo.minimize if case.total == "total_time" else pyo.maximize
    )
    return m, inputs, spent


def solved(case, solver):
    """The solver's design, and a row with what it shows and truly gains over the base design."""
    m, inputs, spent = build(case)
    sign, before, steps = -int(m.goal.sense), m.goal(), []

    def count_step(*_):
        steps.append(1)
        return True

    keywords = {"intermediate_callback": count_step} if solver == "cyipopt" else {"check_gain": False}
    with mock.patch.object(Sample, "__init__", autospec=True, side_effect=Sample.__init__) as taken:
        seconds, results = timed(lambda: pyo.SolverFactory(solver).solve(m, **keywords))
    design = {keyword: {a: max(each.value, 0) for a, each in own.items()} for keyword, own in inputs.items()}
    sue, base = long_run(case.network, case.choices)
    change = getattr(sue.solve(**design), case.total) - getattr(base, case.total)
    return design, {
        "status": str(results.solver.termination_condition),
        "steps": len(steps) - 1,
        "samples": taken.call_count,
        "seconds": seconds,
        "shown": sign * (m.goal() - before),
        "true": sign * (change + pyo.value(spent)),
    }


def sampling_error(case, design):
    """The standard error of the design's change in the objective, at the default draws."""
    sue = case.choices(problem(case.network))
    return sue.solve(**design).change_from(sue.solve()).totals.loc[case.total, "standard_error"]


def main(names):
    rows = {}
    for name in names:
        (design, theirs), (_, ours) = (solved(CASES[name], solver) for solver in ("cyipopt", "probit_ipopt"))
        theirs["error"] = sampling_error(CASES[name], design)
        allowed = max(0.02 * abs(theirs["true"]), 3 * theirs["error"], 1e-9)
        rows[name] = theirs | {
            "off_over_allowed": abs(theirs["shown"] - theirs["true"]) / allowed,
            "share_of_ours": theirs["true"] / ours["true"],
            "our_samples": ours["samples"],
            "our_seconds": ours["seconds"],
        }
        print(f"{name}: {theirs['status']} in {theirs['seconds']:.1f} s", flush=True)
    table = pd.DataFrame(rows).T.infer_objects()
    print(table.round(3).to_string())
    optimal = table[table["status"] == "optimal"]
    report("the worst objective's error, over that allowed", optimal["off_over_allowed"].max(), most=1)
    reached = (optimal["share_of_ours"] >= 0.98).sum()
    report(f"of {len(table)}, those with 98% of probit_ipopt's gain", reached, least=11 * len(table) // 12)


if __name__ == "__main__":
    warm_up()
    logging.getLogger("pyomo.core").setLevel(logging.ERROR)  # IPOPT ends a hair outside its bounds.
    warnings.simplefilter("ignore", pp.AccuracyWarning)  # Some gains are small beside their errors.
    main([name for name in CASES if any(word in name for word in sys.argv[1:] or [""])])
