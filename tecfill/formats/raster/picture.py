"""Convert between fields and pixels, for pictures and rasters: axes, gaps, scales and palettes."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Role
from tecfill.errors import DataError, shape_text, warn
from tecfill.field import Field, Kind, Layout, Origin
from tecfill.formats.packing import Packing, is_marked
from tecfill.formats.plain_arrays import (
    PALETTE_ATTR,
    Rounder,
    as_floats,
    check_memory,
    check_unused_var,
    only_plane,
    refuse_fractions,
    warn_of_rounding,
)
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions, Source
from tecfill.roles import make_axis, settle_roles

# Samples, and their opacity if the picture has any, which broadcasts to them.
Pixels = tuple[np.ndarray, np.ndarray | None]

# A no-data value beyond this is the end of float32, or NetCDF's fill, typed with too few digits.
_HUGE, _TYPING_ERROR = 1e30, 1e-3
_AXIS_ORDER = {"z": 0, "y": 1, "x": 2}


@dataclass(frozen=True)
class Raster:
    """A field seen as frames of pixels, which is what pictures and videos hold.

    `order` lists the indices of the frame, row, column and channel axes, omitting those it lacks.
    """

    order: tuple[int, ...]
    frames: int
    height: int
    width: int
    channels: int
    has_channels: bool = False

    @classmethod
    def of(cls, layout: Layout, format: str) -> Raster:
        """Assign a field's axes. Frames run along time, or else along the first of three axes."""
        axes = layout.axes
        channels = [i for i, axis in enumerate(axes) if axis.role is Role.CHANNEL][:1]
        others = [i for i in range(len(axes)) if i not in channels]
        while len(others) > 3 and (spare := [i for i in others if axes[i].size == 1]):
            others.remove(spare[0])
        if len(others) == 3 and layout.time_index in others:
            others.sort(key=lambda i: i != layout.time_index)
        first = 1 if len(others) == 3 and others[0] == layout.time_index else 0
        if all(axes[i].name in _AXIS_ORDER for i in others[first:]):
            others[first:] = sorted(others[first:], key=lambda i: _AXIS_ORDER[axes[i].name])
        if len(others) == 3 and not first and axes[others[2]].size == 1:
            others.insert(0, others.pop())
        if len(others) not in (2, 3):
            raise DataError(
                f"{format} holds rows and columns, in frames and channels, and {layout.name} is "
                f"{shape_text(layout.shape)}. Name its axes with --axes, or write .nc or .npy."
            )
        frames, height, width = [1, *(axes[i].size for i in others)][-3:]
        depth = axes[channels[0]].size if channels else 1
        return cls((*others, *channels), frames, height, width, depth, bool(channels))

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Rearrange some or all frames to (frame, row, column, channel), flipping nothing."""
        spare = [i for i in range(values.ndim) if i not in self.order]
        values = values.transpose(*self.order, *spare)
        return values.reshape(-1, self.height, self.width, self.channels)

    def frames_of(self, product: Product) -> Iterator[np.ndarray]:
        """Yield blocks of frames: one for each piece if the pieces are whole frames, else one."""
        streams = self.frames > 1 and self.order[0] == product.layout.time_index
        for piece in product.pieces if streams else [product.whole()]:
            yield self.arrange(piece.values)


def picture_layout(
    origin: Origin, sizes: Sequence[tuple[str, int]], dtype: np.dtype, options: ReadOptions
) -> Layout:
    """Build a picture's layout from the name and size of each axis."""
    axes = settle_roles([make_axis(name, size) for name, size in sizes], options.axes)
    details = {**origin.details, **check_unused_var(origin.path, "picture", options)}
    return bounded(Layout("picture", axes, {}, dtype, origin=replace(origin, details=details)))


def bounded(layout: Layout) -> Layout:
    """Set the bounds of an integer layout to the range of its type."""
    if layout.stored_dtype.kind not in "iu":
        return layout
    limits = np.iinfo(layout.stored_dtype)
    return replace(layout, bounds=(limits.min, limits.max))


def avoiding_no_data(layout: Layout, no_data: float | None) -> Layout:
    """Exclude a no-data value at an end of the type's range, where clipped fills would land."""
    if layout.bounds is None or no_data not in layout.bounds:
        return layout
    low, high = layout.bounds
    return replace(layout, valid_range=(low + (no_data == low), high - (no_data == high)))


def flat_sizes(height: int, width: int, colour: bool) -> list[tuple[str, int]]:
    """Return the name and size of each axis of one grey or colour picture."""
    return [("y", height), ("x", width), *([("channel", 3)] if colour else [])]


def open_picture(layout: Layout, decode: Callable[[], Pixels], options: ReadOptions) -> Source:
    """Build the source of a picture that can only be decoded whole."""
    assert layout.origin is not None
    path = layout.origin.path

    def load(frames: slice) -> Field:
        check_memory(layout, path, options)
        samples, opacity = decode()
        values = as_floats(samples, options.missing_values)
        if opacity is not None:
            hide_transparent(values, opacity)
        return Field(values.reshape(layout.shape), layout).window(frames)

    return Source(layout, load)


def hide_transparent(values: np.ndarray, opacity: np.ndarray) -> None:
    """Set wholly transparent pixels to NaN, in place, and warn of partly transparent ones."""
    np.copyto(values, np.nan, where=opacity == 0)
    if ((opacity > 0) & (opacity < opacity.max())).any():
        warn("Partly transparent pixels count as observed, and are written opaque.")


def is_no_data(samples: np.ndarray, no_data: float | None) -> np.ndarray:
    """Return where samples hold the no-data value, which the file may give in rounded form."""
    if no_data is None or samples.dtype.kind != "f" or not _HUGE < abs(no_data) < np.inf:
        return is_marked(samples, [] if no_data is None else [no_data])
    return np.abs(samples / np.float64(no_data) - 1) < _TYPING_ERROR


def unpacked_dtype(raw: np.dtype, scales: np.ndarray, offsets: np.ndarray) -> np.dtype:
    """Return the type of samples after scale and offset: a float if any band has them."""
    attrs = (
        {"scale_factor": a, "add_offset": b} for a, b in set(zip(scales, offsets, strict=True))
    )
    return np.result_type(*(Packing.of(raw, each).unpacked_dtype for each in attrs))


def unpacked(values: np.ndarray, scaling: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Multiply by `scaling[0]` and add `scaling[1]`, both of which broadcast to the values."""
    scales, offsets = scaling
    is_packed = (scales != 1).any() or offsets.any()
    return (values * scales + offsets if is_packed else values).astype(dtype, copy=False)


def with_classes(layout: Layout, palette: np.ndarray) -> Layout:
    """Mark a layout as categorical, with a palette of RGBA colours shaped (class, 4).

    Files pad a palette to 256 or 65,536 entries. The padding is cut, so that it fits an attribute.
    """
    differing = np.flatnonzero((palette != palette[-1]).any(1))
    padded = not palette[-1, :3].any()
    kept = palette[: differing.max(initial=0) + 2] if padded else palette
    return replace(layout, attrs={**layout.attrs, PALETTE_ATTR: kept.ravel()}, kind=Kind.CATEGORY)


def palette_of(layout: Layout) -> np.ndarray | None:
    """Return a categorical field's RGBA colours, padded to at least 256 classes, or None."""
    colours = np.ravel(layout.attrs.get(PALETTE_ATTR, ()))
    if colours.dtype.kind not in "iu" or not colours.size or colours.size % 4:
        return None
    colours = colours.astype(np.uint8).reshape(-1, 4)
    return np.pad(colours, ((0, max(0, 256 - len(colours))), (0, 0)), "edge")


def is_grey(palette: np.ndarray) -> bool:
    """Return whether every entry of a palette has equal red, green and blue."""
    return bool((palette[:, :3] == palette[:, :1]).all())


def split_alpha(samples: np.ndarray) -> Pixels:
    """Split samples into colour and opacity, which is the last of two or four channels."""
    if samples.shape[-1] in (2, 4):
        return samples[..., :-1], samples[..., -1:]
    return samples, None


@contextmanager
def _any_size() -> Iterator[None]:
    """Lift Pillow's limit on pixels, since the memory limit was checked from the header."""
    from PIL import Image

    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def decode(path: Path, **settings: Any) -> np.ndarray:
    """Decode a file's first picture. imageio gets an open file, as it may take a name for a URL."""
    import imageio.v3 as iio

    with _any_size(), warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="PIL")  # about metadata that is not used here
        return iio.imread(file, plugin="pillow", index=0, **settings)


def encode(samples: np.ndarray, extension: str, **settings: Any) -> bytes:
    """Encode (row, column, channel) samples in the format of `extension`, through imageio."""
    import imageio.v3 as iio

    file, flat = io.BytesIO(), samples[..., 0] if samples.shape[-1] == 1 else samples
    iio.imwrite(file, flat, plugin="pillow", extension=extension, is_batch=False, **settings)
    return file.getvalue()


def check_picture(layouts: Sequence[Layout], format: str, bits: int = 16) -> None:
    """Refuse anything but one grey or colour picture that fits integers of `bits` bits."""
    layout = only_plane(layouts, format)
    if bits == 8 and layout.bounds is not None and layout.bounds[1] > 255:
        raise DataError(
            f"{format} holds 0 to 255, and {layout.name} goes up to {layout.bounds[1]:g}. Write "
            ".png or .tif to keep its depth."
        )
    raster = Raster.of(layout, format)
    if raster.channels not in (1, 3):
        raise DataError(
            f"{format} holds 1 or 3 channels, and {layout.name} has {raster.channels}. Write .tif "
            "or .npy instead."
        )
    if raster.frames > 1:
        raise DataError(
            f"{format} holds one picture, and {layout.name} has {raster.frames} frames. Write "
            f"numbered files such as f_%04d.{format.lower()}, or draw it with `tecfill plot`."
        )
    if palette_of(layout) is None:
        warn_of_rounding(layout, format)


def write_bytes_picture(path: Path, product: Product, extension: str, **settings: Any) -> None:
    """Write 8 bits a channel, with no gaps. Classes are written as their colours."""
    layout, rounder = product.layout, Rounder.of_bits(8)
    values = Raster.of(layout, path.name).arrange(product.whole().values)[0]
    refuse_fractions(layout, values)
    samples, palette = rounder(values), palette_of(layout)
    if palette is not None and samples.shape[-1] == 1:
        samples = palette[samples[..., 0], :3]
    path.write_bytes(encode(samples, extension, **settings))
    rounder.report(path.name)
