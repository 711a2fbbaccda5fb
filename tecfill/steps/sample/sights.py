"""Maps of TEC read along lines of sight: pierce points, slant TEC and the delay of a signal."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tecfill.engine.points.shell import delay_per_tecu, obliquity, pierce_point
from tecfill.errors import DataError, warn
from tecfill.formats.tables.columns import chosen, key_of, named, usual
from tecfill.formats.tables.points import possible_places
from tecfill.formats.tables.table import Table
from tecfill.formats.tec.shell import THIN_SHELL, USUAL_HEIGHT, Shell
from tecfill.formats.units import in_tecu
from tecfill.steps.sample.request import Sighting
from tecfill.steps.sample.sampling import Sampler, flattened

_PLAIN_NAMES = {"lat": ("lat", "latitude"), "lon": ("lon", "longitude", "long", "lng")}
_OF_PIERCE_POINTS = ("pp", "pierce", "gdlat", "gdlon", "glon")  # parts of their columns' names


@dataclass(frozen=True, eq=False)
class SlantSamples:
    """A map along lines of sight. An entry is NaN where its line misses the map.

    Attributes
    ----------
    pierce_lat, pierce_lon : ndarray
        Where each line crosses the shell, in degrees.
    vertical, vertical_std : ndarray
        The map there. Each `_std` is None if the map has no errors.
    values, std : ndarray
        The slant TEC, in the map's units.
    delay, delay_std : ndarray or None
        The group delay in metres, if a frequency was given. The phase advances by as much.
    """

    pierce_lat: np.ndarray
    pierce_lon: np.ndarray
    vertical: np.ndarray
    vertical_std: np.ndarray | None
    values: np.ndarray
    std: np.ndarray | None
    delay: np.ndarray | None
    delay_std: np.ndarray | None


class Sights:
    """A sampler with the further quantities that a `Sighting` asks for.

    `quantities` has the keys of each, as `Sampler.keys` does, under the name of its column.
    """

    def __init__(self, sampler: Sampler, sighting: Sighting) -> None:
        self.sampler, name = sampler, sampler.layout.name
        self.height = _height(sampler, sighting.shell_height) if sighting.slant else None
        self._delay = _metres_per_unit(sampler, sighting.frequency) if sighting.frequency else None
        self._scaled: list[str] = [key for key in ("", "std") if key in sampler.keys]
        self.quantities = [(name, sampler.keys)]
        if sighting.slant:
            pierce = [("pierce_lat", [""]), ("pierce_lon", [""])]
            self.quantities = [*pierce, *self.quantities, (f"slant_{name}", self._scaled)]
        self.quantities += [("delay", self._scaled)] if self._delay else []

    def at(
        self, time: np.ndarray | None, lat: np.ndarray, lon: np.ndarray, *angles: np.ndarray
    ) -> list[dict[str, np.ndarray]]:
        """Return the arrays of each of `quantities`. `angles` are azimuths and elevations."""
        pierce, factor = [], np.ones(len(lat))
        if self.height is not None:
            azimuth, elevation = angles
            sound = possible_places(lat, lon) & (np.abs(azimuth) <= 360)
            sound &= (elevation >= 0) & (elevation <= 90)
            line = [np.where(sound, each, np.nan) for each in (lat, lon, azimuth, elevation)]
            lat, lon = pierce_point(line[0], line[1], line[2], line[3], self.height)
            pierce, factor = [{"": lat}, {"": lon}], obliquity(line[3], self.height)
        vertical = dict(zip(self.sampler.keys, self.sampler.at(time, lat, lon), strict=True))
        factors = [factor] * bool(pierce) + ([factor * self._delay] if self._delay else [])
        scaled = ({key: vertical[key] * each for key in self._scaled} for each in factors)
        return [*pierce, vertical, *scaled]


def sample_sights(
    sampler: Sampler, sighting: Sighting, time: ArrayLike | None, *lines: ArrayLike
) -> SlantSamples:
    """Read maps along `lines`: latitudes, longitudes, azimuths and elevations."""
    shape, seconds, arrays = flattened(time, *lines)
    found = Sights(sampler, sighting).at(seconds, *arrays)
    sampler.warn_of_missed()
    lat, lon, vertical, slant, delay = (
        {key: array.reshape(shape) for key, array in each.items()} for each in [*found, {}][:5]
    )
    return SlantSamples(
        *(lat[""], lon[""], vertical[""], vertical.get("std"), slant[""], slant.get("std")),
        *(delay.get(""), delay.get("std")),
    )


def line_columns(table: Table, choices: Mapping[str, str]) -> dict[str, str]:
    """Name the columns of the receiver's latitude and longitude, the azimuth and the elevation.

    Elsewhere a pierce point's columns come first. Here they would be pierced a second time.
    """
    columns, found = table.columns, {}
    for role in ("lat", "lon", "azimuth", "elevation"):
        column = chosen(columns, role, choices)
        if role in _PLAIN_NAMES and role not in choices:
            if column and any(part in key_of(column.name) for part in _OF_PIERCE_POINTS):
                column = named(columns, *_PLAIN_NAMES[role])
            column = usual(columns, f"receiver_{role}") or column
        if column is None:
            what = f"the receiver's {role}" if role in _PLAIN_NAMES else f"the {role}"
            raise DataError(
                f"{table.path} has no column that is known as {what}, which --slant needs. Name "
                f"it with --column {role}=NAME."
            )
        if str(column.attrs.get("units", "")).lower().startswith("rad"):
            raise DataError(f"{table.path}: {column.name} is in radians. Convert it to degrees.")
        found[role] = column.name
    return found


def shell_height(given: float | None, stated: float | None, where: object) -> float:
    """Choose the user's height, or else the file's, or else the usual one with a warning."""
    if given is None and stated is None:
        warn(
            f"{where} states no height of the ionosphere's shell, so {USUAL_HEIGHT:g} km is taken. "
            "Give --shell-height."
        )
    if given and stated and abs(given - stated) >= 1:
        warn(f"{where} states a shell at {stated:g} km, and --shell-height {given:g} replaces it.")
    return given or stated or USUAL_HEIGHT


def _height(sampler: Sampler, given: float | None) -> float:
    shell = Shell.of(sampler.layout.attrs)
    if shell.mapping not in (None, THIN_SHELL):
        warn(
            f"{sampler.where} was made with the mapping function {shell.mapping}, and is read with "
            f"that of a thin shell ({THIN_SHELL})."
        )
    return shell_height(given, shell.height, sampler.where)


def _metres_per_unit(sampler: Sampler, frequency: float) -> float:
    """Return the delay of one of the map's units. A map without units is taken as TECU."""
    layout = sampler.layout
    tecu = in_tecu(layout.units or "TECU")
    if tecu is None:
        raise DataError(
            f"{sampler.where}: {layout.name} is in {layout.units!r}, and a delay needs TEC. Choose "
            "another --var, or leave out --frequency."
        )
    return tecu * delay_per_tecu(frequency)
