"""A term of the design and a kind of charge, added from outside the package with no other edit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.equilibrium.model.parameters import PARAMETERS, WholeTerm
from pyomo_probit.equilibrium.model.terms import TERMS, Term, on_costs, on_elements
from pyomo_probit.equilibrium.results.change import comparison_of
from pyomo_probit.network.charges import KINDS, Charge, ChargeKind
from tests.cases import error, quietly, series, solve
from tests.reports import Page


@pytest.fixture(scope="module")
def new_kind():
    """It adds the term `humps` too, and takes both away afterwards."""

    class Humps(Term):
        """`n` speed humps add `n / 4` to a link's time, and a discomfort of `n**2 / 10` to its cost."""

        name = "humps"

        def add_times(self, value, time):
            time += value / 4

        def add_costs(self, costs, value, vector):
            costs.layout.table(vector)[:] += value**2 / 10

        def slopes(self, at):
            humps = at.design.humps
            return {"time": on_elements(0 * humps + 1 / 4), "costs": on_costs(at.model.costs, humps / 5)}

        def curvature(self, at, adjoint, moves, change):
            return at.model.layout.table(adjoint.costs).sum(axis=0)[:, None] * change / 10

    class HumpCount(WholeTerm):
        keyword = term = "humps"

    class Counting(Charge):
        def follow(self, memory, link):
            used, free = memory or 0, self.given.free_links
            if link not in self.links or used > free:
                return memory, None
            return used + 1, 0 if used == free else None

    @dataclass(frozen=True)
    class BeyondFreeLinks(ChargeKind):
        """A trip pays once, if it uses more than `free_links` of the links."""

        kind = "beyond_free_links"
        free_links: int = 1

        def placed(self, name, site):
            return Counting(name, self, site)

    yield BeyondFreeLinks
    del TERMS["humps"], PARAMETERS["humps"], KINDS["beyond_free_links"]


def town(kind, routes, chooses=False, free_links=1):
    roads, trips = pp.datasets.town(9, 3)
    trips = pd.concat(trips.assign(user_class=name, demand=trips.demand / 2) for name in ("car", "van"))
    sue = pp.ProbitSUE(
        roads,
        trips,
        beta=0.3,
        routes=routes,
        draws=512,
        classes={"car": {}, "van": {"value_of_time": 2, "pce": 2}},
        charges={"long": kind(roads.links.index[:14], 0.5, free_links)},
    )
    return sue.with_choices(destination=0.1, frequency=0.02) if chooses else sue


def test_they_cost_what_they_say(new_kind):
    sue = series()
    found, same = sue.solve(humps={1: 2}), sue.solve(toll={1: 2 / 4 + 4 / 10})
    assert found.links.flow.tolist() == approx(same.links.flow.tolist())
    assert found.links.time[1] == approx(same.links.time[1] + 2 / 4)
    routes = (charged := town(new_kind, "generate").solve()).routes
    pays = routes.links.map(lambda links: sum(link <= 14 for link in links) > 1)
    assert 0 < routes.flow[pays].sum() == approx(charged.charges.payers["long"]) != routes.flow.sum()


@pytest.mark.parametrize(("routes", "chooses"), [("generate", True), ("all", False)])
def test_their_first_and_second_derivatives(new_kind, routes, chooses):
    sue = town(new_kind, routes, chooses)
    busy = sue.solve().links.flow.nlargest(2).index.tolist()
    box = pp.ProbitGreyBox(sue, humps=busy, toll=["long"])
    weights = np.isin(box.output_names(), ["total_time", "revenue", "welfare", f"flow[{busy[0]}]"]) * 1.0
    at, step = np.array([0.3, 0.2, 0.6]), 1e-4

    def evaluated(values):
        box.set_input_values(values)
        return box.evaluate_outputs(), box.evaluate_jacobian_outputs().toarray()

    jacobian = evaluated(at)[1]
    box.set_output_constraint_multipliers(weights)
    hessian = box.evaluate_hessian_outputs().toarray()
    ups, downs = ([evaluated(at + sign * step * unit) for unit in np.eye(3)] for sign in (1, -1))
    first = np.column_stack([up[0] - down[0] for up, down in zip(ups, downs)]) / (2 * step)
    second = np.array([weights @ (up[1] - down[1]) for up, down in zip(ups, downs)]) / (2 * step)
    assert np.abs(first).max(axis=0).min() > 1
    assert error(jacobian, first) < 1e-4
    assert error(hessian, np.tril(second)) < 1e-3
    assert (
        error(box._tracker.gradient(weights, 1e-11), weights @ evaluated(at - step * np.eye(3)[2])[1]) < 1e-7
    )


def test_a_block_designs_the_new_term(new_kind):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=series(), humps=[1])
    m.quiet = pyo.Constraint(expr=m.sue.flow[1] <= 0.8 * m.sue.today.flow[1])
    m.fewest = pyo.Objective(expr=m.sue.humps[1])
    solve(m)
    assert series().solve(humps={1: m.sue.humps[1].value}).links.flow[1] == approx(
        0.8 * series().solve().links.flow[1], rel=1e-3
    )


def test_they_are_saved_and_loaded_and_named_in_a_report(new_kind, tmp_path):
    before = town(new_kind, "all").solve()
    after = town(new_kind, "all", free_links=2).solve(humps={3: 2}, toll={"long": 1})
    after.save(tmp_path / "after.sue")
    again = pp.load(tmp_path / "after.sue")
    assert again.sue.charges["long"].given == after.sue.charges["long"].given
    assert again.resolve(humps={4: 0.1}).welfare == approx(after.resolve(humps={4: 0.1}).welfare)
    quietly(again.change_from(before).to_html, tmp_path / "report.html")
    words = Page(tmp_path / "report.html").words
    for row in ("link 3|humps|0|2|", "charge long|toll|0.5|1|", "charge long|free_links|1|2|"):
        assert row in words


def test_a_subclass_that_charges_otherwise_is_a_kind_of_its_own(new_kind, request, tmp_path):
    @dataclass(frozen=True)
    class Lenient(pp.Area):
        free_links: int = 1
        placed = new_kind.placed

    request.addfinalizer(lambda: KINDS.pop("Lenient"))
    found = town(Lenient, "generate", free_links=2).solve()
    found.save(tmp_path / "result.sue")
    assert pp.load(tmp_path / "result.sue").sue.solve().revenue == approx(found.revenue)


def test_a_term_that_is_defined_too_late_is_refused(request):
    sue = series()

    class Late(Term):
        name = "late"

    class LateValue(WholeTerm):
        keyword = term = "late"

    request.addfinalizer(lambda: (TERMS.pop("late"), PARAMETERS.pop("late")))
    with pytest.raises(pp.InputError, match="late was defined after this problem was built"):
        sue.solve(late={1: 1})
    assert comparison_of(series().solve().change_from(sue.solve())).differences == []
