"""The graph's values against Pyomo's, and its derivatives against differences."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pytest import approx
from scipy.sparse import csr_array

from pyomo_probit.modeling.algebra.functions import ELEMENTARY
from pyomo_probit.modeling.algebra.graph import Evaluation
from pyomo_probit.modeling.algebra.reader import Reader

FORMS = {
    **{name: lambda x, y, name=name: getattr(pyo, name)(x * y + int(name == "acosh")) for name in ELEMENTARY},
    "powers": lambda x, y: x**y + 2**x + y**-1.5 + (x - y) ** 3 + pyo.sqrt(x) * y**0.3,
    "ratio": lambda x, y: (x + 2 * y) / (x * x + y) - 3 / y,
    "kinks": lambda x, y: abs(x - y) * x + MaxExpression([x * y, y, 0.1]) * MinExpression([x, y]),
    "branches": lambda x, y: pyo.Expr_if(x <= y, x * y**2, pyo.log(y - x)),
    "range": lambda x, y: pyo.Expr_if(pyo.inequality(0, x, 0.2), x, x * y),
    "long sum": lambda x, y: pyo.log(s := sum(pyo.sin(k * x) ** 2 + y for k in range(30))) * s,
}


def read(expressions, variables):
    reader = Reader(pyo.ComponentMap())
    for variable in variables:
        reader.column(variable)
    for expression in expressions:
        reader.add_row(None, expression)
    return reader.graph()


@pytest.mark.parametrize("width", [0, 0.05])
@pytest.mark.parametrize("name", FORMS)
def test_values_and_derivatives(name, width):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.4), pyo.Var(initialize=0.7)
    expression = FORMS[name](m.x, m.y)
    graph, point, chain = read([expression], [m.x, m.y]), np.array([0.4, 0.7]), csr_array(np.eye(2))

    def at(values):
        return Evaluation(graph, values, np.full(graph.size, width))

    def differences(function):
        return np.array([(function(point + h) - function(point - h)) / 2e-6 for h in 1e-6 * np.eye(2)])

    here, weights = at(point), np.ones(1)
    assert here.rows[0] == approx(pyo.value(expression), abs=2 * width + 1e-12)
    gradient = differences(lambda values: at(values).rows[0])
    assert here.slopes(chain).rows.toarray()[0] == approx(gradient, rel=1e-6)
    assert here.adjoint(weights)[:2] == approx(gradient, rel=1e-6)
    hessian = here.slopes(chain).hessian(here.adjoint(weights)).toarray()
    is_parabola = name == "kinks" and width > 0
    assert is_parabola or hessian == approx(
        differences(lambda values: at(values).adjoint(weights)[:2]), rel=1e-5, abs=1e-7
    )
    assert (graph.patterns(chain)[1].toarray() > 0)[hessian != 0].all()


def test_the_graph_grows_no_faster_than_the_expressions():
    """Each share reads the same long total, which written out would make the size quadratic."""

    def entries(count):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(count))
        total = sum(m.x.values())
        graph = read([sum(x / total * pyo.log(x / total) for x in m.x.values())], m.x.values())
        return sum(len(forms.entry) for layer in graph.layers for forms in layer.arguments)

    assert entries(2000) <= 10.1 * entries(200)


def test_an_expression_deeper_than_pythons_stack():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    expression, expected = m.x, 0.5
    for _ in range(1500):
        expression, expected = pyo.sin(expression), np.sin(expected)
    graph = read([expression], [m.x])
    assert Evaluation(graph, np.array([0.5]), np.zeros(graph.size)).rows == approx([expected])
