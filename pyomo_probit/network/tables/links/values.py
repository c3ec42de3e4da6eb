"""Each link's time, capacity, toll and delay function, from whichever columns give them."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network import osm
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.columns import units
from pyomo_probit.network.columns.headings import simplified
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.delays import BPR, Conical
from pyomo_probit.network.ids import canonical
from pyomo_probit.network.links import BPR_B, BPR_POWER
from pyomo_probit.network.tables.links.dialects import OSM2GMNS, SUMO, Dialect
from pyomo_probit.network.tables.links.uses import road_classes
from pyomo_probit.network.tables.table import Table

_LANE_CAPACITY = 1800.0
_PER_LANE = re.compile(r"per[ _]?lane|/ ?(lane|ln)|phpl|^lane[ _]?cap", re.IGNORECASE)
_FUNCTIONS = {"": "bpr", "0": "bpr", "bpr": "bpr", "1": "conical", "conic": "conical", "conical": "conical"}
_PLAUSIBLE_MINUTES = 2e-3, 30  # for the median link
_PLAUSIBLE_KPH = 8, 200
_PLAUSIBLE_TOLL = 20  # for the median toll, over the median link's time
_PLAUSIBLE_LANE = 300, 2800  # vehicles an hour


class Conventions(NamedTuple):
    """The user's options, which beat the file."""

    dialect: str | None = None
    length_unit: str | None = None
    speed_unit: str | None = None
    capacity_per: str | None = None
    row_per: str | None = None
    car_modes: tuple[str, ...] = ()
    keep_connectors: bool = False


class Values:
    """`used` gathers the columns that have had a say."""

    def __init__(
        self,
        table: Table,
        dialect: Dialect,
        conventions: Conventions,
        config: dict[str, str],
        understanding: Understanding,
    ) -> None:
        self._table = table
        self._dialect = dialect
        self._conventions = conventions
        self._config = config
        self._understanding = understanding
        self._classes = road_classes(table)
        self._is_osm = dialect.name == OSM2GMNS.name
        self.used: set[str] = set()

    def _given(self, column: str, *, blanks: bool | None = None) -> Array:
        """NaN where it is blank or absent."""
        if column not in self._table:
            return np.full(len(self._table), np.nan)
        self.used.add(column)
        return self._table.numbers(column, blanks=self._dialect.has_defaults if blanks is None else blanks)

    def _filled(self, values: Array, default: Array | float, note: str) -> Array:
        if blank := int(np.isnan(values).sum()):
            self._understanding.defaults.append(f"{note} on {blank:,} links")
        return np.where(np.isnan(values), default, values)

    def _unit(self, column: str) -> str:
        return units.split_unit(self._table.headings.get(column, "").split(" or ")[0])[1]

    def _by_class(self, field: str) -> Array:
        return np.array([getattr(osm.road(kind), field) for kind in self._classes], dtype=float)

    def times(self) -> Array:
        """A given time keeps its unit. One from length and speed is in that unit, or else in minutes."""
        table, conventions = self._table, self._conventions
        can_derive = "length" in table and "free_speed" in table
        time = self._given("free_flow_time", blanks=self._dialect.has_defaults or can_derive)
        unit = self._unit("free_flow_time")
        self._understanding.units["free_flow_time"] = unit or "minutes" * self._dialect.has_defaults
        if not (is_blank := np.isnan(time)).any():
            if (conventions.length_unit or conventions.speed_unit) and not self._dialect.has_defaults:
                raise InputError(
                    f"{table.name} gives times itself, so length_unit and speed_unit do not apply."
                )
            return time
        if not can_derive:
            raise InputError(
                f"{table.place(int(is_blank.argmax()))}: a link needs a time, or length and speed."
            )
        time[is_blank] = self._minutes(is_blank) / (units.size(unit, units.MINUTES) or 1)
        self._understanding.units["free_flow_time"] = unit or "minutes"
        self._understanding.columns.setdefault("free_flow_time", "length / speed")
        return time

    def length_unit(self) -> str:
        return length_unit(self._table, self._dialect, self._conventions, self._config)

    def _minutes(self, rows: Array) -> Array:
        understanding = self._understanding
        table = self._table.rows(rows)
        in_heading = self._unit("free_speed") if units.metres_a_minute(self._unit("free_speed")) else ""
        speed_unit = (
            self._conventions.speed_unit
            or in_heading
            or self._config.get("speed")
            or self._dialect.speed_unit
        )
        length_unit = self.length_unit()
        is_guessed = self._dialect is SUMO and not (self._conventions.speed_unit or in_heading)
        if is_guessed or (length_unit and not speed_unit):
            speed_unit = speed_unit or ("kph" if units.need_length(length_unit) in (1, 1e3) else "mph")
            understanding.defaults.append(f"speed in {speed_unit}, unless speed_unit= says otherwise")
        per_minute = units.need_speed(speed_unit) if speed_unit else None
        if per_minute and not length_unit:
            length_unit = min(("m", "km", "ft", "mi"), key=lambda each: _misfit(per_minute, each))
            understanding.defaults.append(f"length in {length_unit}, unless length_unit= says otherwise")
        if not per_minute:
            understanding.defaults.append(
                "length in the distance that speed is per hour of (miles with mph, km with km/h), "
                "unless length_unit= and speed_unit= say otherwise"
            )
        understanding.units |= {"length": length_unit, "free_speed": speed_unit}

        self.used |= {"free_speed", "length"}
        speed = self._speeds(table, rows, per_minute)
        minutes = (
            table.numbers("length")
            / speed
            * (units.need_length(length_unit) / per_minute if per_minute else 60)
        )
        typical = float(np.median(minutes))
        if typical and not _PLAUSIBLE_MINUTES[0] < typical < _PLAUSIBLE_MINUTES[1]:
            understanding.doubts_units = True
            understanding.doubts.append(
                f"the median link takes {typical:,.3g} minutes, which is implausible. If lengths are not in "
                f'{length_unit or "miles or km"}, name their unit, as with length_unit="foot" '
                'or length_unit="meter".'
            )
        kph = float(np.median(speed)) * (per_minute or 0) * 0.06
        if kph and not _PLAUSIBLE_KPH[0] < kph < _PLAUSIBLE_KPH[1]:
            understanding.doubts_units = True
            understanding.doubts.append(
                f"the median speed is {kph:,.3g} km/h, which is implausible. "
                f"If speeds are not in {speed_unit}, "
                'say what they are in, as with speed_unit="kph".'
            )
        return minutes

    def _speeds(self, table: Table, rows: Array, per_minute: float | None) -> Array:
        speed = table.numbers("free_speed", blanks=self._dialect.has_defaults)
        refuse(speed == 0, lambda row: f"{table.where(row, 'free_speed')}: the speed is 0.")
        if self._is_osm and per_minute:
            by_class = self._by_class("kph")[rows] * (1000 / 60) / per_minute
            return self._filled(speed, by_class, "a speed that suits the class of road")
        if np.isnan(speed).all():
            raise InputError(f"{table.where(0, 'free_speed')}: no link has a speed.")
        alike = (
            pd.Series(speed)
            .groupby(np.array(self._classes)[rows])
            .transform("median")
            .fillna(np.nanmedian(speed))
        )
        return self._filled(speed, alike.to_numpy(), "free_speed = the median of like roads")

    def capacities(self) -> Array | None:
        table, dialect, asked = self._table, self._dialect, self._conventions.capacity_per
        per, is_stated = capacity_basis(table, dialect, asked)
        if not (dialect.has_defaults or "capacity" in table or "vdf_capacity" in table):
            return None
        is_whole = dialect.has_defaults or "capacity" not in table
        whole = self._given("vdf_capacity") if is_whole else np.full(len(table), np.nan)
        if not (is_open := np.isnan(whole)).any():
            self.used |= {"capacity", "lanes"}
            self._understanding.notes.append(
                f"{table.headings['vdf_capacity']} is the capacity of the whole link"
            )
            return whole
        self._understanding.units["capacity"] = f"{self._unit('capacity') or 'vehicles'} for each {per}"
        given = np.where(is_open, self._given("capacity"), 0)
        if not is_stated and "lanes" in table:
            self._judge_lanes(given[is_open], table.rows(is_open), per)
        if per == "link" and not np.isnan(given).any():
            return np.where(is_open, given, whole)
        if "lanes" not in table and not dialect.has_defaults:
            self._understanding.doubts.append(
                "capacity is for a lane, but there is no column of lanes, so each link has one."
            )
        lanes = np.where(is_open, self._given("lanes"), 1)
        if count := (lanes == 0).sum():
            self._understanding.defaults.append(f"lanes = 1 on {count:,} roads that have 0")
        lanes = np.where((lanes == 0) | (np.isnan(lanes) & (per == "link") & ~np.isnan(given)), 1, lanes)
        if self._is_osm:
            lanes = self._filled(lanes, self._by_class("lanes"), "lanes that suit the class of road")
            usual = self._by_class("lane_capacity")
            note = "a capacity that suits the class of road"
        else:
            lanes = self._filled(lanes, 1, "lanes = 1")
            usual = np.full(len(table), _LANE_CAPACITY)
            note = f"capacity = {_LANE_CAPACITY:g} a lane"
        total = self._filled(given * lanes if per == "lane" else given, usual * lanes, note)
        return np.where(is_open, total, whole)

    def _judge_lanes(self, capacity: Array, table: Table, per: str) -> None:
        """Doubt whether capacities are by lane, from the median road with several.

        Connectors have any capacity.
        """
        lanes = pd.to_numeric(pd.Series(table.cells["lanes"]), errors="coerce").to_numpy(float)
        if not (is_wide := (lanes > 1) & (capacity > 0)).any():
            return
        as_given, shared = np.median(capacity[is_wide]), np.median((capacity / np.fmax(lanes, 1))[is_wide])
        least, most = _PLAUSIBLE_LANE
        if per == "lane" and as_given > most >= shared:
            self._understanding.doubts.append(
                f"capacity is multiplied by lanes, but {as_given:,.0f} is too much for a lane. "
                'If it is for the whole link, pass capacity_per="link".'
            )
        elif per == "link" and shared < 2 * least and least <= as_given <= most:
            self._understanding.doubts.append(
                f"capacity is taken for the whole link, which leaves only {shared:,.0f} for a lane. "
                'If it is for each lane, pass capacity_per="lane".'
            )

    def tolls(self) -> Array | None:
        """Blank and "no" are none. OpenStreetMap's "yes" has no price."""
        table = self._table
        if "toll" not in table:
            return None
        self.used.add("toll")
        self._understanding.units["toll"] = self._unit("toll") or self._config.get("currency", "")
        words = [cell.lower() if isinstance(cell, str) else "0" for cell in table.cells["toll"]]
        is_unpriced = np.isin(words, ["yes", "true", "y"])
        is_worded = is_unpriced | np.isin(words, ["", "no", "false", "n", "none", "free", "-"])
        lenient = self._dialect.has_defaults
        toll = np.zeros(len(table))
        toll[~is_worded] = table.rows(~is_worded).numbers("toll", blanks=lenient, signed=lenient)
        is_silent = np.isin(words, [""] * lenient)  # GMNS says that a blank is no toll.
        for rows, why in (
            (is_unpriced, "have a toll but no price"),
            (toll < 0, "have a negative toll"),
            (is_worded & ~is_unpriced & ~is_silent, "give none"),
        ):
            if rows.any():
                self._understanding.defaults.append(f"toll = 0 on {rows.sum():,} links that {why}")
        return np.fmax(toll, 0)

    def delays(self) -> tuple[dict[str, Any], Any]:
        """The columns of the delay function, and the function for each name if they are not all BPR."""
        table, understanding = self._table, self._understanding
        columns: dict[str, Any] = {
            name: self._given(name) for name in ("b", "power", "delay") if name in table
        }
        is_letter = simplified(table.headings.get("power", "")) == "b"
        if is_letter and np.nanmedian(columns["power"]) > 20:
            raise InputError(
                f"{table.name}: {table.headings['b']} and {table.headings['power']} are too large to be "
                "BPR's "
                "coefficient and power. If they are something else, rename them."
            )
        if self._dialect.has_defaults and "delay" not in table:
            columns["b"] = self._filled(self._given("b"), BPR_B, f"BPR b = {BPR_B}")
            columns["power"] = self._filled(self._given("power"), BPR_POWER, f"BPR power = {BPR_POWER:g}")
        words = [str(canonical(cell)).lower() for cell in table.cells.get("link_function", ())]
        if not words or (
            table.headings["link_function"] == "link_function" and not set(words) <= {"bpr", "conical"}
        ):
            return columns, None
        if unknown := sorted(set(words) - _FUNCTIONS.keys()):
            understanding.doubts.append(
                f"the delay functions {listing(unknown)} are not known, so BPR is used for them."
            )
        self.used.add("link_function")
        columns["link_function"] = [_FUNCTIONS.get(word, "bpr") for word in words]
        if "conical" not in columns["link_function"]:
            return columns, None
        understanding.notes.append(
            f"{columns['link_function'].count('conical'):,} links are conical, with b as alpha"
        )
        return columns, {"bpr": BPR(), "conical": Conical("b" if "b" in table else 4.0)}

    def lengths(self) -> Array | None:
        self._understanding.units.setdefault("length", self.length_unit())
        return self._filled(self._given("length"), 0, "length = 0") if "length" in self._table else None


def capacity_basis(table: Table, dialect: Dialect, asked: str | None) -> tuple[str, bool]:
    """Whether a capacity is for a "lane" or a "link"; and whether the user or its heading says so."""
    if asked not in (None, "lane", "link"):
        raise InputError(f'capacity_per is {asked!r}; it must be "lane" or "link".')
    stated = asked or ("lane" if _PER_LANE.search(table.headings.get("capacity", "")) else None)
    return stated or dialect.capacity_per, stated is not None


def length_unit(table: Table, dialect: Dialect, conventions: Conventions, config: dict[str, str]) -> str:
    """Empty if nothing says it."""
    own = units.split_unit(table.headings.get("length", "").split(" or ")[0])[1]
    in_heading = own if units.size(own, units.METRES) else ""
    return conventions.length_unit or in_heading or config.get("long_length") or dialect.length_unit


def doubt_tolls(toll: Array, time: Array, unit: str, understanding: Understanding) -> None:
    """Warn of tolls that seem to be in cents, since by default a unit of money is worth a unit of time."""
    if not (toll > 0).any():
        return
    if "cent" in unit.lower() or np.median(toll[toll > 0]) > _PLAUSIBLE_TOLL * np.median(time) > 0:
        understanding.doubts.append(
            "the tolls seem to be in cents, so each cent costs a whole unit of time unless the problem has a "
            "value_of_time in cents."
        )


def _misfit(metres_a_minute: float, length_unit: str) -> float:
    """How far a speed's unit is from this length an hour or a second."""
    metres = units.need_length(length_unit)
    return min(abs(np.log(metres_a_minute * minutes / metres)) for minutes in (60, 1 / 60))
