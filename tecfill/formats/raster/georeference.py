"""Convert a raster's affine transform and map projection to CF axes, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.errors import warn
from tecfill.field import Layout
from tecfill.formats.libraries import require
from tecfill.formats.plain_arrays import CRS_ATTR
from tecfill.formats.projections import mapping_of_wkt, metres_in, system_of
from tecfill.roles import make_axis, stated_role

ORIGIN_KEY = "georeference"  # in `Origin.details`
_EVEN = 0.02  # tolerance as a fraction of a cell, for coordinates stored in float32
_GEOGRAPHIC_NAMES = ("lat", "latitude", "gdlat", "glat")


@dataclass(frozen=True)
class Georeference:
    """A raster's position: GDAL's six-number `transform`, and a `crs` as WKT or "EPSG:4326".

    The outer corner of the cell in row i and column j is at x = t[0] + j t[1] + i t[2] and
    y = t[3] + j t[4] + i t[5]. Either may be unknown.
    """

    transform: tuple[float, ...] | None = None
    crs: str | None = None

    @property
    def is_rotated(self) -> bool:
        """True if rows do not run along x, so that the axes have no coordinates of their own."""
        return self.transform is not None and any(self.transform[2::2])

    def axes(self, height: int, width: int) -> tuple[Axis, Axis]:
        """Build the row and column axes, with the cell centres as coordinates unless rotated."""
        if self.transform is None or self.is_rotated:
            return make_axis("y", height), make_axis("x", width)
        rows, columns = self._centres(height, width)
        (y_name, y_attrs), (x_name, x_attrs) = _described_axes(self.crs)
        return make_axis(y_name, height, rows, y_attrs), make_axis(x_name, width, columns, x_attrs)

    def attrs(self) -> dict[str, Any]:
        """Return the field attributes that carry the projection and rotation to other formats."""
        mapping = dict(_grid_mapping(self.crs)) if self.crs and self.transform else {}
        if self.transform is not None and self.is_rotated:
            mapping["GeoTransform"] = " ".join(map(repr, self.transform))
        return {CRS_ATTR: mapping} if mapping else {}

    def rasterio_crs(self) -> Any:
        """Return the projection as a rasterio CRS, or None if it is unknown."""
        return _crs(self.crs) if self.crs else None

    @staticmethod
    def from_esri(path: Path) -> str | None:
        """Read a .prj file as WKT, in the form of its EPSG code if it has one."""
        kind = require("rasterio.crs", extra="gis", purpose=f"The projection in {path}").CRS
        try:
            crs = kind.from_wkt(path.read_text("utf-8-sig", "replace"))
        except ValueError:
            warn(f"{path} is not WKT, so the grid has no projection. Save it again from a GIS.")
            return None
        code = crs.to_epsg()
        is_wgs84 = crs.to_authority() == ("OGC", "CRS84")
        return str((kind.from_epsg(code or 4326) if code or is_wgs84 else crs).to_wkt())

    def to_esri(self) -> str | None:
        """Return the text of a .prj file, or None if the projection is unknown."""
        return str(_crs(self.crs).to_wkt(version="WKT1_ESRI")) if self.crs else None

    def _centres(self, height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        assert self.transform is not None
        left, across, _, top, _, down = self.transform
        return top + down * (np.arange(height) + 0.5), left + across * (np.arange(width) + 0.5)

    def fits(self, rows: Axis, columns: Axis) -> bool:
        """Return whether these axes still have the coordinates that the transform gives."""
        if self.transform is None or self.is_rotated:
            return rows.coords is None and columns.coords is None
        centres = self._centres(rows.size, columns.size)
        return all(map(np.array_equal, centres, (rows.positions, columns.positions)))


def map_axes(layout: Layout) -> tuple[int, int] | None:
    """Return the indices of a map's row and column axes, or None unless it is Earth-fixed."""
    mapped = CRS_ATTR in layout.attrs or layout.detail(ORIGIN_KEY) is not None
    rows, columns = (
        [i for i, axis in enumerate(layout.axes) if _runs_along(axis, letter, role, mapped)]
        for letter, role in (("y", Role.LATITUDE), ("x", Role.LONGITUDE))
    )
    if not rows or not columns:
        return None
    frames = {layout.axes[i].frame for i in (rows[0], columns[0])}
    return None if frames & {"magnetic", "local_time"} else (rows[0], columns[0])


def _runs_along(axis: Axis, letter: str, role: Role, mapped: bool) -> bool:
    if mapped and (axis.name == letter or str(axis.attrs.get("axis")).lower() == letter):
        return True
    standard_name = axis.attrs.get("standard_name")
    projected = standard_name in (f"projection_{letter}_coordinate", f"grid_{role}")
    stated = role in (axis.role, stated_role(axis.name, axis.attrs))
    return axis.coords is not None and (projected or stated)


def georeference_of(layout: Layout, rows: Axis, columns: Axis) -> Georeference | None:
    """Return the input's georeference if it still fits, or derive one from the coordinates.

    Returns None if they are absent or unevenly spaced.
    """
    own = layout.detail(ORIGIN_KEY)
    if own is not None and own.fits(rows, columns):
        return own
    mapping = layout.attrs.get(CRS_ATTR, {})
    if rows.coords is None or columns.coords is None:
        transform = tuple(map(float, str(mapping.get("GeoTransform", "")).split()))
        return Georeference(transform, _crs_of(mapping, rows)) if len(transform) == 6 else None
    crs = _crs_of(mapping, rows)
    (top, down), (left, across) = (_start_and_step(axis, crs) for axis in (rows, columns))
    down, across = down or -abs(across), across or abs(down)  # a single row has square cells
    if not (np.isfinite([down, across]).all() and down and across):
        return None
    return Georeference((left - across / 2, across, 0.0, top - down / 2, 0.0, down), crs)


def _start_and_step(axis: Axis, crs: str | None) -> tuple[float, float]:
    """Return the first centre and the spacing in the projection's units; NaN if it is uneven."""
    ticks = axis.positions
    if axis.role is Role.LONGITUDE:
        ticks = np.unwrap(ticks, period=360.0)
    metres = metres_in(axis.units)
    if metres and crs and (unit := _crs(crs).units_factor)[0] != "degree":
        ticks = ticks * metres / unit[1]
    step = (ticks[-1] - ticks[0]) / max(axis.size - 1, 1)
    even = np.abs(ticks - ticks[0] - step * np.arange(axis.size)).max() <= _EVEN * abs(step)
    return float(ticks[0]), float(step) if even else np.nan


def _crs(text: str) -> Any:
    crs = require("rasterio.crs", extra="gis", purpose="A map projection").CRS
    # Not `from_user_input`, which would take a file's text for a path or an address to open.
    return crs.from_epsg(4326) if text == "EPSG:4326" else crs.from_wkt(text)


def _crs_of(mapping: Mapping[str, Any], rows: Axis) -> str | None:
    """Return the projection of a CF grid mapping. Plain latitudes and longitudes get WGS 84."""
    if text := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
        return str(text)
    if mapping.get("grid_mapping_name", "latitude_longitude") == "latitude_longitude":
        north = stated_role("", {"units": rows.units}) is Role.LATITUDE
        geographic = rows.name.lower() in _GEOGRAPHIC_NAMES or north
        return "EPSG:4326" if geographic else None
    pyproj = require("pyproj", extra="gis", purpose="A CF grid mapping")
    try:
        if rows.units.startswith("rad"):
            raise ValueError("its coordinates are angles of view")
        return str(system_of(mapping, rows.units).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        warn(
            f"The projection {mapping['grid_mapping_name']} is not understood ({error}), so the "
            "raster has none. Write .nc to keep it, or set it with gdal_edit -a_srs."
        )
        return None


@lru_cache(maxsize=8)  # a folder of daily rasters has one projection
def _grid_mapping(crs: str) -> Mapping[str, Any]:
    return mapping_of_wkt(_crs(crs).to_wkt())


@lru_cache(maxsize=8)
def _described_axes(crs: str | None) -> list[tuple[str, dict[str, str]]]:
    """Return the name and CF attributes of the row axis and of the column axis."""
    if crs is None:
        return [(name, {"axis": name.upper()}) for name in "yx"]
    system = _crs(crs)
    unit, factor = system.units_factor
    if _grid_mapping(crs).get("grid_mapping_name") == "rotated_latitude_longitude":
        names = [("rlat", "grid_latitude", "degrees"), ("rlon", "grid_longitude", "degrees")]
    elif system.is_geographic and np.isclose(factor, np.radians(1)):
        names = [("lat", "latitude", "degrees_north"), ("lon", "longitude", "degrees_east")]
    else:
        units = unit if system.is_geographic else "m" if factor == 1 else f"{factor!r} m"
        names = [(name, f"projection_{name}_coordinate", units) for name in "yx"]
    return [
        (name, {"standard_name": standard_name, "units": units, "axis": letter})
        for (name, standard_name, units), letter in zip(names, "YX", strict=True)
    ]
