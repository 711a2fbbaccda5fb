"""Raw planar YUV, in which each frame holds the planes Y, U and V one after another.

The user states the size and the pixel format. Y4M adds headers, and reuses the code for planes.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tecfill.errors import DataError, UsageError, shape_text
from tecfill.field import Field, Layout, Origin
from tecfill.formats.cf.catalogue import PLANES_ATTR
from tecfill.formats.plain_arrays import (
    BITS_ATTR,
    Rounder,
    as_floats,
    bits_for,
    check_memory,
    truncated,
    warn_of_rounding,
)
from tecfill.formats.product import Product
from tecfill.formats.raster.picture import Raster
from tecfill.formats.source import ReadOptions, Source
from tecfill.roles import make_axis, settle_roles

# The rows and columns of pixels under one chroma sample. "mono" has no chroma.
CHROMA_STEPS = {"420": (2, 2), "422": (1, 2), "444": (1, 1), "411": (1, 4), "mono": None}
_PIX_FMT = re.compile(r"(?:yuvj?(420|422|444|411)p|gr[ae]y8?)(?:(9|10|12|14|16)(le|be)?)?")


def sniff(path: Path, head: bytes) -> bool:
    """Recognise raw YUV by its extension: it has no signature, and may look like text."""
    return path.suffix.lower() == ".yuv"


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open each plane. The file's length is the only check on the stated size."""
    pixels = PixelFormat.named(options.pix_fmt)
    if pixels is None:
        raise UsageError(
            f"--pix-fmt {options.pix_fmt!r} is not a planar format that is read. Use yuv420p, "
            "yuv422p, yuv444p or gray, with 10le after it for 10 bits; ffmpeg converts the others."
        )
    if options.size is None:
        raise UsageError(f"{path} is raw YUV, which has no header. Give --size, such as 176x144.")
    width, height = options.size
    length, found = pixels.offsets(height, width)[-1], path.stat().st_size
    if found % length:
        raise DataError(
            f"{path} has {found:,} bytes, which is {found // length} frames of {width}x{height} "
            f"{options.pix_fmt} and {found % length:,} bytes more. Either it is truncated, or "
            "--size or --pix-fmt is wrong."
        )
    video = Video(pixels, height, width, range(0, found, length))
    return open_video(Origin(path, "yuv"), video, options)


def check(layouts: Sequence[Layout]) -> None:
    """Refuse anything but a grey video or the three planes of a colour one."""
    check_planes(layouts, "YUV")


def write(path: Path, products: Sequence[Product]) -> None:
    """Write frames in the input's bit depth and byte order."""
    write_planes(path, products)


@dataclass(frozen=True)
class PixelFormat:
    """The chroma subsampling (a key of `CHROMA_STEPS`), bit depth and byte order of a video."""

    chroma: str
    bits: int = 8
    byte_order: str = "<"

    @classmethod
    def named(cls, pix_fmt: str) -> PixelFormat | None:
        """Parse ffmpeg's name, such as yuv422p10le. Returns None for an unsupported one."""
        parts = _PIX_FMT.fullmatch(pix_fmt.lower())
        if parts is None:
            return None
        return cls(parts[1] or "mono", int(parts[2] or 8), ">" if parts[3] == "be" else "<")

    @property
    def dtype(self) -> np.dtype:
        """The type of one sample in the file."""
        return Rounder.of_bits(self.bits, self.byte_order).dtype

    def shapes(self, height: int, width: int) -> list[tuple[int, int]]:
        """Return the height and width of each plane. Chroma rounds up for an odd size."""
        steps = CHROMA_STEPS[self.chroma]
        chroma = [] if steps is None else [(-(-height // steps[0]), -(-width // steps[1]))] * 2
        return [(height, width), *chroma]

    def offsets(self, height: int, width: int) -> list[int]:
        """Return the byte offset of each plane within a frame, followed by the frame's length."""
        lengths = (math.prod(shape) * self.dtype.itemsize for shape in self.shapes(height, width))
        return [0, *itertools.accumulate(lengths)]


@dataclass(frozen=True, eq=False)
class Video:
    """The geometry of a video file. `starts` are the byte offsets of each frame's first sample."""

    pixels: PixelFormat
    height: int
    width: int
    starts: Sequence[int]


def open_video(origin: Origin, video: Video, options: ReadOptions) -> list[Source]:
    """Open every plane as a source, or only the one that `--var` names."""
    names = list("YUV"[: len(video.pixels.shapes(1, 1))])
    wanted = names if options.var is None else [options.var.upper()]
    if wanted[0] not in names:
        raise DataError(
            f"{origin.path} has no plane {options.var!r}. Give --var one of {', '.join(names)}."
        )
    origin = Origin(origin.path, origin.format, {**origin.details, "pixels": video.pixels})
    attrs = {PLANES_ATTR: " ".join(wanted), BITS_ATTR: str(video.pixels.bits)}
    return [_plane(origin, video, names.index(name), attrs, options) for name in wanted]


def _plane(
    origin: Origin, video: Video, plane: int, attrs: dict[str, str], options: ReadOptions
) -> Source:
    path, pixels, top = origin.path, video.pixels, 2**video.pixels.bits - 1
    shape = (len(video.starts), *pixels.shapes(video.height, video.width)[plane])
    offset = pixels.offsets(video.height, video.width)[plane]
    axes = settle_roles(list(map(make_axis, ("frame", "y", "x"), shape)), options.axes)
    layout = Layout("YUV"[plane], axes, attrs, pixels.dtype.newbyteorder("="), (0, top), origin)

    def load(frames: slice) -> Field:
        along_frames = layout.time_index == 0
        part = layout.window(frames) if along_frames else layout
        check_memory(part, path, options)
        stored = np.empty(part.shape, pixels.dtype)
        starts = video.starts[frames] if along_frames else video.starts
        with path.open("rb") as file:
            for frame, start in zip(stored, starts, strict=True):
                file.seek(start + offset)
                if file.readinto(frame) < frame.nbytes:
                    raise truncated(path, "it became shorter while it was being read")
        field = Field(as_floats(stored, options.missing_values), part)
        if (field.values > top).any():
            raise DataError(
                f"{path} has the value {np.nanmax(field.values):.0f}, which {pixels.bits} bits "
                "cannot hold. Check its pixel format, or give that value as --missing-value."
            )
        return field if along_frames else field.window(frames)

    return Source(layout, load, streams=layout.time_index == 0)


def check_planes(layouts: Sequence[Layout], format: str) -> None:
    """Refuse planes whose sizes fit no known subsampling, and warn if floats will be rounded."""
    _chroma_of(layouts, format)
    warn_of_rounding(layouts[0], format)


def _chroma_of(layouts: Sequence[Layout], format: str) -> str:
    """Infer the subsampling from the planes' sizes, preferring the input's if several fit."""
    rasters = [Raster.of(layout, format) for layout in layouts]
    if rasters[0].channels > 1:
        raise DataError(
            f"{layouts[0].name} has {rasters[0].channels} channels, and turning them into "
            f"{format}'s planes would change the observed values. Write numbered pictures such as "
            "f_%04d.png, or .npy."
        )
    shapes = [(raster.height, raster.width) for raster in rasters]
    own = layouts[0].detail("pixels")
    for chroma in [own.chroma, *CHROMA_STEPS] if own else CHROMA_STEPS:
        if PixelFormat(chroma).shapes(*shapes[0]) == shapes:
            return chroma
    found = ", ".join(shape_text(layout.shape) for layout in layouts)
    raise DataError(f"{format} cannot hold planes of {found}. Write .npz or .nc instead.")


def write_planes(
    path: Path,
    products: Sequence[Product],
    header: Callable[[PixelFormat, Raster], bytes] | None = None,
    marker: bytes = b"",
) -> None:
    """Write planar frames after an optional header, each preceded by `marker`.

    The planes arrive one whole plane after another, so the writer seeks to each frame.
    """
    first = products[0].layout
    size, own = Raster.of(first, path.name), first.detail("pixels")
    planes = [Raster.of(product.layout, path.name).frames_of(product) for product in products]
    opening = next(planes[0])
    planes[0] = itertools.chain([opening], planes[0])
    byte_order = own.byte_order if own and header is None else "<"
    chroma = _chroma_of([product.layout for product in products], path.name)
    pixels = PixelFormat(chroma, bits_for(first, opening), byte_order)
    del opening
    rounder = Rounder.of_bits(pixels.bits, byte_order)
    *offsets, length = pixels.offsets(size.height, size.width)
    with path.open("wb") as file:
        start = file.write(header(pixels, size)) if header else 0
        for offset, blocks in zip(offsets, planes, strict=True):
            for index, frame in enumerate(itertools.chain.from_iterable(blocks)):
                file.seek(start + index * (len(marker) + length))
                file.write(marker)
                file.seek(offset, 1)
                file.write(rounder(frame).data)
    rounder.report(path.name)
