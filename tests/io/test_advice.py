"""The advice in an error or a warning is followed word for word, from Python and from the command line."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

import pyomo_probit as pp
from pyomo_probit.cli import main
from tests.cases import data, quietly
from tests.io.files import write
from tests.io.test_formats import omx
from tests.io.test_tables import workbook

NETWORK = "from_node,to_node,free_flow_time,capacity,b\n1,2,5,900,0.15\n2,3,5,900,0.15"
TRIPS = "origin,destination,demand\n1,3,10"
GMNS = "link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes,vdf_alpha,vdf_beta\n"
GMNS += "1,1,2,1,{0},60,{1},3,0.15,4\n2,2,3,1,{0},60,{1},3,0.15,4"
ROADS = GMNS.format(5, 300)
CASES = {  # the files that differ from the two above, and the option that the advice must name
    "two demands": ({"demand.csv": "o,d,trips,AM volume,volume\n1,3,10,1,2"}, "columns"),
    "two lengths": (
        {"link.csv": NETWORK.replace("b\n", "b,length,length\n").replace("15", "15,1,9")},
        "columns",
    ),
    "two zones": ({"link.csv": ROADS, "node.csv": "node_id,Zone ID,zone-id\n1,1,3\n2,,\n3,3,1"}, "columns"),
    "decimal": ({"demand.csv": "o;d;trips\n1;3;10.000"}, "decimal"),
    "repeats": ({"demand.csv": "o,d,trips\n1,3,4\n1,3,6"}, "sum_repeats"),
    "wide zone": (
        {"link.csv": ROADS, "node.csv": "node_id,zone_id\n1,7\n2,7\n3,3", "demand.csv": "o,d,trips\n7,3,10"},
        "zone_nodes",
    ),
    "centroids": (
        {"link.csv": ROADS, "node.csv": "node_id,node_type\n1,centroid\n2,centroid\n3,centroid"},
        "no_through",
    ),
    "total capacity": ({"link.csv": GMNS.format(5, 5400)}, "capacity_per"),
    "feet": ({"link.csv": GMNS.format(26400, 300)}, "length_unit"),
    "sheets": ({"demand.csv": lambda path: workbook(path, am=TRIPS, pm=TRIPS + "0")}, "sheet"),
    "no lookup": ({"demand.csv": lambda path: omx(path, {"cars": np.eye(3, k=2) * 10}, {})}, "zones"),
}


@pytest.fixture(params=CASES)
def case(request, tmp_path):
    files, option = CASES[request.param]
    for name, content in ({"link.csv": NETWORK, "demand.csv": TRIPS} | files).items():
        content(tmp_path / name) if callable(content) else write(tmp_path, name, content)
    return tmp_path / "link.csv", tmp_path / "demand.csv", option


def test_from_python(case):
    links, demand, option = case

    def solve(of_network, of_demand):
        network = pp.read_network(links, **of_network)
        return pp.ProbitSUE(network, pp.read_demand(demand, network=network, **of_demand), beta=0).solve()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solve({}, {})
            said = " ".join(str(each.message) for each in caught)
        except pp.InputError as error:
            said = str(error)
    advice = eval(
        "dict(" + re.search(rf"{option}=(\{{.*?\}}|range\(.*?\)|\[\]|True|'.*?'|\".*?\")", said)[0] + ")"
    )
    is_for_demand = option in ("decimal", "sum_repeats", "zone_nodes", "sheet", "zones") or "'demand'" in said
    found = quietly(solve, *(({}, advice) if is_for_demand else (advice, {})))
    assert found.links.flow.tolist() == [10, 10]
    assert found.links.time.tolist() == pytest.approx([5, 5])


def test_from_the_command_line(case, capsys, tmp_path):
    links, demand, option = case
    command = ["assign", str(links), str(demand), "--beta", "0", "--out", str(tmp_path / "out")]
    main(command)
    flag = option.replace("_", "-")
    advice = re.search(rf"--(demand-)?{flag}( ('.*?'|\".*?\"|[\w=.]*\w))?", capsys.readouterr().err)[0]
    assert main([*command, *shlex.split(advice)]) == 0
    found = pd.read_csv(tmp_path / "out" / "links.csv")
    assert (found.flow.tolist(), found.time.tolist()) == ([10, 10], pytest.approx([5, 5]))


def test_crossed_zones(tmp_path):
    rows = ["1,1,4,0", "2,4,3,0", "3,3,5,0", "4,4,5,10", "5,5,2,0"]
    write(tmp_path, "link.csv", "\n".join(["link_id,from_node_id,to_node_id,vdf_fftt", *rows]))
    write(tmp_path, "node.csv", "node_id,zone_id\n1,1\n2,2\n3,3\n4,0\n5,0")
    with pytest.warns(pp.InputWarning) as said:
        pp.read_network(tmp_path)
    assert any('zones: 3. If they are centroids, pass no_through="zones"' in str(w.message) for w in said)
    network = quietly(pp.read_network, tmp_path, no_through="zones")
    assert pp.ProbitSUE(network, {(1, 2): 100}, beta=0).solve().links.flow[4] == 100


def test_one_sheet_flag_for_a_workbook_that_holds_both_files(tmp_path, capsys):
    book = str(workbook(tmp_path / "all.xlsx", links=NETWORK, am=TRIPS, pm=TRIPS + "0"))
    assert main(["assign", book, book, "--beta", "0", "--sheet", "pm"]) == 0
    assert re.search(r"trips +100\n", capsys.readouterr().out)


def test_no_advice_on_beta_rests_on_a_doubted_unit(capsys):
    folder = str(data("gmns", "Lima"))
    main(["check", folder, folder])
    said = "".join(capsys.readouterr())
    assert "implausible" in said
    assert "9,400" not in said
