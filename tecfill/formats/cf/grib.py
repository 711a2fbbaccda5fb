"""GRIB 1 and 2, which ecCodes decodes and cfgrib arranges into arrays. Read only."""

from __future__ import annotations

import logging
import mmap
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.errors import DataError
from tecfill.field import Origin
from tecfill.formats.cf.catalogue import Variable, Variables
from tecfill.formats.cf.coordinates import with_scales
from tecfill.formats.cf.grib_grids import Grid
from tecfill.formats.cf.storing import free_name
from tecfill.formats.cf.variables import open_chosen
from tecfill.formats.libraries import require
from tecfill.formats.source import ReadOptions, Source

MOST_MESSAGES = 200_000  # each is decoded once for the index, in about a millisecond
_START, _END = b"GRIB", b"7777"
_LONGEST_HEADING = 128  # bytes: a WMO bulletin puts a few lines of text before the message
_POINTS = "values"  # cfgrib's name for the axis along which a message lists its values
_GRID_KEY = "md5GridSection"
_MISSING_CODE = 255  # in every code table of one byte
# Index fields by valid time if possible, and else by the start of the forecast and its step.
_TIME_DIMENSIONS = (("valid_time",), ("time", "step"))


def sniff(path: Path, head: bytes) -> bool:
    """Recognise GRIB by that word and the edition number that follows it."""
    start = head.find(_START, 0, _LONGEST_HEADING)
    return start >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02")


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the file's only parameter, or the one with cfgrib's name `--var`, such as t2m."""
    return open_chosen(Origin(path, "grib"), opened, options)


@contextmanager
def opened(path: Path) -> Iterator[Variables]:
    """Yield the catalogue of parameters and coordinates. No index file is written."""
    status = path.stat()
    yield _catalogue(path, (status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=32)
def _catalogue(path: Path, state: tuple[int, ...]) -> Variables:
    """Index the file with cfgrib, and refuse it if some messages would be lost.

    The result is cached, since indexing reads the whole file and every time window reopens it.
    cfgrib skips a message that repeats another's time and level, so the fields are counted.
    """
    messages = _count_messages(path)
    require("xarray", extra="grib", purpose="GRIB")
    cfgrib = require("cfgrib", extra="grib", purpose="GRIB")
    logging.getLogger("cfgrib").setLevel(logging.CRITICAL + 1)  # it logs what it recovers from
    # cfgrib would give every message the grid of the first, so each grid is opened by itself.
    grids: dict[str, Grid] = {}
    for _, message in cfgrib.FileStream(str(path.absolute()), errors="raise").items():
        if (key := message.get(_GRID_KEY)) not in grids:
            grids[key] = Grid.of(message)
    for time_dims in _TIME_DIMENSIONS:
        datasets = []
        for key, grid in grids.items():
            settings: dict[str, Any] = {"indexpath": "", "time_dims": time_dims}
            settings["encode_cf"] = ("parameter", "time", "vertical")  # `Grid` does the geography
            settings["filter_by_keys"] = {_GRID_KEY: key} if len(grids) > 1 else {}
            found = cfgrib.open_datasets(
                str(path.absolute()), backend_kwargs=settings, decode_cf=False, cache=False
            )
            datasets += [(d, grid) for i, d in enumerate(found) if not _is_among(d, found[:i])]
        fields = sum(
            prod(size for name, size in array.sizes.items() if name != _POINTS)
            for dataset, _ in datasets
            for array in dataset.data_vars.values()
            if "GRIB_paramId" in array.attrs
        )
        if fields >= messages:
            return with_scales(_variables(datasets))
    raise DataError(
        f"{path} has {messages} messages, of which only {fields} differ in parameter, level, "
        "member or time. Choose among the others with grib_copy -w, or remove repeated ones."
    )


def _is_among(dataset: Any, others: list[Any]) -> bool:
    """Detect a duplicate dataset, which cfgrib may return if two messages hold one field."""

    def outline(each: Any) -> list[tuple[str, str]]:
        return [(name, str(array.attrs)) for name, array in each.variables.items()]

    return any(
        outline(other) == outline(dataset) and other.coords.equals(dataset.coords)
        for other in others
    )


def _count_messages(path: Path) -> int:
    """Count the messages by their stated lengths, and refuse a truncated file.

    ecCodes itself stops silently at an incomplete message.
    """
    count = 0
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        end, start = 0, data.find(_START)
        while start >= 0:
            head = data[start : start + 16]
            is_first_edition = head[7:8] == b"\x01"
            end = start + int.from_bytes(head[4:7] if is_first_edition else head[8:], "big")
            if is_first_edition and head[4] >= 0x80 and data[end - 4 : end] != _END:
                # ECMWF states the length of a message over 8 MB in units of 120 bytes.
                most = start + 120 * (end - start - 2**23)
                end = data.rfind(_END, max(most - 120, start), most + 4) + 4
            if end < start + 16 or end > len(data) or data[end - 4 : end] != _END:
                raise DataError(
                    f"{path} is truncated or damaged in message {count + 1}. Fetch it again."
                )
            if (count := count + 1) > MOST_MESSAGES:
                raise DataError(
                    f"{path} has more than {MOST_MESSAGES:,} messages. Split it with grib_copy."
                )
            start = data.find(_START, end)
        rest = data[end : end + _LONGEST_HEADING].strip(b"\0")
    if not count or (rest and _START.startswith(rest)):
        raise DataError(f"{path} is truncated, or is not GRIB. Fetch it again.")
    return count


def _variables(datasets: list[tuple[Any, Grid]]) -> dict[str, Variable]:
    """Merge cfgrib's datasets into one catalogue. A name that is already taken gains _2."""
    variables: dict[str, Variable] = {}
    coordinates: dict[str, Any] = {}
    groups = {"": {key: value for key, value in datasets[0][0].attrs.items() if key != "history"}}
    placed: dict[Grid, dict[str, Any]] = {}
    for dataset, grid in datasets:
        arrays = dict(dataset.variables)
        if grid.is_map:
            listed = [arrays.pop(name, None) for name in ("latitude", "longitude")]
            placed[grid] = placed.get(grid) or _coordinates(grid, listed)
            arrays |= placed[grid]
        names: dict[str, str] = {}
        for name, array in arrays.items():
            wanted = "time" if name == "valid_time" and "time" not in arrays else name
            same = [
                key
                for key, known in coordinates.items()
                if (known is array or known.identical(array)) and key.startswith(wanted)
            ]
            names[name] = same[0] if same else free_name(wanted, {*variables, *names.values()})
        for name, array in arrays.items():
            key, dimensions = names[name], tuple(names.get(each, each) for each in array.dims)
            attrs, read = _attributes(array.attrs, names), partial(_read, array)
            item = Variable(key, array.shape, _dtype(array), attrs, dimensions, (), read, groups)
            if "GRIB_paramId" not in array.attrs:
                coordinates[key] = array
            elif grid.is_map:
                item = _as_maps(item, grid, names)
            variables[key] = item
    return variables


def _coordinates(grid: Grid, listed: list[Any]) -> dict[str, Any]:
    import xarray

    found = grid.coordinates(*(None if each is None else each.values for each in listed))
    return {name: xarray.Variable(*parts) for name, parts in found.items()}


def _as_maps(listed: Variable, grid: Grid, names: Mapping[str, str]) -> Variable:
    """Replace a parameter's last axis, along which its points are listed, by rows and columns."""
    leading = len(listed.shape) - 1

    def read(index: Any) -> np.ndarray:
        parts = () if index is ... else np.index_exp[index]
        return grid.arrange(listed.read(parts[:leading]))[
            (slice(None),) * leading + parts[leading:]
        ]

    return replace(
        listed,
        shape=(*listed.shape[:-1], *grid.shape),
        dimensions=(*listed.dimensions[:-1], *(names.get(name, name) for name in grid.dimensions)),
        attrs={**listed.attrs, **({"grid_mapping": names["crs"]} if "crs" in names else {})},
        read=read,
    )


def _attributes(attrs: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    kept = {key: value for key, value in attrs.items() if str(value) != "unknown"}
    if "coordinates" in kept:
        words = kept["coordinates"].split()
        kept["coordinates"] = " ".join(names[word] for word in words if word in names)
    if re.search("code table", str(kept.get("units")), re.IGNORECASE):
        kept["missing_value"] = np.float32(_MISSING_CODE)
    return kept


def _dtype(array: Any) -> np.dtype:
    """Use float64 for int64, which CF 1.8 lacks. It holds these times and numbers exactly."""
    return np.dtype(np.float64) if array.dtype == np.int64 else array.dtype


def _read(array: Any, index: Any) -> np.ndarray:
    return np.array(array[index].values, _dtype(array))
