"""Turn tables as planners save them, GMNS movements, and charges on the command line."""

import pandas as pd
import pytest
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.cli import main
from tests.cases import data, quietly

LINKS = """link_id,from_node,to_node,free_flow_time (min)
1,10,11,5
2,11,15,5
3,11,12,1
4,12,13,1
5,13,11,1
6,10,15,14
"""
GMNS = """link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes
a,1,2,false,1,60,900,1
b,3,2,false,1,60,900,1
c,2,4,true,1,60,900,1
"""
MOVEMENTS = "mvmt_id,node_id,ib_link_id,ob_link_id,penalty,allowed_uses\n"


def read(tmp_path, turns, **options):
    (tmp_path / "net.csv").write_text(LINKS)
    (tmp_path / "bans.csv").write_text(turns)
    return pp.read_network(tmp_path / "net.csv", turns=tmp_path / "bans.csv", **options)


@pytest.mark.filterwarnings("ignore::pyomo_probit.InputWarning")
@pytest.mark.parametrize(
    "text",
    [
        "from_link,to_link,banned,free_flow_time\n1,2,true,\n1,3,false,0.5\n",
        "From;Via;To;Penalty (s)\n10;11;15;inf\n10;11;12;30\n",
        "A,B,C,penalty_sec\n10,11,15,99999\n10,11,12,30\n",
        "in_link,out_link,allowed,delay [min]\n1,2,no,\n1,3,yes,0.5\n",
        "at,from,to,restriction,time (s)\n11,10,15,no_left_turn,0\n11,10,12,,30\n",
        "from_link,to_link,penalty (s)\n1,2,prohibited\n1,3,30\n",
        "from_link,to_link,penalty \uff08s\uff09,banned\n1,2,,yes\n1,3,30,no\n",
    ],
)
def test_the_usual_ways_to_write_a_turn(tmp_path, text):
    turns = read(tmp_path, text).turns
    assert turns[["banned", "free_flow_time"]].T.to_dict("list") == {(1, 2): [True, 0], (1, 3): [False, 0.5]}


@pytest.mark.filterwarnings("ignore::pyomo_probit.InputWarning")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from_link,to_link,penalty\n1,2,-1\n", "line 2.*negative_bans=True"),
        ("from_link,to_link,banned\n1,4,1\n", "line 2.*do not meet"),
        ("from_link,to_link,banned\n1,9,1\n", "line 2.*no link 9"),
        ("from_link,to_link,banned\n1,2,1\n1,2,0\n", "line 3.*twice"),
        ("from_link,to_link,banned\n1,2,perhaps\n", "line 2.*true or false"),
        ("from,via,to,banned\n10,11,13,1\n", "line 2: no two links"),
        ("from_link,to_link\n1,2\n", "says nothing"),
    ],
)
def test_doubts_are_errors(tmp_path, text, message):
    with pytest.raises(pp.InputError, match=f"bans.csv.*{message}"):
        read(tmp_path, text)


def test_a_negative_penalty_is_a_ban_on_request(tmp_path):
    assert quietly(
        read, tmp_path, "from_link,to_link,penalty\n1,2,-1\n", negative_bans=True
    ).turns.banned.all()


def gmns(tmp_path, movements, **options):
    (tmp_path / "link.csv").write_text(GMNS)
    (tmp_path / "movement.csv").write_text(MOVEMENTS + movements)
    return quietly(pp.read_network, tmp_path, **options)


def test_movements(tmp_path):
    rows = "1,2,a,b,30,\n2,2,a,b,30,bus\n3,2,a,c,,bike\n"
    turns = gmns(tmp_path, rows).turns
    assert turns.banned.to_dict() == {("a", "b_reverse"): False, ("a", "c"): True, ("a", "a_reverse"): True}
    assert turns.free_flow_time["a", "b_reverse"] == 0.5
    assert gmns(tmp_path, rows, turns=False).turns.empty
    assert gmns(tmp_path, "").turns.empty
    assert gmns(tmp_path, "1,2,a,b,soon,\n").turns.empty


def test_movements_that_cut_a_pair_off_ban_nothing(tmp_path):
    roads = gmns(tmp_path, "1,2,a,a,,\n")
    with pytest.warns(pp.InputWarning, match="from 1 to 4"):
        assert pp.ProbitSUE(roads, {(1, 4): 10}, beta=0).solve().turns.flow["a", "c"] == 10


def test_limas_movements():
    turns = quietly(pp.read_network, data("gmns", "Lima"), length_unit="foot").turns
    assert turns.banned.value_counts().to_dict() == {False: 12_597, True: 6_016}


def test_the_command_takes_turns_and_charges(tmp_path):
    texts = {
        "net": LINKS,
        "trips": "origin,destination,demand\n10,15,100\n",
        "bans": "from,via,to,banned\n10,11,15,yes\n",
        "centre": "link_id\n3\n4\n",
        "ring": "from_node,to_node\n10,15\n",
        "tariff": "entry,exit,toll\n10,15,2\n",
    }
    for name, text in texts.items():
        (tmp_path / f"{name}.csv").write_text(text)
    net, trips, *paths = (str(tmp_path / f"{name}.csv") for name in texts)
    flags = [word for each in zip(("--turns", "--area", "--tollway", "--tariff"), paths) for word in each]
    common = [net, trips, "--beta", "0.3", *flags, "--out", str(tmp_path / "out")]
    assert main(["assign", *common, "--toll", "centre=2"]) == 0
    charges = pd.read_csv(tmp_path / "out" / "charges.csv", index_col="name")
    assert charges.payers.to_dict() == approx({"centre": 63.734243, "ring": 36.265757}, abs=0.1)
    for command in ("design", "compare"):
        assert (
            main([command, *common, "--toll", "centre,ring", "--max-toll", "3", "--objective", "revenue"])
            == 0
        )
        assert pd.read_csv(tmp_path / "out" / "charges.csv").toll.tolist()[-2:] == approx([3, 3])
