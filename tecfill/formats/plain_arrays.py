"""Helpers for readers and writers: size checks, conversion to floats, and rounding to integers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.field import Box, Field, Layout
from tecfill.formats.packing import is_marked, warn_of_long_integers, with_gaps
from tecfill.formats.product import LAYERS
from tecfill.formats.source import ReadOptions, Source

BITS_ATTR = "bit_depth"  # a video's bits per sample, kept when its planes become floats
CRS_ATTR = "grid_mapping_attrs"  # a dict: the attributes of a CF grid mapping, such as crs_wkt
PALETTE_ATTR = "palette"  # red, green, blue and opacity of each class; the values are classes
_LAYER_ENDINGS = ("_flag", *(f"_{key}" for key in LAYERS))


def truncated(path: Path, detail: str) -> DataError:
    """Build the error for an incomplete file, with the same wording for every format."""
    return DataError(f"{path} is truncated: {detail}. Fetch or save it again.")


def check_length(path: Path, needed: int) -> None:
    """Refuse a file that is shorter than its own header says."""
    if (found := path.stat().st_size) < needed:
        raise truncated(path, f"it has {found:,} bytes of at least {needed:,}")


def check_expansion(path: Path, expanded_bytes: int, options: ReadOptions) -> None:
    """Refuse a compressed file whose header states a size above the decompression limit."""
    if expanded_bytes > options.max_decompressed:
        raise DataError(
            f"{path} would decompress to {expanded_bytes / 1e6:,.0f} MB, over the limit of "
            f"{options.max_decompressed / 1e6:,.0f} MB. Save it uncompressed, or in smaller files."
        )


def check_memory(layout: Layout, path: Path, options: ReadOptions) -> None:
    """Refuse an array if its stored values, floats and gap mask exceed the memory limit."""
    options.check_size(path, layout.shape, layout.stored_dtype.itemsize + layout.dtype.itemsize + 1)


def as_floats(stored: np.ndarray, markers: Sequence[float]) -> np.ndarray:
    """Copy stored values to C-ordered floats without loss, with NaN for `markers` and infinity."""
    values = stored.astype(np.result_type(stored.dtype, np.float32).newbyteorder("="), order="C")
    values[is_marked(stored, markers)] = np.nan
    warn_of_long_integers(values, stored.dtype)
    return with_gaps(values, ()) if stored.dtype.kind == "f" else values


def check_unused_var(
    path: Path, name: str, options: ReadOptions, bands: Sequence[str] = ()
) -> dict[str, Any]:
    """Warn if `--var` matches nothing in a file of one array, and return details for `Origin`.

    This is only a warning because one `--var` applies to all files of a command, whatever their
    formats. Asking for a layer is an error, since the values are no substitute for flags or
    standard deviations.
    """
    if options.var is None or options.var.lower() == name.lower():
        return {}
    if options.var.endswith(_LAYER_ENDINGS):
        raise DataError(
            f"{path} has no {options.var!r}: its format holds only the values. Fill with --layers "
            "to get flags and deviations in a second file."
        )
    choice = f"give one of its bands: {', '.join(bands[:30])}" if len(bands) > 1 else ""
    warn(
        f"{path} holds nothing named {options.var!r}, so all of it is read. Leave the name out"
        f"{', or ' if choice else ''}{choice}."
    )
    return {"unnamed": True}


def boxed_source(layout: Layout, load_box: Callable[[Box], Field]) -> Source:
    """Build a `Source` from a function that reads any box of cells."""

    def load(frames: slice) -> Field:
        ranges = [
            range(size)[part] for part, size in zip(layout.index(frames), layout.shape, strict=True)
        ]
        if any(each.step != 1 for each in ranges):
            return load(slice(None)).window(frames)
        return load_box(tuple(slice(each.start, each.stop) for each in ranges))

    return Source(layout, load, layout.time_index is not None, load_box)


def only_plane(layouts: Sequence[Layout], format: str) -> Layout:
    """Return the only layout, or refuse several for a format that holds one array."""
    if len(layouts) > 1:
        names = ", ".join(layout.name for layout in layouts)
        raise DataError(
            f"{format} holds one array, and there are several to write: {names}. Choose one with "
            "--var, or write .y4m, .npz or .nc."
        )
    return layouts[0]


def warn_of_rounding(layout: Layout, format: str) -> None:
    """Warn, before solving, that floats will be rounded by a format of integers."""
    if layout.stored_dtype.kind == "f" and BITS_ATTR not in layout.attrs:
        warn(
            f"{layout.name} is floating point, but {format} holds only whole numbers from 0 up, "
            "so every value is rounded, with no scaling. Write .nc, .npy or .tif to keep them."
        )


def bits_for(layout: Layout, values: np.ndarray) -> int:
    """Choose the bit depth of an output: the input's if known, else 8 or 16 by the values.

    A fill of 8-bit data that was stored as floats may overshoot 255, and should stay 8-bit.
    """
    if layout.bounds is not None and layout.bounds[0] == 0:
        return int(np.clip(math.ceil(math.log2(layout.bounds[1] + 1)), 8, 16))
    if str(layout.attrs.get(BITS_ATTR)) in map(str, range(8, 17)):
        return int(layout.attrs[BITS_ATTR])
    if layout.stored_dtype.kind in "bu" and layout.stored_dtype.itemsize <= 2:
        return 8 * layout.stored_dtype.itemsize
    refuse_fractions(layout, values)
    high = values[values > 255]
    return 16 if ((high > 1.5 * 255) | (high == np.rint(high))).any() else 8


def refuse_fractions(layout: Layout, values: np.ndarray) -> None:
    """Refuse floats that all lie below 2, since rounding would turn the picture black."""
    if layout.stored_dtype.kind != "f" or layout.bounds is not None:
        return
    values = values[~np.isnan(values)]
    if (values < 2).all() and (values % 1).any():
        raise DataError(
            f"{layout.name} runs from {values.min():.3g} to {values.max():.3g}, so in integers "
            "it would be black. Write .tif, .npy or .nc, or scale the input to 0 to 255."
        )


@dataclass
class Rounder:
    """A converter from floats to integers that clips, and counts the gaps and clipped values."""

    dtype: np.dtype
    low: float
    high: float
    gap_value: float = 0
    gaps: int = 0
    clipped: int = 0

    @classmethod
    def of_bits(cls, bits: int, byte_order: str = "=") -> Rounder:
        """Build a rounder for unsigned samples of this depth, stored in one or two bytes."""
        return cls(np.dtype(f"{byte_order}u{1 if bits <= 8 else 2}"), 0, 2**bits - 1)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Round to the nearest integers within the limits, with `gap_value` for NaN."""
        whole = np.rint(values)
        missing = np.isnan(whole)
        self.gaps += int(np.count_nonzero(missing))
        self.clipped += int(np.count_nonzero((whole < self.low) | (whole > self.high)))
        np.clip(whole, self.low, self.high, out=whole)
        whole[missing] = self.gap_value
        return whole.astype(self.dtype, order="C")

    def report(self, name: str) -> None:
        """Warn of the gaps and clipped values. Call this once the whole file is written."""
        if self.gaps:
            warn(
                f"{name} cannot hold gaps, so {self.gaps:,} missing cells are written as "
                f"{self.gap_value:g}. Write .nc or .npy to keep them missing."
            )
        if self.clipped:
            warn(
                f"{name} holds {self.low:g} to {self.high:g}, so {self.clipped:,} values beyond "
                "that are clipped. Write .nc or .npy to keep them."
            )
