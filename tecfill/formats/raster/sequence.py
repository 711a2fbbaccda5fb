"""Numbered pictures as a video, named by a pattern such as f_%04d.png."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tecfill.axis import Axis
from tecfill.errors import DataError, UsageError, shape_text, warn
from tecfill.field import Field, Layout, Origin
from tecfill.formats.dates import dates_in_names, time_axis
from tecfill.formats.libraries import while_reading
from tecfill.formats.plain_arrays import bits_for, check_memory, only_plane
from tecfill.formats.product import Product
from tecfill.formats.raster.picture import Raster
from tecfill.formats.raster.placement import place_difference
from tecfill.formats.registry import Format, format_named, reader_for
from tecfill.formats.source import ReadOptions, Source
from tecfill.roles import make_axis, settle_roles

_NUMBER = re.compile(r"%((?:0\d?)?\d?)d")  # not %20d, which is a space and a "d" from a URL
_CODECS = ("png", "tiff", "bmp", "jpeg")
_LEAST_DATE = 1800_000  # numbers from here up may be dates, as 2021060 and 20210301 are


def sniff(path: Path, head: bytes) -> bool:
    """Reject every file: the registry recognises a sequence by the pattern in its name."""
    return False


def numbered_files(pattern: Path) -> dict[int, Path]:
    """Return the files that match a pattern, by ascending number; none if it is no pattern."""
    parts = _NUMBER.split(pattern.name)
    if len(parts) != 3 or not pattern.parent.is_dir():
        return {}
    numbered = re.compile(f"{re.escape(parts[0])}([0-9]+){re.escape(parts[2])}")
    matches = (numbered.fullmatch(file.name) for file in pattern.parent.iterdir())
    numbers = {int(match[1]) for match in matches if match}
    return {n: file for n in sorted(numbers) if (file := _file(pattern, n)).is_file()}


def _file(pattern: Path, number: int) -> Path:
    """Return the path of one frame. As in ffmpeg, %4d pads with zeros just as %04d does."""
    name, count = _NUMBER.subn(lambda match: str(number).zfill(int(match[1] or 0)), pattern.name)
    if count != 1:
        raise UsageError(f"{pattern.name} has {count} places for a number. Give it one, as %04d.")
    return pattern.with_name(name)


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the pictures as frames. Numbers that are dates or unevenly spaced become times."""
    files = numbered_files(path)
    if not files:
        raise DataError(
            f"No file fits the pattern {path}, such as {_file(path, 1).name}. Check the folder "
            "and the number of digits."
        )
    numbers, paths = np.array(list(files)), list(files.values())
    first = _open_frame(paths[0], options).layout
    assert first.origin is not None
    time = _time_axis(path, numbers)
    origin = Origin(path, "sequence", {**first.origin.details, "numbers": numbers})
    layout = replace(first, axes=settle_roles((time, *first.axes), options.axes), origin=origin)

    later = replace(options, var=None) if "unnamed" in origin.details else options  # warn once

    def load(frames: slice) -> Field:
        along_files = layout.time_index == 0
        part = layout.window(frames) if along_files else layout
        check_memory(part, path, options)
        values = np.empty(part.shape, layout.dtype)
        for frame, file in zip(values, paths[frames] if along_files else paths, strict=True):
            source = _open_frame(file, later)
            if _size_and_type(source.layout) != _size_and_type(first):
                raise DataError(
                    f"{file} is {_size_and_type(source.layout)}, but {paths[0]} is "
                    f"{_size_and_type(first)}. Save all the frames in one size and depth."
                )
            if not _same_place(source.layout, first):
                raise DataError(f"{file} and {paths[0]} cover different places. Use one grid.")
            with while_reading(file):
                frame[...] = source.read().values
        return Field(values, part) if along_files else Field(values, part).window(frames)

    return [Source(layout, load, streams=layout.time_index == 0)]


def _time_axis(pattern: Path, numbers: np.ndarray) -> Axis:
    if numbers[0] >= _LEAST_DATE:
        seconds = dates_in_names([Path(str(number)) for number in numbers])
        if seconds is not None and (np.diff(seconds) > 0).all():
            return time_axis(seconds)
    if uneven := len(set(np.diff(numbers))) > 1:
        warn(f"The numbers of {pattern} are unevenly spaced, and are taken as the frames' times.")
    return make_axis("frame", len(numbers), numbers if uneven else None)


def _same_place(layout: Layout, other: Layout) -> bool:
    pairs = zip(layout.axes, other.axes, strict=True)
    same_ticks = all(np.allclose(a.positions, b.positions, rtol=1e-9) for a, b in pairs)
    return same_ticks and place_difference(layout, other) is None


def _open_frame(path: Path, options: ReadOptions) -> Source:
    format = reader_for(path)
    if format.name not in _CODECS:
        raise DataError(
            f"{path} is not PNG, TIFF, BMP or JPEG. Name the files one by one to join them."
        )
    with while_reading(path):
        return format.module.open_sources(path, replace(options, axes=None))[0]


def _size_and_type(layout: Layout) -> str:
    return f"{shape_text(layout.shape)} of {layout.stored_dtype}"


def check(layouts: Sequence[Layout]) -> None:
    """Refuse a field that is not frames of pixels. The picture format checks more on writing."""
    Raster.of(only_plane(layouts, "A picture"), "A picture")


def write(path: Path, products: Sequence[Product]) -> None:
    """Write one picture per frame, numbered as the input was, or else from 1 as in ffmpeg."""
    (product,) = products
    layout, raster = product.layout, Raster.of(product.layout, "A picture")
    numbers = layout.detail("numbers", ())
    numbers = iter(numbers if len(numbers) == raster.frames else range(1, raster.frames + 1))
    axes = [layout.axes[i] for i in raster.order[-2 - raster.has_channels :]]
    single = replace(
        layout, axes=tuple(axes[: 2 + (raster.channels > 1)]), origin=_frame_origin(layout)
    )
    codec = _codec(path)
    codec.check([single])  # before the first piece is asked for, and so before any solving
    for block in raster.frames_of(product):
        if single.bounds is None and codec.name != "tiff":  # one depth for all frames
            single = replace(single, bounds=(0, 2 ** bits_for(layout, block) - 1))
        for frame in block:
            field = Field(frame.reshape(single.shape), single)
            codec.module.write(_file(path, next(numbers)), [Product.of(field)])


def _frame_origin(layout: Layout) -> Origin | None:
    """Return the origin for one frame, unless it is a planar TIFF: frames have channels last."""
    return layout.origin if layout.detail("letters", "YX") in ("YX", "YXS") else None


def _codec(path: Path) -> Format:
    return next(codec for codec in map(format_named, _CODECS) if codec.claims(path.name))
