"""Prices that are not a sum over links. Each kind says what a traveller must remember, and when they pay."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, warn
from pyomo_probit.network.checks import listing
from pyomo_probit.network.ids import as_index, listed_ids
from pyomo_probit.network.roads import Roads
from pyomo_probit.runtime.immutable import HoldsFunctions

_MOST_AREAS = 4  # Each doubles the search.
_BYTES_PER_ARC = (
    4000  # of a tollway's copy of a link for one entry, with its share of the keys and their costs
)

Memory = Hashable
"""What a traveller remembers of one charge. It is None at the start, and must follow from the route alone."""

PAID = "paid"


class Site(NamedTuple):
    """What a charge is placed on."""

    roads: Roads
    is_origin: Array  # by node
    is_destination: Array
    has_turns: bool
    memory_limit: float


class Charge:
    """A charge on one network, as `ProbitSUE.charges` holds it.

    Attributes:
        keys: Those of its tolls, for `toll`, `payers` and `select_link`.
        table: By key: today's `toll`, and for a tollway its `entry`, `exit` and least `length`.
    """

    def __init__(self, name: Hashable, given: ChargeKind, site: Site) -> None:
        """Place the charge. By default it has one toll, whose key is its name."""
        self.name, self.given = name, given
        self.links = frozenset(site.roads.find_link(link, f"The charge {name}") for link in given.links)
        if not self.links:
            raise InputError(f"The charge {name} has no links.")
        self._table = self._priced(site)

    def _priced(self, site: Site) -> pd.DataFrame:
        return pd.DataFrame(
            {"toll": [self._checked(self.given.toll, self.name)]}, as_index([self.name], "key")
        )

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def keys(self) -> list[Hashable]:
        return self._table.index.tolist()

    def follow(self, memory: Memory, link: int) -> tuple[Memory, int | None] | None:
        """The memory after this link, and the number of the key that it pays, if any; None if barred.

        `link` is a position in the link table, as are the members of `self.links`. Keys count from 0.
        """
        raise NotImplementedError

    def is_owed(self, memory: Memory) -> bool:
        """Whether a trip must `settle` before it ends."""
        return False

    def settle(self, memory: Memory, node: int) -> int | None:
        """The number of the key that is paid on stopping here, if one may. The memory is then `PAID`."""
        return None

    def has_just_settled(self, memory: Memory) -> bool:
        """Whether the traveller has paid by `settle` at this very node."""
        return False

    def _checked(self, toll: Any, key: Hashable) -> float:
        if not isinstance(toll, Real) or not math.isfinite(toll):
            raise InputError(f"The toll of the charge {key} is {toll!r}; it must be a finite number.")
        return float(toll)

    def __repr__(self) -> str:
        return f"Charge {self.name} on {len(self.links):,} links\n{self._table}"


KINDS: dict[str, type[ChargeKind]] = {}
"""Each kind of charge by its `kind`. Defining a subclass of `ChargeKind` adds it."""


@dataclass(frozen=True)
class ChargeKind:
    """A charge as users describe it. A subclass is a frozen dataclass, and any further fields are plain data.

    Attributes:
        kind: The name that a saved file knows the subclass by. By default it is the class's own.
        links: The ids of the links that the charge is on.
        toll: Today's price. Every kind must take 0, for a charge that is free.
    """

    kind: ClassVar[str]
    links: Collection[Hashable]
    toll: Any = 0

    def __init_subclass__(cls) -> None:
        if "kind" not in vars(cls):
            if cls.placed.__module__ == __name__:  # It charges just as the `Area` or `Tollway` above it does.
                return
            cls.kind = cls.__name__
        KINDS[cls.kind] = cls

    def __post_init__(self) -> None:
        object.__setattr__(self, "links", _listed(self.links))

    @property
    def settings(self) -> dict[str, Any]:
        """The charge's `kind`, and any fields that this kind has besides the links and the toll."""
        names = [field.name for field in fields(KINDS[self.kind]) if field.name not in ("links", "toll")]
        return {"kind": self.kind} | {name: getattr(self, name) for name in names}

    def placed(self, name: Hashable, site: Site) -> Charge:
        """The charge of this name on one network."""
        raise NotImplementedError

    def recorded(self, placed: Charge) -> dict[str, Any]:
        """The plain data of a saved file: its `kind`, and the arguments that make it again."""
        return self.settings | {"links": list(self.links), "toll": self.toll}


@dataclass(frozen=True)
class Area(ChargeKind):
    """A trip that uses any of the links pays once. Its key is its name. Up to four may overlap.

    Args:
        links: Their ids, or a Series by id that is true on them.
        toll: Today's.
    """

    kind = "area"
    toll: float = 0

    def placed(self, name: Hashable, site: Site) -> Charge:
        return AreaCharge(name, self, site)


@dataclass(frozen=True)
class Tollway(ChargeKind, HoldsFunctions):
    """Each unbroken run along the links pays by the nodes where it starts and ends.

    Its keys are `(name, entry, exit)`, and the name alone stands for all of them.

    Args:
        links: As for `Area`.
        toll: Today's: a number, a dict by `(entry, exit)`, or a function of the least length between them.
    """

    kind = "tollway"
    toll: float | Mapping[Any, float] | Callable[[float], float] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.toll, pd.Series) and self.toll.index.has_duplicates:
            raise InputError(
                f"The tolls list the run {self.toll.index[self.toll.index.duplicated()][0]} twice."
            )
        if isinstance(self.toll, Mapping | pd.Series):
            object.__setattr__(self, "toll", dict(self.toll.items()))

    def placed(self, name: Hashable, site: Site) -> Charge:
        return TollwayCharge(name, self, site)

    def recorded(self, placed: Charge) -> dict[str, Any]:
        """The record, in which a function of length is stored as the toll that it gave each run."""
        by_run = {key[1:]: own for key, own in placed.table["toll"].items()}
        return super().recorded(placed) | ({"toll": by_run} if callable(self.toll) else {})


def _listed(links: Any) -> tuple[Hashable, ...]:
    if isinstance(links, str | pd.DataFrame) or not isinstance(links, Iterable):
        raise InputError(f"The links of a charge are a {type(links).__name__}; give a list of link ids.")
    return tuple(listed_ids(links, "The list of a charge's links"))


class AreaCharge(Charge):
    """The memory is whether the traveller has paid."""

    def follow(self, memory: Memory, link: int) -> tuple[Memory, int | None]:
        return (PAID, 0) if memory is None and link in self.links else (memory, None)


class TollwayCharge(Charge):
    """A tollway, on which the memory is the entry. One who has just paid must leave, so a run is unbroken."""

    def _priced(self, site: Site) -> pd.DataFrame:
        self._roads = roads = site.roads
        entry, exit_, length = self._runs(site)
        self._numbers = {run: number for number, run in enumerate(zip(entry.tolist(), exit_.tolist()))}
        ends = [[roads.node_ids.given[node] for node in each] for each in (entry, exit_)]
        keys = [(self.name, *run) for run in zip(*ends)]
        columns = {"entry": as_index(ends[0]), "exit": as_index(ends[1]), "length": length}
        tolls = [self._checked(*each) for each in zip(self._tolls(self.given.toll, length, keys), keys)]
        return pd.DataFrame(columns).set_axis(as_index(keys, "key")).assign(toll=np.array(tolls))

    def follow(self, memory: Memory, link: int) -> tuple[Memory, int | None] | None:
        if link not in self.links:
            return None if self.is_owed(memory) else (None, None)
        if memory == PAID:
            return None
        return (int(self._roads.tail[link]) if memory is None else memory), None

    def is_owed(self, memory: Memory) -> bool:
        return memory is not None and memory != PAID

    def settle(self, memory: Memory, node: int) -> int | None:
        return self._numbers.get((memory, node))

    def has_just_settled(self, memory: Memory) -> bool:
        return memory == PAID

    def _runs(self, site: Site) -> tuple[Array, Array, Array]:
        """Entries, exits and least lengths. Only a turn can make a run return to its entry."""
        roads = site.roads
        nodes = len(roads.through)
        is_own = np.isin(np.arange(len(roads.tail)), list(self.links))
        tail, head = roads.tail[is_own], roads.head[is_own]
        can_join, can_leave = (
            np.isin(np.arange(nodes), end[~is_own]) & roads.through for end in (roads.head, roads.tail)
        )
        entries = np.unique(tail[(can_join | site.is_origin)[tail]])
        exits = np.unique(head[(can_leave | site.is_destination)[head]])
        piece = connected_components(csr_array((np.ones(len(tail)), (tail, head)), (nodes, nodes)))[1]
        size = _BYTES_PER_ARC * np.bincount(piece[tail], minlength=nodes)[piece[entries]].sum()
        if size > site.memory_limit:
            raise InputError(
                f"The tollway {self.name} has {len(entries):,} entries, which would need about "
                f"{size / 1e9:.3g} "
                f"GB, over the memory_limit of {site.memory_limit / 1e9:.3g} GB. Split it, or raise that."
            )
        # Each entry gets a second node to start from, so that a run must take a link.
        length = roads.column("length", 1.0)[is_own]
        steps = pd.DataFrame(
            {"tail": np.r_[tail, nodes + tail], "head": np.r_[head, head], "length": np.r_[length, length]}
        )
        steps = (
            steps[np.r_[roads.through[tail], np.ones(len(tail), bool)]]
            .groupby(["tail", "head"], as_index=False)
            .min()
        )
        at = steps["tail"].to_numpy(np.int32), steps["head"].to_numpy(np.int32)
        graph = csr_array((steps["length"].to_numpy(), at), (2 * nodes,) * 2)
        least = np.reshape(
            [dijkstra(graph, indices=nodes + each)[exits] for each in entries], (len(entries), len(exits))
        )
        rows, columns = np.nonzero(np.isfinite(least) & (site.has_turns | (entries[:, None] != exits)))
        return (
            entries[rows],
            exits[columns],
            least[rows, columns] * (1 if "length" in roads.links else np.nan),
        )

    def _tolls(self, toll: Any, length: Array, keys: list[Any]) -> list[Any]:
        roads = self._roads
        if callable(toll):
            if "length" not in roads.links:
                raise InputError(f"The toll of {self.name} is a function of length, but the links have none.")
            return [np.asarray(toll(each)).item() for each in length.tolist()]
        if not isinstance(toll, Mapping):
            return [toll] * len(length)
        on_it = {node for link in self.links for node in (roads.tail[link], roads.head[link])}
        given = {}
        for key, amount in toll.items():
            run = tuple(map(roads.node_ids.find, key)) if isinstance(key, tuple) else ()
            if len(run) != 2 or not on_it.issuperset(run):
                raise InputError(
                    f"The tolls of {self.name} have the key {key!r}, which is not two of its nodes."
                )
            if run in given:
                raise InputError(f"The tolls of {self.name} list the run {key} twice.")
            given[run] = amount
        if free := [key for run, key in zip(self._numbers, keys) if run not in given and run[0] != run[1]]:
            warn(f"These runs have no toll in the table, and so are free: {listing(free)}.")
        return [given.get(run, 0) for run in self._numbers]


def checked_charges(given: Any) -> dict[Hashable, ChargeKind]:
    """A private copy of the argument `charges`."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(f"charges is {given!r}; give a dict from each name to its Area or Tollway.")
    for name, each in given.items():
        if not isinstance(each, ChargeKind):
            raise InputError(f"The charge {name} is {each!r}; give an Area or a Tollway.")
    if len(areas := [name for name, each in given.items() if isinstance(each, Area)]) > _MOST_AREAS:
        raise InputError(
            f"{areas[_MOST_AREAS]} is a fifth area. There may be four, since each doubles the work of a "
            "search."
        )
    return dict(given)
