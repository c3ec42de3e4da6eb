"""Which two of the turns from streets on to the most congested links to ban, for the least total time."""

import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town(25)
    links = network.links.reset_index()
    sue = pp.ProbitSUE(network, trips, beta=0.3)
    worst = sue.solve().links["marginal_delay"].nlargest(3).index
    meeting = links.merge(links[links["link_id"].isin(worst)], left_on="to_node", right_on="from_node")
    meeting = meeting[meeting["from_node_x"] != meeting["to_node_y"]]
    turns = meeting[["link_id_x", "link_id_y"]].set_axis(["from_link", "to_link"], axis=1)
    network = pp.Network(network.links, network.nodes, turns=turns)  # Listed turns are free until banned.

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue.replace(network=network), built=network.turns.index)
    m.two_bans = pyo.Constraint(expr=sum(1 - allowed for allowed in m.sue.built.values()) <= 2)
    m.time = pyo.Objective(expr=m.sue.total_time)
    return m


if __name__ == "__main__":
    model = build()
    print(pyo.SolverFactory("probit_minlp").solve(model).solver.message)
    print("Ban", [turn for turn, allowed in model.sue.built.items() if not allowed.value])
