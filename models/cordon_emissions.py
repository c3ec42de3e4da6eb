"""One price for entering the centre: the most welfare with emissions at least 8% below today's."""

import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town()
    sue = pp.ProbitSUE(network, pp.calibrate_no_travel(network, trips, elasticity=-0.5, beta=0.3), beta=0.3)
    links = network.links
    cordon = links.query("cordon").index.tolist()

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=cordon)
    m.price = pyo.Var(bounds=(0, 30), initialize=0)
    m.one_price = pyo.Constraint(cordon, rule=lambda m, a: m.sue.toll[a] == m.price)

    def emissions(roads: pyo.Block) -> object:
        """Illustrative rates: 0.12 kg a kilometre, and 0.02 kg for each minute that the engine runs."""
        return sum(roads.flow[a] * (0.12 * km + 0.02 * roads.time[a]) for a, km in links["length"].items())

    m.emissions = pyo.Expression(expr=emissions(m.sue))
    m.cap = pyo.Constraint(expr=m.emissions <= 0.92 * emissions(m.sue.today))
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(f"The price is {model.price.value:.2f}, and emissions are {model.emissions():,.0f} kg.")
