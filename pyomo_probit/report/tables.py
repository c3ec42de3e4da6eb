"""The tables of a report, as rows of text. Where there are several options, each has a column."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.report.colours import is_shown
from pyomo_probit.report.content import Alteration, Summary
from pyomo_probit.report.doubt import Doubt, case_in_words, swings
from pyomo_probit.report.findings import error_matters, gain_in_units, groups_of, is_nothing, zone_names
from pyomo_probit.report.units import Units, in_a_list, rounded

_ONLY_AS_CHANGES = "consumer_surplus", "welfare"
_PARTS = {"time": "Time", "prices": "Prices", "other": "Other"}
_VALUE_ROWS = {
    "travellers": "Benefit to travellers",
    "revenue": "Revenue",
    "capital_cost": "Cost of building",
    "yearly_cost": "Cost of running",
    "net": "Net present value",
}

Writer = Callable[[float], str]


class Table(NamedTuple):
    """The first `words` columns hold words, and the others figures.

    Attributes:
        has_total: Whether the last row is a sum.
        places: By row, the position of the link or zone that it is about, which a map can then show.
    """

    headings: list[str]
    rows: list[list[str]]
    words: int = 1
    has_total: bool = False
    places: Sequence[int] = ()


class Bar(NamedTuple):
    """One case in a tornado chart. `left`, `width` and `base` are per cent of the chart's width."""

    words: str
    gain: str
    left: float
    width: float
    base: float
    is_rise: bool


class Tables:
    def __init__(self, options: Sequence[Summary], units: Units) -> None:
        self._options, self._units = options, units
        self._names = [own.name for own in options]
        self._labels = {
            "welfare": f"Benefit to all: travellers and revenue{self._in_money}",
            "consumer_surplus": f"Benefit to travellers{self._in_money}",
            "revenue": f"Revenue{self._in_money}",
            "total_time": f"Time spent on the roads ({units.time_words})",
            "trips": "Road trips between zones"
            if any(own.within_zones["before"].any() for own in options)
            else "Trips on the roads",
        }

    @property
    def _in_money(self) -> str:
        return "" if self._money(1) != rounded(1) else f" ({self._units.money_words})"

    def _money(self, value: float, figures: int = 3) -> str:
        return self._units.amount(value, figures, is_bare=True)

    def scheme(self) -> Table:
        """Every alteration. Periods share a row where each option treats them alike."""
        places: dict[tuple[str, str, frozenset[Hashable]], dict[str, dict[str, Alteration]]] = {}
        for option in self._options:
            for row in option.alterations:
                for period in row.periods:
                    place = places.setdefault((row.where, row.what, row.keys), {})
                    place.setdefault(period, {})[option.name] = row
        rows, day = [], {str(view.period): at for at, view in enumerate(self._options[0].views)}
        for (where, what, keys), by_period in places.items():
            alike: dict[tuple[str, ...], list[str]] = {}
            for period, found in sorted(by_period.items(), key=lambda item: day.get(item[0], len(day))):
                before = " or ".join(dict.fromkeys(row.before for row in found.values()))
                after = (
                    found[own.name].after if own.name in found else _elsewhere(own, what, keys, period)
                    for own in self._options
                )
                alike.setdefault((before, *after), []).append(period)
            is_all_day = len(alike) == 1 and any(
                not row.when for row in next(iter(by_period.values())).values()
            )
            for cells, periods in alike.items():
                rows.append([where, what if is_all_day else f"{what} in {in_a_list(periods)}", *cells])
        headings = ["Where", "What", "Before", *(self._names if len(self._names) > 1 else ["After"])]
        return Table(headings, rows, len(headings))

    def results(self) -> Table:
        length = f" ({self._units.length})" if self._units.length else ""
        totals = self._compared(
            lambda own: own.totals.loc[list(self._labels)], lambda name: [self._labels[name]], self._of_total
        )
        within = self._compared(
            lambda own: own.within_zones[own.within_zones["before"] > 0],
            lambda _: ["Road trips within a zone"],
        )
        modes = self._compared(lambda own: own.modes, lambda mode: [f"Trips by {mode}"])
        measures = self._compared(
            lambda own: own.measures,
            lambda name: [f"Distance driven{length}" if name == "distance" else str(name)],
        )
        return Table(["", *self._headings], totals + within + modes + measures)

    def periods(self) -> Table:
        def shown(option: Summary) -> pd.DataFrame:
            return option.periods[option.periods.index.isin(["revenue", "total_time", "trips"], "total")]

        rows = self._compared(
            shown,
            lambda label: [f"{label[0]}: {self._labels[label[1]]}"],
            lambda label: self._of_total(label[1]),
        )
        return Table(["", *self._headings], rows if len(rows) > 3 else [])

    def revenues(self) -> Table:
        kinds = {name: is_fare for own in self._options for name, is_fare in own.revenues["is_fare"].items()}

        def named(source: Hashable) -> list[str]:
            return [
                "Tolls on roads"
                if source == "tolls"
                else f"{'Fares of' if kinds[source] else 'Charge'} {source}"
            ]

        def used(option: Summary) -> pd.DataFrame:
            return option.revenues[option.revenues[["before", "after"]].any(axis=1)]

        rows = self._compared(used, named, lambda _: self._money)
        total = self._compared(
            lambda own: own.totals.loc[["revenue"]], lambda _: ["All"], lambda _: self._money
        )
        return Table(
            [f"Revenue{self._in_money}", *self._headings],
            rows + total if len(rows) > 1 else [],
            has_total=True,
        )

    @property
    def _headings(self) -> list[str]:
        return ["Before", *(self._names if len(self._names) > 1 else ["After", "Change"])]

    def _of_total(self, name: str) -> Writer:
        return rounded if name in ("total_time", "trips") else self._money

    def _compared(
        self,
        pick: Callable[[Summary], pd.DataFrame],
        named: Callable[[Any], list[str]],
        writer: Callable[[Any], Writer] = lambda _: rounded,
    ) -> list[list[str]]:
        """Rows under `_headings`, from each option's table of changes."""
        tables = [dict(pick(option).iterrows()) for option in self._options]
        rows = []
        for label in dict.fromkeys(label for table in tables for label in table):
            write, found = writer(label), [table.get(label) for table in tables]
            known = [row for row in found if row is not None]
            levels = [" or ".join(dict.fromkeys(write(row["before"]) for row in known))]
            levels += [write(known[0]["after"])] if len(tables) == 1 else []
            levels = [""] * len(levels) if label in _ONLY_AS_CHANGES else levels
            rows.append(
                [*named(label), *levels, *("" if row is None else _change(row, write) for row in found)]
            )
        return rows

    def gainers(self) -> Table:
        """The total benefit of each mode and class, under each of several options."""
        cells: dict[str, dict[str, str]] = {}
        for option in self._options if len(self._options) > 1 else ():
            for who, row in chain.from_iterable(groups_of(option)):
                cells.setdefault(who, {})[option.name] = _change(row, self._money, "total")
        rows = [[who, *(own.get(name, "") for name in self._names)] for who, own in cells.items()]
        return Table([f"Benefit{self._in_money}", *self._names], rows if len(rows) > 1 else [])

    def benefits(self, option: Summary) -> list[Table]:
        """One option's benefits in their parts: by mode, and by class if there are several."""
        modes = option.mode_benefits
        of_all = option.totals.loc["consumer_surplus", ["standard_error", "is_noise"]]
        whole = pd.Series(dict(modes.sum(min_count=len(modes))) | dict(of_all))

        def cells(who: str, row: pd.Series) -> list[str]:
            size = 1e-3 * np.abs(row[list(_PARTS)].to_numpy(float)).max()
            parts = (_signed(row[name] * (not abs(row[name]) <= size), self._money) for name in _PARTS)
            each = (
                _signed(row["total"] / row["trips"], lambda value: self._money(value, 2))
                if row["trips"]
                else ""
            )
            return [who, *parts, _change(row, self._money, "total"), each]

        return [
            Table(
                [f"Benefit{self._in_money}", *_PARTS.values(), "Total", "For each trip"],
                [cells(*each) for each in own + [("All travellers", whole)] * (len(own) > 1)],
                has_total=len(own) > 1,
            )
            for own in groups_of(option)
        ]

    def present_values(self) -> Table:
        valued = {own.name: own.value["value"] for own in self._options if own.value is not None}
        rows = [
            [words, *(_signed(own.get(name, 0.0), self._money) for own in valued.values())]
            for name, words in _VALUE_ROWS.items()
        ]
        return Table([f"Present value{self._in_money}", *valued], rows if valued else [], has_total=True)

    def tornado(self, doubt: Doubt) -> list[list[Bar]]:
        """The bars of each assumption, from the widest swing down."""
        base, rows = swings(doubt.cases)
        low, high = doubt.cases["gain"].min(), doubt.cases["gain"].max()
        scale = 100 / (high - low or 1.0)

        def bar(name: Hashable, factor: float | None, gain: float) -> Bar:
            words, left, middle = (
                case_in_words(name, factor),
                scale * (min(gain, base) - low),
                scale * (base - low),
            )
            return Bar(
                words[0].upper() + words[1:],
                gain_in_units(doubt, self._units, gain),
                left,
                scale * abs(gain - base),
                middle,
                gain > base,
            )

        return [[bar(name, *end) for end in ends] for name, ends in rows if ends]

    def cases(self, doubt: Doubt) -> Table:
        cases = doubt.cases
        columns: dict[str, list[str]] = {
            "Case": ["As assumed", *(f"With {case_in_words(*label)}" for label in cases.index[1:])],
            "Limits that it then breaks, by their names": [
                _shortened(own) or "none" for own in cases.get("broken", [""] * len(cases))
            ],
            f"Benefit to all{self._in_money}": [_signed(own, self._money) for own in cases["welfare"]],
            f"Revenue{self._in_money}": [_signed(own, self._money) for own in cases["revenue"]],
            f"Time on the roads ({self._units.time_words})": [
                _signed(own, rounded) for own in cases["total_time"]
            ],
        }
        if "best_gain" in cases:
            write = partial(gain_in_units, doubt, self._units)
            columns["A design made for that case"] = [_better(own, write) for _, own in cases.iterrows()]
        if not (has_limits := bool(cases.get("broken", pd.Series()).any())):
            del columns["Limits that it then breaks, by their names"]
        rows = [
            [row[0], *["could not be solved"] * (len(row) - 1)] if math.isnan(gain) else list(row)
            for gain, row in zip(cases["gain"], zip(*columns.values()))
        ]
        return Table(list(columns), rows, 1 + has_limits)

    def further_doubts(self, doubt: Doubt) -> list[str]:
        """A sentence on all doubts at once, if that was asked for."""
        sentences = []
        if doubt.together is not None:
            low, _, high = (gain_in_units(doubt, self._units, own) for own in doubt.together["gain"])
            sentences.append(
                f"If all the assumptions are in doubt at once, "
                f"it lies between {low} and {high} four times in five."
            )
        return sentences

    def roads(self, option: Summary, bearings: Sequence[str]) -> Table:
        """The coloured roads, from the greatest change down. A street has its most changed link's."""
        links, rows, places, seen = option.views[0].links, [], [], set()
        for at in np.argsort(-links["change"].abs().to_numpy() * is_shown(links), kind="stable")[
            : is_shown(links).sum()
        ].tolist():
            name, (_, _, before, after, change, _, _) = option.names[at], links.iloc[at]
            if (key := (name or at, change > 0)) not in seen:
                seen.add(key)
                share = (
                    f"{_signed(100 * change / before, lambda own: rounded(own, 2))}%"
                    if before > abs(change) / 100
                    else "almost unused before"
                )
                label = f"{name} (link {links.index[at]})" if name else f"link {links.index[at]}"
                label += f", {bearings[at]}" * bool(name and bearings[at])
                rows.append([label, rounded(before), rounded(after), _signed(change, rounded), share])
                places.append(at)
        return Table(
            [f"Road ({self._units.flow})", "Before", "After", "Change", "Share"], rows, places=places
        )

    def zones(self, option: Summary) -> Table:
        """The zones, from the one that loses most for each trip to the one that gains most."""
        zones = option.valued_zones
        each, names = (zones["total"] / zones["trips"]).to_numpy(), zone_names(option, zones.index)
        order = np.argsort(each, kind="stable").tolist()
        rows = [
            [
                names[at],
                rounded(zones["trips"].iloc[at]),
                _change(zones.iloc[at], self._money, "total"),
                _signed(each[at], lambda own: self._money(own, 2)),
            ]
            for at in order
        ]
        return Table(
            ["Trips from", "Trips before", f"Benefit{self._in_money}", "For each trip"], rows, places=order
        )

    def settings(self) -> Table:
        """One column for the side before, if the options share it, and one for each option."""
        columns = {f"Before {own.name}": own.settings["Before"] for own in self._options}
        first, *others = columns.values()
        if all(own[own != ""].to_dict() == first[first != ""].to_dict() for own in others):
            columns = {"Before": first}
        columns |= {own.name if others else "After": own.settings["After"] for own in self._options}
        table = pd.concat(columns, axis=1).fillna("")
        rows = [[name, *cells] for name, *cells in table.itertuples(name=None)]
        return Table(["", *columns], rows, 1 + len(columns))


def _signed(value: float, write: Writer) -> str:
    return "+" * bool(value > 0) + write(value)


def _change(row: pd.Series, write: Writer, figure: str = "change") -> str:
    """A change, with its sampling error where that matters."""
    change, error = row[figure], row["standard_error"]
    if abs(change) <= 1e-9 * max(abs(row.get("before", 0)), 1) and not math.isnan(change):
        return "0"
    if not error_matters(change, error):
        return _signed(change, write)
    return f"{_signed(change, write)} ± {write(float(f'{error:.2g}'))}" + " (could be chance)" * is_nothing(
        row, figure
    )


def _elsewhere(option: Summary, what: str, keys: frozenset[Hashable], period: str) -> str:
    """The cell of an option that has no row for just these links."""
    others = (row for row in option.alterations if row.what == what and period in row.periods)
    return "see its other rows" if any(row.keys & keys for row in others) else "as before"


def _better(case: pd.Series, write: Writer) -> str:
    more = case["best_gain"] - case["gain"]
    if math.isnan(more):
        return "none was found"
    if abs(more) <= np.nanmax([0.005 * abs(case["gain"]), 2 * case["standard_error"], 1e-4]):
        return "gains about the same"
    why = ", to keep its limits" * bool(more < 0 and case["broken"])
    return f"gains {write(abs(more))} {'more' if more > 0 else 'less'}{why}"


def _shortened(names: str) -> str:
    listed = names.split(", ")
    return ", ".join(listed[:5]) + f" and {len(listed) - 5:,} more" * (len(listed) > 5)
