"""The command's arguments. It imports nothing heavy, so that `--help` is quick."""

import argparse
from typing import Any, NoReturn

from pyomo_probit.errors import InputError
from pyomo_probit.tuning import PRIOR_DEVIATION
from pyomo_probit.version import __version__

_OBJECTIVES = "total_time, revenue, welfare"
_BY_CLASS = "[CLASS=]VALUE,..."
_LINKS = (
    "A LINK is a link id, or its end nodes as FROM-TO; a charge's name; or a turn as LINK/LINK. "
    "With --periods, a key such as pm:16 is for that period alone."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _listed(metavar: str) -> dict[str, Any]:
    """A flag that takes items with spaces or commas between them, and may be repeated."""
    return {"nargs": "+", "action": "extend", "default": [], "metavar": metavar}


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="pyomo-probit", description="Probit traffic assignment, and toll and capacity design.")
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    choices = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        own = choices.add_parser(name, help=summary, description=summary, epilog=_LINKS, allow_abbrev=False)
        own.set_defaults(command=name.replace("-", "_"))
        return own

    command("demo", "Optimise a synthetic town's tolls for revenue and for travel time.")
    check = command("check", "Report on a network and its demand without solving.")
    _add_files(check)
    _add_travellers(check)
    check.add_argument("--counts", metavar="COUNTS", help="a table of counts, to compare with rough flows")
    _add_counts(check)

    assign = command("assign", "Solve one equilibrium.")
    _add_problem(assign)
    assign.add_argument("--toll", **_listed("LINK=VALUE"), help="tolls, in place of the links' own")
    assign.add_argument("--class-toll", **_listed("CLASS:LINK=VALUE"), help="what one class pays on top")
    assign.add_argument("--added-capacity", **_listed("LINK=VALUE"), help="capacity on top of the links' own")
    assign.add_argument("--fare", **_listed("MODE=VALUE"), help="the change in another mode's fare")
    assign.add_argument(
        "--method", choices=["newton", "msa"], default="newton", help="msa is the paper's (newton)"
    )
    assign.add_argument("--iterations", type=int, help="for msa (1,000)")
    _add_what_if(assign)
    _add_front(assign)

    design = command("design", "Choose tolls, added capacity and new links for one objective.")
    _add_design(design)
    design.add_argument("--objective", default="total_time", help=f"one of {_OBJECTIVES} (total_time)")
    compare = command("compare", "Optimise for several objectives, and set the designs side by side.")
    _add_design(compare)
    compare.add_argument("--objective", **_listed("NAME"), help=f"of {_OBJECTIVES} (the first two)")

    report = command("report", "Compare two saved results.")
    report.add_argument("before", metavar="BEFORE", help="a file that --out or Equilibrium.save wrote")
    report.add_argument("after", metavar="AFTER", help="another")
    report.add_argument(
        "--out", metavar="DIR", default=".", help="write report.html and the changes here (.)"
    )
    _add_front(report)

    calibrate = command("calibrate", "Fit beta, the value of time or the demand to traffic counts.")
    _add_problem(calibrate)
    add = calibrate.add_argument
    add(
        "counts",
        metavar="COUNTS",
        help="a table of count by link or by turn, with an optional weight, user_class and period",
    )
    _add_counts(calibrate)
    add("--fit", **_listed("NAME"), help="of beta, value_of_time, demand_scale and demand (beta)")
    add("--held-out", type=float, metavar="SHARE", help="judge the fit by this share of the counts, left out")
    add("--folds", type=int, help="judge the fit by cross-validation in this many folds")
    add("--prior-deviation", type=float, default=PRIOR_DEVIATION, help="of the log of a pair's demand (0.3)")

    command(
        "build-asl", "Build the library that Pyomo's own cyipopt solver needs."
    ).epilog = (
        "It goes where Pyomo looks: in lib under PYOMO_CONFIG_DIR, which is ~/.pyomo unless you set it."
    )
    return top


def _add_files(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "network", metavar="NETWORK", help="a GIS layer, a TNTP, text or Excel file, or a GMNS folder"
    )
    command.add_argument(
        "demand", metavar="DEMAND", help="the same, or an OMX file; or for a day, PERIOD=FILE,PERIOD=FILE"
    )
    command.add_argument(
        "--classes", **_listed("[CLASS=]NAME"), help="several matrices or columns of DEMAND, as user classes"
    )
    command.add_argument(
        "--periods", **_listed("NAME=HOURS"), help="a day's periods; capacities are then hourly"
    )
    command.add_argument(
        "--period-demand",
        **_listed("PERIOD=NAME"),
        help="a period's matrix or column of DEMAND, if it has another name",
    )
    command.add_argument("--beta", type=float, help="variance per unit of free-flow time; 0 is deterministic")
    command.add_argument(
        "--turns", metavar="FILE", help="a table of turns, or none to leave movement.csv out"
    )
    command.add_argument("--no-u-turns", action="store_true", help="ban those not listed, but at dead ends")
    command.add_argument("--interactions", metavar="FILE", help="a table of link, other and weight")
    files = command.add_argument_group("reading files", "Needed only when an error asks for one.")
    for name, text in {
        "nodes": "a file of nodes, with their coordinates and zones",
        "encoding": "of the text, such as cp1251",
        "delimiter": "between fields: one character, tab or space",
        "decimal": "the decimal mark: . or ,",
        "sheet": "the sheet of whichever workbook it suits",
        "network-sheet": "the sheet of NETWORK",
        "demand-sheet": "the sheet of DEMAND",
        "length-unit": "such as meter, km, foot or mile",
        "speed-unit": "such as kph, mph or m/s",
        "matrix": "which matrix of an OMX file",
        "layer": "the layer of NETWORK, if it is a GeoPackage with several",
    }.items():
        files.add_argument(f"--{name}", help=text)
    add = files.add_argument
    add(
        "--dialect",
        choices=["plain", "gmns", "osm2gmns", "matsim", "sumo"],
        help="the rules for the link table's units and blanks",
    )
    add(
        "--lookup", **_listed("NAME"), help="which of an OMX file labels its zones; or its rows, then columns"
    )
    add(
        "--no-header",
        dest="header",
        action="store_false",
        help="a table has no headings; number its --columns",
    )
    add("--row-per", choices=["road", "direction"], help="what a row that is flagged two-way stands for")
    add("--car-modes", **_listed("MODE"), help="the names or letters that mean cars, among a link's uses")
    add("--keep-connectors", action="store_true", help="keep the links that have no lanes or no capacity")
    add("--capacity-per", choices=["lane", "link"], help="what a capacity is for")
    add(
        "--no-through", **_listed("NODE"), help="nodes that routes may not cross, as 1..38; or zones, or none"
    )
    add("--zones", **_listed("ZONE"), help="for an OMX file with no lookup; 1..24 is a range")
    add("--zone-nodes", **_listed("ZONE=NODE"), help="a zone's node, or several as ZONE=NODE+NODE")
    add("--split-zones", action="store_true", help="share a zone's trips evenly among its nodes")
    add("--sum-repeats", action="store_true", help="add up the rows of a pair that is listed twice")
    add("--negative-bans", action="store_true", help="a turn with a negative penalty is banned")
    add("--columns", **_listed("NAME=HEADING"), help="a column's heading, or its number from 1")


def _add_counts(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--counts-sheet", help="the sheet of COUNTS")
    add(
        "--two-way",
        nargs="?",
        const=True,
        default=False,
        metavar="COLUMN",
        help="counts are of both directions: all, or as this column says",
    )
    add(
        "--sum-by",
        metavar="COLUMN",
        help="rows with one value in it are one count, of the sum of their flows",
    )


def _add_problem(command: argparse.ArgumentParser) -> None:
    _add_files(command)
    _add_travellers(command)
    add = command.add_argument
    add("--out", metavar="DIR", help="write the tables, maps, saved result and any report here")
    add("--skims", action="store_true", help="also write skims.omx there")
    add("--routes", choices=["auto", "generate", "all"], default="auto", help="list routes, or use all")
    add("--errors", choices=["auto", "normal", "gamma", "censored"], default="auto", help="on the links")
    add("--draws", type=int, help="for each pair, or each origin with all routes; more cut the error")
    add("--seed", type=int, default=0, help="for the random numbers (0)")
    add("--elasticity", metavar=_BY_CLASS, help="let demand vary, taking DEMAND as today's trips")
    add("--memory-limit", type=float, metavar="BYTES", help="refuse a loading that would need more (4e9)")


def _add_travellers(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--value-of-time", type=float, default=1.0, help="money per unit of time (1)")
    add(
        "--value-of-time-sigma",
        type=float,
        default=0.0,
        metavar="SIGMA",
        help="make that the median of a log-normal value, whose logarithm has this deviation",
    )
    add("--distance-weight", type=float, default=0.0, help="units of time per unit of length (0)")
    add(
        "--user-class",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME", "KEY=VALUE"),
        help="a class in DEMAND's user_class column, with its value_of_time, value_of_time_sigma, beta, pce, "
        "toll_factor, distance_weight, tolls (a column) or banned_links (LINK+LINK); repeat it for each",
    )
    add("--preload", **_listed("LINK=VALUE"), help="fixed flow such as buses, or the column that holds it")
    add(
        "--area", **_listed("[NAME=]FILE"), help="a table of the links of an area, which a trip pays for once"
    )
    add("--tollway", **_listed("[NAME=]FILE"), help="the same of a tollway, which is paid by entry and exit")
    add("--tariff", **_listed("[NAME=]FILE"), help="a tollway's tolls today: a table of entry, exit and toll")
    add = command.add_argument_group(
        "choices", "Each sensitivity is per unit of time, and 0 by default."
    ).add_argument
    add("--destination", metavar=_BY_CLASS, help="the sensitivity of the choice of destination")
    add("--mode", metavar=_BY_CLASS, help="that of the choice between the roads and --other-modes")
    add("--period", "--retiming", metavar=_BY_CLASS, help="that of the choice among the --periods")
    add("--frequency", metavar=_BY_CLASS, help="that of the number of trips")
    add(
        "--other-modes", metavar="FILE", help="today's trips: a table of origin, destination, mode and demand"
    )
    add("--occupancy", metavar=_BY_CLASS, help="the people in a vehicle (1)")
    add(
        "--fixed-arrivals", nargs="*", metavar="CLASS", help="destinations keep their trips: all, or of these"
    )


def _add_front(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the report").add_argument
    add("--title", help="its title")
    add("--about", metavar="TEXT", help="your own words, under the title")
    add(
        "--units",
        **_listed("KIND=WORD"),
        help="of money, time, length and period, as in money=$,time=minutes",
    )


def _add_what_if(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--what-if",
        **_listed("NAME=LOW:HIGH"),
        help="try these factors on demand, value_of_time, beta, delay or sensitivity, as in demand=0.9:1.1",
    )


def _add_design(command: argparse.ArgumentParser) -> None:
    _add_problem(command)
    _add_what_if(command)
    _add_front(command)
    for name, key in (("toll", "LINK"), ("class-toll", "CLASS:LINK"), ("added-capacity", "LINK")):
        command.add_argument(f"--{name}", **_listed(key), help="the links where it may vary, or all")
        command.add_argument(f"--min-{name}", type=float, default=0.0, metavar="VALUE", help="on a link (0)")
        command.add_argument(f"--max-{name}", type=float, metavar="VALUE", help="on a link")
    command.add_argument("--fare", **_listed("MODE"), help="the other modes whose fare may change, or all")
    command.add_argument("--min-fare", type=float, metavar="VALUE", help="the least change, such as -2")
    command.add_argument("--max-fare", type=float, metavar="VALUE", help="the greatest")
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
    command.add_argument(
        "--solver",
        choices=["probit_ipopt", "probit_sqp", "probit_minlp"],
        help="by default, the one that suits the model",
    )
    command.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each objective")
    command.add_argument(
        "--precision", type=float, metavar="SHARE", help="add draws until the gain is known to this, as 0.01"
    )
