"""NIfTI-1 and NIfTI-2 volumes, plain or gzipped, through the nibabel extra."""

from __future__ import annotations

import gzip
import logging
import math
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from tecfill.axis import Axis
from tecfill.errors import DataError, warn
from tecfill.field import Field, Layout, Origin
from tecfill.formats.libraries import require
from tecfill.formats.plain_arrays import (
    as_floats,
    check_expansion,
    check_length,
    check_memory,
    check_unused_var,
    only_plane,
)
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions, Source
from tecfill.roles import make_axis, settle_roles

_NAMES = ("x", "y", "z", "time", "component", "dim_5", "dim_6")
_AFFINE_ATTR = "voxel_to_world"
_GZIP = b"\x1f\x8b"
_LONGEST_NIFTI1_AXIS = 32767


def sniff(path: Path, head: bytes) -> bool:
    """Recognise NIfTI by the header's length and magic string, even inside gzip."""
    if head.startswith(_GZIP):
        with suppress(zlib.error):
            head = zlib.decompressobj(wbits=31).decompress(head, 348)
    sizes = [int.from_bytes(head[:4], order) for order in ("little", "big")]
    return (348 in sizes and head[344:348] == b"n+1\0") or (540 in sizes and head[4:8] == b"n+2\0")


def _nibabel() -> Any:
    return require("nibabel", extra="nifti", purpose="NIfTI")


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the volume. Its affine is kept in the origin, so that masks can be aligned by it."""
    with path.open("rb") as file:
        compressed = file.read(2) == _GZIP
    opened: Any = gzip.open if compressed else open
    with opened(path, "rb") as file:
        version_2 = file.read(8).endswith(b"n+2\0")
        file.seek(0)
        kind = _nibabel().Nifti2Header if version_2 else _nibabel().Nifti1Header
        header = kind.from_fileobj(file, check=False)
    header.check_fix(SimpleNamespace(log=partial(_warn_of_repair, path)))
    start = header.get_data_offset() or kind.single_vox_offset
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    if dtype.kind not in "iuf":
        label = header.get_value_label("datatype")
        raise DataError(f"{path} holds values of the type {label}. Save real numbers instead.")
    length = start + math.prod(shape) * dtype.itemsize
    check_expansion(path, length, options) if compressed else check_length(path, length)
    slope, intercept = header.get_slope_inter()
    scaled = slope is not None and (slope, intercept) != (1, 0)
    placed = header["sform_code"] or header["qform_code"]
    affine = header.get_best_affine() if placed else None
    axes = settle_roles(_axes(header, affine), options.axes)
    stored_dtype = np.result_type(dtype, np.float32) if scaled else dtype.newbyteorder("=")
    details = {"header": header, "affine": affine, "scaling": (slope, intercept) if scaled else ()}
    origin = Origin(path, "nifti", details | check_unused_var(path, "volume", options))
    layout = Layout("volume", axes, {}, stored_dtype, origin=origin)

    def load(frames: slice) -> Field:
        check_memory(layout, path, options)
        with opened(path, "rb") as file:
            file.seek(start)
            stored = np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype)
            file.read(1)  # gzip verifies its checksum on reaching the end
        values = as_floats(stored.reshape(shape, order="F"), options.missing_values)
        if scaled:
            values = (values * np.float64(slope) + intercept).astype(layout.dtype)
        return Field(values, layout).window(frames)

    return [Source(layout, load)]


def _warn_of_repair(path: Path, level: int, message: str) -> None:
    if logging.WARNING <= level < logging.ERROR:  # nibabel raises the errors itself
        warn(f"{path} has a faulty header: {message}.")


def _axes(header: Any, affine: np.ndarray | None) -> list[Axis]:
    """Build axes whose coordinates are multiples of the voxel size, from 0.

    The first axis carries the affine as an attribute, so that it survives in other formats.
    """
    space, time = header.get_xyzt_units()
    axes = []
    for index, (size, step) in enumerate(
        zip(header.get_data_shape(), header.get_zooms(), strict=True)
    ):
        units = space if index < 3 else time
        coords = np.arange(size) * float(str(step)) if index < 4 and 0 < step < np.inf else None
        attrs: dict[str, Any] = {} if units == "unknown" or coords is None else {"units": units}
        if index == 0 and affine is not None:
            attrs[_AFFINE_ATTR] = affine.ravel()
        axes.append(make_axis(_NAMES[index], size, coords, attrs))
    return axes


def check(layouts: Sequence[Layout]) -> None:
    """Refuse several arrays or more than seven axes, and require nibabel."""
    layout = only_plane(layouts, "NIfTI")
    if len(layout.axes) > len(_NAMES):
        raise DataError(f"NIfTI holds 7 axes, and {layout.name} has {len(layout.axes)}. Write .nc.")
    _nibabel()


def write(path: Path, products: Sequence[Product]) -> None:
    """Write unscaled floats with NaN in the gaps, with the input's header if it was NIfTI."""
    nibabel, layout = _nibabel(), products[0].layout
    values, axes = products[0].whole().values.astype(layout.dtype, copy=False), layout.axes
    header = affine = None
    if layout.format == "nifti":
        header = layout.detail("header")
    else:
        names = [axis.name for axis in axes]
        if sorted(names) == sorted(_NAMES[: len(axes)]):
            order = [names.index(name) for name in _NAMES[: len(axes)]]
            values, axes = values.transpose(order), tuple(axes[i] for i in order)
        steps = [np.median(np.diff(axis.positions)) if axis.size > 1 else 1 for axis in axes[:3]]
        affine = np.diag([step or 1 for step in [*steps, 1, 1, 1][:4]])
        if np.size(own := axes[0].attrs.get(_AFFINE_ATTR, ())) == affine.size:
            affine = np.reshape(own, affine.shape)
    large = isinstance(header, nibabel.Nifti2Header) or max(values.shape) > _LONGEST_NIFTI1_AXIS
    image = (nibabel.Nifti2Image if large else nibabel.Nifti1Image)(values, affine, header)
    image.set_data_dtype(layout.dtype)
    with path.open("wb") as file:
        if path.suffix.lower() != ".gz":
            image.to_stream(file)
            return
        with gzip.GzipFile("", "wb", 1, file, mtime=0) as compressed:
            image.to_stream(compressed)
