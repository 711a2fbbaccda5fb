"""What a variable's numbers are, as its metadata tell: quantities, angles, classes or codes."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from tecfill.axis import Role
from tecfill.field import Kind, Layout

_DEGREES = re.compile(
    r"°|(arc[ _]?|angular[ _]|decimal[ _])?deg(ree)?s?([ _]?(t|true|magnetic|e|east))?"
)
_LONGITUDE_NAMES = ("lon", "long", "longitude", "glon", "mlon")
_RADIANS = re.compile(r"rad(ian)?s?")
_DIRECTION_STANDARD_NAMES = re.compile(
    r"(from|to)_direction|^direction_of|azimuth|platform_(course|orientation|yaw)"
)
_DIRECTION_NAMES = re.compile(
    r"(wd|wdir|mwd|(wind|wnd|wave|current|gust)[ _.]?dir(ection)?|azimuth|heading|bearing)"
    r"([ _.\d(\[].*)?"
)
_NOT_THE_QUANTITY_ITSELF = re.compile(
    r"anomal|tendency|change|difference|deviation|standard_error|sigma|spread|log|\bln\b|_sd$|std"
)
_POSITIVE_STANDARD_NAMES = re.compile(
    r"concentration|turbidity|optical_(thickness|depth)|attenuation_coefficient|wind_speed"
    r"|(precipitation|rainfall|snowfall)_(amount|flux|rate)|significant_height"
    r"|(snow|ice)_thickness|water_volume_transport_in_river"
)
_CONCENTRATION_UNITS = re.compile(r"[munµμ](g|mol)[ .]?(/ ?(m\^?[3³]|l)|m(\^|\*\*)?-3|l\^?-1)")
_CODE_STANDARD_NAMES = re.compile(
    r"(status|quality)_flag|_classification$|^(area|soil|cloud)_type$|land_cover"
)
_CODE_NAMES = re.compile(r"(.*[ _.])?(qc|qa|quality|flags?)(_(level|flags?|code))?")
_CODE_UNITS = re.compile(r"(code|flag) table")  # GRIB's, such as "(Code table 4.201)"
_MOST_INDICATORS = 12  # classes of a covariate; with more, it would swamp the others


def kind_of(layout: Layout) -> Kind:
    """The kind that the reader, the standard name, the units or the name state, in that order."""
    if layout.kind is not None:
        return layout.kind
    standard, name, units = _words(layout)
    if (
        {"palette", "flag_masks"} & set(layout.attrs)
        or _CODE_STANDARD_NAMES.search(standard)
        or _CODE_UNITS.search(units)
        or (units == "~" and "type" in str(layout.attrs.get("long_name")).lower())  # ECMWF's soils
        or (_CODE_NAMES.fullmatch(name) and units in ("", "1", "-"))
    ):
        return Kind.CATEGORY
    if _NOT_THE_QUANTITY_ITSELF.search(f"{standard.replace('meteorolog', '')} {name}"):
        return Kind.PLAIN
    is_in_angles = full_turn(layout) is not None or (name in _LONGITUDE_NAMES and not units)
    if is_direction(layout) or (is_in_angles and "temp" not in standard + name):
        return Kind.ANGLE
    if _POSITIVE_STANDARD_NAMES.search(standard) or _CONCENTRATION_UNITS.fullmatch(units):
        return Kind.POSITIVE
    return Kind.PLAIN


def is_direction(layout: Layout) -> bool:
    """Whether the names say that it goes all the way round, which a slope in degrees does not."""
    standard, name, units = _words(layout)
    may_be_angle = units in ("", "-") or full_turn(layout) is not None
    named = _DIRECTION_STANDARD_NAMES.search(standard) or _DIRECTION_NAMES.fullmatch(name)
    return bool(named and may_be_angle)


def full_turn(layout: Layout) -> float | None:
    """A whole circle in the variable's units, if they are those of an angle."""
    units = _words(layout)[2]
    return 2 * np.pi if _RADIANS.fullmatch(units) else 360.0 if _DEGREES.fullmatch(units) else None


def columns_of(layout: Layout) -> list[Layout]:
    """Each column of a table as a variable of its own, or nothing if the last axis is not one."""
    last = layout.axes[-1] if len(layout.axes) > 1 else None
    if last is None or last.labels is None or last.role is not Role.UNORDERED:
        return []
    units = list(layout.attrs.get("column_units", ()))
    if len(units) != last.size:
        units = [layout.units] * last.size
    return [
        replace(layout, name=name, axes=layout.axes[:-1], attrs={**layout.attrs, "units": unit})
        for name, unit in zip(last.labels, units, strict=True)
    ]


def as_quantities(name: str, values: np.ndarray, layout: Layout) -> dict[str, np.ndarray]:
    """A covariate in a form that can be regressed on.

    A direction becomes its sine and cosine, and classes one indicator each.
    """
    if is_direction(layout):
        radians = values * (2 * np.pi / (full_turn(layout) or 360.0))
        return {f"cos({name})": np.cos(radians), f"sin({name})": np.sin(radians)}
    if kind_of(layout) is not Kind.CATEGORY:
        return {name: values}
    classes, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    commonest = classes[np.argsort(-counts, kind="stable")[:_MOST_INDICATORS]]
    return {f"{name}=={each:g}": indicator(each, values) for each in commonest}


def indicator(value: float, values: np.ndarray) -> np.ndarray:
    """1 where the values are this class, 0 where they are another, and NaN in the gaps."""
    return 1 - np.abs(np.sign(values - value))


def _words(layout: Layout) -> tuple[str, str, str]:
    standard = str(layout.attrs.get("standard_name", ""))
    name = layout.name.rpartition("/")[2]
    return standard.strip().lower(), name.strip().lower(), layout.units.strip().lower()
