"""Figures 6 to 16 of Connors, Sumalee and Watling, on a stand-in network. Run with a folder to write to.

The data of the paper's five-link network is not available, so these show the same experiments on
`datasets.five_links`. They are not the paper's numbers, and do not reproduce its Table 1.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_probit as pp

SUE = pp.ProbitSUE(*pp.datasets.five_links(), beta=0.3, draws=8192)
TOLLS, GRID = np.linspace(0, 12, 49), np.linspace(0, 14, 22)


def at(toll_3, toll_5=0):
    return SUE.solve().resolve(toll={3: toll_3, 5: toll_5})


def by_msa(tolls, iterations):
    """Flow on link 3, with fresh draws at each toll, as the paper has it."""
    runs = (pp.ProbitSUE(*pp.datasets.five_links(), beta=0.3, seed=seed) for seed in range(len(tolls)))
    return np.array(
        [sue.solve("msa", iterations=iterations, toll={3: t}).links["flow"][3] for sue, t in zip(runs, tolls)]
    )


def approximate_revenue(base, toll_3, toll_5):
    """Revenue with the flows of the linear approximation (equation 8), which makes it quadratic."""
    links, slopes = base.links.loc[[3, 5]], base.sensitivity(toll=[3, 5]).loc[[3, 5]].to_numpy()
    tolls = np.stack(np.broadcast_arrays(toll_3, toll_5), axis=-1)
    return (tolls * (links["flow"].to_numpy() + (tolls - links["toll"].to_numpy()) @ slopes.T)).sum(axis=-1)


def sqp_path(start):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=SUE, toll=list(start))
    m.sue.toll.set_values(start)
    m.sue.toll.setub(GRID[-1])
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    solver = pyo.SolverFactory("probit_sqp")
    pyo.assert_optimal_termination(solver.solve(m, check_gain=False))
    return solver.iterates


def chart(title, **labels):
    _, ax = plt.subplots(figsize=(7.5, 5), layout="constrained")
    ax.set(**{"xlabel": "toll on link 3", "title": title, **labels})
    return ax


def one_toll():
    """Figures 6 to 10."""
    solved = [at(toll) for toll in TOLLS]
    flow, rough = np.array([each.links["flow"][3] for each in solved]), by_msa(TOLLS, 1000)
    slope = np.array([each.sensitivity(toll=[3]).iloc[2, 0] for each in solved])
    for number, name, differenced, exact in (
        (6, "flow", rough, slope),
        (8, "revenue", TOLLS * rough, TOLLS * slope + flow),
    ):
        ax = chart(f"Gradient of {name}", ylabel=f"d {name} / d toll")
        ax.plot(TOLLS, np.gradient(differenced, TOLLS), label="differences of MSA, 1,000 iterations")
        ax.plot(TOLLS, exact, "--", label="sensitivity formula")
        yield number, ax

    lines = chart("Linear approximation of the flow on link 3", ylabel="flow", ylim=(-0.2, 2.5))
    parabolas = chart("Approximation of revenue", ylabel="revenue", ylim=(0, 1.6 * (TOLLS * flow).max()))
    lines.plot(TOLLS, flow, "k", label="equilibrium")
    parabolas.plot(TOLLS, TOLLS * flow, "k", label="equilibrium")
    for toll in (0, 4, 10):
        ends = [at(toll).linear_approximation(toll={3: end})[3] for end in TOLLS[[0, -1]]]
        lines.plot(TOLLS[[0, -1]], ends, "--", label=f"from toll {toll}")
        parabolas.plot(TOLLS, approximate_revenue(at(toll), TOLLS, 0), "--", label=f"from toll {toll}")
    yield from ((7, lines), (9, parabolas))

    ax, path = chart("SQP iterations", ylim=parabolas.get_ylim()), sqp_path({3: 0.2})
    for toll in path["sue.toll[3]"][:3]:
        ax.plot(
            TOLLS,
            approximate_revenue(at(toll), TOLLS, 0),
            ":",
            color="0.5",
            label="approximation at an iterate",
        )
    yield 10, pp.plot.objective(SUE, "revenue", ax, toll={3: TOLLS}, path=path)


def two_tolls():
    """Figures 11 to 14."""
    starts, mesh = [(0.4, 0.5), (0.4, 11), (9, 5)], np.meshgrid(GRID, GRID, indexing="ij")
    revenue = np.array([[at(toll_3, toll_5).revenue for toll_5 in GRID] for toll_3 in GRID])
    for number, start in enumerate(starts, 11):
        _, ax = plt.subplots(figsize=(7.5, 6), subplot_kw={"projection": "3d", "computed_zorder": False})
        approximation = approximate_revenue(at(*start), *mesh)
        shown = (approximation >= 0) & (approximation <= 1.5 * revenue.max())
        ax.plot_surface(
            *mesh, np.where(shown, approximation, np.nan), color="C1", alpha=0.6, label="approximation"
        )
        ax.plot_wireframe(*mesh, revenue, color="black", linewidth=0.4, label="equilibrium")
        ax.scatter(*start, at(*start).revenue, color="C3", s=40)
        ax.set(
            xlabel="toll on link 3",
            ylabel="toll on link 5",
            zlabel="revenue",
            title=f"Revenue approximated at {start}",
        )
        yield number, ax
    paths = [sqp_path({3: toll_3, 5: toll_5}) for toll_3, toll_5 in starts]
    yield (
        14,
        pp.plot.objective(
            SUE, "revenue", chart("SQP from three starts"), toll={3: GRID, 5: GRID}, path=paths
        ),
    )


def roughness():
    """Figures 15 and 16."""
    ax, tolls = chart("MSA's rough revenue, and the smooth one", ylabel="revenue"), np.linspace(2.5, 4.5, 21)
    for iterations in (500, 1000, 10_000):
        ax.plot(
            tolls, tolls * by_msa(tolls, iterations), linewidth=1, label=f"MSA, {iterations:,} iterations"
        )
    ax.plot(tolls, [at(toll).revenue for toll in tolls], "k", linewidth=2, label="frozen draws and Newton")
    yield 15, ax

    ax, costs = (
        chart("Revenue at a toll of 1", xlabel="no-travel cost", ylabel="revenue"),
        np.linspace(2, 20, 55),
    )
    for beta in (1, 0.3, 0):
        problems = (pp.ProbitSUE(*pp.datasets.five_links(cost), beta=beta, draws=8192) for cost in costs)
        ax.plot(costs, [sue.solve(toll={3: 1}).revenue for sue in problems], label=f"beta {beta}")
    yield 16, ax


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
    folder.mkdir(parents=True, exist_ok=True)
    for number, ax in (*one_toll(), *two_tolls(), *roughness()):
        handles = dict(zip(*ax.get_legend_handles_labels()[::-1]))
        ax.legend(handles.values(), handles.keys())
        ax.figure.suptitle(
            f"Figure {number}, on a stand-in network: not the paper's data", size=9, color="0.35"
        )
        ax.figure.savefig(folder / f"figure_{number:02}.png", dpi=110)
