"""--forecast: append time steps to a filled variable. The fill itself does not change."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tecfill.errors import DataError, shape_text
from tecfill.field import Field, Flag, Layout
from tecfill.formats.product import Layer, Piece, Product
from tecfill.formats.source import ALL_FRAMES
from tecfill.runtime.resources import PROGRAM_BYTES
from tecfill.steps.fill.driver import FillSummary
from tecfill.steps.fill.filled import Filled
from tecfill.steps.fill.quantities import quantities_of
from tecfill.steps.fill.solving import Job, fill_tile
from tecfill.steps.fill.tiling import shared_cells
from tecfill.steps.grid.alignment import name_of
from tecfill.steps.io.plane import Plane, TileInputs
from tecfill.steps.io.retiming import with_later_times
from tecfill.steps.io.settings import Recipe

_MOST_CELLS = 30_000_000  # of the newest frames, which are learnt from: five days of 1 degree maps
_MOST_FRAMES = 200_000
_FEWEST_FRAMES = 6
_BYTES_PER_CELL = 110


class Forecaster:
    """The forecast of one variable. It is made before the fill, to refuse early what cannot be.

    `layout` is that of the output: the variable's own, and the `steps` that are appended.
    """

    def __init__(self, plane: Plane, job: Job, max_bytes: int | None = None) -> None:
        self._plane, self._job, own = plane, job, plane.layout
        self.layout, self.steps = with_later_times(own, job.recipe.forecast or "1")
        self._time = time = own.time_index or 0
        length, frame = own.shape[time], math.prod(own.shape) // own.shape[time]
        count = min(length, _MOST_FRAMES, max(_MOST_CELLS // frame, _FEWEST_FRAMES))
        if max_bytes is not None:
            fitting = (max_bytes - PROGRAM_BYTES) // (_BYTES_PER_CELL * frame) - self.steps
            if fitting < min(count, _FEWEST_FRAMES):
                raise DataError(
                    f"{name_of(own, own.name)}: a forecast of {shape_text(self.layout.shape)} "
                    "cells does not fit in memory. Raise --max-memory, or forecast fewer steps or "
                    "a smaller region."
                )
            count = min(count, fitting)
        times = own.axes[time].positions
        self._newest_first = bool(times[0] > times[-1])
        self._learnt = slice(0, count) if self._newest_first else slice(length - count, length)

    def appended(self, product: Product, summary: FillSummary) -> Product:
        """Return the product with the forecast, and note that in the summary.

        This goes through the product's pieces once.
        """
        own, time = product.layout, self._time
        newest, pieces = self._newest(product)
        with self._job.stopwatch.stage("forecast"):
            filled, details = self._forecast(newest)
        for flag in Flag:
            summary.counts[flag] += int(np.count_nonzero(filled.flags == np.int8(flag)))
        summary.layout = self.layout
        summary.forecast = {"steps": self.steps, "frames_learnt_from": newest.values.shape[time]}
        summary.forecast |= details

        arrays = {"flag": filled.flags, **filled.layers}
        layers = {
            key: replace(layer, values=self._later(layer, arrays.get(key)))
            for key, layer in pieces.sample.items()
        }
        later = Piece(slice(own.shape[time], self.layout.shape[time]), filled.values, layers)
        if pieces.count == 1 or self._newest_first or (pieces.has_boxes and time):
            return replace(product, layout=self.layout, pieces=[self._joined(product, later)])
        return replace(product, layout=self.layout, pieces=_Longer(self.layout, product, later))

    def _newest(self, product: Product) -> tuple[Filled, _Pieces]:
        """Gather the frames that are learnt from, and note how the product is cut."""
        own, seen = product.layout, _Pieces()
        box, shape = own.box(self._learnt), own.window(self._learnt).shape
        std = np.full(shape, np.nan, own.dtype)
        newest = Filled(np.empty(shape, own.dtype), np.empty(shape, np.int8), {"std": std})
        for piece in product.pieces:
            seen.count, seen.has_boxes = seen.count + 1, seen.has_boxes or piece.box is not None
            seen.sample = piece.layers
            arrays = {"values": piece.values, "flags": piece.layers["flag"].values}
            arrays |= {"std": piece.layers["std"].values} if "std" in piece.layers else {}
            for ours, theirs in shared_cells(box, piece.index(own), own.shape):
                for key, array in arrays.items():
                    newest.arrays[key][ours] = array[theirs]
        return newest, seen

    def _forecast(self, newest: Filled) -> tuple[Filled, Mapping[str, Any]]:
        """Forecast on the path of any fill, so that angles, classes and bounds are respected."""
        from tecfill.engine.auto.forecast import forecast

        time, count = self._time, newest.values.shape[self._time] + self.steps
        frames = slice(0, count) if self._newest_first else slice(-count, None)
        layout = self.layout.window(frames)
        later = slice(0, self.steps) if self._newest_first else slice(-self.steps, None)

        def lengthened(array: np.ndarray, mode: Any = "constant", **keywords: Any) -> np.ndarray:
            ends = (self.steps, 0) if self._newest_first else (0, self.steps)
            widths = [ends if i == time else (0, 0) for i in range(array.ndim)]
            return np.pad(array, widths, mode, **keywords)

        unused = newest.flags == Flag.OUTSIDE_DOMAIN
        values = np.where(unused, np.nan, newest.values)
        errors = np.where(newest.flags == Flag.OBSERVED, 0, newest.layers["std"])
        errors[newest.flags == Flag.DISTRUSTED] = np.nan
        backgrounds = {}
        for name, on in self._plane.backgrounds.items():
            with suppress(DataError):  # one without dates cannot reach the later times
                backgrounds[name] = on(self.layout)(frames)
        values, errors = (lengthened(a, constant_values=np.nan) for a in (values, errors))
        given = TileInputs(
            Field(values, layout, errors),
            lengthened(~unused, "edge") if unused.any() else None,
            backgrounds=backgrounds,
        )
        asked = self._job.recipe
        kept = ("kind", "draws", "quantiles", "field_std", "seed", "threads")
        recipe = Recipe(**{key: getattr(asked, key) for key in kept})
        job = Job(recipe, progress=self._job.progress, solver=partial(forecast, steps=self.steps))
        solved = fill_tile(given, quantities_of(layout, asked.kind, [given], keeps_signs=True), job)
        filled = solved.filled.crop(layout.box(later))
        filled.flags[filled.flags == Flag.FILLED] = Flag.FORECAST
        return filled, solved.entry["details"]

    def _later(self, layer: Layer, array: np.ndarray | None) -> np.ndarray:
        """Return a layer's values at the new times: the forecast's, or else gaps or no counts."""
        if array is not None:
            return array.astype(layer.values.dtype)
        shape = self.layout.window(slice(self.steps)).shape
        empty = np.nan if layer.values.dtype.kind == "f" else 0
        return np.full(layer.values.shape[: layer.stacked] + shape, empty, layer.values.dtype)

    def _joined(self, product: Product, later: Piece) -> Piece:
        whole, axis = product.whole(), self._time - len(self.layout.axes)

        def join(earlier: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.concatenate([new, earlier] if self._newest_first else [earlier, new], axis)

        layers = {
            key: replace(layer, values=join(layer.values, later.layers[key].values))
            for key, layer in whole.layers.items()
        }
        return _on(self.layout, Piece(ALL_FRAMES, join(whole.values, later.values), layers))


@dataclass
class _Pieces:
    """How many pieces a product has, whether any is less than whole frames, and one's layers."""

    count: int = 0
    has_boxes: bool = False
    sample: Mapping[str, Layer] = field(default_factory=dict)


@dataclass(frozen=True)
class _Longer:
    """A product's pieces and one more. It can be iterated as often as they can."""

    layout: Layout
    product: Product
    last: Piece

    def __iter__(self) -> Iterator[Piece]:
        for piece in self.product.pieces:
            yield _on(self.layout, piece)
        yield _on(self.layout, self.last)


def _on(layout: Layout, piece: Piece) -> Piece:
    """Give the layers that name their axes, as draws do, those of the longer layout."""
    layers = {
        key: replace(layer, axes=(layer.axes[0], *layout.axes))
        if layer.stacked and layer.axes
        else layer
        for key, layer in piece.layers.items()
    }
    return replace(piece, layers=layers)
