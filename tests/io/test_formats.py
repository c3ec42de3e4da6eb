"""TNTP, GMNS and OMX, on small files."""

import h5py
import numpy as np
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import quietly
from tests.io.files import EXPECTED_DEMAND, EXPECTED_LINKS, GMNS, NET, TRIPS, VALUES, write, write_gmns


class TestTntp:
    @pytest.mark.parametrize(
        "change",
        [
            lambda text: text,
            lambda text: text.replace(";", ""),
            lambda text: text.replace("\t;", ";").replace(" : ", ":").replace(";  ", ";"),
            lambda text: text.replace("\n", "\r\n"),
            lambda text: text.replace("\t", " "),
            lambda text: (
                text.replace("\t", " ")
                .replace("init_node", "Init node")
                .replace("free_flow_time", "Free Flow Time")
            ),
            lambda text: text.encode("utf-16"),
        ],
    )
    def test_forms(self, tmp_path, change, recwarn):
        network = pp.read_network(write(tmp_path, "a.txt", change(NET)))
        assert network.links[VALUES].to_numpy().tolist() == EXPECTED_LINKS
        assert network.no_through == (1, 2)
        assert pp.read_demand(write(tmp_path, "b.txt", change(TRIPS))).to_numpy().tolist() == EXPECTED_DEMAND
        assert not recwarn

    def test_a_ninth_column_headed_as_a_speed_is_not_a_toll(self, tmp_path):
        assert (
            "toll"
            not in pp.read_network(write(tmp_path, "a.tntp", NET.replace("toll", "critical_speed"))).links
        )
        original = "<ORIGINAL HEADER>~ From To Capacity Length FFT B Power Speed CriticalSpeed Lanes\n<END"
        with pytest.warns(pp.InputWarning, match="names no toll"):
            assert (
                "toll" not in pp.read_network(write(tmp_path, "b.tntp", NET.replace("<END", original))).links
            )

    def test_the_node_file_beside_it_gives_coordinates(self, tmp_path):
        write(tmp_path, "x_node.tntp", "Node\tX\tY\t;\n1\t-96.5\t43\t;\n2\t0\t1\t;\n")
        assert pp.read_network(write(tmp_path, "x_net.tntp", NET)).nodes.x.tolist() == approx(
            [-96.5, 0, np.nan], nan_ok=True
        )

    @pytest.mark.parametrize(
        ("read", "text", "message"),
        [
            (pp.read_network, NET.replace("2.25", "inf"), "line 9, column free_flow_time"),
            (pp.read_network, NET.replace("900", "0"), r"line 9 \(link 2\): capacity is 0"),
            (pp.read_network, NET.replace("900\t3", "900\t"), "line 9, column length: the field is empty"),
            (pp.read_network, NET.replace("900\t3", "900").replace("\t", " "), "line 9: 9 fields"),
            (pp.read_network, NET[: NET.index("\t1\t2\t")], "3 links are declared, but 2 follow"),
            (
                pp.read_network,
                NET.replace("ZONES> 2", "ZONES> 1000000000"),
                "line 1: 1,000,000,000 zones is over",
            ),
            (pp.read_network, TRIPS, "a TNTP trips file, not a network"),
            (pp.read_demand, NET, "a TNTP network file, not demand"),
            (pp.read_demand, TRIPS.replace("50;", "-50;"), "line 7, column demand"),
            (pp.read_demand, TRIPS.replace("3 : 50", "3 50"), "line 7: expected entries"),
            (pp.read_demand, TRIPS.replace("3 : 50", "2 : 50"), "line 7 .*listed twice"),
            (pp.read_demand, TRIPS.replace("1250.5", "12"), "1,300 trips are declared, but 62 follow"),
        ],
    )
    def test_faults(self, tmp_path, read, text, message):
        with pytest.raises(pp.InputError, match=f"a.tntp.*{message}"):
            read(write(tmp_path, "a.tntp", text))


class TestGmns:
    def test_the_standard(self, tmp_path):
        with pytest.warns(pp.InputWarning) as said:
            network = pp.read_network(write_gmns(tmp_path))
        assert network.links[["from_node", "to_node", "free_flow_time", "capacity", "b"]].round(9).T.to_dict(
            "list"
        ) == {
            "a": [10, 20, 2, 1800, 0.15],
            "b": [20, 30, 1, 600, 0.15],
            "b_reverse": [30, 20, 1, 600, 0.15],
        }
        assert "left out" in str(said[0].message) and "path" in str(said[0].message)
        assert "BPR b = 0.15" in str(said[1].message)
        assert pp.read_demand(tmp_path).to_numpy().tolist() == [[10, 30, 40]]

    def test_the_vdf_dialect(self, tmp_path):
        link = "link_id,from_node_id,to_node_id,lanes,capacity,VDF_fftt1,VDF_cap1,VDF_alpha1,VDF_beta1\n"
        link += "1,10,20,3,9,7,5000,0.5,2\n"
        links = pp.read_network(write_gmns(tmp_path, link=link)).links
        assert links.loc[1, ["free_flow_time", "capacity", "b", "power"]].tolist() == [7, 5000, 0.5, 2]

    def test_implausible_times_and_the_option_that_mends_them(self, tmp_path):
        folder = write_gmns(tmp_path, config="long_length,speed\nmile,mph\n")
        with pytest.warns(pp.InputWarning) as said:
            pp.read_network(folder)
        assert any("implausible" in str(each.message) and "length_unit" in str(each.message) for each in said)
        assert quietly(pp.read_network, folder, length_unit="feet").links.free_flow_time["a"] == approx(
            2000 / 5280
        )

    def test_a_zone_with_several_nodes_needs_a_centroid(self, tmp_path):
        nodes = "node_id,zone_id,node_type\n10,1,\n20,1,\n30,2,\n"
        with pytest.raises(pp.InputError, match="line 2 .*zone 1 has 2 nodes.*zone_nodes="):
            pp.read_demand(write_gmns(tmp_path, node=nodes))
        assert pp.read_demand(tmp_path, zone_nodes={1: 20}).origin[0] == 20
        write_gmns(tmp_path, node=nodes.replace("10,1,", "10,1,centroid"))
        assert pp.read_demand(tmp_path).origin[0] == 10
        assert quietly(pp.read_network, tmp_path).no_through == (10,)

    @pytest.mark.parametrize(
        ("old", "new", "message"),
        [
            ("60,900", "60,lots", "line 2, column capacity"),
            ("true", "maybe", "line 2, column directed"),
            ("a,10", "a,11", "node 11"),
        ],
    )
    def test_faults(self, tmp_path, old, new, message):
        with pytest.raises(pp.InputError, match=message):
            quietly(pp.read_network, write_gmns(tmp_path, link=GMNS["link.csv"].replace(old, new)))


def omx(path, matrices, lookups):
    with h5py.File(path, "w") as file:
        file.update({f"data/{name}": values for name, values in matrices.items()})
        file.update({f"lookup/{name}": values for name, values in lookups.items()})
    return path


class TestOmx:
    TRIPS = np.array([[0, 5, 0], [0, 0, 6], [0, 0, 0]])

    def test_labels_follow_the_lookup(self, tmp_path):
        path = omx(tmp_path / "a.omx", {"cars": self.TRIPS}, {"taz": [30, 10, 20]})
        assert pp.read_demand(path).to_numpy().tolist() == [[30, 10, 5], [10, 20, 6]]

    def test_no_lookup_asks_for_zones(self, tmp_path):
        path = omx(tmp_path / "a.omx", {"cars": self.TRIPS}, {})
        with pytest.raises(pp.InputError, match="no lookup.*zones="):
            pp.read_demand(path)
        assert pp.read_demand(path, zones=["a", "b", "c"]).origin.tolist() == ["a", "b"]

    def test_choices_are_listed(self, tmp_path):
        path = omx(
            tmp_path / "a.omx",
            {"am": self.TRIPS, "pm": -self.TRIPS},
            {"name": [b"x", b"y", b"z"], "taz": [1, 2, 3]},
        )
        with pytest.raises(pp.InputError, match="matrix= one of: am, pm"):
            pp.read_demand(path)
        with pytest.raises(pp.InputError, match="lookup= one of: name, taz"):
            pp.read_demand(path, matrix="am")
        assert pp.read_demand(path, matrix="am", lookup="name").origin.tolist() == ["x", "y"]
        with pytest.raises(pp.InputError, match="matrix pm: the demand from 1 to 2 is -5"):
            pp.read_demand(path, matrix="pm", lookup="taz")

    def test_a_billion_zones_are_refused_unread(self, tmp_path):
        with h5py.File(tmp_path / "a.omx", "w") as file:
            file.create_dataset("data/trips", (10**9, 10**9), "f4", chunks=(64, 64))
        with pytest.raises(pp.InputError, match="1,000,000,000 zones is over the limit"):
            pp.read_demand(tmp_path / "a.omx")

    def test_skims_are_written_to_the_specification(self, tmp_path):
        found = pp.ProbitSUE(*pp.datasets.town(9), beta=0.3).solve()
        found.to_omx(tmp_path / "skims.omx")
        with h5py.File(tmp_path / "skims.omx") as file:
            zones, times = file["lookup/zone"][:].tolist(), file["data/time"]
            assert (file.attrs["OMX_VERSION"], file.attrs["SHAPE"].tolist()) == (b"0.2", [len(zones)] * 2)
            assert (times.compression, times.chunks is not None) == ("gzip", True)
            for (origin, destination), time in found.skims().time.items():
                assert times[zones.index(origin), zones.index(destination)] == time
