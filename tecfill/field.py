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
    UNFILLED = 4  # stays missing: it is beyond a limit, or the method could not fill it
    FORECAST = 5  # at a time after the input's last


class Kind(StrEnum):
    """The kind of quantity that a field holds, which decides how values may be averaged."""

    PLAIN = "plain"
    POSITIVE = "positive"  # never below zero, with multiplicative variation
    ANGLE = "angle"
    CATEGORY = "category"  # classes or codes: nothing lies between two of them


@dataclass(frozen=True, eq=False)
class Origin:
    """The file that a field was read from, so that a writer can preserve its other contents.

    `details` holds what the reader passes on to later steps. `Layout.detail` looks up a key:

    | key | set by | value |
    | --- | --- | --- |
    | `axes` | most readers | the axes as read, to detect later cuts and inserted steps |
    | `parts` | joining | a `FilePart` for each input file |
    | `unnamed` | formats of one array | True if `--var` matched nothing and was ignored |
    | `key` | formats of named arrays | the variable's path in its file |
    | `opened` | CF formats | the function that opens such a file as a catalogue of variables |
    | `scales` | CF formats | the key of each axis's coordinate variable, or "" |
    | `instant`, `instant_key` | CF formats | a scalar time coordinate as an `Axis`, and its key |
    | `date`, `vague_date` | CF formats | Unix time from an attribute like `start_date`, or `date` |
    | `restated` | CF formats | attributes of groups that change once a radar's data is unpacked |
    | `scaling` | formats that pack | the scale and the offset by which the values were unpacked |
    | `header` | IONEX, NIfTI | the header's lines, or nibabel's header object |
    | `exponent` | IONEX | the power of ten of the stored integers |
    | `affine` | NIfTI | the 4 x 4 matrix from voxels to world coordinates, or None |
    | `georeference` | GIS rasters | a `Georeference` |
    | `gdal` | GIS rasters | a `GdalHeader` |
    | `no_data` | TIFF, ESRI ASCII | the value that marks a gap |
    | `letters` | TIFF | tifffile's letter for each axis, such as "TYXS" |
    | `settings`, `imagej`, `photometric` | TIFF | tags, ImageJ metadata and colour model |
    | `chunks` | PNG | the chunks for colour space and pixel size, as (type, bytes) |
    | `icc_profile` | JPEG | the colour profile |
    | `numbers` | numbered pictures | the number in each file's name |
    | `pixels` | YUV, Y4M | a `PixelFormat` |
    | `tags` | Y4M | the words of the header line |
    | `table` | tables | the `RecordTable`, from which the text is written back |
    | `step` | `--step` | the time step that the user gave |
    | `dataset`, `read` | xarray objects | a copy of the dataset, and the axes as read |
    | `frame` | pandas objects | what is needed to rebuild the object |
    """

    path: Path
    format: str
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Layout:
    """The description of a field without its values: name, axes, attributes and storage.

    `stored_dtype` is the type of the values in the file after unpacking: uint8 for a picture,
    float32 for packed integers. `bounds` are the limits that the format sets, such as (0, 1023).
    `valid_range` is the range that the file states for the quantity, in unpacked units; an end may
    be infinite. Fills stay within both. A reader sets `kind` if the format implies it, as a palette
    does.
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
        """The units as the file spells them, or "" if it has none."""
        return str(self.attrs.get("units", ""))

    @property
    def dtype(self) -> np.dtype:
        """The float type that holds every stored value exactly: float32 where it can."""
        return np.result_type(self.stored_dtype, np.float32).newbyteorder("=")

    @property
    def time_index(self) -> int | None:
        """The index of the time axis, or None if there is none."""
        return find_axis(self.axes, Role.TIME)

    @property
    def format(self) -> str | None:
        """The name of the format that the field was read from, or None if it has no origin."""
        return self.origin.format if self.origin else None

    def detail(self, key: str, default: Any = None) -> Any:
        """Return an entry of `origin.details`, or `default` if there is no such entry or origin."""
        return self.origin.details.get(key, default) if self.origin else default

    def index(self, frames: slice) -> Box:
        """Return the index that takes `frames` along time, and everything along other axes."""
        time = self.time_index
        return tuple(frames if i == time else slice(None) for i in range(len(self.axes)))

    def box(self, cells: slice | Box) -> Box:
        """Turn a range of frames or a box into a box whose slices have explicit, valid ends."""
        parts = self.index(cells) if isinstance(cells, slice) else cells
        return tuple(slice(*p.indices(size)[:2]) for p, size in zip(parts, self.shape, strict=True))

    def window(self, frames: slice) -> Layout:
        """Return the layout of a range of frames."""
        return self.crop(self.index(frames))

    def crop(self, box: Box) -> Layout:
        """Return the layout of the cells that `box` selects."""
        axes = zip(self.axes, box, strict=True)
        return replace(self, axes=tuple(axis.take(index) for axis, index in axes))


@dataclass(frozen=True, eq=False)
class Field:
    """An array of floats with NaN in the gaps, in the file's own orientation, and its layout.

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
        """The axes, one for each dimension of `values`."""
        return self.layout.axes

    @property
    def name(self) -> str:
        """The variable's name in its file."""
        return self.layout.name

    def window(self, frames: slice) -> Field:
        """Return a view of a range of frames."""
        return self.crop(self.layout.index(frames))

    def crop(self, box: Box) -> Field:
        """Return a view of the cells that `box` selects."""
        errors = None if self.errors is None else self.errors[box]
        return Field(self.values[box], self.layout.crop(box), errors)
