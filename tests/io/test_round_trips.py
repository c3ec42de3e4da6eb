"""Seeded properties: valid files survive, and damaged ones fail cleanly."""

import contextlib
import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_probit as pp
from tests.cases import network, quietly
from tests.io import files
from tests.io.files import write, write_gmns
from tests.io.test_formats import omx
from tests.io.test_tables import workbook

WHOLE = st.integers(0, 2**70)
TEXT = st.from_regex(r'[A-Zé][a-z ,;"]{0,6}[a-z0-9]', fullmatch=True)
AMOUNT = st.floats(1e-9, 1e9)
NUMBERS = ["capacity", "length", "free_flow_time", "b", "power"]


@st.composite
def link_tables(draw, labels):
    ids = draw(st.lists(labels, min_size=1, max_size=8, unique=True))
    rows = [[link, draw(labels), draw(labels), *(draw(AMOUNT) for _ in NUMBERS)] for link in ids]
    return pd.DataFrame(rows, columns=["link_id", "from_node", "to_node", *NUMBERS], dtype=object)


@given(
    link_tables(WHOLE) | link_tables(TEXT),
    st.sampled_from([",.", ";,", "\t."]),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_a_network_survives_csv(tmp_path_factory, table, marks, encoding):
    path, original = tmp_path_factory.mktemp("csv") / "links.csv", pp.Network(table)
    original.links.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding)
    back = pp.read_network(path, decimal=marks[1])
    assert back.links.to_dict() == original.links.to_dict()


@given(link_tables(WHOLE))
def test_a_network_survives_tntp(tmp_path_factory, table):
    rows = ["\t".join(map(str, row[1:])) + ";" for row in table.to_numpy().tolist()]
    text = "\n".join([f"<NUMBER OF LINKS> {len(rows)}", "<END OF METADATA>", *rows])
    back = pp.read_network(write(tmp_path_factory.mktemp("tntp"), "a.tntp", text))
    assert back.links.to_dict("list") == table.drop(columns="link_id").to_dict("list")


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    found = {name: getattr(files, name).encode() for name in ("NET", "TRIPS", "LINKS", "DEMAND", "MATRIX")}
    found["excel"] = workbook(folder / "a.xlsx", links=files.LINKS, od=files.DEMAND).read_bytes()
    found["omx"] = omx(folder / "a.omx", {"trips": np.ones((3, 3))}, {"taz": [1, 2, 3]}).read_bytes()
    return found | {name: text.encode() for name, text in files.GMNS.items()}


@settings(max_examples=400)
@given(st.integers(0, 10**6))
def test_damage_gives_a_result_or_an_input_error(tmp_path_factory, samples, seed):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("damaged")
    name = str(random.choice(list(samples)))
    content = bytearray(samples[name])
    for _ in range(random.integers(1, 4)):
        at, junk = (
            random.integers(len(content) + 1),
            [b"", b"\n", b",", b'"', b"\0", b"1e999", b"-", b"\xff", b"~", b"<", b" "],
        )
        content[at : at + random.choice([0, 1, 9, 10**6])] = junk[random.integers(len(junk))]
    path = write(write_gmns(folder), name, bytes(content))
    for read, kind in ((pp.read_network, pp.Network), (pp.read_demand, pd.DataFrame)):
        with contextlib.suppress(pp.InputError):
            assert isinstance(quietly(read, folder if name in files.GMNS else path), kind)


def test_results_are_safe_in_a_spreadsheet_and_read_back(tmp_path):
    links = network(link_id=["=1+1", "@x"], from_node="-a", to_node=-2, free_flow_time=1)
    pp.ProbitSUE(links, {("-a", -2): 4}, beta=1).solve().to_csv(tmp_path / "out")
    with (tmp_path / "out" / "links.csv").open() as file:
        assert [row[:3] for row in csv.reader(file)][1:] == [["'=1+1", "'-a", "-2"], ["'@x", "'-a", "-2"]]
    assert quietly(pp.read_network, tmp_path / "out" / "links.csv").links.index.tolist() == ["=1+1", "@x"]


def test_nothing_is_half_written(tmp_path):
    (tmp_path / "links.csv").write_text("earlier")
    (tmp_path / "od.csv").mkdir()
    with pytest.raises(pp.InputError, match="od.csv cannot be written"):
        pp.ProbitSUE(*pp.datasets.braess(), beta=0).solve().to_csv(tmp_path)
    assert (tmp_path / "links.csv").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["links.csv", "od.csv"]
