"""NASA's Common Data Format, through cdflib. Read only; `istp` has its conventions."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.calendars import UNIX_UNITS
from tecfill.field import Origin
from tecfill.formats.cf import istp
from tecfill.formats.cf.catalogue import Variable, Variables
from tecfill.formats.cf.variables import open_chosen
from tecfill.formats.libraries import require
from tecfill.formats.plain_arrays import check_expansion, check_length, truncated
from tecfill.formats.source import ReadOptions, Source

_VERSION_3, _PLAIN, _COMPRESSED = b"\xcd\xf3\0\1", b"\0\0\xff\xff", b"\xcc\xcc\0\1"
_SIGNATURES = (_VERSION_3, b"\xcd\xf2\x60\x02", _PLAIN)
_TYPES = {
    **{f"CDF_{u}INT{n}": f"{u.lower() or 'i'}{n}" for u in ("", "U") for n in (1, 2, 4, 8)},
    **{"CDF_BYTE": "i1", "CDF_REAL4": "f4", "CDF_FLOAT": "f4", "CDF_CHAR": "O", "CDF_UCHAR": "O"},
}  # the rest are doubles, or times that become doubles
_TIME_TYPES = ("CDF_EPOCH", "CDF_EPOCH16", "CDF_TIME_TT2000")
_FLOAT_PAD = -1e30  # what the CDF library puts into records that were never written


def sniff(path: Path, head: bytes) -> bool:
    """Recognise versions 2 and 3 by their two magic numbers."""
    return head[:4] in _SIGNATURES and head[4:8] in (_PLAIN, _COMPRESSED)


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the variable that `--var` names, or the only one that is data."""
    _check_whole(path, options)
    return open_chosen(Origin(path, "cdf"), opened, options)


def _check_whole(path: Path, options: ReadOptions) -> None:
    """Refuse a file that is shorter than it says, whose lost records cdflib would read as 0."""
    with path.open("rb") as file:
        magic = file.read(8)
        offset = "Q" if magic.startswith(_VERSION_3) else "I"

        def record(start: int, kind: int, count: int) -> list[int]:
            """Read the length of the record at `start`, and the first offsets in it."""
            form = struct.Struct(f">{offset}I{count}{offset}")
            check_length(path, start + form.size)
            file.seek(start)
            length, found, *offsets = form.unpack(file.read(form.size))
            if found != kind:
                raise truncated(path, "it starts as NASA CDF, but its header is damaged")
            check_length(path, start + length)
            return offsets

        if magic.endswith(_COMPRESSED):
            parameters, expanded = record(8, 10, 2)
            record(parameters, 11, 0)
            check_expansion(path, expanded, options)
        else:
            check_length(path, record(record(8, 1, 1)[0], 2, 4)[-1])


@contextmanager
def opened(path: Path) -> Iterator[Variables]:
    """Yield the catalogue of the variables that have records. Times come as Unix seconds."""
    cdflib = require("cdflib", extra="cdf", purpose="NASA CDF")
    file = cdflib.CDF(path.absolute(), string_encoding="utf-8")  # as text it could be an address
    about = file.cdf_info()
    entries = file.globalattsget().items()
    groups = {"": {key: "\n".join(map(str, values)) for key, values in entries}}
    found = [_variable(file, name, groups) for name in (*about.zVariables, *about.rVariables)]
    variables = istp.in_cf_terms({item.key: item for item in found if 0 not in item.shape})
    # CDF has no dimensions: an axis is named after its coordinate, or else after its own variable.
    scales = {scale for item in variables.values() for scale in item.scales}
    for key, item in variables.items():
        own = [key] if key in scales else [f"{key}_axis_{i}" for i in range(len(item.shape))]
        names = tuple(scale or name for scale, name in zip(item.scales, own, strict=True))
        variables[key] = replace(item, dimensions=names)
    yield variables


def _variable(file: Any, name: str, groups: dict[str, dict[str, str]]) -> Variable:
    about, attrs = file.varinq(name), dict(file.varattsget(name))
    kind = about.Data_Type_Description
    sizes = [n for n, varies in zip(about.Dim_Sizes, about.Dim_Vary, strict=False) if varies]
    has_records = bool(about.Rec_Vary) or about.Last_Rec < 0
    shape, dtype = (*[about.Last_Rec + 1] * has_records, *sizes), np.dtype(_TYPES.get(kind, "f8"))
    if kind in _TIME_TYPES:
        texts = {k: v for k, v in attrs.items() if isinstance(v, str) and k.upper() != "UNITS"}
        attrs = {key: text for key, text in texts.items() if not key.upper().startswith("TIME_")}
        attrs |= {"units": UNIX_UNITS, "standard_name": "time"}
    elif dtype.kind in "iuf":
        pad = _pad(about, dtype)
        if pad.any() and (about.Sparse != "No_sparse" or np.isclose(pad[0], _FLOAT_PAD)):
            attrs.setdefault("missing_value", pad[0])
    blank = ("",) * len(shape)
    read = partial(_read, file, about, shape, dtype)
    return Variable(name.strip().replace("/", "_"), shape, dtype, attrs, blank, blank, read, groups)


def _read(file: Any, about: Any, shape: tuple[int, ...], dtype: np.dtype, index: Any) -> np.ndarray:
    """Read the records that `index` selects, and then its cells of them."""
    parts = [] if index is ... else list(np.index_exp[index])
    records = {}
    if about.Rec_Vary and parts:
        start, stop, _ = parts[0].indices(shape[0])
        records = {"startrec": start, "endrec": stop - 1}
        parts[0], shape = slice(None), (stop - start, *shape[1:])
    values = np.reshape(file.varget(about.Variable, **records), shape)
    if about.Data_Type_Description in _TIME_TYPES:
        values = _unix_seconds(values)
    elif dtype.kind == "O":
        values = np.char.strip(values)
    elif about.Sparse != "No_sparse" and (pad := _pad(about, dtype)).any():
        # cdflib fills an absent record with pads and zeros by turns, in this machine's byte order.
        rows = values.reshape(len(values), -1).copy()
        is_pad = np.isin(rows, [pad, pad.byteswap()])
        rows[is_pad[:, 0] & (is_pad | (rows == 0)).all(1)] = pad
        values = rows.reshape(shape)
    return np.array(values[tuple(parts)], dtype)


def _pad(about: Any, dtype: np.dtype) -> np.ndarray:
    """Return the value of records that were never written, as an array of one or none."""
    return np.ravel(() if about.Pad is None else about.Pad)[:1].astype(dtype)


def _unix_seconds(epochs: np.ndarray) -> np.ndarray:
    """Convert any of CDF's times. Fill and pad values, which are the types' limits, give NaN."""
    import cdflib

    known = epochs > np.iinfo(np.int64).min + 1 if epochs.dtype.kind == "i" else epochs.real > 0
    seconds = np.full(epochs.shape, np.nan)
    if known.any():
        dates = cdflib.cdfepoch.to_datetime(epochs[known])
        seconds[known] = (dates - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return seconds
