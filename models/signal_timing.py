"""Green shares at the busiest junctions, chosen with the rerouting that they cause.

The usual practice sets each junction for its present flows, in proportion to its most loaded approaches.
"""

import pandas as pd
import pyomo.environ as pyo

import pyomo_probit as pp

LEAST_GREEN = 0.15


def signals() -> tuple[pp.ProbitSUE, pd.DataFrame]:
    """The problem, and each approach's `junction`, `stage` and `saturation` flow. Green is even today."""
    network, trips = pp.datasets.town(25)
    network = pp.Network(network.links, network.nodes, interactions=pp.interactions.opposing(network, 0.1))
    sue = pp.ProbitSUE(network, trips, beta=0.3)
    links = sue.solve().links
    junctions = links.groupby("to_node")["marginal_delay"].sum().nlargest(4).index
    approaches = links[links["to_node"].isin(junctions)]
    runs_east_west = (approaches["to_node"] - approaches["from_node"]).abs() == 1
    stage = runs_east_west.map({True: "east-west", False: "north-south"})
    return sue, pd.DataFrame(
        {"junction": approaches["to_node"], "stage": stage, "saturation": 2 * approaches["capacity"]}
    )


def build() -> pyo.ConcreteModel:
    sue, approaches = signals()
    junctions, stages = (approaches[name].unique().tolist() for name in ("junction", "stage"))

    def capacity(m: pyo.ConcreteModel, link: int) -> object:
        junction, stage, saturation = approaches.loc[link]
        return m.sue.added_capacity[link] == saturation * (m.green[junction, stage] - 1 / 2)

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, added_capacity=approaches.index)
    m.sue.added_capacity.setlb(None)
    m.green = pyo.Var(junctions, stages, bounds=(LEAST_GREEN, 1), initialize=1 / 2)
    m.one_cycle = pyo.Constraint(junctions, rule=lambda m, node: sum(m.green[node, :]) == 1)
    m.capacity = pyo.Constraint(approaches.index.tolist(), rule=capacity)
    m.time = pyo.Objective(expr=m.sue.total_time)
    return m


def set_for_present_flows(sue: pp.ProbitSUE, approaches: pd.DataFrame) -> pp.Equilibrium:
    load = sue.solve().links["flow"][approaches.index] / approaches["saturation"]
    critical = load.groupby([approaches["junction"], approaches["stage"]]).max()
    green = (critical / critical.groupby(level="junction").transform("sum")).clip(
        LEAST_GREEN, 1 - LEAST_GREEN
    )
    shares = green[pd.MultiIndex.from_frame(approaches[["junction", "stage"]])].to_numpy()
    return sue.solve(added_capacity=approaches["saturation"] * (shares - 1 / 2))


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    model.green.pprint()
    print("Against setting each junction for its present flows:")
    print(model.sue.equilibrium().change_from(set_for_present_flows(*signals())))
