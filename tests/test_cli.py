import re
import subprocess
import sys

import pandas as pd
import pytest
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.cli import main
from pyomo_probit.loading import softmin
from tests.io.files import DEMAND, LINKS, write


@pytest.fixture
def files(tmp_path):
    links, demand = pp.datasets.two_links()
    links.links.to_csv(tmp_path / "net.csv")
    demand.to_csv(tmp_path / "trips.csv", index=False)
    return [str(tmp_path / "net.csv"), str(tmp_path / "trips.csv")]


def test_help_imports_nothing_heavy():
    code = "import sys, pyomo_probit.cli as cli; cli.parser().format_help(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    assert {"numba", "pandas", "scipy", "pyomo.environ"} & set(loaded.split()) == set()


def test_the_helper_compiles_the_kernel_that_a_solve_needs():
    softmin.compile_moments()
    pp.ProbitSUE(*pp.datasets.town(16), beta=0.3).solve()
    assert len(softmin._moments.signatures) == 1


def test_demo_sets_two_designs_side_by_side(capsys):
    assert main(["demo"]) == 0
    rows = {
        line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines() if line.strip()
    }
    revenue, time = (
        [float(cell.replace(",", "")) for cell in rows[name]] for name in ("revenue", "total_time")
    )
    assert revenue[1] > revenue[2] > revenue[0] == 0
    assert time[2] < min(time[:2])


def test_assign(files, tmp_path, capsys):
    assert main(["assign", *files, "--toll", "1=60", "--out", str(tmp_path / "out")]) == 0
    assert pd.read_csv(tmp_path / "out" / "links.csv").flow.tolist() == approx(
        [6.751980, 4.248020], abs=0.011
    )
    tables = ("totals", "measures", "links", "od", "classes", "destinations", "benefits", "zones")
    tables += ("mode_benefits", "revenues")
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written - {f"change_{name}.csv" for name in tables} == {
        *("flow.png", "links.csv", "od.csv", "totals.csv"),
        *("before.sue", "result.sue", "report.html"),
    }
    revenue = capsys.readouterr().out.partition("standard error")[2].splitlines()[2].split()
    assert (revenue[0], float(revenue[3])) == ("revenue", approx(60 * 6.751980, rel=1e-3))


def test_design(files, tmp_path, capsys):
    arguments = ["--toll", "1", "--min-toll", "50", "--max-toll", "100", "--objective", "revenue"]
    assert main(["design", *files, *arguments, "--out", str(tmp_path)]) == 0
    said = capsys.readouterr().out
    toll, error = map(float, re.search(r"^toll\[1\] +(\S+) +(\S+)$", said, re.MULTILINE).groups())
    assert abs(toll - 71.086) < 0.05 + 5 * error < 2
    assert pd.read_csv(tmp_path / "links.csv").toll[0] == approx(toll, abs=1e-3)
    assert "The optimum is known" in said
    assert "gain over the start" not in said  # The table of changes has it.


def test_compare(files, tmp_path):
    arguments = [
        "--toll",
        "1,2",
        "--max-toll",
        "80",
        "--added-capacity",
        "all",
        "--budget",
        "1",
        "--objective",
        "revenue",
        "welfare",
    ]
    assert main(["compare", *files, *arguments, "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "compare.csv", index_col=0)
    assert (table.revenue.idxmax(), table.welfare.idxmax()) == ("revenue", "welfare")
    links = pd.read_csv(tmp_path / "links.csv").query("optimised == 'revenue'")
    assert links.flow @ links.toll == approx(table.revenue["revenue"])


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["assign", "--toll", "9=1"], 2, "link 9"),
        (["assign", "--toll", "1"], 2, "items like 16=2.5"),
        (["assign", "--beta", "x"], 2, "--beta"),
        (["assign", "--beta", "-1"], 2, "--beta is -1"),
        (["design"], 2, "--toll or --added-capacity"),
        (["design", "--toll", "1", "--objective", "joy"], 2, "--objective is joy"),
        (["design", "--toll", "1", "--min-toll", "5", "--max-toll", "1"], 2, "no room"),
        (["design", "--toll", "1", "--beta", "0"], 2, "continuation"),
        (["design", "--added-capacity", "1", "--min-added-capacity", "2", "--budget", "1"], 1, "infeasible"),
    ],
)
def test_a_failure_is_one_line_and_writes_nothing(files, tmp_path, capsys, arguments, code, message):
    assert main([arguments[0], *files, "--out", str(tmp_path / "out"), *arguments[1:]]) == code
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_an_error_spells_its_option_as_a_flag(files, tmp_path, capsys):
    demand = str(write(tmp_path, "od.csv", "origin;destination;demand\n1;2;1.250\n"))
    assert main(["assign", files[0], demand]) == 2
    assert '--decimal ","' in capsys.readouterr().err
    assert main(["assign", files[0], demand, "--decimal", "."]) == 0


@pytest.mark.parametrize(("beta", "verdict"), [("0.3", "which is plausible"), ("30", "implausibly high")])
def test_check(tmp_path, capsys, beta, verdict):
    links = write(tmp_path, "links.csv", LINKS.replace("1.5", "0"))
    demand = write(tmp_path, "od.csv", DEMAND + "2,1,8\n1,1,3\n")
    assert main(["check", str(links), str(demand), "--beta", beta]) == 2
    said = " ".join(capsys.readouterr().out.split())
    for expected in (
        "3 links",
        "3 stay within",
        "suggests minutes",
        "1, with 8 trips: 2 to 1",
        "no variance: 1: 1",
        verdict,
    ):
        assert expected in said


@pytest.fixture
def braess_files(tmp_path):
    links, demand = pp.datasets.braess()
    links.links.assign(price=[None, 3, 0, None, 1]).to_csv(tmp_path / "net.csv")
    demand.to_csv(tmp_path / "trips.csv", index=False)
    return [str(tmp_path / "net.csv"), str(tmp_path / "trips.csv"), "--out", str(tmp_path / "out")]


@pytest.mark.parametrize(
    "build", [["price"], ["2,5", "--cost-column", "price"], ["all", "--cost-column", "price"]]
)
def test_links_are_built_within_a_budget(braess_files, tmp_path, build):
    assert main(["design", *braess_files, "--beta", "0", "--budget", "4", "--build", *build]) == 0
    assert pd.read_csv(tmp_path / "out" / "links.csv").built.tolist() == [1, 1, 1, 1, 0]
    benefit = pd.read_csv(tmp_path / "out" / "benefit.csv", index_col="budget").squeeze()
    assert (benefit[0], benefit[4]) == approx((0, 6 * (116 - 83)), abs=1e-3)
    assert {"built.png", "benefit.png", "designs.csv"} <= {path.name for path in (tmp_path / "out").iterdir()}


def test_a_budget_needs_costs(braess_files, capsys):
    assert main(["design", *braess_files, "--beta", "0", "--budget", "4", "--build", "5"]) == 2
    assert "no column build_cost; name one with --cost-column" in capsys.readouterr().err
    assert main(["design", *braess_files, "--beta", "0", "--build", "1", "--cost-column", "price"]) == 2
    assert "price of link 1" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["design", "compare"])
def test_one_toll_site_undoes_braesss_paradox(braess_files, tmp_path, command):
    arguments = ["--beta", "0.05", "--toll-sites", "1", "--objective", "total_time"]
    assert main([command, *braess_files, *arguments]) == 0
    links = pd.read_csv(tmp_path / "out" / "links.csv").tail(5)
    assert (links.toll > 0).tolist() == [False] * 4 + [True]
    assert links.flow @ links.time == approx(6 * 83, rel=1e-3)


def test_class_tolls_spreads_and_preloads(tmp_path, capsys):
    links = "from_node,to_node,free_flow_time,variance,toll_lorry,bus_flow\n1,2,10,4,3,5\n1,2,12,5,0,0\n"
    trips = "origin,destination,demand,user_class\n1,2,100,car\n1,2,100,lorry\n"
    (tmp_path / "net.csv").write_text(links)
    (tmp_path / "trips.csv").write_text(trips)
    files = [str(tmp_path / "net.csv"), str(tmp_path / "trips.csv")]
    lorry = ["--user-class", "lorry", "tolls=toll_lorry", "value_of_time_sigma=0.6"]
    assert main(["check", *files]) == 0
    assert "toll_lorry looks like a class's toll" in (said := capsys.readouterr().out)
    assert "bus_flow looks like a preload" in said
    assert main(["check", *files, *lorry, "--preload", "bus_flow"]) == 0
    assert "looks like" not in capsys.readouterr().out
    out = ["--out", str(tmp_path / "out")]
    assert main(["assign", *files, *lorry, "--class-toll", "car:1=2", "--preload", "1=5", *out]) == 0
    found = pd.read_csv(tmp_path / "out" / "links.csv")
    assert (found.flow_car[0], found.flow_lorry[0]) == approx((50, 34.781651), abs=0.1)
    assert (
        main(["design", *files, *lorry, "--class-toll", "car:1,lorry:1", "--objective", "revenue", *out]) == 0
    )
    found = pd.read_csv(tmp_path / "out" / "links.csv")
    assert (found.class_toll_car[0], found.class_toll_lorry[0]) == approx((2.962385, 3.460154), rel=3e-3)


@pytest.fixture
def choosing(tmp_path):
    network, trips = pp.datasets.town(9, 4)
    network.links.to_csv(tmp_path / "net.csv")
    trips.to_csv(tmp_path / "trips.csv", index=False)
    bus = trips.assign(mode="bus", demand=trips.demand / 4)
    bus.set_axis(["From Zone", "To Zone", "Trips", "Mode"], axis=1).to_csv(
        tmp_path / "bus.csv", sep=";", index=False
    )
    flags = [
        "--beta",
        "0.3",
        "--destination",
        "0.1",
        "--mode",
        "0.05",
        "--other-modes",
        str(tmp_path / "bus.csv"),
    ]
    sue = pp.ProbitSUE(network, trips, beta=0.3).with_choices(destination=0.1, mode=0.05, other_modes=bus)
    return [str(tmp_path / "net.csv"), str(tmp_path / "trips.csv"), *flags], sue


def test_assign_and_design_with_choices(choosing, tmp_path, capsys):
    arguments, sue = choosing
    out = ["--out", str(tmp_path / "out")]
    assert main(["assign", *arguments, "--fare", "bus=-2", *out]) == 0
    assert "bus trips" in capsys.readouterr().out
    riders = sue.solve(fare={"bus": -2}).modes.trips["bus"]
    assert pd.read_csv(tmp_path / "out" / "modes.csv").trips.tolist() == approx([riders])
    assert main(["design", *arguments, "--fare", "all", "--min-fare", "-1", *out]) == 0
    assert pd.read_csv(tmp_path / "out" / "modes.csv").fare.tolist() == approx([-1], abs=1e-3)
    assert (
        main(["compare", *arguments, "--fare", "bus", "--max-fare", "1", "--objective", "revenue", *out]) == 0
    )
    assert pd.read_csv(tmp_path / "out" / "modes.csv").fare.tolist() == approx([0, 1], abs=1e-3)


def test_check_judges_a_sensitivity_by_the_unit_of_time(choosing, capsys):
    assert main(["check", *choosing[0], "--destination", "6", "--frequency", "0.0001"]) == 0
    said = capsys.readouterr().out
    assert all(
        each in said for each in ("6 is implausibly high", "0.05 is plausible", "0.0001 is implausibly low")
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--destination", "van=0.1"], "class van"),
        (["--destination", "high"], "--destination"),
        (["--elasticity", "-0.3"], "--elasticity cannot"),
        (["--fare", "tram=1"], "mode tram"),
        (["--fixed-arrivals", "--frequency", "0.01"], "frequency"),
    ],
)
def test_choices_that_mean_nothing_are_refused(choosing, capsys, flags, words):
    assert main(["assign", *choosing[0], *flags]) == 2
    assert words in capsys.readouterr().err


def test_a_fault_in_the_other_modes_is_named_by_its_line(choosing, tmp_path, capsys):
    with (tmp_path / "bus.csv").open("a") as file:
        file.write("99;1;5;bus\n")
    for command in ("check", "assign"):
        assert main([command, *choosing[0]]) == 2
        assert "bus.csv, line 14 (bus from 99 to 1): the network has no zone 99" in capsys.readouterr().err


def test_out_gets_the_changes_the_report_and_results_that_report_compares(choosing, tmp_path, capsys):
    arguments, sue = choosing
    out, later = tmp_path / "out", tmp_path / "later"
    assert main(["assign", *arguments, "--toll", "1=2", "--out", str(out)]) == 0
    assert pd.read_csv(out / "totals.csv", index_col=0).value["revenue"] == approx(
        sue.solve(toll={1: 2}).revenue
    )
    assert main(["report", str(out / "before.sue"), str(out / "result.sue"), "--out", str(later)]) == 0
    for name in ("change_totals.csv", "change_zones.csv"):
        first, second = (pd.read_csv(folder / name, index_col=0).to_numpy() for folder in (out, later))
        assert second == approx(first, rel=1e-6, abs=1e-6)
    assert all("Who gains" in (folder / "report.html").read_text(encoding="utf-8") for folder in (out, later))
    capsys.readouterr()
    assert main(["report", str(out / "links.csv"), str(out / "result.sue")]) == 2
    assert "links.csv is damaged, or is not a file that" in capsys.readouterr().err


@pytest.mark.parametrize("demand", [["--frequency", "0.03"], ["--elasticity", "-0.5"]])
def test_a_candidate_is_not_there_today(demand, tmp_path):
    (tmp_path / "net.csv").write_text(
        "from_node,to_node,free_flow_time,capacity,b,build_cost\n1,2,20,1000,0.15,\n1,2,10,1000,0.15,50\n"
    )
    (tmp_path / "trips.csv").write_text("origin,destination,demand\n1,2,1000\n")
    design = [
        "--build",
        "build_cost",
        "--budget",
        "100",
        "--objective",
        "welfare",
        "--out",
        str(tmp_path / "out"),
    ]
    beta = "0" if "--frequency" in demand else "0.3"
    files = str(tmp_path / "net.csv"), str(tmp_path / "trips.csv")
    assert main(["design", *files, "--beta", beta, *demand, *design]) == 0
    totals = pd.read_csv(tmp_path / "out" / "change_totals.csv", index_col=0)
    assert totals.before["trips"] == approx(1000, rel=0.01) and totals.after["trips"] > 1100
    if beta == "0":
        assert [totals.after["trips"], totals.change["consumer_surplus"]] == approx([1299.2, 9975], rel=1e-4)


def test_only_a_candidate_that_trips_need_is_there_today(tmp_path, capsys):
    (tmp_path / "net.csv").write_text(
        "from_node,to_node,free_flow_time,capacity,b,build_cost\n"
        "1,2,20,1000,0.15,\n1,2,10,1000,0.15,50\n3,2,5,1000,0.15,1\n"
    )
    (tmp_path / "trips.csv").write_text("origin,destination,demand\n1,2,1000\n3,2,1\n")
    design = ["--build", "build_cost", "--objective", "welfare", "--out", str(tmp_path / "out")]
    files = str(tmp_path / "net.csv"), str(tmp_path / "trips.csv")
    assert main(["design", *files, "--beta", "0", "--frequency", "0.03", *design]) == 0
    assert "Some trips need the candidates 3," in capsys.readouterr().err
    totals = pd.read_csv(tmp_path / "out" / "change_totals.csv", index_col=0)
    assert [totals.before["trips"], totals.after["trips"]] == approx([1001, 1300.2], rel=1e-4)
