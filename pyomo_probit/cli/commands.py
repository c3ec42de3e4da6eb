"""What each command does."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_probit import datasets, plot, tuning
from pyomo_probit.appraisal.scheme_cases import SchemeCases
from pyomo_probit.appraisal.what_if import WhatIf
from pyomo_probit.calibration import fit
from pyomo_probit.calibration.counts import checked_counts
from pyomo_probit.cli import asl, inputs
from pyomo_probit.cli.files import items, read_count_file, read_files
from pyomo_probit.cli.formulation import OBJECTIVES, design_model
from pyomo_probit.cli.inspection import inspect
from pyomo_probit.cli.outputs import REPORT_FILES, change_writers, front_of, report_writers, write
from pyomo_probit.equilibrium.model.description import class_names
from pyomo_probit.equilibrium.results.change import SCHEME, Change, Option, as_text, without_measures
from pyomo_probit.equilibrium.results.equilibrium import Equilibrium, file_tables, solution_of
from pyomo_probit.equilibrium.saved import load_without_own_measures
from pyomo_probit.equilibrium.solvers.replicated import SAMPLING_ONLY
from pyomo_probit.equilibrium.sue import ProbitSUE, problem_of
from pyomo_probit.errors import ConvergenceError, InputError, require, warn
from pyomo_probit.io.output import write_folder
from pyomo_probit.loading.softmin import compile_moments
from pyomo_probit.modeling.greybox import tracker_of
from pyomo_probit.modeling.solvers.other_draws import describe_gain
from pyomo_probit.network.checks import listing
from pyomo_probit.network.choices import Choices
from pyomo_probit.network.classes import UserClass
from pyomo_probit.network.network import roads_of, turns_of
from pyomo_probit.network.periods import Periods
from pyomo_probit.runtime.first_run import compiling_aside
from pyomo_probit.studies import tradeoffs
from pyomo_probit.studies.design_cases import DesignCases
from pyomo_probit.studies.runs import Study, default_solver


@compiling_aside(compile_moments)
def demo(_: Namespace) -> None:
    sue = ProbitSUE(*datasets.town(), beta=0.3)
    busiest = sue.solve().links["flow"].nlargest(8).index.sort_values()
    print(f"A synthetic town. {sue}.")
    m = design_model(sue, busiest, bounds={"toll": (0, 20)})
    print(f"Tolls worth up to 20 minutes on its 8 busiest links, by {default_solver(m)}:\n")
    table = tradeoffs.compare(m, [m.revenue, m.total_time])
    _show(table.rename(index={"start": "no tolls", "revenue": "most revenue", "total_time": "least time"}))
    _need_all_solved(table)


def build_asl(_: Namespace) -> None:
    print(asl.build_asl())


def check(options: Namespace) -> None:
    network, demand = read_files(options)
    readings = roads_of(network).reading, turns_of(network).reading, demand.attrs["understanding"]
    print(*filter(None, readings), sep="\n", end="\n\n")
    settings = inputs.travellers(options, network, demand)
    chosen, counts = inputs.choices(options, network), None
    if "user_class" in demand:  # A class keeps its place, even if none of its trips can be loaded.
        settings["classes"] = settings["classes"] or dict.fromkeys(class_names(demand), UserClass())
    if options.counts is not None:
        classes = list(settings["classes"] or ())
        counts = checked_counts(
            network,
            read_count_file(options),
            options.two_way,
            options.sum_by,
            classes,
            Periods(settings["periods"]),
        )
    choices = Choices(**chosen).checked(bool(settings["periods"])) if chosen else None
    report = inspect(network, demand, options.beta, settings, choices, counts)
    for name, text in report.lines.items():
        print(f"{name + ':':<24}{text}")
    if report.unreachable_pairs:
        raise InputError(f"{report.unreachable_pairs:,} pairs with trips have no route.")


def assign(options: Namespace) -> None:
    sue = inputs.problem(options)
    scheme, ranges = inputs.scheme(options, sue), inputs.ranges(options, sue)
    if ranges and not any(scheme.values()):
        raise InputError("--what-if needs a scheme to doubt, such as --toll 16=2.")
    equilibrium = sue.solve(options.method, iterations=options.iterations, **scheme)
    before = sue.solve(options.method, iterations=options.iterations) if any(scheme.values()) else None
    changes = {} if before is None else {"": equilibrium.change_from(before)}
    figures = {"flow": lambda ax: plot.flows(equilibrium, ax)}
    doubts = {
        ending: WhatIf(SchemeCases(own), ranges, None, None) for ending, own in changes.items() if ranges
    }
    write(options, file_tables(equilibrium), figures, {"": equilibrium}, changes, before, doubts)
    print(equilibrium)
    for table in filter(len, (equilibrium.periods, equilibrium.charges, equilibrium.modes)):
        print(table.round(3))
    for change in changes.values():
        _show_change(change)
    _show_doubts(doubts)


def report(options: Namespace) -> None:
    require("jinja2", "report", "A report")
    front = front_of(options)
    (before, lost), (after, also_lost) = map(load_without_own_measures, (options.before, options.after))
    change = without_measures(after.change_from(before), lost := list(dict.fromkeys(lost + also_lost)))
    if lost:
        warn(f"These measures are left out, since a file cannot hold their functions: {listing(lost)}.")
    writers = change_writers(change) | report_writers({"": Option(SCHEME, change)}, front)
    write_folder(Path(options.out), writers, REPORT_FILES)
    _show_change(change)
    print(f"\nThe report is {Path(options.out, 'report.html')}.")


def design(options: Namespace) -> None:
    name, *others = inputs.objective_names([options.objective]) or ["total_time"]
    if others:
        raise InputError("design takes one --objective. For several, use compare.")
    sue = inputs.problem(options, "designs.csv", "benefit.csv")
    m, ranges = inputs.model(options, sue), inputs.ranges(options, sue)
    unbuilt = _built_at_the_start(m)
    m.component(name).activate()
    solver = pyo.SolverFactory(options.solver or default_solver(m))
    is_search = solver.name == "probit_minlp"
    keywords = {"time_limit": options.time_limit, "precision": options.precision}
    keywords |= {"seed": options.seed} if is_search else {}
    before = m.sue.equilibrium() if len(m.sue.built) else sue.solve()
    message = _solve(solver, m, keywords)
    after = m.sue.equilibrium()
    if options.precision is not None and not len(m.sue.built):  # Both sides need the draws that it took.
        before = Equilibrium(tracker_of(m.sue.grey_box.get_external_model()).base, problem_of)
    tables = file_tables(after)
    change = after.change_from(before)
    figures = _maps(m, after, change)
    if is_search and options.out:
        tables["designs.csv"] = solver.designs
        if (benefit := _benefit(m, name, solver.name, keywords)) is not None:
            tables["benefit.csv"] = benefit.to_frame()
            figures["benefit"] = lambda ax: plot.benefit(benefit, ax)
    doubts = {"": _what_if(options, m, name, unbuilt, ranges)} if ranges else {}
    write(options, tables, figures, {"": after}, {"": change}, before, doubts)
    print(after, message, sep="\n\n", end="\n\n")
    if len(solver.design):
        print(solver.design.rename(lambda name: name.removeprefix("sue.")).round(3).to_string(), end="\n\n")
    for table in filter(len, (*_designed_rows(m, after), after.charges, after.modes, after.periods)):
        print(table.round(3).to_string())
    _show_change(change)
    _show_doubts(doubts)


def _built_at_the_start(m: Any) -> dict[str, float]:
    """Doing nothing leaves the candidates as they start, which is unbuilt unless some trips need them."""
    return {variable.name: variable.value for variable in m.sue.built.values()}


def _what_if(
    options: Namespace, m: Any, name: str, unbuilt: Mapping[str, float], ranges: Mapping[str, Any]
) -> WhatIf:
    """The cases of the model's present design, for the objective of this name."""
    for each in OBJECTIVES:
        m.component(each).activate() if each == name else m.component(each).deactivate()
    limit = {} if options.time_limit is None else {"max_wall_time": options.time_limit}
    study = Study(m, [m.component(name)], options.solver, limit, None)
    return WhatIf(DesignCases(study, unbuilt), ranges, None, None)


def _show_doubts(doubts: Mapping[str, WhatIf]) -> None:
    for doubt in doubts.values():
        print("", doubt, sep="\n")


def _designed_rows(m: Any, after: Equilibrium) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of the links and the turns that the model designs. A link has one for each period."""
    scope = solution_of(after).model.periods.scope
    tolled = [key for key in m.sue.toll if m.component("site") is None or m.site[key].value]
    keys = {scope(key).key for key in (*tolled, *m.sue.added_capacity, *m.sue.built)}
    keys |= {own[1] if len(own) == 2 else own[1:] for own in (scope(key).key for key in m.sue.class_toll)}
    links = after.period_links if len(after.periods) else after.links
    links = links[np.array([link in keys for link in links.index.get_level_values("link_id")], bool)]
    turns = after.turns[np.array([turn in keys for turn in after.turns.index], bool)]
    columns = ["built"] * bool(len(m.sue.built)) + ["toll", "added_capacity", "flow"]
    columns += links.filter(like="class_toll_").columns.tolist()
    links, turns = (own.assign(built=own.get("built", 1)).filter(columns) for own in (links, turns))
    return links, turns


def _show_change(change: Change, which: str = "", *, is_last: bool = True) -> None:
    """Print a change's table. Only the last one says what its errors leave out."""
    print(f"\nWhat the scheme{which} changes:", as_text(change), sep="\n")
    if is_last:
        print(SAMPLING_ONLY.replace("what_if", "--what-if"))


def _solve(solver: Any, m: Any, keywords: Mapping[str, Any]) -> str:
    """Return the solver's message, less its gain, which the table of changes states.

    A search that runs out of time gives its best design, with a warning.
    """
    results = solver.solve(m, **keywords)
    ending, message = results.solver.termination_condition, results.solver.message
    if ending == pyo.TerminationCondition.userInterrupt:
        raise KeyboardInterrupt
    if ending == pyo.TerminationCondition.maxTimeLimit and len(results.solution):
        m.solutions.load_from(results)
        warn("The time limit was reached, so this is only the best design so far.")
    elif not pyo.check_optimal_termination(results):
        raise ConvergenceError(f"{ending}: {message}")
    return message.replace(f" {describe_gain(results.solver)}", "").replace(f" {SAMPLING_ONLY}", "")


def _benefit(m: Any, name: str, solver: str, keywords: Mapping[str, Any]) -> pd.Series | None:
    """How much better the objective is than with the least limit, from quick searches under lower limits."""
    label, title = ("budget_limit", "budget") if len(m.sue.built) else ("site_limit", "toll sites")
    if m.component(label) is None:
        return None
    most = m.component(label).value
    limits = np.linspace(0, most, 5) if len(m.sue.built) else np.unique(np.linspace(0, most, 5).round())
    values = {most: pyo.value(m.component(name))}
    lower = m.clone()
    for limit in limits[-2::-1]:
        lower.component(label).value = limit
        results = pyo.SolverFactory(solver).solve(
            lower, **keywords, check_gain=False, options={"patience": tuning.LEAST_PATIENCE}
        )
        if pyo.check_optimal_termination(results):
            values[limit] = pyo.value(lower.component(name))
    gains = -int(m.component(name).sense) * pd.Series(values).sort_index()
    return (gains - gains.iloc[0]).cummax().rename(f"gain in {name}").rename_axis(title)


def compare(options: Namespace) -> None:
    names = inputs.objective_names(options.objective) or list(OBJECTIVES[:2])
    sue = inputs.problem(options, "compare.csv")
    m, ranges = inputs.model(options, sue), inputs.ranges(options, sue)
    objectives = [m.component(name) for name in names]
    table = tradeoffs.compare(
        m,
        objectives,
        solver=options.solver,
        options={"max_wall_time": options.time_limit},
        precision=options.precision,
    )
    _show(table)
    if options.precision is not None and table["draws"].any():
        sue = sue.replace(draws=int(table["draws"].max()))
    solved = {name: sue.solve(**_design_in(m, row)) for name, row in table.dropna(subset=names).iterrows()}
    changes = {
        name: solved[name].change_from(solved["start"]) for name in names if {name, "start"} <= solved.keys()
    }
    for name, change in changes.items():
        _show_change(change, f" for {name}", is_last=name == [*changes][-1])
    doubts, unbuilt = {}, _built_at_the_start(m)
    variables = Study(m, objectives, options.solver, None, None).design if ranges else []
    for name in changes if ranges else ():
        for variable in variables:
            variable.set_value(table.loc[name, variable.name], skip_validation=True)
        m.sue.refresh()
        doubts[f"_{name}"] = _what_if(options, m, name, unbuilt, ranges)
    _show_doubts(doubts)
    if options.out:
        tables = {"compare.csv": table}
        for file in file_tables(sue.solve()):
            tables[file] = pd.concat(
                {name: file_tables(each)[file] for name, each in solved.items()}, names=["optimised"]
            )
        maps = {name: _maps(m, solved[name], change) for name, change in changes.items()}
        write(
            options,
            tables,
            {f"{kind}_{name}": draw for name in maps for kind, draw in maps[name].items()},
            {f"_{name}": solved[name] for name in maps},
            {f"_{name}": change for name, change in changes.items()},
            solved.get("start"),
            doubts,
        )
    _need_all_solved(table)


def calibrate(options: Namespace) -> None:
    names = [name.replace("-", "_") for name in items(options.fit)] or ["beta"]
    if options.beta is None and "beta" in names:
        options.beta = 0.0  # The fit then starts from a usual value.
    counts = read_count_file(options)
    sue = inputs.problem(options, "fit.csv", "estimates.csv")
    judging = {
        name: getattr(options, name)
        for name in ("held_out", "folds", "prior_deviation", "seed", "two_way", "sum_by")
    }
    found = fit.calibrate(sue, counts, names, **judging)
    equilibrium = found.sue.solve()
    tables = file_tables(equilibrium) | {"fit.csv": found.links, "estimates.csv": found.estimates}
    write(options, tables, {"counts": lambda ax: plot.counts(found, ax)}, {"": equilibrium})
    print(found)


def _design_in(m: Any, row: pd.Series) -> dict[str, Any]:
    return {
        own.local_name: {link: row[own[link].name] for link in own}
        for own in (m.sue.toll, m.sue.class_toll, m.sue.added_capacity, m.sue.fare, m.sue.built)
    }


def _show(table: pd.DataFrame) -> None:
    """Designs side by side."""
    short = table.assign(status=table["status"].str.partition(":")[0]).rename(
        columns=lambda name: name.removeprefix("sue.")
    )
    print(
        short.map(lambda cell: cell if isinstance(cell, str) else f"{cell:,.2f}")
        .T.rename_axis(columns=None)
        .to_string(col_space=14)
    )


def _need_all_solved(table: pd.DataFrame) -> None:
    for name, status in table["status"].items():
        if status not in ("start", "optimal", "locallyOptimal"):
            raise ConvergenceError(f"{name}: {status}")


def _maps(m: Any, after: Equilibrium, change: Change) -> dict[str, Callable[[Any], Any]]:
    candidates = [key for key in m.sue.built if roads_of(after.network).link_ids.find(key) >= 0]
    built = {"built": lambda ax: plot.built(after, candidates, ax)} if candidates else {}
    return built | {
        "flow": lambda ax: plot.flows(after, ax),
        "toll": lambda ax: plot.tolls(after, ax),
        "change": lambda ax: plot.change(change, ax=ax),
    }
