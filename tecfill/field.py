"""A field: an array with NaN in its gaps, and the description that travels with it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role, find_axis

Box = tuple[slice, ...]  # a range of positions, without a stride, along every axis


class Flag(IntEnum):
    """The values of `<var>_flag`."""

    OBSERVED = 0
    FILLED = 1
    OUTSIDE_DOMAIN = 2
    DISTRUSTED = 3
    UNFILLED = 4  # a gap that stays missing: beyond a limit, or beyond the method's means


class Kind(StrEnum):
    """What the numbers are, which decides how they may be averaged."""

    PLAIN = "plain"
    POSITIVE = "positive"  # never below zero, and spread by factors more than by differences
    ANGLE = "angle"
    CATEGORY = "category"  # classes or codes: nothing lies between two of them


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a field was read, so that a writer of the same format can keep what else was there.

    `details` belongs to that format: a dataset's path, a header, a bit depth.
    """

    path: Path
    format: str
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is known about a field without its values.

    `stored_dtype` is the type of the values in the file after unpacking: uint8 for a picture,
    float32 for packed integers. `bounds` are the limits that the format sets, such as (0, 1023).
    `valid_range` is what the file says of the quantity, in unpacked units; an end may be infinite.
    Fills keep to both. A reader sets `kind` where the format tells it, as a palette does.
    """

    name: str
    axes: tuple[Axis, ...]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    stored_dtype: np.dtype = field(default_factory=lambda: np.dtype(np.float32))
    bounds: tuple[float, float] | None = None
    origin: Origin | None = None
    valid_range: tuple[float, float] | None = None
    kind: Kind | None = None

    def __repr__(self) -> str:
        return f"<Layout {self._summary()}>"

    def _summary(self) -> str:
        sizes = ", ".join(f"{axis.name}: {axis.size}" for axis in self.axes)
        return f"{self.name}({sizes})" + (f" in {self.units}" if self.units else "")

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(axis.size for axis in self.axes)

    @property
    def units(self) -> str:
        """The units as the file spells them, or nothing."""
        return str(self.attrs.get("units", ""))

    @property
    def dtype(self) -> np.dtype:
        """The float type that holds every stored value exactly: float32 where it can."""
        return np.result_type(self.stored_dtype, np.float32).newbyteorder("=")

    @property
    def time_index(self) -> int | None:
        """Which axis is time, if any is."""
        return find_axis(self.axes, Role.TIME)

    def index(self, frames: slice) -> Box:
        """The index that takes `frames` along time, and everything along other axes."""
        time = self.time_index
        return tuple(frames if i == time else slice(None) for i in range(len(self.axes)))

    def box(self, cells: slice | Box) -> Box:
        """Frames or a box, as a box whose slices have both ends and stay within the array."""
        parts = self.index(cells) if isinstance(cells, slice) else cells
        return tuple(slice(*p.indices(size)[:2]) for p, size in zip(parts, self.shape, strict=True))

    def window(self, frames: slice) -> Layout:
        """The layout of these frames."""
        return self.crop(self.index(frames))

    def crop(self, box: Box) -> Layout:
        """The layout of the cells that `box` selects."""
        axes = zip(self.axes, box, strict=True)
        return replace(self, axes=tuple(axis.take(index) for axis, index in axes))


@dataclass(frozen=True, eq=False)
class Field:
    """Float values, NaN in the gaps, in the file's own orientation.

    `errors` is the standard error of each observation where the file has one, NaN where unknown.
    """

    values: np.ndarray
    layout: Layout
    errors: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.values.shape != self.layout.shape:
            raise ValueError(f"values of shape {self.values.shape} on axes {self.layout.shape}")

    def __repr__(self) -> str:
        missing = np.count_nonzero(np.isnan(self.values))
        return f"<Field {self.layout._summary()}, {missing:,} of {self.values.size:,} missing>"

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axes, in the order of the values'."""
        return self.layout.axes

    @property
    def name(self) -> str:
        """The variable's name in its file."""
        return self.layout.name

    def window(self, frames: slice) -> Field:
        """These frames, as a view."""
        return self.crop(self.layout.index(frames))

    def crop(self, box: Box) -> Field:
        """The cells that `box` selects, as a view."""
        errors = None if self.errors is None else self.errors[box]
        return Field(self.values[box], self.layout.crop(box), errors)
