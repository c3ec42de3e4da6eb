"""The command's arguments."""

import argparse
from typing import Any, NoReturn

from pyomo_probit.cli import commands
from pyomo_probit.errors import InputError
from pyomo_probit.modeling.formulations import OBJECTIVES
from pyomo_probit.studies.runs import SOLVERS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _listed(metavar: str) -> dict[str, Any]:
    """A flag that takes items with spaces or commas between them, and may be repeated."""
    return {"nargs": "+", "action": "extend", "default": [], "metavar": metavar}


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="pyomo-probit", description="Probit traffic assignment, and toll and capacity design.")
    choices = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        own = choices.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(command=getattr(commands, name))
        return own

    command("demo", "Optimise a synthetic town's tolls for revenue and for travel time.")
    _add_files(command("check", "Report on a network and its demand without solving."))

    assign = command("assign", "Solve one equilibrium.")
    _add_problem(assign)
    assign.add_argument("--toll", **_listed("LINK=VALUE"), help="tolls, in place of the links' own")
    assign.add_argument("--added-capacity", **_listed("LINK=VALUE"))
    assign.add_argument("--method", choices=["newton", "msa"], default="newton")
    assign.add_argument("--iterations", type=int, help="for msa")

    design = command("design", "Choose tolls, added capacity and new links for one objective.")
    _add_design(design)
    design.add_argument(
        "--objective", default="total_time", help=f"one of {', '.join(OBJECTIVES)} (total_time)"
    )
    compare = command("compare", "Optimise for several objectives, and set the designs side by side.")
    _add_design(compare)
    compare.add_argument("--objective", **_listed("NAME"), help=f"of {', '.join(OBJECTIVES)} (the first two)")
    return top


def _add_files(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "network", metavar="NETWORK", help="a TNTP, CSV, TSV or Excel file, or a GMNS folder"
    )
    command.add_argument("demand", metavar="DEMAND", help="the same, or an OMX file")
    command.add_argument("--beta", type=float, help="variance per unit of free-flow time; 0 is deterministic")
    files = command.add_argument_group("reading files", "Needed only when an error asks for one.")
    for name in (
        "nodes",
        "encoding",
        "delimiter",
        "decimal",
        "sheet",
        "length-unit",
        "speed-unit",
        "matrix",
        "lookup",
    ):
        files.add_argument(f"--{name}")
    files.add_argument("--zones", **_listed("ZONE"), help="for an OMX file with no lookup; 1..24 is a range")
    files.add_argument("--zone-nodes", **_listed("ZONE=NODE"))
    files.add_argument("--columns", **_listed("NAME=HEADING"))


def _add_problem(command: argparse.ArgumentParser) -> None:
    _add_files(command)
    command.add_argument("--out", metavar="DIR", help="write links.csv, od.csv and figures here")
    command.add_argument("--routes", choices=["auto", "generate", "all"], default="auto")
    command.add_argument("--errors", choices=["auto", "normal", "gamma", "censored"], default="auto")
    command.add_argument("--draws", type=int)
    command.add_argument("--seed", type=int, default=0)
    command.add_argument("--value-of-time", type=float, default=1.0)
    command.add_argument("--distance-weight", type=float, default=0.0)
    command.add_argument("--elasticity", type=float, help="let demand vary, taking DEMAND as today's trips")
    command.add_argument("--memory-limit", type=float, metavar="BYTES")


def _add_design(command: argparse.ArgumentParser) -> None:
    _add_problem(command)
    for name in ("toll", "added-capacity"):
        command.add_argument(f"--{name}", **_listed("LINK"), help="the links where it may vary, or all")
        command.add_argument(f"--min-{name}", type=float, default=0.0, metavar="VALUE")
        command.add_argument(f"--max-{name}", type=float, metavar="VALUE")
    command.add_argument(
        "--toll-sites", type=int, metavar="K", help="toll at most K of the --toll links, or of all"
    )
    command.add_argument(
        "--build", **_listed("LINK"), help="candidate links, or a column that gives their costs"
    )
    command.add_argument(
        "--cost-column", default="build_cost", metavar="NAME", help="for --build (build_cost)"
    )
    command.add_argument(
        "--budget",
        type=float,
        help="the most that --build may cost; without it, the most added capacity in all",
    )
    command.add_argument("--solver", choices=list(SOLVERS))
    command.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each objective")
