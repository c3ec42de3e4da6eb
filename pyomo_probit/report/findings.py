"""The sentences that a report opens with. They say what a reader wants first, in units and round numbers."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import chain

import pandas as pd

from pyomo_probit.network.network import roads_of
from pyomo_probit.report.content import Alteration, Summary, names_in
from pyomo_probit.report.doubt import Doubt, case_in_words, swings
from pyomo_probit.report.units import Units, in_a_list, rounded

_MOST_PLACES = 3  # in the sentence on a scheme. Its table has them all.
_LONGEST_PLACE = 90  # characters
_MATTERS = 0.05  # of a change: a sampling error that is worth a reader's notice

GAINS = {
    "welfare": "the benefit to all",
    "revenue": "the added revenue",
    "consumer_surplus": "the benefit to travellers",
    "total_time": "the time saved",
}


def is_nothing(row: pd.Series, figure: str = "change") -> bool:
    """Whether a change is chance, or only rounding."""
    return bool(row["is_noise"] or abs(row[figure]) <= 1e-9 * abs(row.get("before", 0)))


def error_matters(change: float, error: float) -> bool:
    return error > _MATTERS * abs(change) > 0


def overall(options: Sequence[Summary], units: Units) -> list[str]:
    """Which of several options does best on each count."""
    sentences = []
    for total, sign, words in (
        ("welfare", 1, "does most for all together"),
        ("revenue", 1, "raises the most"),
        ("total_time", -1, "saves the most time"),
    ):
        rows = {own.name: own.totals.loc[total] for own in options}
        gains = {
            name: sign * row["change"]
            for name, row in rows.items()
            if sign * row["change"] > 0 and not is_nothing(row)
        }
        if gains:
            best = max(gains, key=gains.__getitem__)
            amount = units.duration(gains[best]) if total == "total_time" else units.amount(gains[best])
            doubt = {
                name: 2 * math.hypot(rows[name]["standard_error"], rows[best]["standard_error"])
                for name in gains
            }
            level = [
                f"“{name}”" for name in gains if name != best and gains[best] - gains[name] <= doubt[name]
            ]
            tie = f", though {in_a_list(level)} cannot be told from it" * bool(level)
            sentences.append(f"“{best}” {words}: {amount}{units.each_period}{tie}.")
        elif total == "welfare" and not any(math.isnan(row["change"]) for row in rows.values()):
            sentences.append("No option leaves all together measurably better off.")
    values = {own.name: own.value.loc["net", "value"] for own in options if own.value is not None}
    if losing := [f"“{name}”" for name, net in values.items() if net < 0]:
        sentences.append(f"Once costs are counted, {in_a_list(losing)} would make a loss.")
    return sentences


def findings(option: Summary, units: Units) -> list[tuple[str, str]]:
    """Each finding on one option, after its heading."""
    found = {
        "What it is": _scheme(option.alterations),
        "What it costs a driver": _cost(option, units),
        "All together": _verdict(option, units),
        "Who loses": _losers(option, units),
        "How sure that is": _sureness(option, units),
        "Traffic": _traffic(option, units),
    }
    return [(heading, text) for heading, text in found.items() if text]


def _scheme(alterations: Sequence[Alteration]) -> str:
    if not alterations:
        return "No price or road differs. See the settings at the end for any other difference."
    places: dict[tuple[str, str, frozenset[Hashable]], list[Alteration]] = defaultdict(list)
    for row in alterations:
        places[row.where, row.what, row.keys].append(row)
    sentences = []
    for (where, what, _), rows in list(places.items())[:_MOST_PLACES]:
        values = in_a_list(row.after + f" in {row.when}" * bool(row.when) for row in rows)
        befores = [row for row in rows if row.before not in ("none", "as today", "")]
        is_alike = len({row.before for row in rows}) == 1
        olds = dict.fromkeys(
            row.before + f" in {row.when}" * bool(row.when and not is_alike) for row in befores
        )
        was = f", and was {in_a_list(olds)}" * bool(olds)
        where = (
            where
            if len(where) <= _LONGEST_PLACE
            else f"{where[:_LONGEST_PLACE].rpartition(',')[0] or where[:_LONGEST_PLACE]} and others"
        )
        said = {
            "open": in_a_list(
                ("opened" if row.after == "yes" else "closed") + f" in {row.when}" * bool(row.when)
                for row in rows
            ),
            "pays": f"pays {values}",
        }
        is_said = what in said and (what != "open" or rows[0].after in ("yes", "no"))
        change = said[what] if is_said else f"{what} is {values}{was}"
        sentences.append(f"{where[0].upper()}{where[1:]}: {change}.")
    if (more := len(places) - _MOST_PLACES) > 0:
        sentences.append(f"The table of the scheme has {more:,} more change{'s' * (more > 1)}.")
    return " ".join(sentences)


def _cost(option: Summary, units: Units) -> str:
    of_roads = option.revenues[~option.revenues["is_fare"]]
    paid, trips = of_roads["change"].sum(), option.totals.loc["trips", "after"]
    if abs(paid) <= 1e-9 * of_roads["before"].abs().sum() or of_roads["is_noise"].all():
        return ""
    if paid < 0:  # Prices may have risen all the same, and been avoided.
        return f"The tolls and charges that are collected fall by {units.amount(-paid)}{units.each_period}."
    each = f", or {units.amount(paid / trips, 2)} for the average trip by road" if trips else ""
    return f"Drivers pay {units.amount(paid)} more in tolls and charges{units.each_period}{each}."


def _moves(change: float) -> str:
    return "rises" if change > 0 else "falls"


def _verdict(option: Summary, units: Units) -> str:
    welfare, surplus, revenue = (
        option.totals.loc[name] for name in ("welfare", "consumer_surplus", "revenue")
    )
    if math.isnan(welfare["change"]):
        return "The benefits cannot be compared, since the two sides are not of the same travellers."
    verdict = "People are no better or worse off, as far as the model can tell."
    if not is_nothing(welfare):
        way = "better" if welfare["change"] > 0 else "worse"
        verdict = f"People are {way} off by {units.amount(abs(welfare['change']))}{units.each_period}."
    parts = [
        f"travellers {'gain' if surplus['change'] > 0 else 'lose'} {units.amount(abs(surplus['change']))}"
    ] * (not is_nothing(surplus))
    parts += [f"public revenue {_moves(revenue['change'])} by {units.amount(abs(revenue['change']))}"] * (
        not is_nothing(revenue)
    )
    if len(parts) > 1:
        verdict += f" That counts both that {parts[0]}, in time and money, and that {parts[1]}."
    for mode, row in option.revenues[option.revenues["is_fare"]].iterrows():
        if not is_nothing(row):
            verdict += (
                f" The revenue from {mode} {_moves(row['change'])} by {units.amount(abs(row['change']))}."
            )
    if option.value is not None:
        life = f" over {option.value.attrs['years']} years" if "years" in option.value.attrs else ""
        net = option.value.loc["net", "value"]
        does = "is worth" if net >= 0 else "is not worth"
        verdict += f" It {does} its costs: after them, its present value{life} is {units.amount(net)}."
    return verdict


def groups_of(option: Summary, of_class: str = "Class") -> list[list[tuple[str, pd.Series]]]:
    """The benefits of each mode in words; and as a second list, those of each class if there are several."""
    (_, drivers), *others = option.mode_benefits.iterrows()
    modes = [("Drivers", drivers), *((f"Travellers by {mode}", row) for mode, row in others)]
    classes = [(f"{of_class} {name}", row) for name, row in option.benefits.iterrows()]
    return [modes, classes] if len(classes) > 1 else [modes]


def _losers(option: Summary, units: Units) -> str:
    if option.mode_benefits["total"].isna().any():
        return ""
    sentences = [
        f"{who} lose {units.amount(-row['total'])}"
        + (f", or {units.amount(-row['total'] / row['trips'], 2)} a trip." if row["trips"] else ".")
        for who, row in chain.from_iterable(groups_of(option, "Those in the class"))
        if row["total"] < 0 and not is_nothing(row, "total")
    ]
    zones = option.zones[option.zones["trips"] > 0]
    if len(losing := zones[(zones["total"] < 0) & ~zones["is_noise"]]) and len(zones) > 1:
        each = losing["total"] / losing["trips"]
        worst = zone_names(option, each.index[[each.argmin()]])[0]
        which = "every zone" if len(losing) == len(zones) else f"{len(losing):,} of the {len(zones):,} zones"
        modes = " by any mode" * (len(option.mode_benefits) > 1)
        sentences.append(
            f"Trips from {which} lose, and most of all those from {worst}: "
            f"{units.amount(-each.min(), 2)} a trip{modes}."
        )
    return " ".join(sentences) or "No mode, class or zone loses measurably, though some single trips may."


def zone_names(option: Summary, zones: pd.Index) -> list[str]:
    roads = roads_of(option.network)
    names = [*names_in(roads.nodes), ""]
    return [
        f"{names[at]} (zone {zone})" if names[at] else f"zone {zone}"
        for zone, at in zip(zones, roads.node_ids.find_all(zones))
    ]


def gain_in_units(doubt: Doubt, units: Units, gain: float) -> str:
    if doubt.total == "total_time":
        return f"{rounded(gain)} {units.time_words}"
    return units.amount(gain) if doubt.total else rounded(gain)


def gain_in_words(doubt: Doubt) -> str:
    return GAINS.get(doubt.total or "", f"the gain in {doubt.cases.attrs.get('objective', 'the objective')}")


def _sureness(option: Summary, units: Units) -> str:
    sentences = ["The assumptions were not varied, so it is not known how much this depends on them."]
    if option.doubt is not None:
        sentences = dependence(option.doubt, units, has_verdict=not is_nothing(option.totals.loc["welfare"]))
    welfare = option.totals.loc["welfare"]
    is_rounding = welfare["standard_error"] <= 1e-9 * option.totals.loc["total_time", "before"]
    if error_matters(welfare["change"], welfare["standard_error"]) and not is_rounding:
        reach = units.amount(2 * welfare["standard_error"], 2)
        sentences.append(f"Chance in the simulation alone could move the benefit to all by {reach}.")
    return " ".join(sentences)


def dependence(doubt: Doubt, units: Units, *, has_verdict: bool) -> list[str]:
    """What the gain depends on most, and whether the verdict holds in every case."""
    cases, (_, rows) = doubt.cases, swings(doubt.cases)
    sentences = []
    if rows[0].ends:
        ends = (
            f"{gain_in_units(doubt, units, gain)} with {case_in_words(rows[0].name, factor)}"
            for factor, gain in rows[0].ends
        )
        words = gain_in_words(doubt)
        most = ", which matters most of all that was tried" * (len(rows) > 1)
        sentences.append(f"{words[0].upper()}{words[1:]} is {in_a_list(ends)}{most}.")
    switches = {} if doubt.switching is None else doubt.switching.dropna()
    if vanishing := [case_in_words(name, factor) for name, factor in switches.items()]:
        sentences.append(f"It vanishes with {', or with '.join(vanishing)}.")
    welfare = cases["welfare"].dropna()
    turned = [case_in_words(*label) for label in welfare.index[welfare * welfare.iloc[0] < 0]]
    span = f"The benefit to all runs from {units.amount(welfare.min())} to {units.amount(welfare.max())}"
    other = "a loss" if welfare.iloc[0] > 0 else "a gain"
    failed = int(cases["gain"].isna().sum())
    usual = "a gain" if welfare.iloc[0] > 0 else "a loss"
    holds = f", so before any costs it is {usual} in every case{' that was solved' * bool(failed)}"
    if len(welfare) > 1:
        verdict = f": it is {other} with {in_a_list(turned)}" if turned else holds
        sentences.append(f"{span}{verdict * has_verdict}.")
    if breaking := [case_in_words(*label) for label, own in cases.get("broken", {}).items() if own]:
        sentences.append(
            f"With {', or with '.join(breaking)}, it misses a limit that it was designed to keep."
        )
    if failed:
        sentences.append(f"{failed:,} of the cases could not be solved.")
    return sentences


def _traffic(option: Summary, units: Units) -> str:
    def moves(row: pd.Series, subject: str, amount: str | None = None) -> str:
        share = f", or {rounded(100 * abs(row['change']) / row['before'], 2)}%" if row["before"] else ""
        return f"{subject} {_moves(row['change'])} by {amount or rounded(abs(row['change']))}{share}."

    time, trips = option.totals.loc["total_time"], option.totals.loc["trips"]
    sentences = ["Time spent on the roads does not change measurably."]
    if not is_nothing(time):
        sentences = [
            moves(time, "Time spent on the roads", units.duration(abs(time["change"])) + units.each_period)
        ]
    within = [row for _, row in option.within_zones.iterrows() if not is_nothing(row)]
    counts = [(trips, "road trips between zones" if within else "trips on the roads")]
    counts += [(row, "road trips that stay within their own zone") for row in within]
    counts += [(row, f"trips by {mode}") for mode, row in option.modes.dropna().iterrows()]
    return " ".join(
        sentences + [moves(row, f"The number of {what}") for row, what in counts if not is_nothing(row)]
    )
