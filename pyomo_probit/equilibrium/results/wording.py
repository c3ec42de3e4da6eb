"""The scheme in words: the differences between two sides, as rows that a councillor can read.

Roads go by their names. Links that change alike share a row, as do periods. Each kind of likeness is tried
in turn on the links that are left: one price for each unit of length, one value, one share, and one name.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.comparison.comparison import Comparison, Difference
from pyomo_probit.equilibrium.comparison.facts import Role
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.results.remarks import Remarks
from pyomo_probit.report.content import Alteration, names_in
from pyomo_probit.report.units import Units, in_a_list, rounded

_MOST_PAIRS = 12  # A fact that differs in more pairs than this gets one row for them all.
_MOST_IDS = 6  # that follow a road's name
_LONGEST = 200  # characters of one value, such as a link's geometry
_ALIKE = 1e-3  # relatively: values that would be shown as the same
_PLAIN_WORDS = {
    "change in fare": "fare",
    "value_of_time": "value of time",
    "toll_factor": "share of tolls paid",
}


class _Cells(NamedTuple):
    """Some rows of a difference. `at` are their elements within one period, and `error` is that of `new`."""

    at: Array
    old: Array
    new: Array
    error: Array

    def taken(self, rows: Array) -> "_Cells":
        return _Cells(*(own[rows] for own in self))


Texts = tuple[str, str]
"""A value before and after."""

Worded = tuple[str, Texts, frozenset[Hashable]]
"""Where something changes, its values, and the ids of any links that it is on."""


def alterations(comparison: Comparison, remarks: Remarks, units: Units) -> list[Alteration]:
    """Rows for every difference that changes the problem: prices first, and mere notes last."""
    found = [each for each in comparison.differences if each.fact.role > Role.METHOD]
    found.sort(key=lambda each: (not each.fact.is_price, each.fact.role == Role.NOTE))
    rows = [row for each in found for row in _Wording(each, comparison, remarks, units).rows()]
    is_tolled = any(each.fact.origin and each.fact.origin[0] == "toll" for each in found)
    return rows + (_exemptions(comparison) if is_tolled else [])


def _exemptions(comparison: Comparison) -> list[Alteration]:
    """The classes that pay less or more than the tolls that are stated."""
    classes = comparison.sides[1].model.classes
    return [
        Alteration(
            f"class {name}",
            "pays",
            "",
            "",
            f"{rounded(share)} times each toll" if share else "no toll: it is exempt",
        )
        for name, share in zip(classes.names, classes.toll_factor)
        if share != 1
    ]


class _Wording:
    """The rows of one difference."""

    def __init__(
        self, difference: Difference, comparison: Comparison, remarks: Remarks, units: Units
    ) -> None:
        self._difference, self._fact, self._units = difference, difference.fact, units
        self._models = [side.model for side in comparison.sides]
        self._what = _PLAIN_WORDS.get(self._fact.what, self._fact.what)
        keyword, first = self._fact.origin or ("", 0)
        self._errors = np.array(
            [remarks.errors.get((keyword, first + at), 0.0) for at in difference.at[1].tolist()]
        )

    def rows(self) -> Iterator[Alteration]:
        kind, (old, new) = self._fact.rows.kind, self._difference.values
        if kind == "elements":
            yield from self._by_period(lambda model: model.elements.size, self._of_elements)
        elif kind == "fare":
            yield from self._by_period(lambda model: len(model.alternatives.other.modes), self._of_fares)
        elif kind == "trips" and len(old) > _MOST_PAIRS:
            what, pooled = ("demand", np.sum) if self._what == "demand" else (f"mean {self._what}", np.mean)
            before, after = (
                "various" if own.dtype == object else self._text(pooled(own)) for own in (old, new)
            )
            yield Alteration(f"{len(old):,} pairs", what, "", before, after)
        else:
            for number, error in enumerate(self._errors):
                yield Alteration(
                    self._difference.where(number),
                    self._what,
                    "",
                    *self._texts(old[number], new[number], error),
                )

    def _by_period(
        self, size: Callable[[Model], int], word: Callable[[Model, _Cells], Iterator[Worded]]
    ) -> Iterator[Alteration]:
        """The rows that `word` gives for each period, with those that are alike in several joined."""
        before, after = self._difference.at
        for model, at, is_own in ((self._models[1], after, after >= 0), (self._models[0], before, after < 0)):
            period, at = np.divmod(at, max(size(model), 1))
            cells = _Cells(at, *self._difference.values, self._errors)
            periods: dict[Worded, list[str]] = defaultdict(list)
            for number in np.unique(period[is_own]).tolist():
                for row in word(model, cells.taken(is_own & (period == number))):
                    periods[row].append(str(model.periods.labels.given[number]))
            for (where, texts, keys), names in periods.items():
                when = in_a_list(names) if len(names) < len(model.periods) else ""
                yield Alteration(where, self._what, when, *texts, self._fact.is_price, tuple(names), keys)

    def _of_fares(self, model: Model, cells: _Cells) -> Iterator[Worded]:
        def against_today(fare: float, error: float = 0.0) -> str:
            return (
                f"{self._units.price(abs(fare), error)} {'more' if fare > 0 else 'less'} than today"
                if fare
                else "as today"
            )

        for at, old, new, error in zip(*cells):
            yield (
                str(model.alternatives.other.modes.given[at]),
                (against_today(old), against_today(new, error)),
                frozenset(),
            )

    def _of_elements(self, model: Model, cells: _Cells) -> Iterator[Worded]:
        elements = model.elements
        names = names_in(model.roads.links)
        for own, texts in self._alike_links(elements, names, cells.taken(cells.at < elements.links.stop)):
            yield self._roads(model, names, own), texts, frozenset(elements.keys.given[at] for at in own)
        turns = cells.taken((elements.turns.start <= cells.at) & (cells.at < elements.turns.stop))
        for rows in _runs(turns.old, turns.new):
            listed = turns.at[rows] - elements.turns.start
            ends = zip(elements.listed_turns.before[listed], elements.listed_turns.after[listed])
            each = [" into ".join(_link(elements, names, link) for link in own) for own in ends]
            yield (
                f"the turn{'s' * (len(each) > 1)} from {'; from '.join(each)}",
                self._range(turns.taken(rows)),
                frozenset(),
            )
        for (name, charge), first in zip(elements.placed_charges.items(), elements.charge_start):
            paid = cells.taken((first <= cells.at) & (cells.at < first + len(charge.keys)))
            if len(paid.at):
                lengths = charge.table.reindex(columns=["length"])["length"].to_numpy(float)[paid.at - first]
                yield *self._of_charge(name, lengths, paid, len(charge.keys)), frozenset()

    def _alike_links(
        self, elements: Elements, names: list[str], left: _Cells
    ) -> Iterator[tuple[Array, Texts]]:
        """The links in groups that change alike, each with its values in words."""
        length = elements.roads.column("length")

        def rates(own: _Cells) -> _Cells:
            by_link = np.where(length[own.at] > 0, length[own.at], np.nan)
            return _Cells(own.at, own.old / by_link, own.new / by_link, own.error / by_link)

        def shares(own: _Cells) -> Array:
            return own.new / np.where(own.old > 0, own.old, np.nan)

        def by_length(own: _Cells) -> Texts:
            before, after = self._range(rates(own))
            was_paid, is_paid = bool(own.old.any()), bool(own.new.any())
            return self._units.by_length(before, was_paid), self._units.by_length(after, is_paid)

        def by_share(own: _Cells) -> Texts:
            share = shares(own)[0] - 1
            return self._range(own)[0], f"{rounded(100 * abs(share))}% {'more' if share > 0 else 'less'}"

        is_number = left.old.dtype == left.new.dtype == float and self._fact.values.dtype != bool
        rules: list[tuple[bool, Callable[[_Cells], list[Array]], Callable[[_Cells], Texts]]] = [
            (self._fact.is_price, lambda own: _one_ratio(own, *rates(own)[1:3]), by_length),
            (is_number, lambda own: _one_ratio(own, shares(own)), by_share),
            (True, lambda own: [rows for rows in _runs(own.old, own.new) if len(rows) > 1], self._range),
            (
                True,
                lambda own: _runs(np.array([names[at] or f" {at}" for at in own.at], object)),
                self._range,
            ),
        ]
        for applies, group, texts in rules:
            if applies and len(left.at):
                groups, is_left = group(left), np.ones(len(left.at), bool)
                for rows in groups:
                    is_left[rows] = False
                    yield left.at[rows], texts(left.taken(rows))
                left = left.taken(is_left)

    def _roads(self, model: Model, names: list[str], links: Array) -> str:
        """Some links by their names, or by their ids where they have none."""
        elements = model.elements
        if len(links) == 1:
            where = _link(elements, names, links[0])
            if self._fact.what == "open":
                where += ", from node {} to node {}".format(
                    *model.roads.links[["from_node", "to_node"]].iloc[links[0]]
                )
            if (
                self._fact.what == "weight of other flows"
                and (weights := model.costs.interactions) is not None
            ):
                felt = (elements.name(at, with_period=False) for at in weights[[links[0]]].indices)
                where += f", which feels {in_a_list(felt) or 'no other'}"
            return where
        if len(links) == elements.links.stop > 2:
            return "every link"
        named = list(dict.fromkeys(names[at] for at in links if names[at]))
        ids = [elements.keys.given[at] for at in links if not names[at]]
        unnamed = [f"link{'s' * (len(ids) > 1)} {', '.join(map(str, ids))}"] * bool(ids)
        every = ", ".join(str(elements.keys.given[at]) for at in links)
        which = f"links {every}" if len(links) <= _MOST_IDS and not ids else f"{len(links):,} links"
        return f"{in_a_list(named + unnamed)} ({which})" if named else unnamed[0]

    def _of_charge(self, name: Hashable, lengths: Array, cells: _Cells, keys: int) -> tuple[str, Texts]:
        """One row for an area, or for all the runs of a tollway."""
        where = f"charge {name}" + f" ({len(cells.at):,} of its {keys:,} runs)" * (len(cells.at) < keys)
        before, after = self._range(cells)
        if not self._fact.is_price:
            return where, (before, after)
        return where, (
            self._tariff(cells.old, lengths, 0 * cells.error) or before,
            self._tariff(cells.new, lengths, cells.error) or after,
        )

    def _tariff(self, tolls: Array, lengths: Array, errors: Array) -> str:
        """A rate by length, with any least and most toll, if these tolls are one."""
        if len(_runs(tolls)) == 1:
            return ""
        low, high = tolls.min(), tolls.max()
        rates = tolls / np.where(lengths > 0, lengths, np.nan)
        is_between = ~(np.isclose(tolls, low, _ALIKE) | np.isclose(tolls, high, _ALIKE))
        example = np.argmax(is_between) if is_between.any() else np.argmax(tolls)
        by_rate = rates[example] * lengths
        if not np.allclose(np.clip(by_rate, low, high), tolls, _ALIKE):
            return f"{self._units.price(low)} to {self._units.price(high)}, by entry and exit"
        parts = [self._units.by_length(self._units.price(rates[example], errors[example] / lengths[example]))]
        parts += [f"at least {self._units.price(low)}"] * bool(by_rate.min() < (1 - _ALIKE) * low)
        parts += [f"at most {self._units.price(high)}"] * bool(by_rate.max() > (1 + _ALIKE) * high)
        return ", ".join(parts)

    def _range(self, cells: _Cells) -> Texts:
        """The values of some rows, from the least to the greatest if they differ."""
        if len(_runs(cells.old, cells.new)) == 1:
            return self._texts(cells.old[0], cells.new[0], cells.error.max())

        def text(values: Array) -> str:
            shown = values if values.dtype == object else np.sort(values)[[0, -1]]
            return (", " if values.dtype == object else " to ").join(dict.fromkeys(map(self._text, shown)))

        return text(cells.old), text(cells.new)

    def _texts(self, old: Any, new: Any, error: float) -> Texts:
        """Two values, with as many figures as it takes to tell them apart."""
        before, after = self._text(old), self._text(new, error)
        if before == after and isinstance(old, Real) and isinstance(new, Real):
            before, after = f"{old:,.10g}", f"{new:,.10g}"
        return before, after if before != after else "changed in other ways"

    def _text(self, value: Any, error: float = 0.0) -> str:
        if np.ndim(value) == 0 and pd.isna(value):
            return "none"
        if self._fact.values.dtype == bool or isinstance(value, bool):
            return "yes" if value else "no"
        if not isinstance(value, Real):
            return text if len(text := str(value)) <= _LONGEST else f"{text[:_LONGEST]}…"
        if self._fact.is_price:
            return self._units.price(float(value), error) if value else "none"
        return rounded(float(value), error=error) if error else f"{value:,.6g}"


def _link(elements: Elements, names: list[str], link: int) -> str:
    label = f"link {elements.keys.given[link]}"
    return f"{names[link]} ({label})" if names[link] else label


def _runs(*columns: Array) -> list[Array]:
    """The rows in groups whose values are alike, each group and its rows in the order in which they come."""
    codes = []
    for column in columns:
        if column.dtype == object:
            codes.append(pd.factorize(pd.Series(column).map(str))[0])
            continue
        order, code = np.argsort(column), np.zeros(len(column), int)
        first = np.nan
        for number, (row, value) in enumerate(zip(order.tolist(), column[order].tolist())):
            is_alike = abs(value - first) <= _ALIKE * abs(value) or (
                number > 0 and value != value and first != first
            )
            code[row], first = (code[order[number - 1]], first) if is_alike else (number, value)
        codes.append(code)
    groups: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for row, key in enumerate(zip(*codes)):
        groups[key].append(row)
    return [np.array(rows) for rows in groups.values()]


def _one_ratio(cells: _Cells, *ratios: Array) -> list[Array]:
    """The groups whose values differ, but share these ratios. It takes three rows to show that."""
    groups = (rows for rows in _runs(*ratios) if len(rows) > 2 and np.isfinite(ratios[-1][rows[0]]))
    return [rows for rows in groups if len(_runs(cells.new[rows])) > 1]
