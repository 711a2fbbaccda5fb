"""Convert between a raster's bands and an axis of dates, levels or channels.

The axis is stored in the tags that GDAL writes when it translates NetCDF, which rioxarray reads.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.formats.dates import date_of, dates_in_names, time_axis
from tecfill.roles import make_axis

NAME_TAG = "NETCDF_VARNAME"
_AXIS_TAG = "NETCDF_DIM_EXTRA"
_AXIS_ATTRS = ("units", "calendar", "standard_name", "positive", "axis")
_STALE = (  # prefixes of tags that describe the values as they were stored
    *("statistics_", "actual_range", "valid_", "tifftag_minsample", "tifftag_maxsample"),
    *("netcdf_dim_", "scale_factor", "add_offset", "_fillvalue", "missing_value"),
)
_PAGES = ('{"shape"', "ImageJ=")  # prefixes of descriptions of the pages' arrangement
_DOUBLE = 6  # NetCDF's number for the type


@dataclass(frozen=True)
class Band:
    """The metadata of one band. `index` counts from 1, and `colour` is GDAL's interpretation."""

    index: int
    description: str = ""
    units: str = ""
    colour: str = "undefined"
    tags: Mapping[str, str] = field(default_factory=dict)

    def is_called(self, name: str) -> bool:
        """Return whether `name` is the band's description or number: "NDVI", "2" or "band_2"."""
        return name.lower() in (self.description.lower(), str(self.index), f"band_{self.index}")


def band_axis(bands: Sequence[Band], tags: Mapping[str, str]) -> Axis:
    """Build the axis that the tags state; else time, if descriptions are dates; else channels."""
    name = tags.get(_AXIS_TAG, "").strip("{}")
    if name and "," not in name:
        attrs = {key: tags[f"{name}#{key}"] for key in _AXIS_ATTRS if f"{name}#{key}" in tags}
        ticks = [band.tags.get(f"NETCDF_DIM_{name}") for band in bands]
        return make_axis(name, len(bands), None if None in ticks else np.array(ticks, float), attrs)
    descriptions = [band.description for band in bands]
    seconds = dates_in_names([Path(text.replace("/", "-")) for text in descriptions])
    if seconds is not None:
        return time_axis(seconds)
    return make_axis("channel", len(bands))


def axis_tags(axis: Axis) -> dict[str, str]:
    """Return the tags from which `band_axis` restores this axis. Channels need none."""
    if axis.role is Role.CHANNEL:
        return {}
    name, attrs = axis.name, {**axis.attrs, **({"axis": "T"} if axis.role is Role.TIME else {})}
    tags = {_AXIS_TAG: f"{{{name}}}", f"NETCDF_DIM_{name}_DEF": f"{{{axis.size},{_DOUBLE}}}"}
    if axis.coords is not None:
        tags[f"NETCDF_DIM_{name}_VALUES"] = f"{{{','.join(map(repr, axis.positions.tolist()))}}}"
    return tags | {f"{name}#{key}": str(attrs[key]) for key in _AXIS_ATTRS if key in attrs}


def bands_along(axis: Axis) -> list[Band]:
    """Describe a band for each position of the axis, by its date or label for a GIS to show."""
    seconds = axis.unix_seconds() if axis.role is Role.TIME else None
    labels = axis.labels if seconds is None else [date_of(each).isoformat() for each in seconds]
    key = f"NETCDF_DIM_{axis.name}"
    return [
        Band(
            i + 1, labels[i] if labels else "", tags={} if axis.coords is None else {key: repr(at)}
        )
        for i, at in enumerate(axis.positions.tolist())
    ]


def tags_to_keep(tags: Mapping[str, str]) -> dict[str, str]:
    """Drop the tags that are wrong for filled, unpacked values, or that the writer sets itself."""
    return {
        key: text
        for key, text in tags.items()
        if not key.lower().rpartition("#")[2].startswith(_STALE) and not text.startswith(_PAGES)
    }
