"""A day's demand from a column, from matrices and from files; and a day on the command line."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.cli import main
from tests.cases import day, quietly
from tests.io.files import write
from tests.io.test_formats import omx

LONG = "origin,destination,period,demand\n1,2,am,5\n2,1,am,1\n1,2,pm,7\n"
TRIPS = {(1, 2, "am"): 5, (2, 1, "am"): 1, (1, 2, "pm"): 7}
MATRICES = {"am": np.array([[0, 5], [1, 0]]), "pm": np.array([[0, 7], [0, 0]])}


def by_key(table):
    return table.set_index([name for name in table if name != "demand"]).demand.to_dict()


@pytest.mark.parametrize("heading", ["period", "Time Period", "TOD"])
@pytest.mark.parametrize("periods", [None, ["am", "pm"], {"am": 2, "pm": 2}])
def test_a_column_of_periods(heading, periods, tmp_path, recwarn):
    path = write(tmp_path, "od.csv", LONG.replace("period", heading))
    table = pp.read_demand(path, periods=periods)
    assert by_key(table[["origin", "destination", "period", "demand"]]) == TRIPS and not recwarn


def test_a_column_or_a_matrix_or_a_file_for_each_period(tmp_path):
    wide = write(tmp_path, "wide.csv", "origin,destination,am,evening\n1,2,5,7\n2,1,1,0\n")
    assert by_key(pp.read_demand(wide, periods={"am": "am", "pm": "evening"})) == TRIPS
    matrices = omx(tmp_path / "day.omx", MATRICES, {"zone": [1, 2]})
    assert by_key(pp.read_demand(matrices, periods={"am": 2.5, "pm": 3})) == TRIPS
    files = {
        "am": write(tmp_path, "am.csv", "origin,destination,demand\n1,2,5\n2,1,1\n"),
        "pm": omx(tmp_path / "pm.omx", {"cars": MATRICES["pm"]}, {"zone": [1, 2]}),
    }
    assert by_key(pp.read_demand(files)) == TRIPS


@pytest.mark.parametrize(("pattern", "name"), [("{}_{}", "{}"), ("{1}-{0}", "{{period}}-{}")])
def test_a_matrix_for_each_class_and_period(pattern, name, tmp_path):
    factors = {"car": 1, "van": 10}
    data = {
        pattern.format(k, p): factor * own for k, factor in factors.items() for p, own in MATRICES.items()
    }
    path = omx(tmp_path / "day.omx", data, {"zone": [1, 2]})
    table = pp.read_demand(path, classes={k: name.format(k) for k in factors}, periods=["am", "pm"])
    assert by_key(table) == {
        (o, d, k, p): f * n for (o, d, p), n in TRIPS.items() for k, f in factors.items()
    }


def test_sum_repeats_adds_the_periods_up_unless_they_are_asked_for(tmp_path):
    path = write(tmp_path, "od.csv", LONG + "1,2,pm,2\n")
    with pytest.raises(pp.InputError, match="line 5.*in the period pm.*twice"):
        pp.read_demand(path)
    with pytest.warns(pp.InputWarning, match="periods' trips are added up too"):
        assert by_key(pp.read_demand(path, sum_repeats=True)) == {(1, 2): 14, (2, 1): 1}
    assert pp.read_demand(path, sum_repeats=True, periods=["am", "pm"]).demand.tolist() == [5, 1, 9]


def test_what_cannot_be_a_day_is_named(tmp_path):
    roads = pp.Network(pd.DataFrame({"from_node": [1, 2], "to_node": [2, 1], "free_flow_time": 1}))
    plain, long = (
        write(tmp_path, "a.csv", "origin,destination,demand\n1,2,5\n"),
        write(tmp_path, "b.csv", LONG),
    )
    with pytest.raises(pp.InputError, match="no column period, and no columns of trips named am, pm"):
        pp.read_demand(plain, periods=["am", "pm"])
    with pytest.raises(pp.InputError, match="The file for pm has the periods am, pm itself"):
        pp.read_demand({"am": plain, "pm": long})
    with pytest.raises(pp.InputError, match="b.csv, line 4.*periods has only am"):
        pp.ProbitSUE(roads, pp.read_demand(long), beta=0, periods={"am": 1})
    with pytest.warns(pp.InputWarning, match="not used: period"):
        pp.ProbitSUE(roads, pp.read_demand(long).query("period == 'am'"), beta=0)


def test_a_periods_capacity_beside_one_for_a_lane_earns_a_warning(tmp_path):
    text = "from_node,to_node,free_flow_time,capacity,lanes,b,capacity_am\n1,2,1,900,2,0.15,700\n"
    roads = quietly(pp.read_network, write(tmp_path, "net.csv", text), capacity_per="lane")
    with pytest.warns(pp.InputWarning, match="capacity_am is taken to be for the whole link"):
        pp.ProbitSUE(roads, {(1, 2): 5}, beta=0, periods={"am": 1})


@pytest.fixture
def files(tmp_path):
    """The case Day, as the first arguments of a command."""
    sue, bus = day()
    sue.network.links.to_csv(tmp_path / "net.csv")
    sue.solve().od.demand.to_csv(tmp_path / "trips.csv")
    bus.to_csv(tmp_path / "bus.csv", index=False)
    return [str(tmp_path / "net.csv"), str(tmp_path / "trips.csv"), "--periods", "peak=1,off=2"]


def choices(folder):
    return [
        "--period",
        "0.2",
        "--destination",
        "0.1",
        "--mode",
        "0.05",
        "--other-modes",
        str(folder / "bus.csv"),
    ]


def test_assign_with_a_price_in_one_period(files, tmp_path):
    out = tmp_path / "out"
    assert main(["assign", *files, *choices(tmp_path), "--toll", "peak:1=3", "--out", str(out)]) == 0
    expected = [22.371399, 70.829174, 61.050076, 50.256059, 33.800897, 50.988318]
    assert pd.read_csv(out / "period_links.csv").flow.tolist() == approx(expected, abs=0.1)
    assert pd.read_csv(out / "change_periods.csv").period.unique().tolist() == ["peak", "off"]
    assert main(["report", str(out / "before.sue"), str(out / "result.sue"), "--out", str(tmp_path)]) == 0
    assert "By time of day" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("command", ["design", "compare"])
def test_design_a_price_for_each_period(command, files, tmp_path):
    design = ["--toll", "peak:1", "off:1", "--objective", "welfare", "--out", str(tmp_path / "out")]
    assert main([command, *files, *choices(tmp_path), *design]) == 0
    tolls = pd.read_csv(tmp_path / "out" / "period_links.csv").query("link_id == 1").toll
    assert tolls.tolist()[-2:] == approx([1.585347, 0.909304], rel=0.005)


def test_check_and_calibrate_with_counts_by_period(files, tmp_path, capsys):
    counts = write(
        tmp_path, "counts.csv", "link_id,Time Period,count\n3,peak,66\n3,off,55\n3,,121\n3,Daily,121\n"
    )
    assert main(["check", *files, *choices(tmp_path), "--counts", str(counts)]) == 0
    said = capsys.readouterr().out
    assert (
        "160 in peak, 65 in off" in said and "Choice of period" in said and "rough flows there to 330" in said
    )
    assert main(["calibrate", *files[:2], str(counts), *files[2:], "--fit", "demand_scale"]) == 0
    assert "demand_scale   1.1" in capsys.readouterr().out.replace("1.0999", "1.1")


def test_a_file_for_each_period_and_faults_on_the_command_line(files, tmp_path, capsys):
    for period, own in pd.read_csv(files[1]).groupby("period"):
        own.drop(columns="period").to_csv(tmp_path / f"{period}.csv", index=False)
    apart = ",".join(f"{period}={tmp_path / period}.csv" for period in ("peak", "off"))
    assert main(["assign", files[0], apart, *files[2:]]) == 0
    assert "peak 160, off 130" in capsys.readouterr().out
    for words, said in (
        (files[:2], "hours of peak, off as --periods"),
        ([*files[:3], "peak=1,off=0"], "hours of the period off is 0"),
        ([*files, "--toll", "pm:1=2"], "periods has only peak, off"),
        ([*files, "--period-demand", "pm=PM"], "--period-demand names the period pm"),
    ):
        assert main(["assign", *words]) != 0
        assert said in capsys.readouterr().err


@pytest.mark.parametrize(("heading", "trips"), [("am", 60), ("noon", 100)])
def test_one_period_takes_the_column_of_its_name_if_there_is_one(heading, trips, tmp_path):
    (tmp_path / "l.csv").write_text("from_node,to_node,free_flow_time,delay\n1,2,5,0\n")
    (tmp_path / "d.csv").write_text(f"origin,destination,{heading},demand\n1,2,60,100\n")
    files = [str(tmp_path / name) for name in ("l.csv", "d.csv")]
    assert main(["assign", *files, "--periods", "am=1", "--beta", "0", "--out", str(tmp_path / "out")]) == 0
    assert pd.read_csv(tmp_path / "out" / "links.csv").flow[0] == trips


@pytest.mark.parametrize(
    ("names", "chosen", "trips"),
    [(["all"], {}, 5), (["md", "pm"], {}, 7), (["pm", "all"], {"matrix": "all"}, 7)],
)
def test_one_period_takes_the_matrix_of_its_name_if_there_is_one(names, chosen, trips, tmp_path):
    path = omx(tmp_path / "od.omx", dict(zip(names, MATRICES.values())), {"zone": [1, 2]})
    assert pp.read_demand(path, periods={"pm": 3}, **chosen).demand[0] == trips


@pytest.mark.parametrize(
    ("arguments", "lacking"),
    [
        ({"classes": ["car", "van"], "periods": {"pm": 3}}, "van_pm"),
        ({"classes": {"car": "{period}-car"}, "periods": ["pm"]}, "pm-car"),
        ({"periods": {"pm": "pm"}}, "pm"),
    ],
)
def test_one_period_never_takes_another_matrix_for_one_that_is_lacking(arguments, lacking, tmp_path):
    path = omx(tmp_path / "od.omx", dict.fromkeys(["car", "van", "car_pm"], MATRICES["am"]), {"zone": [1, 2]})
    with pytest.raises(pp.InputError, match=f"has no matrix '{lacking}'"):
        pp.read_demand(path, **arguments)


@pytest.mark.parametrize(("periods", "trips"), [({2: 3}, [7]), ([1, 2], [5, 1, 7])])
def test_periods_may_be_numbered(periods, trips, tmp_path):
    files = (
        omx(tmp_path / "od.omx", dict(zip("12", MATRICES.values())), {"zone": [1, 2]}),
        write(tmp_path, "od.csv", "origin,destination,1,2\n1,2,5,7\n2,1,1,0\n"),
    )
    assert [sorted(pp.read_demand(path, periods=periods).demand) for path in files] == [sorted(trips)] * 2


def test_a_design_that_is_refused_prints_only_its_error(tmp_path, capsys, caplog):
    (tmp_path / "l.csv").write_text("from_node,to_node,free_flow_time,delay,toll_am\n1,2,5,0,1\n")
    (tmp_path / "d.csv").write_text("origin,destination,am,pm\n1,2,60,100\n")
    files = [str(tmp_path / name) for name in ("l.csv", "d.csv")]
    assert main(["design", *files, "--periods", "am=1,pm=1", "--beta", "0.3", "--toll", "1"]) == 2
    assert "one value for the whole day" in capsys.readouterr().err and "Constructing" not in caplog.text
