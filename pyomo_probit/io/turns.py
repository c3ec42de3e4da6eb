"""Files of turns: tables with headings, and Cube's penalty files, which have none."""

import re
from dataclasses import replace

from pyomo_probit.io.gmns import read_uses
from pyomo_probit.io.places import Place
from pyomo_probit.io.table_file import Contents, Options, TableFile
from pyomo_probit.network.columns.headings import LINKS, TURNS_BY_LINKS, TURNS_BY_NODES, turn_kind
from pyomo_probit.network.columns.understanding import understood
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.tables.numbers import is_number
from pyomo_probit.network.tables.table import Table
from pyomo_probit.network.tables.turns import TurnReader
from pyomo_probit.network.turns import Turns

ONLY_OF_TURNS = TURNS_BY_LINKS.synonyms.keys() - LINKS.synonyms.keys()
_KINDS = TURNS_BY_NODES, TURNS_BY_LINKS
_CUBES = {"from_node": 1, "via_node": 2, "to_node": 3, "penalty": 5}  # The fourth is the set.
_FIVE_NUMBERS = re.compile(r"([;#*].*\n|\s)*\d+([ \t,]+[-+\d.]+){4}[ \t]*(;|\n|$)")
_COMMENT = re.compile(r"(?m)(^\s*[;#*]|(?<=\s);(?=\s*[^\d\s;.+-])).*$")


def read_turns(
    links: TableFile,
    options: Options,
    roads: Roads,
    u_turns: bool,
    negative_bans: bool,
    car_modes: tuple[str, ...],
    place: Place,
    *,
    are_inferred: bool = False,
) -> Turns:
    """Inferred turns come from a file that no one asked for."""
    file = TableFile(place, options)
    if file.container == "text" and _FIVE_NUMBERS.match(file.text):  # Words in a comment are no headings.
        file = TableFile(place, options, Contents(place, options, re.sub(";.*", "", file.text)))
    file = file.with_any_headings(*_KINDS)
    if are_inferred and file.holds(TURNS_BY_LINKS) and not file.has_rows(TURNS_BY_LINKS):
        return Turns(None, roads, u_turns)
    if not (file.options.header and file.headings(*_KINDS)):
        file = _without_headings(file)
    table = file.read(turn_kind(file.headings(*_KINDS), file.options.columns))
    is_cubes = file.options.numbered == _CUBES and len(table.cells) == 5
    with understood(place) as understanding:
        reader = TurnReader(roads, negative_bans or is_cubes, understanding)
        uses = replace(read_uses(links), cars=car_modes)
        found = reader.read(_with_its_sets(table) if is_cubes else table, uses)
    return Turns(found, roads, u_turns, are_inferred=are_inferred, reading=understanding)


def _without_headings(file: TableFile) -> TableFile:
    """Five numbers to a line are Cube's. A via node that is given by number lies between the other two."""
    bare = file.with_options(replace(file.options, header=False))
    if file.container == "text":
        bare = TableFile(
            file.path, bare.options, Contents(file.path, bare.options, _COMMENT.sub("", file.text))
        )
    columns = dict(file.options.columns)
    first = bare.locate(lambda rows: len(rows[0][1]) > 1)
    if first is not None and len(first[1][1]) == 5 and all(map(is_number, first[1][1])):
        columns = columns if {"via_node", "from_link"} & columns.keys() else _CUBES | columns
    elif file.options.header:
        return file
    if (via := file.options.numbered.get("via_node")) and "from_link" not in columns:
        columns = {"from_node": via - 1, "to_node": via + 1} | columns
    return bare.with_options(replace(bare.options, columns=columns))


def _with_its_sets(table: Table) -> Table:
    """A set is a period or a class. One alone says nothing, and several are reported as not used."""
    cells = {name: own for name, own in table.cells.items() if name != "column_4"}
    sets = table.cells["column_4"]
    table = replace(table, cells=cells)
    return table.with_column("set", sets, "set") if len(set(sets)) > 1 else table
