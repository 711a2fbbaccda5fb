"""How NetCDF and HDF5 variables mark their gaps and pack their values (CF 2.5.1 and 8.1)."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tecfill.errors import warn

# A stored value that means "nothing was detected", and the unpacked value that it stands for.
UNDETECT_ATTR = "undetect_value"
# Names in lower case: CF's, then ISTP's, then those of other producers.
_MARKER_ATTRS = (
    *("_fillvalue", "missing_value", "fillval"),
    *("fillvalue", "fill_value", "missingvalue", "codemissingvalue", "miss_value"),
    *("nodata", "no_data", "nodata_value", "nodatavalue", "bad_value"),
)
_RANGE_ATTRS = ("valid_range", "valid_min", "valid_max", "validmin", "validmax")
_STORAGE_ATTRS = (
    *_MARKER_ATTRS,
    *_RANGE_ATTRS,
    *("scale_factor", "add_offset", "_unsigned", UNDETECT_ATTR),
    *("actual_range", "unpacked_valid_range", "least_significant_digit"),
)
# NetCDF's default fill values. Its guide says to assume none for bytes, which use all 256 values.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
# Flag meanings (CF 3.5) that mark a gap to fill, unlike "land", where the field does not exist.
_UNKNOWN = (
    r"missing|no_?data|fill|not?_?(observ|retriev|decision)|unknown|cloud|pole_?hole|night"
    r"|saturat|gap|bad|invalid"
)
_NO_UNITS = ("", "1", "-", "none", "n/a", "unitless", "dimensionless", "class", "flag", "index")
_ENOUGH_VALUES = 8  # distinct values needed to judge a valid range; fewer may all be markers


def is_quantity(attrs: Mapping[str, Any]) -> bool:
    """Return whether the units describe a measurement, so that `flag_values` are exceptions."""
    return str(attrs.get("units", "")).strip().lower() not in _NO_UNITS


def stated_markers(attrs: Mapping[str, Any]) -> list[np.generic]:
    """Return the numbers that attributes of any convention declare to be gaps."""
    stated = (value for key, value in attrs.items() if is_marker_name(key))
    return [number for value in stated for number in numbers_in(value)]


def is_marker_name(name: str) -> bool:
    """Return whether an attribute or a scalar of this name holds a marker of gaps."""
    return name.lower() in _MARKER_ATTRS


def descriptive_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the attributes about storage, which are wrong for unpacked and filled values.

    A stale valid range, for example, would make readers hide some of the values.
    """
    return {
        key: value
        for key, value in attrs.items()
        if key.lower() not in _STORAGE_ATTRS and not key.startswith("_Quantize")
    }


def gap_encoding(dtype: np.dtype, attrs: Mapping[str, Any]) -> tuple[np.dtype, dict[str, Any], Any]:
    """Return a type and attributes that let a variable hold gaps, and the value marking them.

    Bytes without a fill value are widened to 16 bits, since all 256 values may be in use.
    """
    attrs = dict(attrs)
    stated = [n for key in ("_FillValue", "missing_value") for n in numbers_in(attrs.get(key, ()))]
    if dtype.kind not in "biuf":
        return dtype, attrs, "" if dtype.kind == "O" else None
    if stated or dtype.kind == "f":
        return dtype, attrs, stated[0] if stated else np.nan
    if dtype.itemsize == 1:
        dtype = np.dtype(np.int16)
        attrs.pop("_Unsigned", None)
        for key in {"flag_values", "flag_masks", *_RANGE_ATTRS} & set(attrs):
            attrs[key] = np.array(numbers_in(attrs[key]), dtype)
    blank = dtype.type(_DEFAULT_FILLS[dtype.str[1:]])
    return dtype, attrs | {"_FillValue": blank}, blank


def is_marked(values: np.ndarray, markers: Sequence[float]) -> np.ndarray:
    """Return where `values` equal any of the markers.

    A marker such as -999.9 also matches its float32 rounding, even after conversion to float64.
    """
    marked = np.zeros(values.shape, bool)
    for marker in markers:
        if values.dtype.kind == "f":
            with np.errstate(over="ignore"):
                marked |= values == values.dtype.type(marker)
                if (
                    values.dtype.itemsize > 4
                    and abs(marker) > 1
                    and (single := np.float32(marker)) != np.float64(marker)
                ):
                    marked |= values == single
        else:
            marked |= values == marker
    return marked


def warn_of_long_integers(values: np.ndarray, stored: np.dtype) -> None:
    """Warn if `values` were stored as integers too large for the floats that they now are."""
    if stored.kind in "iu" and stored.itemsize == 8 and (np.abs(values) >= 2**53).any():
        warn(
            "Integers beyond 2^53 are rounded to about 16 digits, since values are filled as "
            "floats. Subtract a constant first if every digit matters."
        )


def with_gaps(values: np.ndarray, markers: Sequence[float]) -> np.ndarray:
    """Replace infinities and markers by NaN, in place, and return the array.

    NetCDF's default fill value, to six digits, also counts: it survives export to any format.
    """
    values[np.isinf(values) | is_marked(values, markers)] = np.nan
    fill = _DEFAULT_FILLS["f4"]
    values[(values > fill * (1 - 1e-6)) & (values < fill * (1 + 1e-6))] = np.nan
    return values


@dataclass(frozen=True)
class Packing:
    """The rules that turn a variable's stored values into floats with NaN in the gaps.

    `limits` apply to values as stored, and `unpacked_limits` after scale and offset. `codes` are
    stored values that stand for land, a coast or a class. They are kept even if they lie beyond the
    limits, since they are not gaps to fill. `undetect` is the pair that `UNDETECT_ATTR` holds.
    """

    raw_dtype: np.dtype
    markers: tuple[float, ...]
    limits: tuple[float, float]
    unpacked_limits: tuple[float, float]
    scale: float
    offset: float
    codes: tuple[float, ...] = ()
    undetect: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, dtype: np.dtype, attrs: Mapping[str, Any], missing_values: Sequence[float] = ()
    ) -> Packing:
        """Derive the rules from attributes in any letter case, and from `--missing-value`."""
        attrs = {key.lower(): value for key, value in attrs.items()}
        raw_dtype = _true_dtype(dtype, attrs)
        scale = _decimal(numbers_in(attrs.get("scale_factor", 1))[0])
        offset = _decimal(numbers_in(attrs.get("add_offset", 0))[0])
        stated = stated_markers(attrs)
        markers = [*(number.item() for number in stated), *map(_decimal, stated), *missing_values]
        if raw_dtype.kind == "f" or "_fillvalue" not in attrs:
            markers.append(_DEFAULT_FILLS.get(raw_dtype.str[1:], np.nan))
        codes, unknown = _codes(attrs, (scale, offset) != (1, 0))
        markers += unknown
        bounds = _stated_limits(attrs)
        everything = (-np.inf, np.inf)
        limits = tuple(
            end if bound is None else bound.item()
            for bound, end in zip(bounds, everything, strict=True)
        )
        # Float limits on packed integers are in unpacked units, as NetCDF-Java also has it.
        floats = any(isinstance(bound, np.floating) for bound in bounds)
        unpacked = floats and raw_dtype.kind in "iu" and (scale, offset) != (1, 0)
        if (dtype.kind, raw_dtype.kind) == ("i", "u"):
            markers = [_as_unsigned(marker, raw_dtype) for marker in markers]
            codes = [_as_unsigned(code, raw_dtype) for code in codes]
            limits = limits if unpacked else tuple(_as_unsigned(end, raw_dtype) for end in limits)
        low, high = limits
        return cls(
            raw_dtype,
            tuple(sorted({marker for marker in markers if np.isfinite(float(marker))})),
            everything if unpacked else (low, high),
            (low, high) if unpacked else everything,
            scale,
            offset,
            tuple(codes),
            tuple(map(float, numbers_in(attrs.get(UNDETECT_ATTR, ())))),
        )

    def checked_against(
        self, attrs: Mapping[str, Any], sample: Callable[[], np.ndarray]
    ) -> Packing:
        """Switch the valid range between stored and unpacked units if the data requires it.

        CF wants the range in the stored type and units. If it has another type, producers have
        meant either. Only distinct values of the sample count, so a frequent marker cannot decide.
        """
        stated = _stated_limits({key.lower(): value for key, value in attrs.items()})
        types = {np.dtype(type(end)).itemsize for end in stated if isinstance(end, np.integer)}
        if not self.is_packed or stated == [None, None] or types == {self.raw_dtype.itemsize}:
            return self
        other = replace(self, limits=self.unpacked_limits, unpacked_limits=self.limits)
        distinct = np.unique(np.asarray(sample()).astype(self.raw_dtype))
        distinct = distinct[~is_marked(distinct, (*self.markers, *self.codes))]
        if len(distinct) < _ENOUGH_VALUES:
            return self
        own, others = (np.isfinite(each.unpack(distinct.copy())).mean() for each in (self, other))
        return other if own < 0.5 and others > 0.9 else self

    @property
    def valid_range(self) -> tuple[float, float] | None:
        """The limits in unpacked units, or None if there are none."""
        ends = sorted(end * self.scale + self.offset for end in self.limits)
        low, high = max(ends[0], self.unpacked_limits[0]), min(ends[1], self.unpacked_limits[1])
        return (low, high) if low < high and np.isfinite([low, high]).any() else None

    @property
    def unpacked_codes(self) -> np.ndarray:
        """The codes after unpacking, bit for bit as `unpack` returns them."""
        bare = replace(self, markers=())
        return bare.unpack(np.array(self.codes).astype(self.raw_dtype))

    @property
    def is_packed(self) -> bool:
        """Whether a scale or an offset applies."""
        return (self.scale, self.offset) != (1, 0)

    @property
    def unpacked_dtype(self) -> np.dtype:
        """The type after unpacking: float32 if it resolves a small part of a step, or float64."""
        if not self.is_packed:
            return self.raw_dtype
        largest = abs(self.offset) + abs(self.scale) * 256.0**self.raw_dtype.itemsize
        return np.dtype(np.float32 if largest < abs(self.scale) * 2**20 else np.float64)

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """Convert stored values to floats with NaN in the gaps. This may overwrite `stored`."""
        raw = np.asarray(stored).astype(self.raw_dtype, copy=False)
        gaps = np.zeros(raw.shape, bool)
        _mark_outside(gaps, raw, self.limits)
        values = raw * np.float64(self.scale) + self.offset if self.is_packed else raw
        values = values.astype(np.result_type(self.unpacked_dtype, np.float32), copy=False)
        slack = abs(self.scale) / 2
        low, high = self.unpacked_limits
        _mark_outside(gaps, values, (low - slack, high + slack))
        if self.codes:
            gaps &= ~is_marked(raw, self.codes)
        gaps |= is_marked(raw, self.markers)
        gaps |= np.isinf(values)
        if self.undetect:
            np.putmask(values, is_marked(raw, self.undetect[:1]), self.undetect[1])
        np.putmask(values, gaps, np.nan)
        return values


def _mark_outside(gaps: np.ndarray, values: np.ndarray, limits: tuple[float, float]) -> None:
    if limits != (-np.inf, np.inf):
        with np.errstate(over="ignore"):
            gaps |= (values < limits[0]) | (values > limits[1])


def _codes(attrs: Mapping[str, Any], is_packed: bool) -> tuple[list[float], list[float]]:
    """Return all `flag_values`, and those that mark a gap, as "cloud" does in a temperature."""
    if "flag_masks" in attrs:  # bits, which combine
        return [], []
    codes = [_decimal(number) for number in numbers_in(attrs.get("flag_values", ()))]
    stated = attrs.get("flag_meanings", "")
    meanings = (" ".join(stated) if isinstance(stated, list) else str(stated)).lower().split()
    measured = is_packed or is_quantity(attrs)
    unknown = [
        code
        for code, meaning in zip(codes, meanings, strict=False)
        if measured and len(codes) == len(meanings) and re.search(_UNKNOWN, meaning)
    ]
    return codes, unknown


def _true_dtype(dtype: np.dtype, attrs: Mapping[str, Any]) -> np.dtype:
    unsigned = str(attrs.get("_unsigned", "")).lower()
    if dtype.kind in "iu" and unsigned in ("true", "false"):
        return np.dtype(f"{'u' if unsigned == 'true' else 'i'}{dtype.itemsize}")
    return np.dtype(np.uint8) if dtype.kind == "b" else np.dtype(dtype.str).newbyteorder("=")


def _as_unsigned(number: float, dtype: np.dtype) -> float:
    """Reinterpret a signed attribute: classic NetCDF stores the unsigned byte 255 as -1."""
    span = 256**dtype.itemsize
    return number + span if -span // 2 <= number < 0 else number


def _stated_limits(attrs: Mapping[str, Any]) -> list[np.generic | None]:
    both = numbers_in(attrs.get("valid_range", ()))
    if len(both) == 2:
        return [*both]
    # ISTP may give a limit for each component, and the widest holds for them all.
    low, high = (
        numbers_in(attrs.get(f"valid_{end}", attrs.get(f"valid{end}", ())))
        for end in ("min", "max")
    )
    if "validmin" in attrs and low and high and np.min(low) >= np.max(high):
        return [None, None]  # placeholders that the producer never filled in
    return [np.min(low) if low else None, np.max(high) if high else None]


def numbers_in(value: Any) -> list[np.generic]:
    """Return an attribute's numbers, even if they are stored as text, such as "-999.f"."""
    if not isinstance(value, str):
        return [number for number in np.ravel(value) if isinstance(number, np.number)]
    numbers: list[np.generic] = []
    for word in value.strip("[]").replace(",", " ").split():
        try:
            numbers.append(np.int64(word) if word.lstrip("-").isdigit() else np.float64(word))
        except (ValueError, OverflowError):
            numbers.extend(numbers_in(word[:-1]) if word[-1] in "fFsb" else [])
    return numbers


def _decimal(number: np.generic) -> float:
    """Recover the decimal number that was meant: 0.01 for a float32 of 0.009999999776."""
    return float(str(number)) if isinstance(number, np.floating) else number.item()
