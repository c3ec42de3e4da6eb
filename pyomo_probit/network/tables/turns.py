"""Tables of turns: a planner's own, by two links or by three nodes, and GMNS's movement.csv."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.columns import units
from pyomo_probit.network.columns.headings import LINKS, TURNS_BY_LINKS, TURNS_BY_NODES, simplified
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.columns.unused import account_for, accounted
from pyomo_probit.network.columns.vehicles import Uses
from pyomo_probit.network.ids import as_index, is_missing
from pyomo_probit.network.links import NUMERIC
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.source import remember
from pyomo_probit.network.tables.cell_units import with_units_in_headings
from pyomo_probit.network.tables.links.uses import closed_to_cars, on_roads, with_blanks_closed
from pyomo_probit.network.tables.table import Table, word_in
from pyomo_probit.network.tables.totals import without_totals
from pyomo_probit.network.turns import ENDS

_BAN = r"ban(ned)?|prohibit(ed)?|forbidden|closed|restricted|not allowed|no[ _]\w[\w -]*"
_YES = re.compile(rf"1|-1|true|t|yes|y|x|{_BAN}")
_FALSE = "0|false|f|no|n"
_NO = re.compile(rf"{_FALSE}|-|allowed|permitted|open|free|")
_NOT_ALLOWED = re.compile(rf"{_FALSE}|{_BAN}")
_BAN_AS_A_PENALTY = re.compile(rf"\+?inf(inity)?|\u221e|x|p|no|9{{4,}}([.,]\d*)?|{_BAN}")
_AS_FOR_A_LINK = "capacity", "toll", "variance", "b", "delay", "power", "length"
_MARKS = "banned", "restriction", "allowed", "allowed_uses", "turn_function"
_RESULT = re.compile(r"flow(_.*)?|time|added_capacity|marginal_delay")  # in our own turns.csv

Turn = tuple[int, int]


class TurnReader:
    def __init__(self, roads: Roads, negative_bans: bool, understanding: Understanding) -> None:
        self._roads = roads
        self._negative_bans = negative_bans
        self._understanding = understanding

    def read(self, table: Table, uses: Uses) -> pd.DataFrame:
        """A table for `Network`, indexed by the line that each turn comes from."""
        said = self._understanding
        said.file = table.name
        table = with_units_in_headings(without_totals(table, [next(iter(table.cells))], said))
        table = with_blanks_closed(table)
        is_by_nodes = "from_link" not in table
        is_gmns = table.headings.get("from_link", "").lower() == "ib_link_id"
        said.form = (
            "GMNS movements" if is_gmns else f"turns by {'three nodes' if is_by_nodes else 'two links'}"
        )
        self._account_for(table, TURNS_BY_NODES.required if is_by_nodes else [*ENDS, "via_node"], is_gmns)
        if not is_gmns:
            links = (
                [["from_node", "via_node"], ["via_node", "to_node"]]
                if is_by_nodes
                else [[end] for end in ENDS]
            )
            table = on_roads(table, self._roads, links, said)
        values = self._values(table, uses, is_gmns)

        found = self._by_nodes(table) if is_by_nodes else self._by_links(table, is_gmns)
        rows = [row for row, turns in enumerate(found) for _ in turns]
        ends = pd.DataFrame([turn for turns in found for turn in turns], columns=ENDS, dtype=int)
        turns = pd.concat([ends, values.iloc[rows].reset_index(drop=True)], axis=1).assign(
            line=table.lines[rows]
        )
        if is_gmns:
            turns = self._as_movements(turns, missed=found.count([]))
        elif sets := [name for name in turns if simplified(name) in ("set", "setno", "penaltyset")]:
            turns = self._across_sets(turns, sets[0])
        turns[ENDS[0]], turns[ENDS[1]] = (as_index(self._roads.links.index[turns[end]]) for end in ENDS)
        turns = turns.set_index("line")
        return accounted(remember(turns, table.name, ENDS, turns.index.to_numpy(), table.counted_in))

    def _account_for(self, table: Table, ends: Iterable[str], is_gmns: bool) -> None:
        """GMNS has many columns that only describe a movement, so only those that tell of a link count."""
        used = {*ends, *_MARKS, *_AS_FOR_A_LINK, _time_column(table), "link_function", "build_cost"}
        used -= {"capacity"} if is_gmns else set()
        said = self._understanding
        said.columns = {name: own for name, own in table.headings.items() if name in used}
        is_ours = "marginal_delay" in table
        idle = {name for name in table.cells if (is_ours and _RESULT.fullmatch(name)) or name == "capacity"}
        said.kept = list(table.unused(used | (table.cells.keys() - idle)))
        kind = TURNS_BY_LINKS._replace(telling=LINKS.telling) if is_gmns else TURNS_BY_LINKS
        account_for(kind, table.unused(used | idle), said)

    def _by_nodes(self, table: Table) -> list[list[Turn]]:
        """Where links are parallel, a row is about all of them."""
        written = [table.labels(name) for name in TURNS_BY_NODES.required]
        between = self._roads.links_between
        found = [list(product(between(start, via), between(via, end))) for start, via, end in zip(*written)]
        refuse(
            np.array([not turns for turns in found]),
            lambda row: (
                f"{table.place(row)}: no two links run from node {written[0][row]} "
                f"by way of {written[1][row]} to {written[2][row]}."
            ),
        )
        return found

    def _by_links(self, table: Table, is_gmns: bool) -> list[list[Turn]]:
        """An id may be of a two-way road, and then stands for whichever direction makes the turn."""
        roads = self._roads
        written = [table.labels(name).tolist() for name in ENDS]
        via = table.cells.get("via_node", [""] * len(table))
        found = []
        for row, (first, second, node) in enumerate(zip(*written, via)):
            ways = [
                [link for name in (own, f"{own}_reverse") if (link := roads.link_ids.find(name)) >= 0]
                for own in (first, second)
            ]
            turns = [(a, b) for a, b in product(*ways) if roads.head[a] == roads.tail[b]]
            turns = [
                turn for turn in turns if is_missing(node) or roads.head[turn[0]] == roads.node_ids.find(node)
            ]
            if len(turns) != 1 and not is_gmns:
                fault = "its links do not meet" + (f" at node {node}" if node else "")
                fault = "it could be at either end of a two-way road, so add a column via" if turns else fault
                fault = f"the network has no link {second if ways[0] else first}" if [] in ways else fault
                raise InputError(f"{table.place(row)} (turn {first, second}): {fault}.")
            found.append(turns)
        return found

    def _values(self, table: Table, uses: Uses, is_gmns: bool) -> pd.DataFrame:
        marks = [_flags(table, name) for name in ("banned", "restriction") if name in table]
        marks += [_flags(table, "allowed", _NOT_ALLOWED)] if "allowed" in table else []
        if "allowed_uses" in table:
            marks.append(closed_to_cars(table, uses, self._understanding)[0])
        if "turn_function" in table:
            marks.append(self._banned_by_function(table))
        if not (is_gmns or marks or {"penalty", "free_flow_time", "toll", "capacity"} & set(table.cells)):
            raise InputError(
                f"{table.name} says nothing of its turns. Add a column banned or penalty, or name one with "
                "columns={'penalty': 'HEADING'}."
            )
        time, is_banned = self._times(table, is_gmns, has_marks=bool(marks))
        own = {name: table.numbers(name, blanks=True) for name in _AS_FOR_A_LINK if name in table}
        if is_gmns and np.isfinite(own.pop("capacity", np.nan)).any():
            self._understanding.notes.append(
                "capacity is a saturation flow, with no share of green, so it is not used"
            )
        values = pd.DataFrame({"banned": np.any([is_banned, *marks], axis=0), "free_flow_time": time, **own})
        if not is_gmns:
            values = values.assign(**_own_numbers(table))
        if "link_function" in table:
            values["link_function"] = table.optional_labels("link_function")
        return _without_stand_ins(table, values) if "marginal_delay" in table else values

    def _banned_by_function(self, table: Table) -> Array:
        """Emme numbers a turn's penalty function. It has 0 for a ban, and -1 for none."""
        number = table.numbers("turn_function", signed=True)
        if (number > 0).any() and _time_column(table) not in table:
            self._understanding.doubts.append(
                f"{(number > 0).sum():,} turns have one of Emme's penalty functions, which cannot be read, "
                "so they are free. Add a column penalty."
            )
        return number == 0

    def _times(self, table: Table, is_gmns: bool, *, has_marks: bool) -> tuple[Array, Array]:
        """The turns' times in the network's unit, and which penalties stand for a ban."""
        column = _time_column(table)
        cells = table.cells.get(column, ["0"] * len(table))
        is_banned = np.array([bool(_BAN_AS_A_PENALTY.fullmatch(word_in(cell))) for cell in cells], bool)
        plain = {column: ["0" if banned else cell for cell, banned in zip(cells, is_banned)]}
        time = replace(table, cells=plain, whole=table).numbers(column, blanks=True, signed=True)
        refuse(
            (time < 0) & (not self._negative_bans),
            lambda row: (
                f"{table.where(row, column)}: found {cells[row]}. Some tools mean a ban by a negative "
                "penalty. "
                "If this one does, pass negative_bans=True."
            ),
        )
        is_banned |= time < 0
        if is_banned.any():
            marks = dict.fromkeys(cell for cell, banned in zip(cells, is_banned) if banned)
            self._understanding.notes.append(f"a penalty of {listing(marks, 4)} is a ban")
        if np.isnan(time).any() and not (is_gmns or has_marks):
            self._understanding.doubts.append(
                f"{np.isnan(time).sum():,} turns have no penalty, and are taken to be free. Some tools mean "
                "a ban."
            )
        time = np.where(time > 0, time, 0)
        is_emmes = simplified(table.headings.get(column, "")) == "tpf"
        says_nothing = not (has_marks or time.any() or is_banned.any())
        if "penalty" in table and not is_gmns and (is_emmes or says_nothing):
            self._understanding.doubts.append(
                (
                    "Emme's tpf is read as a penalty"
                    if is_emmes
                    else "every penalty is 0, so no turn is banned"
                )
                + ". If these are Emme's turn functions, in which 0 is a ban, pass "
                f"columns={{'turn_function': {table.headings.get(column)!r}}}."
            )
        return time * (self._factor(table, column, is_gmns) if time.any() else 1), is_banned

    def _factor(self, table: Table, column: str, is_gmns: bool) -> float:
        unit = units.split_unit(table.headings[column])[1] or "seconds" * is_gmns
        self._understanding.units[column] = unit or "the links' unit of time"
        if not unit:
            if column == "penalty":
                self._understanding.defaults.append(
                    "the links' unit of time, for want of a heading like penalty (s)"
                )
            return 1.0
        if (minutes := units.size(unit, units.MINUTES)) is None:
            raise InputError(f"{table.name}: the unit of {table.headings[column]!r} must be s, min or h.")
        if (of_links := units.size(self._roads.time_unit, units.MINUTES)) is None:
            self._understanding.defaults.append("link times in minutes, to convert the penalties to")
        return minutes / (of_links or 1)

    def _across_sets(self, turns: pd.DataFrame, column: str) -> pd.DataFrame:
        """A turn that is in several sets keeps its worst row."""
        if not (count := turns.duplicated(ENDS).sum()) or turns.duplicated([*ENDS, column]).any():
            return turns
        self._understanding.doubts.append(
            f"{count:,} rows repeat a turn in another set, so each turn takes its ban or its greatest "
            "penalty. To use one set, keep only its rows."
        )
        worst_first = turns.sort_values(["banned", "free_flow_time"], ascending=False, kind="stable")
        return worst_first.drop_duplicates(ENDS).sort_index()

    def _as_movements(self, lanes: pd.DataFrame, missed: int) -> pd.DataFrame:
        """One row for each turn, which is as good as its best lane; and a ban on those that are left out."""
        turns = (
            lanes.sort_values(["banned", "free_flow_time"], kind="stable").drop_duplicates(ENDS).sort_index()
        )
        roads = self._roads
        listed = turns.drop_duplicates(ENDS[0])[[ENDS[0], "line"]]
        leaving = pd.DataFrame({ENDS[1]: np.arange(len(roads.tail)), "node": roads.tail})
        possible = listed.assign(node=roads.head[listed[ENDS[0]]]).merge(leaving).drop(columns="node")
        every = pd.concat([turns, possible.assign(banned=True, free_flow_time=0.0)]).drop_duplicates(ENDS)
        self._understanding.notes.append(
            f"{len(lanes):,} rows make {len(turns):,} turns, of which {turns['banned'].sum():,} are closed "
            "to "
            f"cars; {len(every) - len(turns):,} more are banned, since their link lists others and not them"
        )
        if missed:
            self._understanding.left_out.append(
                f"{missed:,} movements are left out, since they do not join two roads."
            )
        return every.reset_index(drop=True)


def _time_column(table: Table) -> str:
    return "free_flow_time" if "free_flow_time" in table else "penalty"


def _own_numbers(table: Table) -> dict[str, Array]:
    """Users' own columns, which a preload, a class's tolls or the costs of building may name."""
    known = {*TURNS_BY_LINKS.synonyms, *TURNS_BY_NODES.synonyms, *NUMERIC}
    found = {}
    for name in table.cells:
        if name not in known and not _RESULT.fullmatch(name):
            with suppress(InputError):
                found[name] = table.numbers(name, blanks=True, signed=True)
    return {name: column for name, column in found.items() if np.isfinite(column).any()}


def _without_stand_ins(table: Table, values: pd.DataFrame) -> pd.DataFrame:
    """Our own turns.csv gives a capacity of 1 to a turn whose time is constant."""
    if not {"capacity", "added_capacity", "time"} <= set(table.cells):
        return values
    has_function = values.reindex(columns=["b", "delay"]).notna().any(axis=1)
    is_undelayed = np.isclose(table.numbers("time"), values["free_flow_time"], rtol=1e-12, atol=0)
    is_one = np.isclose(values["capacity"] - table.numbers("added_capacity", signed=True), 1)
    return values.assign(capacity=values["capacity"].mask(is_one & is_undelayed & ~has_function))


def _flags(table: Table, column: str, raised: re.Pattern[str] = _YES) -> Array:
    words = [word_in(cell) for cell in table.cells[column]]
    refuse(
        np.array([not (_YES.fullmatch(word) or _NO.fullmatch(word)) for word in words]),
        lambda row: f"{table.where(row, column)}: found {words[row][:40]!r}, but it must be true or false.",
    )
    return np.array([bool(raised.fullmatch(word)) for word in words])
