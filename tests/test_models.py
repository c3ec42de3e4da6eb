"""Each model in models/ solves, improves on its start, and keeps its constraints."""

import runpy

import pyomo.environ as pyo
import pytest

from tests.cases import ROOT, solve

MODELS = sorted((ROOT / "models").glob("*.py"))


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_model(path, capsys):
    script = runpy.run_path(str(path), run_name="__main__")
    solved, start = script["model"], script["build"]()
    assert capsys.readouterr().out
    assert path.name in (ROOT / "models" / "README.md").read_text()
    (before,), (after,) = (list(m.component_data_objects(pyo.Objective)) for m in (start, solved))
    assert (after() - before()) * after.sense < 0
    for constraint in solved.component_data_objects(pyo.Constraint):
        assert min(constraint.lslack(), constraint.uslack()) >= -1e-6 * max(abs(constraint()), 1e3)


def test_the_other_solver_takes_the_same_model():
    build = runpy.run_path(str(ROOT / "models" / "cordon_emissions.py"))["build"]
    first, second = build(), build()
    solve(first)
    solve(second, "probit_sqp")
    assert first.price.value == pytest.approx(second.price.value, rel=0.01)
