"""YUV4MPEG2: a line of tags, then planar frames that each follow a FRAME line."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO

from tecfill.errors import DataError
from tecfill.field import Layout, Origin
from tecfill.formats.plain_arrays import truncated
from tecfill.formats.product import Product
from tecfill.formats.raster.picture import Raster
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.video.yuv import PixelFormat, Video, check_planes, open_video, write_planes

_SIGNATURE = "YUV4MPEG2"
_LONGEST_LINE = 4096
_COLOUR = re.compile(
    r"(420|422|444|411|mono)(?:jpeg|mpeg2|paldv|p?(9|10|12|14|16))?", re.IGNORECASE | re.ASCII
)
_COLOUR_TAGS = ("C", "XYSCSS=")  # the second is the older spelling


def sniff(path: Path, head: bytes) -> bool:
    """Recognise Y4M by its signature."""
    return head.startswith(_SIGNATURE.encode())


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open each plane, after locating the frames, whose headers vary in length."""
    with path.open("rb") as file:
        line = file.readline(_LONGEST_LINE)
        signature, *tags = [word.decode("latin1") for word in line.split()] or [""]
        if signature != _SIGNATURE or not line.endswith(b"\n"):
            raise DataError(
                f"{path} does not start with a whole {_SIGNATURE} line, but with {line[:24]!r}. "
                "If it is truncated, fetch it again; if it is raw video, name it .yuv."
            )
        pixels, height, width = _pixels(path, tags), _size(path, tags, "H"), _size(path, tags, "W")
        starts = _find_frames(path, file, pixels.offsets(height, width)[-1])
    origin = Origin(path, "y4m", {"tags": tags})
    return open_video(origin, Video(pixels, height, width, starts), options)


def _tag(tags: Sequence[str], key: str) -> str | None:
    return next((tag[len(key) :] for tag in reversed(tags) if tag.startswith(key)), None)


def _size(path: Path, tags: Sequence[str], key: str) -> int:
    text = _tag(tags, key) or ""
    if not re.fullmatch(r"[0-9]{1,9}", text) or int(text) == 0:
        raise DataError(
            f"{path}: the header gives {text[:24]!r} for {key}, where a number of pixels belongs. "
            "Save the video again."
        )
    return int(text)


def _pixels(path: Path, tags: Sequence[str]) -> PixelFormat:
    text = next(filter(None, (_tag(tags, key) for key in _COLOUR_TAGS)), "420")
    parts = _COLOUR.fullmatch(text)
    if parts is None:
        raise DataError(
            f"{path} has the colour format {text[:24]!r}, which tecfill does not read. Convert it "
            "with `ffmpeg -pix_fmt yuv444p`."
        )
    return PixelFormat(parts[1].lower(), int(parts[2] or 8))


def _find_frames(path: Path, file: BinaryIO, length: int) -> list[int]:
    """Return the byte offset of each frame. FRAME lines may carry tags, so spacing varies."""
    starts: list[int] = []
    end = path.stat().st_size
    while line := file.readline(_LONGEST_LINE):
        if file.tell() + length > end:
            raise truncated(path, f"frame {len(starts)} needs {length:,} bytes and has fewer")
        if not re.fullmatch(rb"FRAME( .*)?\n", line):
            raise DataError(
                f"{path}: frame {len(starts)} starts with {line[:12]!r} and not with FRAME. The "
                "file is damaged, or the size in its header is wrong; save it again."
            )
        starts.append(file.tell())
        file.seek(length, 1)
    if not starts:
        raise truncated(path, "it has a header but no frame")
    return starts


def check(layouts: Sequence[Layout]) -> None:
    """Refuse anything but a grey video or the three planes of a colour one."""
    check_planes(layouts, "Y4M")


def write(path: Path, products: Sequence[Product]) -> None:
    """Write the video, with the input's header tags if it was Y4M."""
    write_planes(path, products, partial(_header, products[0].layout.origin), b"FRAME\n")


def _header(origin: Origin | None, pixels: PixelFormat, size: Raster) -> bytes:
    """Build the header line with the input's rate, aspect, chroma siting and range, or 25 fps."""
    tags, same_colour = ["F25:1", "Ip", "A1:1"], False
    if origin is not None and origin.format == "y4m":
        # Mixed interlacing is spelt out on the FRAME lines, which are written bare.
        tags = ["I?" if tag == "Im" else tag for tag in origin.details["tags"]]
        same_colour = origin.details["pixels"] == pixels
    tags = [tag for tag in tags if tag[0] not in "WH"]
    if not same_colour:
        depth = f"{'' if pixels.chroma == 'mono' else 'p'}{pixels.bits}" if pixels.bits > 8 else ""
        colour = f"C{pixels.chroma}{depth or ('jpeg' if pixels.chroma == '420' else '')}"
        tags = [*(tag for tag in tags if not tag.startswith(_COLOUR_TAGS)), colour]
    return (
        " ".join([_SIGNATURE, f"W{size.width}", f"H{size.height}", *tags]).encode("latin1") + b"\n"
    )
