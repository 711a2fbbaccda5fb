"""CF's discrete sampling geometries (chapter 9): the links of ragged arrays, and profiles."""

from __future__ import annotations

import posixpath
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.formats.cf.catalogue import Variable
from tecfill.formats.packing import Packing

_VERTICAL_NAMES = ("depth", "altitude", "height", "sea_water_pressure")


def links_from(dimension: str, variables: Iterable[Variable]) -> dict[str, list[Variable]]:
    """Map each dimension that owns the elements of `dimension` to the links that lead to it.

    A link is the count or the index of a ragged array. Profiles at stations have two: from the
    samples to their profile, and from there to its station.
    """
    steps = {}
    for link in (item for item in variables if len(item.shape) == 1):
        if name := link.attrs.get("sample_dimension"):
            steps[posixpath.join(link.group, str(name))] = link.dimensions[0], link
        elif name := link.attrs.get("instance_dimension"):
            steps[link.dimensions[0]] = posixpath.join(link.group, str(name)), link
    chains: dict[str, list[Variable]] = {}
    chain: list[Variable] = []
    while dimension in steps:
        dimension, link = steps.pop(dimension)
        chain = chains[dimension] = [*chain, link]
    return chains


def owners(
    path: Path, chain: Sequence[Variable], samples: Variable, rows: slice, count: int
) -> np.ndarray:
    """Return which of `count` stations or profiles owns each of these rows, or -1 if none does.

    Storage may be reserved for later data (CF 9.6), so a row without a value needs no owner.
    """
    found = np.arange(rows.start, rows.stop)
    for link in chain:
        if "sample_dimension" in link.attrs:
            ends = np.cumsum(np.maximum(_numbers(link, slice(None)), 0))
            owner = np.where(found < ends[-1], np.searchsorted(ends, found, side="right"), -1)
        elif link is chain[0]:
            owner = _numbers(link, rows)
        else:
            owner = _numbers(link, slice(None))[found]
        found = np.where((found >= 0) & (owner >= 0), owner, -1)
    found[found >= count] = -1
    if (found < 0).any() and not np.isnan(_unpacked(samples, rows)[found < 0]).all():
        raise DataError(
            f"{path}: {chain[-1].key} gives some rows to none of the {count} stations. The file "
            "may be truncated or still being written; fetch or write it again."
        )
    return found


def _unpacked(variable: Variable, rows: slice) -> np.ndarray:
    return Packing.of(variable.dtype, variable.attrs).unpack(np.array(variable.read(rows)))


def _numbers(link: Variable, rows: slice) -> np.ndarray:
    """Read counts or indices, with -1 for those that are not yet written."""
    return np.nan_to_num(_unpacked(link, rows), nan=-1).astype(np.int64)


def levels_among(variables: Iterable[Variable], place: Variable) -> Variable | None:
    """Find a vertical coordinate (CF 4.3) that varies at one `place`, as a profile's depth does."""
    for item in variables:
        is_vertical = (
            "positive" in item.attrs
            or str(item.attrs.get("axis")).upper() == "Z"
            or item.attrs.get("standard_name", item.name.lower()) in _VERTICAL_NAMES
            or (item.key in item.scales and "pressure" in str(item.attrs.get("standard_name")))
        )
        sizes = zip(item.dimensions, item.shape, strict=True)
        if is_vertical and any(n > 1 for key, n in sizes if key not in place.dimensions):
            return item
    return None


def warn_of_levels(path: Path, name: str) -> None:
    """Warn that the levels of profiles count as measurements of one surface."""
    warn(
        f"{path} holds profiles, whose values at every {name} count as one layer. Choose a layer "
        f"with --where, as in '{name}<=10'."
    )
