import re

import openpyxl
import pandas as pd
import pytest

import pyomo_probit as pp
from tests.cases import quietly
from tests.io.files import DEMAND, EXPECTED_DEMAND, EXPECTED_LINKS, LINKS, MATRIX, VALUES, write


def german(text):
    return text.replace(",", ";").replace(".", ",")


AS_SAVED = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": german,
    "german thousands": lambda text: re.sub(r"\b(\d+)(\d{3})\b", r"\1.\2", german(text)),
    "french thousands": lambda text: re.sub(r"\b(\d+)(\d{3})\b", "\\1\u00a0\\2", german(text)),
    "quoted thousands": lambda text: re.sub(r"\b(\d+)(\d{3}(\.\d+)?)\b", r'"\1,\2"', text),
    "title and blank rows": lambda text: "Base year, final\n\n" + text.replace("\n", "\n,,\n\n"),
    "full-width digits": lambda text: text.replace("0.5", "\uff10\uff0e\uff15"),
    "padded": lambda text: text.replace(",", " , ").replace("\n", ",\n"),
    "ids as floats": lambda text: text.replace("\n1,", "\n1.0,"),
    "headings": lambda text: (
        text.replace("from_node,to_node,capacity", "A Node,B-NODE,Capacity (veh/h)")
        .replace("free_flow_time", "Free Flow Time")
        .replace("origin,destination,demand", "O_Zone_ID,d_zone_id,Trips")
    ),
}


@pytest.mark.parametrize("form", AS_SAVED)
def test_files_as_people_save_them(tmp_path, form):
    links = quietly(pp.read_network, write(tmp_path, "links.csv", AS_SAVED[form](LINKS))).links
    assert links[VALUES].to_numpy().tolist() == EXPECTED_LINKS
    assert links.name[1] == "Rue Café"
    for text in (DEMAND, MATRIX):
        assert (
            pp.read_demand(write(tmp_path, "od.csv", AS_SAVED[form](text))).to_numpy().tolist()
            == EXPECTED_DEMAND
        )


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        sheet.append([None, "A title"])
        for line in text.splitlines():
            sheet.append(
                [None] + [float(cell) if re.fullmatch(r"[\d.]+", cell) else cell for cell in line.split(",")]
            )
    book.save(path)
    return path


def test_excel(tmp_path):
    path = workbook(tmp_path / "both.xlsx", links=LINKS, trips=MATRIX)
    assert pp.read_network(path).links[VALUES].to_numpy().tolist() == EXPECTED_LINKS
    assert pp.read_demand(path).to_numpy().tolist() == EXPECTED_DEMAND
    path = workbook(tmp_path / "peaks.xlsx", am=DEMAND, pm=DEMAND.replace("50\n", "-5\n"))
    with pytest.raises(pp.InputError, match="sheet am.*sheet pm. Pass sheet="):
        pp.read_demand(path)
    with pytest.raises(pp.InputError, match="sheet pm, line 4, column demand"):
        pp.read_demand(path, sheet="pm")


def test_an_ambiguous_number_names_the_option_that_settles_it(tmp_path):
    path = write(tmp_path, "od.csv", "origin;destination;demand\n1;2;1.250\n")
    with pytest.raises(
        pp.InputError, match="line 2, column demand: '1.250' could be 1.25 or 1250. Pass decimal="
    ):
        pp.read_demand(path)
    assert [pp.read_demand(path, decimal=mark).demand[0] for mark in ".,"] == [1.25, 1250]


def test_an_ambiguous_heading_names_the_option_that_settles_it(tmp_path):
    path = write(tmp_path, "od.csv", "origin,destination,trips,volume\n1,2,5,6\n")
    with pytest.raises(pp.InputError, match="both 'trips' and 'volume'.*columns="):
        pp.read_demand(path)
    assert pp.read_demand(path, columns={"demand": "volume"}).demand[0] == 6


def test_a_guessed_code_page_is_announced(tmp_path):
    path = write(tmp_path, "links.csv", LINKS.replace("Rue Café", "Тверская").encode("cp1251"))
    with pytest.warns(pp.InputWarning, match="line 2: not UTF-8.*encoding="):
        pp.read_network(path)
    assert pp.read_network(path, encoding="cp1251").links.name[1] == "Тверская"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("900", "NaN", "line 3, column capacity: found 'NaN'"),
        ("2.25", "inf", "line 3, column free_flow_time: found 'inf'"),
        ("900", "-900", "line 3, column capacity: found '-900'"),
        ("900", "", "line 3, column capacity: the field is empty"),
        ("900", "0", r"line 3 \(link 2\): capacity is 0"),
        ("900,", "", "line 3: 8 fields, but the header has 9"),
        ("2.25", "2,25", "line 3: 10 fields.*needs quotes"),
        ("2.25", '"2,25"', "line 3, column free_flow_time: '2,25' has another decimal mark"),
        ("High St", '"High St', "line 3: a quotation mark is never closed"),
        ("free_flow_time", "duration", "no header of a link table"),
    ],
)
def test_a_fault_is_located(tmp_path, old, new, message):
    with pytest.raises(pp.InputError, match=f"links.csv.*{message}"):
        pp.read_network(write(tmp_path, "links.csv", LINKS.replace(old, new)))


def test_an_unreachable_pair_is_traced_to_its_line(tmp_path):
    links = pp.read_network(write(tmp_path, "links.csv", LINKS))
    demand = pp.read_demand(write(tmp_path, "trips.csv", DEMAND + "2,9,0\n3,1,250\n"))
    with pytest.raises(
        pp.InputError, match="trips.csv, line 5: 250 trips from 3 to 1, but no route.*1 has no incoming"
    ):
        pp.ProbitSUE(links, demand.sort_values("demand"), beta=0.3)


def test_labels_keep_their_form(tmp_path):
    big = 2**64 + 1
    text = f"link_id,from,to,fft,delay\n007,{big},{big + 1},1,1\nA 1,{big + 1},Old Town,1,1\n"
    links = pp.read_network(write(tmp_path, "links.csv", text))
    demand = pp.read_demand(write(tmp_path, "od.csv", f"o,d,trips\n{big},Old Town,5\n"))
    found = pp.ProbitSUE(links, demand, beta=1).solve()
    assert found.links.flow.to_dict() == pytest.approx({"007": 5, "A 1": 5})
    assert found.od.index.tolist() == [(big, "Old Town")]


def test_matrices(tmp_path):
    table = pd.DataFrame([[0, 5, 6], [7, 0, 0], [0, 0, 0]], index=[30, 10, 20], columns=[30, 10, 20])
    expected = [[30, 10, 5], [30, 20, 6], [10, 30, 7]]
    assert pp.read_demand(write(tmp_path, "od.csv", table.to_csv())).to_numpy().tolist() == expected
    with pytest.warns(pp.InputWarning, match="totals"):
        totalled = pp.read_demand(write(tmp_path, "od.csv", table.assign(Total=table.sum(axis=1)).to_csv()))
    assert totalled.to_numpy().tolist() == expected
    with pytest.warns(pp.InputWarning, match="3 destinations but 2 origins"):
        oblong = pp.read_demand(write(tmp_path, "od.csv", table.iloc[:2].to_csv()))
    assert oblong.to_numpy().tolist() == expected


def test_swapped_and_missing_files(tmp_path):
    with pytest.raises(pp.InputError, match="is a demand table, not a network"):
        pp.read_network(write(tmp_path, "a.csv", DEMAND))
    with pytest.raises(pp.InputError, match="is a network's link table, not demand"):
        pp.read_demand(write(tmp_path, "b.csv", LINKS))
    with pytest.raises(pp.InputError, match="c.csv cannot be read"):
        pp.read_demand(tmp_path / "c.csv")
