"""The layers of a filled file or table as arrays on its variable's axes: one for each draw."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tecfill.field import Box, Field, Layout
from tecfill.formats import FORMATS
from tecfill.formats.source import ReadOptions, Source
from tecfill.steps.io.plane import box_reader
from tecfill.steps.io.stored_layers import open_layer


def open_beside(path: Path, of: Layout, key: str, options: ReadOptions) -> Source | None:
    """Open `<var>_<key>`, or join the `<column>_<key>` that --flag-columns adds to a table."""
    table = of.detail("table")
    if table is None or len(table.columns) == 1:
        return open_layer([path], of, key, options)
    names = [f"{column}_{key}" for column in table.columns]
    if not set(names) <= set(table.sheet.frame):
        return None
    values = table.arrangement.spread(table.sheet.numbers(names, path))
    return Source.of(Field(values, of)) if values.shape == of.shape else None


def open_draws(path: Path, of: Layout, options: ReadOptions) -> list[Source]:
    """Open each of `<var>_draws`. The list is empty if the file has none."""
    stack = _open_stack(path, of, "draws", options)
    return [] if stack is None else _members(stack, of)


def open_quantiles(path: Path, of: Layout, options: ReadOptions) -> dict[float, Source]:
    """Open each of `<var>_quantiles` by its level. Those whose levels are unknown are of no use."""
    stack = _open_stack(path, of, "quantiles", options)
    levels = None if stack is None else stack.layout.axes[0].coords
    if stack is None or levels is None or not np.all((levels > 0) & (levels < 1)):
        return {}
    rounded = [round(float(level), 6) for level in levels]  # they may be stored in float32
    return dict(zip(rounded, _members(stack, of), strict=True))


def _open_stack(path: Path, of: Layout, key: str, options: ReadOptions) -> Source | None:
    holds_layers = any(each.holds_layers and each.name == of.format for each in FORMATS)
    return open_layer([path], of, key, options) if holds_layers else None


def _members(stack: Source, of: Layout) -> list[Source]:
    read = box_reader(stack)

    def member(index: int) -> Source:
        def load(cells: slice | Box) -> Field:
            box = of.box(cells)
            return Field(read((slice(index, index + 1), *box)).values[0], of.crop(box))

        return Source(of, load, load_box=load)

    return [member(index) for index in range(stack.layout.shape[0])]
