"""Find values that probably mark gaps, in a file that does not say so."""

from __future__ import annotations

import re

import numpy as np

from tecfill.errors import warn
from tecfill.field import Field, Kind
from tecfill.formats.registry import FORMATS

_LIKE_A_MARKER = re.compile(
    r"-?(?:9{2,}(?:\.9+)?|9\.99+|9{3,}0+|3276[78]|214748364[78]|[\d.]+e\+(?:[2-9]\d|\d{3}))"
    r"|-(?:6{3,}|7{3,}|8{3,})(?:0{3,})?|6553[45]|88888|4294967295"
)
_SAMPLE = 2**16  # values; more would not change what is frequent
_FREQUENT, _VARIED = 3, 10  # cells of any other far value, and different values beside it
# A marker lies further from the other values than this many times their range, which -99 among
# values from -90 to 40 does not. Zero is often a true value, and must lie further still.
_DISTANCE, _DISTANCE_OF_ZERO = 1.0, 3.0


def warn_of_markers(field: Field, domain: np.ndarray | None, known: set[float]) -> None:
    """Warn of each likely marker in a part of a grid, unless it is `known` from an earlier part.

    Markers stay data, since only the user knows what they mean. A table's reader tests each column.
    """
    layout = field.layout
    if layout.kind is Kind.CATEGORY or any(f.is_table and f.name == layout.format for f in FORMATS):
        return
    values = field.values if domain is None else np.where(domain, field.values, np.nan)
    where = f"{layout.origin.path}: " if layout.origin else ""
    for marker in likely_markers(values, *layout.detail("scaling", ())):
        if marker not in known:
            known.add(marker)
            warn(
                f"{where}{marker:.10g} is far from the other values of {layout.name}, and is "
                f"taken as data. If it marks a gap, give --missing-value={marker:.10g}."
            )


def looks_like_a_marker(number: float) -> bool:
    """Return whether a number is spelled as markers are: -9999, 99.9, 65535, 1e20 and so on."""
    return _LIKE_A_MARKER.fullmatch(f"{number:.10g}") is not None


def likely_markers(values: np.ndarray, scale: float = 1.0, offset: float = 0.0) -> list[float]:
    """List the extreme values that lie far from all others, and are frequent or look like markers.

    `scale` and `offset` are those by which the values were unpacked. The markers are returned as
    they were stored, since that is what `--missing-value` takes.

    >>> likely_markers(np.array([3.5, 4, -9999, 2, np.nan, 7])), likely_markers(np.arange(100.0))
    ([-9999.0], [])
    """
    if not values.size:
        return []
    ends = [np.fmin.reduce(values, None), np.fmax.reduce(values, None)]
    sample = values.flat[:: values.size // _SAMPLE | 1]
    sample = np.append(sample, ends)
    distinct, counts = np.unique(sample[np.isfinite(sample)], return_counts=True)

    def stored(index: int) -> float:
        meant = float(str(distinct[index]))  # -999.9, and not float32's -999.900024
        return meant if (scale, offset) == (1, 0) else float(f"{(meant - offset) / scale:.7g}")

    # A file may have several markers at each end, and none of them belongs to the data's range.
    low, high = 0, len(distinct) - 1
    while low < high and stored(low) < 0 and looks_like_a_marker(stored(low)):
        low += 1
    while low < high and looks_like_a_marker(stored(high)):
        high -= 1
    if len(distinct) == 1 and looks_like_a_marker(only := stored(0)):
        return [only] if only <= -999 or counts[0] >= _VARIED + len(ends) else []
    suspects = [*range(low), *range(high + 1, len(distinct))]
    if high - low >= _VARIED:
        counts[[0, -1]] -= 1  # the ends were added to the sample
        suspects += [end for end in (low, high) if counts[end] >= _FREQUENT]
        low, high = low + (low in suspects), high - (high in suspects)

    def is_far(index: int) -> bool:
        value, least, most = (float(distinct[each]) for each in (index, low, high))
        if value <= -999 and least > value / 2 and looks_like_a_marker(stored(index)):
            return True
        needed = (most - least) * (_DISTANCE if value else _DISTANCE_OF_ZERO)
        has_range = counts[low : high + 1].sum() > 3 and high > low
        return max(least - value, value - most) > needed and (has_range or abs(value) > 900)

    return [stored(index) for index in sorted(suspects) if is_far(index)]
