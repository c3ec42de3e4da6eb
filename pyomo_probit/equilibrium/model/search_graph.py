"""The graph that routes are searched on, in which every arc carries one element.

Turns and charges need a traveller's state: the link just left, and their memory of each charge. A search node
is a node and a state that can be reached there, so several arcs may carry the same link. The state follows
from the route alone, so each route is one path. A turn or a toll that is met on the way to a link is an arc
of its own before that link's. Only junctions with a listed or a banned turn remember the link.

The first search nodes are the network's own. Where a zone has several states, its own node is only where
trips start and end. With no turns and no charges, the search graph is the network.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.errors import InputError
from pyomo_probit.loading.paths import Graph, make_graph
from pyomo_probit.network.charges import PAID, Memory, Site
from pyomo_probit.network.roads import Roads
from pyomo_probit.runtime.deadline import check_deadline

_NO_LINK = -1
_BYTES_PER_MOVE = 1000  # at the peak, while the graph is built


class TravellerState(NamedTuple):
    node: int
    link: int  # the one just left, where that matters
    memories: tuple[Memory, ...]


Move = tuple[tuple[int, ...], TravellerState]
"""The elements on the way to the next state, and that state."""


class Rules:
    """What a traveller may do next. They may turn back after the links in `dead_ends`."""

    def __init__(self, elements: Elements, dead_ends: Collection[int] = ()) -> None:
        self._dead_ends = dead_ends
        roads, turns = elements.roads, elements.listed_turns
        self._tail, self._head, self._through = (
            roads.tail.tolist(),
            roads.head.tolist(),
            roads.through.tolist(),
        )
        self._charges = list(zip(elements.placed_charges.values(), elements.charge_start))
        self.turns = dict(
            zip(zip(turns.before.tolist(), turns.after.tolist()), range(elements.size)[elements.turns])
        )
        self._u_turns = turns.u_turns
        self._leaving: list[list[int]] = [[] for _ in self._through]
        for link, tail in enumerate(self._tail):
            self._leaving[tail].append(link)
        self._junctions = set(roads.head[turns.before].tolist()) | {
            head
            for link, head in enumerate(self._head)
            if not turns.u_turns and any(self.bans_u_turn(link, after) for after in self._leaving[head])
        }

    def start(self, node: int) -> TravellerState:
        return TravellerState(node, _NO_LINK, (None,) * len(self._charges))

    def place_after(self, link: int) -> tuple[int, int]:
        head = self._head[link]
        return head, link if head in self._junctions else _NO_LINK

    def bans_u_turn(self, before: int, after: int) -> bool:
        if self._u_turns or before == _NO_LINK or (before, after) in self.turns or before in self._dead_ends:
            return False
        back, node = self._tail[before], self._head[before]
        onward = (self._head[link] for link in self._leaving[node])
        return self._head[after] == back and any(
            each not in (back, node) and self._through[each] for each in onward
        )

    def can_end(self, state: TravellerState) -> bool:
        return not any(charge.is_owed(memory) for (charge, _), memory in zip(self._charges, state.memories))

    def settlements(self, state: TravellerState) -> Iterator[Move]:
        """The moves that pay what is owed on a charge.

        Several charges are paid in their order, so that each route is one path.
        """
        for number in reversed(range(len(self._charges))):
            charge, first = self._charges[number]
            if (key := charge.settle(state.memories[number], state.node)) is not None:
                memories = (*state.memories[:number], PAID, *state.memories[number + 1 :])
                yield (first + key,), state._replace(memories=memories)
            elif charge.has_just_settled(state.memories[number]):
                return

    def steps(self, state: TravellerState) -> Iterator[Move]:
        """The moves along each link that may be taken from this state."""
        for link in self._leaving[state.node]:
            followed = [
                charge.follow(memory, link) for (charge, _), memory in zip(self._charges, state.memories)
            ]
            after = [each for each in followed if each is not None]
            if len(after) < len(followed) or self.bans_u_turn(state.link, link):
                continue
            turn = [self.turns[state.link, link]] if (state.link, link) in self.turns else []
            tolls = [first + key for (_, first), (_, key) in zip(self._charges, after) if key is not None]
            yield (
                (*turn, *tolls, link),
                TravellerState(*self.place_after(link), tuple(memory for memory, _ in after)),
            )


def made_dead_ends(elements: Elements, is_closed: Array) -> frozenset[int]:
    """The links after which a banned U-turn is the only way on, once these elements are closed.

    The day has one graph, so they must be the same in every period.
    """
    if elements.listed_turns.u_turns:
        return frozenset()
    found = [_dead_ends(elements.roads, own[elements.links]) for own in elements.periods.apart(is_closed)]
    if partly := frozenset.union(*found) - frozenset.intersection(*found):
        raise InputError(
            f"Link {elements.keys.given[min(partly)]} is a dead end for only part of the day, which "
            "cannot be with u_turns=False. Close the road all day, or ban the U-turns by listing them."
        )
    return found[0]


def _dead_ends(roads: Roads, is_closed: Array) -> frozenset[int]:
    leads_on = roads.through[roads.head] & (roads.head != roads.tail)
    found = set()
    for link in np.flatnonzero(np.isin(roads.head, roads.tail[is_closed & leads_on])).tolist():
        is_onward = leads_on & (roads.tail == roads.head[link]) & (roads.head != roads.tail[link])
        if is_onward.any() and is_closed[is_onward].all():
            found.add(link)
    return frozenset(found)


def search_graph(elements: Elements, site: Site, dead_ends: Collection[int] = ()) -> Graph:
    """The graph of these elements between the site's zones. A U-turn is allowed after each dead end."""
    roads, is_origin, is_destination, _, memory_limit = site
    if elements.size == len(roads.tail) and elements.listed_turns.u_turns:
        return make_graph(roads.tail, roads.head, roads.through)
    rules = Rules(elements, dead_ends)
    sources = {node: list(rules.steps(rules.start(node))) for node in np.flatnonzero(is_origin).tolist()}
    moves = _reachable(
        rules, roads.through, [state for own in sources.values() for _, state in own], memory_limit
    )
    states = defaultdict(list)
    for state in moves:
        states[state.node].append(state)
    is_plain = roads.through & [states[node] == [rules.start(node)] for node in range(len(roads.through))]
    builder = _Builder(is_plain)

    def add(tail: int, elements: tuple[int, ...], state: TravellerState) -> None:
        builder.add(tail, elements, builder.node(state))
        if is_destination[state.node] and not is_plain[state.node] and rules.can_end(state):
            builder.add(tail, elements, state.node)

    for node, own in sources.items():
        for move in () if is_plain[node] else own:
            add(node, *move)
    for state, own in moves.items():
        for move in own:
            add(builder.node(state), *move)
    return builder.graph(is_origin, is_destination)


def _reachable(
    rules: Rules, through: Array, waiting: list[TravellerState], memory_limit: float
) -> dict[TravellerState, list[Move]]:
    moves: dict[TravellerState, list[Move]] = {}
    count = 0
    while waiting:
        if (state := waiting.pop()) not in moves:
            check_deadline()
            moves[state] = [*rules.settlements(state), *(rules.steps(state) if through[state.node] else ())]
            waiting += [after for _, after in moves[state]]
            count += len(moves[state])
            if count * _BYTES_PER_MOVE > memory_limit:
                raise InputError(
                    f"Turns and charges make at least {count:,} ways to go on from a node, which is over the "
                    f"memory_limit of {memory_limit / 1e9:.3g} GB. Overlapping charges multiply them, as do "
                    "turns at a node with many links. Use fewer, or raise memory_limit."
                )
    return moves


class _Builder:
    def __init__(self, is_plain: Array) -> None:
        self._is_plain = is_plain
        self._numbers: dict[Hashable, int] = {}
        self._places: dict[Hashable, int] = {(node, _NO_LINK): node for node in range(len(is_plain))}
        self._place = list(range(len(is_plain)))
        self._arcs: list[tuple[int, int, int]] = []

    def node(self, state: TravellerState) -> int:
        return state.node if self._is_plain[state.node] else self._number(state, state[:2])

    def _number(self, key: Hashable, place: Hashable) -> int:
        if key not in self._numbers:
            self._numbers[key] = len(self._place)
            self._place.append(self._places.setdefault(place, len(self._places)))
        return self._numbers[key]

    def add(self, tail: int, elements: tuple[int, ...], head: int) -> None:
        """Add the arcs of a move.

        Moves to the same head share the arcs of the elements that they end with.
        """
        if len(elements) > 1:
            rest = elements[1:], head
            is_new = rest not in self._numbers
            head = self._number(rest, rest)
            if is_new:
                self.add(head, *rest)
        self._arcs.append((tail, head, elements[0]))

    def graph(self, is_origin: Array, is_destination: Array) -> Graph:
        """The graph, without the arcs that lead nowhere or back to the one node that reaches their tail."""
        tail, head, element = np.array(self._arcs, np.int64).reshape(-1, 3).T
        size = len(self._place)
        starts, ends = (np.pad(each, (0, size - len(each))) for each in (is_origin, is_destination))
        while True:
            lowest, highest = np.full(size, size), np.full(size, -1)
            np.minimum.at(lowest, head, tail)
            np.maximum.at(highest, head, tail)
            goes_back = (lowest[tail] == head) & (highest[tail] == head) & ~starts[tail]
            is_kept = ~goes_back & (ends | (np.bincount(tail, minlength=size) > 0))[head]
            if is_kept.all():
                break
            tail, head, element = tail[is_kept], head[is_kept], element[is_kept]
        is_used = (np.arange(size) < len(self._is_plain)) | (np.bincount(head, minlength=size) > 0)
        number = np.cumsum(is_used) - 1
        through = np.pad(self._is_plain, (0, is_used.sum() - len(self._is_plain)), constant_values=True)
        is_kept = is_used[tail]
        place = np.unique(np.array(self._place)[is_used], return_inverse=True)[1]
        return make_graph(number[tail[is_kept]], number[head[is_kept]], through, element[is_kept], place)
