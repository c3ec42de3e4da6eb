"""An area charge, and the cut in bus fares that it pays for, as people choose their destination and mode."""

import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town()
    links = network.links
    inside = links.loc[links["cordon"], "to_node"]
    centre = pp.Area(links.index[links["to_node"].isin(inside) | links["from_node"].isin(inside)])
    # Made up: the bus has half as many trips as the car into the centre, and a twentieth elsewhere.
    share = trips["destination"].isin(inside).map({True: 0.5, False: 0.05})
    bus = trips.assign(mode="bus", demand=share * trips["demand"])

    today = pp.ProbitSUE(network, trips, beta=0.3, value_of_time=0.25)
    sue = today.with_choices(destination=0.065, mode=0.044, other_modes=bus).replace(
        charges={"centre": centre}
    )

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=["centre"], fare=["bus"])
    m.spends_it_all = pyo.Constraint(expr=m.sue.revenue == m.sue.today.revenue)
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    solver = pyo.SolverFactory("probit_ipopt")
    pyo.assert_optimal_termination(solver.solve(model))
    print(solver.design, model.sue.equilibrium().modes, sep="\n\n")
