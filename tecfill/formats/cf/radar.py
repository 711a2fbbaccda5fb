"""Translate the HDF5 conventions of weather radar, OPERA's ODIM and KNMI's, into CF's.

Both keep a dataset's scale and gaps in a group beside it or above it, where a reader of the
dataset alone would never see them.
"""

from __future__ import annotations

import posixpath
import re
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from tecfill.axis import Axis
from tecfill.formats.cf.catalogue import Variable
from tecfill.formats.packing import UNDETECT_ATTR, numbers_in
from tecfill.formats.plain_arrays import CRS_ATTR
from tecfill.formats.projections import mapping_of_proj, projected_attrs, to_degrees
from tecfill.roles import make_axis

_UNITS = {
    quantity: units
    for units, quantities in {
        "dBZ": "DBZH DBZV TH TV DBZ",
        "mm h-1": "RATE URATE",
        "mm": "ACRR",
        "kg m-2": "VIL",
        "m s-1": "VRAD VRADH VRADV WRAD WRADH WRADV UWND VWND",
        "dB": "ZDR LDR SNR",
        "km": "HGHT",
    }.items()
    for quantity in quantities.split()
}
_DRY_AT_ZERO = ("RATE", "URATE", "ACRR", "VIL")
_NO_ECHO = (
    -32.0
)  # dBZ: the bottom of the usual scale of one byte, which is 0.0004 mm of rain an hour
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORMULA = re.compile(rf"GEO=({_NUMBER})\*PV(?:\+?({_NUMBER}))?")


@dataclass(frozen=True)
class Description:
    """What the groups around a dataset say of it.

    `attrs` are the dataset's attributes in CF's terms. `axes` are its last two, where they are
    known. `restated` has the attributes, by group, that hold once the dataset is unpacked: a copy
    of the file needs them, or the next reader would apply the scale a second time.
    """

    attrs: Mapping[str, Any] = field(default_factory=dict)
    axes: tuple[Axis, ...] = ()
    restated: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)


def described(variable: Variable) -> Description:
    """Describe a radar's dataset, or a layer of it, which shares its axes. Others get nothing."""
    for name, describe in (("data", _odim), ("image_data", _knmi)):
        if variable.name == name:
            return describe(variable)
        if variable.name.startswith(f"{name}_"):
            whole = describe(variable)
            place = {key: whole.attrs[key] for key in whole.attrs.keys() & {CRS_ATTR}}
            return Description(place, whole.axes)
    return Description()


def quantity_of(variable: Variable) -> str:
    """Return ODIM's name of what a dataset holds, such as DBZH, or "" if it has none."""
    return str(_inherited(variable, "what").get("quantity", "")) if variable.name == "data" else ""


def _inherited(variable: Variable, name: str) -> Mapping[str, Any]:
    """Merge the groups called `name` at every level above a dataset. The nearest one counts."""
    parts = variable.group.split("/")
    # A quality field lies inside the group of the data that it qualifies, but has its own scale.
    top = len(parts) if name == "what" and parts[-1].startswith("quality") else 0
    keys = (posixpath.join("", *parts[:depth], name) for depth in range(len(parts), top - 1, -1))
    return ChainMap(*(dict(variable.groups.get(key, {})) for key in keys))


def _number(attrs: Mapping[str, Any], key: str, default: float = np.nan) -> float:
    return float(next(iter(numbers_in(attrs.get(key, ()))), default))


def _odim(variable: Variable) -> Description:
    what, quantity = _inherited(variable, "what"), quantity_of(variable)
    axes, attrs = _odim_grid(_inherited(variable, "where"), variable.shape[-2:])
    if quantity:
        attrs["long_name"] = quantity
    if quantity in _UNITS:
        attrs["units"] = _UNITS[quantity]
    if "date" in what and "time" in what:
        attrs["time_coverage_start"] = f"{what['date']}T{what['time']}"
    if not what.keys() & {"gain", "offset", "nodata", "undetect"}:
        return Description(attrs, axes)
    gain, offset = _number(what, "gain", 1) or 1.0, _number(what, "offset", 0)
    nodata, undetect = _number(what, "nodata"), _number(what, "undetect")
    attrs |= {"scale_factor": gain, "add_offset": offset, "missing_value": nodata}
    # `undetect` is an observation that found nothing, and so no gap. Rain is then 0, and
    # reflectivity at the bottom of its scale. A velocity does not exist there, and keeps the code.
    nothing = undetect * gain + offset
    if undetect == nodata or np.isnan(undetect):
        nothing = np.nan
    elif quantity in _DRY_AT_ZERO:
        nothing = 0.0
    elif _UNITS.get(quantity) == "dBZ":
        nothing = nothing if 2 * _NO_ECHO <= nothing <= 0 else _NO_ECHO
    elif quantity != "QIND" or not 0 <= nothing <= 1:
        attrs |= {"flag_values": np.array([undetect]), "flag_meanings": "undetect"}
    if "flag_values" not in attrs and not np.isnan(nothing):
        attrs[UNDETECT_ATTR] = np.array([undetect, nothing])
    unpacked = {"gain": 1.0, "offset": 0.0, "nodata": np.nan, "undetect": nothing}
    return Description(attrs, axes, {posixpath.join(variable.group, "what"): unpacked})


def _odim_grid(
    where: Mapping[str, Any], shape: tuple[int, ...]
) -> tuple[tuple[Axis, ...], dict[str, Any]]:
    """Return the axes of a scan or of a map, and a map's projection as an attribute."""
    if shape == (_number(where, "nrays"), _number(where, "nbins")) and "rscale" in where:
        rays, bins = (np.arange(size) + 0.5 for size in shape)
        metres = 1000 * _number(where, "rstart", 0) + bins * _number(where, "rscale")
        return (
            make_axis("azimuth", shape[0], rays * 360 / shape[0], {"units": "degree", "axis": "Y"}),
            make_axis("range", shape[1], metres, {"units": "m"}),
        ), {}
    numbers = [_number(where, key) for key in ("UL_lon", "UL_lat", "xscale", "yscale")]
    is_placed = len(shape) == 2 and np.isfinite(numbers).all()
    mapping = mapping_of_proj(str(where.get("projdef"))) if is_placed else None
    if mapping is None or mapping.get("grid_mapping_name") == "latitude_longitude":
        return (), {}
    left, top = to_degrees(mapping, *numbers[:2], inverse=True)
    return _map_axes(shape, (top, left), (-numbers[3], numbers[2])), {CRS_ATTR: dict(mapping)}


def _map_axes(
    shape: tuple[int, ...], corner: tuple[float, ...], steps: tuple[float, ...]
) -> tuple[Axis, ...]:
    """Build y and x, in metres at the cells' centres, from the outer corner of the first cell."""
    return tuple(
        make_axis(letter, size, start + step * (np.arange(size) + 0.5), projected_attrs(letter))
        for letter, size, start, step in zip("yx", shape, corner, steps, strict=True)
    )


def _knmi(variable: Variable) -> Description:
    key = posixpath.join(variable.group, "calibration")
    if (calibration := variable.groups.get(key)) is None:
        return Description()
    axes, attrs = _knmi_grid(variable)
    ends = ("missing_data", "out_of_image")
    markers = [n for end in ends for n in numbers_in(calibration.get(f"calibration_{end}", ()))]
    attrs["missing_value"] = np.array(markers)
    with suppress(ValueError):
        end = str(variable.groups.get("overview", {}).get("product_datetime_end"))
        attrs["time_coverage_start"] = str(datetime.strptime(end, "%d-%b-%Y;%H:%M:%S.%f"))
    restated: dict[str, Any] = {f"calibration_{end}": np.nan for end in ends}
    text = str(calibration.get("calibration_formulas", ""))
    if formula := _FORMULA.fullmatch(text.replace(" ", "")):
        attrs |= {"scale_factor": float(formula[1]), "add_offset": float(formula[2] or 0)}
        restated["calibration_formulas"] = "GEO=1.0*PV+0.0"
        parameter = str(variable.groups[variable.group].get("image_geo_parameter", ""))
        if named := re.fullmatch(r"(.*?)_?\[(.*)\]", parameter):
            attrs["long_name"] = named[1].lower().replace("_", " ")
            attrs["units"] = {"dbz": "dBZ"}.get(named[2].lower(), named[2].lower())
    elif text:
        attrs["calibration_formulas"] = text  # the values stay counts, and this goes with them
    return Description(attrs, axes, {key: restated})


def _knmi_grid(variable: Variable) -> tuple[tuple[Axis, ...], dict[str, Any]]:
    grid = variable.groups.get("geographic", {})
    text = str(variable.groups.get("geographic/map_projection", {}).get("projection_proj4_params"))
    # The Earth's radii are usually in kilometres, like the cells.
    mapping = mapping_of_proj(
        re.sub(r"\+([abR])=(6\d{3}(?:\.\d*)?)(?!\d)", lambda m: f"+{m[1]}={m[2]}e3", text)
    )
    steps = tuple(1000 * _number(grid, f"geo_pixel_size_{letter}") for letter in "yx")
    offsets = [_number(grid, f"geo_{name}_offset") for name in ("row", "column")]
    corner = tuple(np.multiply(steps, offsets))
    is_usual = (grid.get("geo_dim_pixel"), grid.get("geo_pixel_def")) == ("KM,KM", "LU")
    if not (mapping and is_usual and len(variable.shape) >= 2 and np.isfinite(corner).all()):
        return (), {}
    return _map_axes(variable.shape[-2:], corner, steps), {CRS_ATTR: dict(mapping)}
