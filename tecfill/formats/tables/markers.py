"""Numbers that mark gaps in a table's columns: those that are stated, and those that are likely."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from tecfill.errors import warn
from tecfill.formats.markers import likely_markers, looks_like_a_marker
from tecfill.formats.packing import is_marked

_IN_THE_TITLE = re.compile(
    r"(?:missing|no[ _-]?data|fill_? ?val)[a-z_ ]{0,25}[:=, \t]+"
    r"(-?\d[\d.]*(?:e[-+]?\d+)?)\b(?! ?%)",
    re.IGNORECASE,
)


def stated_above(lines: Iterable[str]) -> list[float]:
    """Find the markers that a title or a comment states, as in "# missing value: -999"."""
    texts = [text.rstrip(".") for line in lines for text in _IN_THE_TITLE.findall(line[:1000])]
    return list(dict.fromkeys(float(text) for text in texts if text.count(".") < 2))


def borne_out(stated: Sequence[float], column: np.ndarray) -> list[float]:
    """Keep those of a title's markers that cannot be true values of this column.

    The title is prose: its number may hold for other columns only, or count the missing values.
    """
    known = column[np.isfinite(column)] if stated else column
    return [
        marker
        for marker in stated
        if (marker <= -999 and looks_like_a_marker(marker))
        or (marker < 0 and not (known[known != marker] < 0).any())
        or (marker and marker in likely_markers(known))
    ]


def _is_plausible(marker: float, column: np.ndarray) -> bool:
    """Whether a column has true values on both sides of a marker, so that it may be one too."""
    others = np.unique(column[np.isfinite(column) & (column != marker)])
    if not (others.size and others[0] < marker < others[-1]):
        return False
    ends = [x for x in (*others[:2], *others[-2:]) if looks_like_a_marker(x)]
    others = others[~np.isin(others, ends)]
    return bool(others.size and others[0] < marker < others[-1])


def warn_of_likely(path: Path, columns: Mapping[str, np.ndarray], counted: bool = True) -> None:
    """Warn of values like -9999. They stay data, since only the user knows what they mean.

    A block of a longer table is not `counted`, so that all its blocks give the same warning.
    """
    found: dict[float, list[str]] = {}
    for name, column in columns.items():
        for marker in filter(None, likely_markers(column)):  # 0 is an instrument at rest
            found.setdefault(marker, []).append(name)
    for marker, names in found.items():
        count = sum(np.count_nonzero(columns[name] == marker) for name in names)
        where = f"{count:,} of its cells" if counted else names[0]
        remedy = f"--missing-value {marker:.10g}"
        if true := _where_plausible(marker, columns):
            remedy = (
                f"--missing-value '{names[0]}={marker:.10g}'"
                + f", and likewise for {_some(names[1:])}" * (len(names) > 1)
                + f"; in {_some(true)} it may be a true value"
            )
        warn(
            f"{path}: {marker:.10g} is far from the other values, in {where}, and "
            f"is taken as data. If it marks a gap, give {remedy}."
        )


def warn_of_plausible(
    path: Path, columns: Mapping[str, np.ndarray], markers: Sequence[float]
) -> None:
    """Warn where a marker for all the columns also removes what may be true values."""
    for marker in markers:
        if true := _where_plausible(marker, columns):
            warn(
                f"{path}: --missing-value {marker:.10g} also makes gaps in {_some(true)}, where it "
                f"may be a true value. If so, give it as --missing-value COLUMN={marker:.10g}."
            )


def _where_plausible(marker: float, columns: Mapping[str, np.ndarray]) -> list[str]:
    return [
        name
        for name, column in columns.items()
        if is_marked(column, [marker]).any() and _is_plausible(marker, column)
    ]


def _some(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" * (len(names) > most))
