"""The lines that links follow on the ground, and the system of their coordinates."""

from __future__ import annotations

import re
from collections.abc import Iterable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from pyomo_probit.arrays import Array, owners, starts
from pyomo_probit.errors import InputError, require

_POINT = re.compile(r"([-+\d.eE]+)\s+([-+\d.eE]+)(?:\s+[-+\d.eE]+)*")
_PART = re.compile(r"\(([^()]+)\)")
_LINE_TYPES = -1, 1, 2, 5  # Shapely's numbers for none, a line, a ring and several lines

_DISTORTION = 0.02
"""A projection's lengths are not used if they are this far from the ground's, as Mercator's are."""


class Lines(NamedTuple):
    """The points of each line, end to end. A line may have none.

    `breaks` has a row for each part that does not begin where the one before it ends: the number of its line,
    and its first point's place in that line.
    """

    points: Array
    start: Array
    breaks: Array = np.zeros((0, 2), int)

    @classmethod
    def of(cls, shapes: Iterable[Any]) -> Lines:
        """The lines of Shapely's geometries or of well-known text. Anything else is no line."""
        listed = list(shapes)
        if any(map(is_shape, listed)):
            shapely = require("shapely", "gis", "Reading geometry")
            own = np.array([shape if is_shape(shape) else None for shape in listed], object)
            points, line = shapely.get_coordinates(own, return_index=True)
            lines = cls(points, starts(np.bincount(line, minlength=len(listed))))
            several = np.flatnonzero(shapely.get_num_geometries(own) > 1)
            sizes = {at: shapely.get_num_coordinates(shapely.get_parts(own[at])) for at in several.tolist()}
        else:
            lines = cls.through(_from_text(text) for text in listed)
            texts = {at: text for at, text in enumerate(listed) if str(text).count("(") > 2}
            sizes = {
                at: [part.count(",") + 1 for part in _PART.findall(text)]
                for at, text in texts.items()
                if lines.start[at + 1] > lines.start[at]
            }
        breaks = [(at, place) for at, own in sizes.items() for place in np.cumsum(own)[:-1]]
        return lines._replace(breaks=np.array(breaks, int).reshape(-1, 2))

    @classmethod
    def through(cls, each: Iterable[Array]) -> Lines:
        lines = [points if len(points) > 1 and np.isfinite(points).all() else points[:0] for points in each]
        return cls(np.concatenate([np.zeros((0, 2)), *lines]), starts([len(points) for points in lines]))

    def each(self) -> list[Array]:
        return np.split(self.points, self.start[1:-1])

    @property
    def ends(self) -> Array:
        """The ends of the lines, by first or last, line, and axis. They are NaN where there is no line."""
        points = np.vstack([self.points, [np.nan, np.nan]])
        return points[np.where(np.diff(self.start) > 1, [self.start[:-1], self.start[1:] - 1], -1)]

    def lengths(self) -> Array:
        """The length of each line, in the unit of the coordinates."""
        return self._summed(np.linalg.norm(np.diff(self.points, axis=0), axis=1))

    def metres(self, system: Any) -> Array | None:
        """Their lengths on the ground, if the `system` says what the coordinates mean."""
        if system is None:
            return None
        pyproj = require("pyproj", "gis", "Measuring lines")
        flat = self.lengths() * system.axis_info[0].unit_conversion_factor
        if (earth := system.get_geod()) is None:
            return flat
        angles = pyproj.Transformer.from_crs(system, system.geodetic_crs, always_xy=True).transform(
            *self.points.T
        )
        radians = system.geodetic_crs.axis_info[0].unit_conversion_factor  # in its unit, such as a grad
        longitude, latitude = np.degrees(radians) * np.array(angles)
        if system.is_geographic and np.abs(latitude).max(initial=0) > 90:
            return None
        curved = self._summed(earth.line_lengths(longitude, latitude))
        is_distorted = abs(np.nansum(flat) / (np.nansum(curved) or 1) - 1) > _DISTORTION
        return curved if system.is_geographic or (is_distorted and np.nansum(curved) > 0) else flat

    def _summed(self, steps: Array) -> Array:
        line = owners(self.start)
        steps = np.where(np.diff(line) == 0, steps, 0)
        steps[self.start[self.breaks[:, 0]] + self.breaks[:, 1] - 1] = 0
        sums = np.bincount(line[1:], steps, len(self.start) - 1)
        return np.where(np.diff(self.start) > 1, sums, np.nan)


def _from_text(text: Any) -> Array:
    is_line = isinstance(text, str) and "LINESTRING" in text.upper()
    return np.array(_POINT.findall(text[text.find("(") :]) if is_line else [], float).reshape(-1, 2)


def is_shape(cell: Any) -> bool:
    return hasattr(cell, "geom_type")


def system_of(crs: str) -> Any:
    """The coordinate system as pyproj's CRS; or None if it is not known, or pyproj is not installed."""
    if not crs or not find_spec("pyproj"):
        return None
    pyproj = require("pyproj", "gis", "Reading a coordinate system")
    try:
        system = pyproj.CRS.from_user_input(int(crs) if crs.isdecimal() else crs)
    except pyproj.exceptions.CRSError:
        return None
    return system if system.is_geographic or system.is_projected else None


class Drawing(NamedTuple):
    """The lines of a layer, one for each of its rows."""

    shapes: Array  # Shapely's, in two dimensions
    crs: str
    heights: Array  # by line and end; NaN where there is none
    key: str = ""  # the layer's own column of keys, if it is hidden and is not just 1, 2, 3 and so on


def checked_lines(shapes: Array, crs: str, name: str) -> Drawing:
    """The drawing of Shapely's geometries. Parts that meet are joined up, in the direction of the first."""
    shapely = require("shapely", "gis", "Reading geometry")
    kinds = shapely.get_type_id(shapes)
    if len(others := np.flatnonzero(~np.isin(kinds, _LINE_TYPES))):
        kind = shapes[others[0]].geom_type.removeprefix("Multi").lower()
        remedy = " If these are the nodes, give them as nodes=." * (kind == "point")
        raise InputError(
            f"{name}, row {others[0] + 1}: this is a {kind}, but links need a layer of lines.{remedy}"
        )
    lines, is_parted = shapes.copy(), kinds == 5
    lines[is_parted] = shapely.line_merge(shapes[is_parted], directed=True)
    for row in np.flatnonzero(shapely.get_num_geometries(lines) > 1):
        if (line := shapely.line_merge(shapes[row])).geom_type == "LineString":
            first, second = line.project(shapely.points(shapes[row].geoms[0].coords[:2]))
            lines[row] = line if first < second else line.reverse()
    points, line = shapely.get_coordinates(lines, include_z=True, return_index=True)
    heights = Lines(points[:, [2, 2]], starts(np.bincount(line, minlength=len(lines)))).ends[:, :, 0].T
    return Drawing(shapely.force_2d(lines), crs, heights)


def node_places(lines: Lines, tail: Array, head: Array, nodes: int) -> Array:
    """Each node's `x` and `y`, from the ends of its links' lines; or NaN.

    A line may be drawn against its link. Its direction is the one that more of the other lines agree with.
    """
    is_drawn = np.isfinite(lines.ends).all(axis=(0, 2))
    (first, last), tail, head = lines.ends[:, is_drawn], tail[is_drawn], head[is_drawn]
    spots = np.unique(np.r_[first, last] @ [1, 1j], return_inverse=True)[1].reshape(2, -1)
    claims = np.array([[node * spots.size + spot for spot in spots] for node in (tail, head)])
    _, claim, votes = np.unique(claims.ravel(), return_inverse=True, return_counts=True)
    votes = votes[claim].reshape(claims.shape)
    is_against = (votes[0, 1] + votes[1, 0] > votes[0, 0] + votes[1, 1])[:, None]
    places = np.full((nodes, 2), np.nan)
    places[head[::-1]] = np.where(is_against, first, last)[::-1]
    places[tail[::-1]] = np.where(is_against, last, first)[::-1]
    return places
