"""Figures 1 to 4 of Connors, Sumalee and Watling, on their two links. Run with a folder to write to."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_probit as pp

OPTIONS = ["link 1", "link 2", "not travelling"]
TOLLS, NO_TRAVEL_COSTS = np.linspace(0, 100, 26), np.linspace(2, 150, 38)


def flows(variance, tolls, no_travel_costs):
    """By toll, no-travel cost and option. Variance 0 is deterministic user equilibrium (UE)."""
    start = pp.ProbitSUE(*pp.datasets.two_links(variance), draws=4096).solve()
    solved = [
        [start.resolve(toll={1: t}, no_travel_cost={(1, 2): c}) for c in no_travel_costs] for t in tolls
    ]
    return np.array([[[*each.links["flow"], 11 - each.trips] for each in row] for row in solved])


def figure_1(ue, sue):
    figure, axes = plt.subplots(2, 3, figsize=(13, 8), subplot_kw={"projection": "3d"})
    for row, (name, surfaces) in zip(axes, {"UE": ue, "SUE, variance 10": sue}.items()):
        for option, ax in enumerate(row):
            ax.plot_surface(
                *np.meshgrid(TOLLS, NO_TRAVEL_COSTS, indexing="ij"), surfaces[..., option], cmap="viridis"
            )
            ax.set(xlabel="toll", ylabel="no-travel cost", title=f"{name}: {OPTIONS[option]}")
            ax.view_init(25, 50 if option == 2 else -50)
    return figure, "Flow on each option, with variable demand"


def figure_2():
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharex=True, sharey=True, layout="constrained")
    costs = np.linspace(0, 150, 101)
    for ax, toll in zip(axes.flat, (0, 30, 60, 90)):
        for variance, style, name in ((0, "--", "UE"), (10, "-", "SUE")):
            for option, curve in enumerate(flows(variance, [toll], costs)[0].T):
                ax.plot(costs, curve, style, color=f"C{option}", label=f"{OPTIONS[option]}, {name}")
        ax.set(title=f"toll {toll}", xlabel="no-travel cost", ylabel="flow")
    axes[0, 0].legend()
    return figure, "Cross sections: UE has corners, and SUE does not"


def figure_3(ue, sue):
    figure, ax = plt.subplots(figsize=(8, 7), subplot_kw={"projection": "3d", "computed_zorder": False})
    toll, cost = np.meshgrid(TOLLS, NO_TRAVEL_COSTS, indexing="ij")
    ax.plot_surface(toll, cost, toll * sue[..., 0], cmap="viridis", alpha=0.8)
    ax.plot_wireframe(toll, cost, toll * ue[..., 0], color="black", linewidth=0.4)
    ax.set(xlabel="toll", ylabel="no-travel cost", zlabel="revenue")
    ax.view_init(25, -115)
    return figure, "Revenue at UE (mesh) and SUE with variance 10 (solid)"


def figure_4():
    figure, ax = plt.subplots(figsize=(8, 5), layout="constrained")
    tolls = np.linspace(20, 90, 141)
    for variance in (0, 1, 10, 50):
        ax.plot(tolls, tolls * flows(variance, tolls, [100])[:, 0, 0], label=f"variance {variance}")
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pp.ProbitSUE(*pp.datasets.two_links(1)), toll=[1])
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    stages = pp.continuation(m, variance_scales=[50, 10, 1, 0.001])
    ax.plot(
        stages["sue.toll[1]"],
        stages["revenue"],
        "ko:",
        markersize=4,
        label="continuation, from variance 50 down",
    )
    ax.annotate("global UE optimum", (39, 429), (22, 432), arrowprops={"arrowstyle": "->"})
    ax.set(xlabel="toll", ylabel="revenue", ylim=(280, 440))
    ax.legend(loc="lower center")
    return figure, "Revenue at a no-travel cost of 100"


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
    folder.mkdir(parents=True, exist_ok=True)
    surfaces = [flows(variance, TOLLS, NO_TRAVEL_COSTS) for variance in (0, 10)]
    for number, (figure, title) in enumerate(
        [figure_1(*surfaces), figure_2(), figure_3(*surfaces), figure_4()], 1
    ):
        figure.suptitle(f"Figure {number}. {title}")
        figure.savefig(folder / f"figure_{number:02}.png", dpi=110)
