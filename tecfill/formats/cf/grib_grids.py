"""Arrange the values of GRIB messages as maps, in any projection and scanning order.

A message lists its values in the order of WMO's flag table 3.4. ecCodes returns them as listed, but
its latitudes and longitudes follow that order only on some grids, so those of a projection are
computed here from the first point.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tecfill.formats.libraries import installed
from tecfill.formats.projections import mapping_of_proj, projected_attrs, to_degrees

_REGULAR = ("regular_ll", "regular_gg")
_ROTATED = ("rotated_ll", "rotated_gg")
_PROJECTED = ("mercator", "lambert", "polar_stereographic", "lambert_azimuthal_equal_area")
_CORNER = "{}OfFirstGridPointInDegrees"
_KEYS = (
    *("gridType", "Nx", "Ny", "numberOfPoints", "DxInMetres", "DyInMetres"),
    *("iScansNegatively", "jScansPositively", "jPointsAreConsecutive", "alternativeRowScanning"),
    *(_CORNER.format("latitude"), _CORNER.format("longitude"), "angleOfRotationInDegrees"),
    *("latitudeOfLastGridPointInDegrees", "longitudeOfLastGridPointInDegrees"),
    *("latitudeOfSouthernPoleInDegrees", "longitudeOfSouthernPoleInDegrees"),
)
_DEGREES = {
    "latitude": {"units": "degrees_north", "standard_name": "latitude", "long_name": "latitude"},
    "longitude": {"units": "degrees_east", "standard_name": "longitude", "long_name": "longitude"},
}
# A variable as xarray's constructors take it: dimensions, values and attributes.
Coordinate = tuple[tuple[str, ...], np.ndarray, Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Grid:
    """The grid of a message, described by ecCodes' keys."""

    keys: Mapping[str, Any]

    @classmethod
    def of(cls, message: Any) -> Grid:
        """Copy the keys from one of cfgrib's messages."""
        keys = {key: message.get(key) for key in _KEYS}
        if keys["gridType"] in _PROJECTED:
            keys["projString"] = message.get("projString")
        return cls(keys)

    @property
    def is_map(self) -> bool:
        """False for a reduced or unstructured grid, whose points stay a list of places."""
        rows, columns = self.shape
        return rows * columns == self.keys["numberOfPoints"]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.keys["Ny"] or 0, self.keys["Nx"] or 0

    @property
    def dimensions(self) -> tuple[str, str]:
        """The names of the rows' axis and of the columns'."""
        return ("latitude", "longitude") if self.keys["gridType"] in _REGULAR else ("y", "x")

    def arrange(self, listed: np.ndarray) -> np.ndarray:
        """Turn the last axis into rows and columns, of which the first holds the first point."""
        by_columns = self.keys["jPointsAreConsecutive"]
        runs = listed.reshape(*listed.shape[:-1], *self.shape[:: -1 if by_columns else 1])
        if self.keys["alternativeRowScanning"]:
            runs[..., 1::2, :] = runs[..., 1::2, ::-1].copy()
        return np.swapaxes(runs, -1, -2) if by_columns else runs

    @cached_property
    def mapping(self) -> Mapping[str, Any] | None:
        """The CF grid mapping of a projected or rotated grid, where pyproj knows it."""
        keys = self.keys
        if keys.get("projString"):
            return mapping_of_proj(keys["projString"])
        is_rotated = keys["gridType"] == "rotated_ll" and not keys["angleOfRotationInDegrees"]
        if not (is_rotated and installed("pyproj")):
            return None
        return {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_latitude": -keys["latitudeOfSouthernPoleInDegrees"],
            "grid_north_pole_longitude": keys["longitudeOfSouthernPoleInDegrees"] % 360 - 180,
        }

    def coordinates(self, lat: np.ndarray | None, lon: np.ndarray | None) -> dict[str, Coordinate]:
        """Return the coordinates of the map, given the latitudes and longitudes from ecCodes."""
        keys, found = self.keys, dict[str, Coordinate]()
        if self.mapping is not None:
            y, x = self._ticks(self.mapping)
            for letter, ticks, word in (("y", y, "latitude"), ("x", x, "longitude")):
                attrs = projected_attrs(letter)
                if keys["gridType"] in _ROTATED:
                    attrs |= {"standard_name": f"grid_{word}", "units": "degrees"}
                found[letter] = (letter,), ticks, attrs
            found["crs"] = (), np.zeros((), np.int32), self.mapping
            lon, lat = to_degrees(self.mapping, *np.meshgrid(x, y))
        elif lat is None or lon is None:
            return {}
        elif keys["gridType"] in _REGULAR:
            lon = np.unwrap(_in_order_met(lon), period=360)
            pairs = {"latitude": _in_order_met(lat), "longitude": lon - 360 * (lon.max() > 360)}
            return {name: ((name,), ticks, _DEGREES[name]) for name, ticks in pairs.items()}
        elif keys["jPointsAreConsecutive"] or (
            keys["gridType"] not in _ROTATED and self._directions != (1, 1)
        ):
            return {}
        for name, degrees in (("latitude", lat), ("longitude", lon)):
            found[name] = self.dimensions, degrees.reshape(self.shape), _DEGREES[name]
        return found

    @property
    def _directions(self) -> tuple[int, int]:
        return 1 if self.keys["jScansPositively"] else -1, -1 if self.keys[
            "iScansNegatively"
        ] else 1

    def _ticks(self, mapping: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return y and x: in metres, or in degrees on a rotated grid."""
        keys, (rows, columns), (up, right) = self.keys, self.shape, self._directions
        lat, lon = keys[_CORNER.format("latitude")], keys[_CORNER.format("longitude")]
        if keys["gridType"] in _ROTATED:
            width = right * (right * (keys["longitudeOfLastGridPointInDegrees"] - lon) % 360 or 360)
            x = np.linspace(lon, lon + width * (columns > 1), columns)
            y = np.linspace(lat, keys["latitudeOfLastGridPointInDegrees"], rows)
            return y, x - 360 * (x.max() > 360)
        x, y = to_degrees(mapping, lon, lat, inverse=True)
        down, across = up * abs(keys["DyInMetres"]), right * abs(keys["DxInMetres"])
        return y + down * np.arange(rows), x + across * np.arange(columns)


def _in_order_met(degrees: np.ndarray) -> np.ndarray:
    """List the different values. ecCodes' own list is sorted, which would mirror or roll a map."""
    return degrees[np.sort(np.unique(degrees, return_index=True)[1])]
