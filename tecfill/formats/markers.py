"""Find values that probably mark gaps, in a file that does not say so."""

from __future__ import annotations

import re

import numpy as np

from tecfill.errors import warn
from tecfill.field import Field, Kind
from tecfill.formats.registry import FORMATS

_LIKE_A_MARKER = re.compile(
    r"-?9{2,}(?:\.9+|0{3,})?|-(?:6{3,}|7{3,}|8{3,})(?:\.[678]+|0{3,})?|-?3276[78]|6553[45]"
    r"|-?214748364[78]|4294967295|-?[\d.]+e\+(?:[2-9]\d|\d{3})"
)
_SAMPLE = 2**16  # values; more would not change what is frequent
_FREQUENT_SHARE, _FREQUENT_COUNT = 0.005, 5
_ENOUGH_OTHERS = 16  # distinct values; among fewer, a frequent one is probably a class
# How far a marker lies from the other values, in multiples of their range.
_USUAL_DISTANCE, _FREQUENT_DISTANCE = 1.0, 3.0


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

    def is_usual(index: int) -> bool:
        return _LIKE_A_MARKER.fullmatch(f"{stored(index):.10g}") is not None

    # A file may have several markers at each end, and none of them belongs to the data's range.
    low, high = 0, len(distinct) - 1
    while low < high and stored(low) < 0 and is_usual(low):
        low += 1
    while low < high and is_usual(high):
        high -= 1
    suspects = dict.fromkeys([*range(low), *range(high + 1, len(distinct))], _USUAL_DISTANCE)
    if high - low > _ENOUGH_OTHERS:
        least = max(_FREQUENT_SHARE * counts.sum(), _FREQUENT_COUNT + 1)
        suspects |= {end: _FREQUENT_DISTANCE for end in (low, high) if counts[end] >= least}
        low, high = low + (low in suspects), high - (high in suspects)
    return [
        stored(index)
        for index, distance in suspects.items()
        if max(
            float(distinct[low]) - float(distinct[index]),
            float(distinct[index]) - float(distinct[high]),
        )
        > distance * (float(distinct[high]) - float(distinct[low]))
        and (high - low >= 2 or abs(stored(index)) > 900)
    ]
