"""Axes and units for TEC maps, which Madrigal and IONEX files give as `tec(time, lat, lon)`."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tecfill.axis import Axis, Role, find_axis
from tecfill.errors import DataError, warn
from tecfill.field import Layout
from tecfill.formats.dates import time_axis
from tecfill.formats.units import in_tecu
from tecfill.roles import GEOGRAPHIC_ATTRS, make_axis

_MAP_ROLES = (Role.TIME, Role.LATITUDE, Role.LONGITUDE)


def latitude_axis(degrees: np.ndarray, name: str = "lat") -> Axis:
    """Build a latitude axis with the attributes by which CF readers recognise it."""
    return make_axis(name, len(degrees), degrees, dict(GEOGRAPHIC_ATTRS[Role.LATITUDE]))


def map_axes(
    unix_seconds: np.ndarray | None, latitudes: np.ndarray, longitudes: np.ndarray
) -> tuple[Axis, ...]:
    """Build the time, latitude and longitude axes. Without times there is one undated frame."""
    return (
        make_axis("time", 1) if unix_seconds is None else time_axis(unix_seconds),
        latitude_axis(latitudes),
        make_axis("lon", len(longitudes), longitudes, dict(GEOGRAPHIC_ATTRS[Role.LONGITUDE])),
    )


def map_positions(layout: Layout, format: str) -> list[int]:
    """Return the indices of the time, latitude and longitude axes, for a format of maps.

    Refuses a field that lacks dates or geographic coordinates, or has another axis longer than 1.
    """
    found = [find_axis(layout.axes, role) for role in _MAP_ROLES]
    positions = [i for i in found if i is not None and layout.axes[i].coords is not None]
    others = [axis for i, axis in enumerate(layout.axes) if i not in positions and axis.size > 1]
    if len(positions) < 3 or others or layout.axes[positions[0]].unix_seconds() is None:
        axes = ", ".join(f"{axis.name} ({axis.role})" for axis in layout.axes)
        raise DataError(
            f"{format} holds maps with dates, latitudes and longitudes, but {layout.name} has the "
            f"axes {axes}, or lacks their coordinates. Write NetCDF instead."
        )
    if "magnetic" in (layout.axes[index].frame for index in positions[1:]):
        raise DataError(
            f"{format} holds maps in geographic coordinates, and those of {layout.name} are "
            "magnetic. Write NetCDF instead."
        )
    return positions


def tecu_per_unit(layout: Layout, format: str) -> float:
    """Return the factor that converts a field to TECU; 1, with a warning, for other quantities."""
    factor = in_tecu(layout.units)
    if factor is None and layout.units:
        warn(
            f"{format} holds TECU, and {layout.name} is in {layout.units!r}. Its numbers are "
            "written as they are; write NetCDF to keep their unit."
        )
    return factor or 1.0


def as_maps(values: np.ndarray, positions: list[int]) -> np.ndarray:
    """Rearrange an array to (time, latitude, longitude), given the indices of those axes."""
    moved = np.moveaxis(values, positions, (0, 1, 2))
    return moved.reshape(moved.shape[:3])


def unknown_variable(path: Path, wanted: str, known: list[str]) -> DataError:
    """Build the error for a `--var` that the file lacks."""
    return DataError(f"{path} has no {wanted!r}. Choose one with --var: {', '.join(known)}.")
