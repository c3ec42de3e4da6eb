"""`beta`, the value of time and BPR's coefficient for each kind of road, estimated together from counts.

None of them is an input of a block, but each acts as one does.

- A link's `variance` is `beta` times its free-flow time.
- A toll at the value of time `v` costs as much time as `toll * v0 / v` does at the problem's own value, `v0`.
- Under BPR, `b * (flow / capacity)**power` stays the same if `b` is the problem's own `b0` and the capacity
  is `capacity * (b0 / b)**(1 / power)`. So `added_capacity` must be allowed below 0.

The block's revenue and capacities are then not the real ones. Use the estimates to state the problem again.
"""

import pyomo.environ as pyo

import pyomo_probit as pp

TRUTH = {"beta": 0.2, "value_of_time": 0.3, "b": {"arterial": 0.3, "street": 0.1}}  # of the made-up counts
FIRST_VALUE_OF_TIME, FIRST_B = 0.2, 0.15


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town(16)
    links = network.links.assign(toll=0.5 * network.links["cordon"], b=FIRST_B)
    real = pp.Network(links.assign(b=links["kind"].map(TRUTH["b"])))
    truth = pp.ProbitSUE(real, trips, beta=TRUTH["beta"], value_of_time=TRUTH["value_of_time"], seed=1)
    counts = truth.solve().links["flow"]
    sue = pp.ProbitSUE(pp.Network(links), trips, beta=0.3, value_of_time=FIRST_VALUE_OF_TIME)
    every, tolled = links.index.tolist(), links.query("toll > 0").index.tolist()

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, variance=every, toll=tolled, added_capacity=every)
    m.sue.added_capacity.setlb(None)
    m.beta = pyo.Var(bounds=(0.05, 1), initialize=0.3)
    m.value_of_time = pyo.Var(bounds=(0.05, 1), initialize=FIRST_VALUE_OF_TIME)
    m.b = pyo.Var(list(TRUTH["b"]), bounds=(0.02, 1), initialize=FIRST_B)
    m.same = pyo.ConstraintList()
    for a, link in links.iterrows():
        m.same.add(m.sue.variance[a] == m.beta * link["free_flow_time"])
        widening = (FIRST_B / m.b[link["kind"]]) ** (1 / link["power"]) - 1
        m.same.add(m.sue.added_capacity[a] == link["capacity"] * widening)
        if link["toll"]:
            m.same.add(m.sue.toll[a] == link["toll"] * FIRST_VALUE_OF_TIME / m.value_of_time)
    m.misfit = pyo.Objective(
        expr=sum((m.sue.flow[a] - count) ** 2 for a, count in counts.items()) / len(counts)
    )
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(model.beta.value, model.value_of_time.value, model.b.extract_values())
