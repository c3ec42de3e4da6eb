"""One equilibrium, its sensitivity and accuracy, and then a toll that undoes Braess's paradox."""

import pyomo.environ as pyo

import pyomo_probit as pp

sue = pp.ProbitSUE(*pp.datasets.braess(), beta=0.1)
today = sue.solve()
print(today, today.routes, today.sensitivity(toll=[5]), today.accuracy(), sep="\n\n")

m = pyo.ConcreteModel()
m.sue = pp.ProbitBlock(sue=sue, toll=[5])
m.sue.toll.setub(20)
m.time = pyo.Objective(expr=m.sue.total_time)
pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(m))
print(
    f"\nA toll of {m.sue.toll[5].value:.1f} on the shortcut cuts total time from {today.total_time:.0f} "
    f"to {m.time():.0f}."
)
