"""The interface of a reader: it is given `ReadOptions`, and returns a `Source` for each array."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from tecfill.field import Box, Field, Layout
from tecfill.formats.read_options import ReadOptions

__all__ = ["ALL_FRAMES", "ReadOptions", "Source"]
ALL_FRAMES = slice(None)


@dataclass(frozen=True, eq=False)
class Source:
    """One array in a file (a YUV file has one per plane), described before it is read.

    `load(frames)` reads that range along time. Where `streams` is set, it takes memory for those
    frames only. It opens the file anew on each call, so there is nothing to close.

    `load_box(box)`, where a reader has it, reads a range along every axis and takes memory for
    those cells only, which lets a field larger than memory be filled in tiles. Its slices have
    a start and a stop, and its field has the layout `layout.crop(box)`.
    """

    layout: Layout
    load: Callable[[slice], Field]
    streams: bool = False
    load_box: Callable[[Box], Field] | None = None

    @classmethod
    def of(cls, field: Field) -> Source:
        """Wrap a field that is already in memory."""
        return cls(field.layout, field.window)

    def read(self) -> Field:
        """Load the whole array."""
        return self.load(ALL_FRAMES)
