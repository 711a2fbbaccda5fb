"""Open the files of `--background`, and join those that are parts of one record."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.field import Box, Field, Kind, Layout
from tecfill.formats.joining import join
from tecfill.formats.source import ALL_FRAMES, ReadOptions, Source
from tecfill.steps.io.kinds import columns_of, is_direction, kind_of
from tecfill.steps.io.plane import Loader, box_reader
from tecfill.steps.io.regridding import NoCommonTime, Rules, regridded
from tecfill.steps.io.side_arrays import Resolver


@dataclass(frozen=True, eq=False)
class Background:
    """Another estimate of a variable. Its `name` is for messages and the report."""

    name: str
    source: Source
    rules: Rules

    def on(self, layout: Layout) -> Loader:
        """Return a loader on these cells, or raise DataError if it reaches none of them."""
        source, columns = self.source, [column.name for column in columns_of(layout)]
        theirs = [column.name for column in columns_of(source.layout)]
        if len(columns) < 2 and len(theirs) > 1:
            source = _column(source, theirs, (columns or [layout.name])[0], self.name)
        load = regridded(source, layout, self.name, self.rules).load
        only = (theirs or [source.layout.name])[0]
        if len(columns) < 2 or len(theirs) > 1 or only not in columns:
            return load
        is_own = np.array(columns) == only  # it says nothing of the other columns
        return lambda cells: np.where(is_own[layout.box(cells)[-1]], load(cells), np.nan)


def open_backgrounds(
    specs: Sequence[str],
    layouts: Sequence[Layout],
    resolver: Resolver,
    kind: str | None = None,
    until: float | None = None,
) -> list[list[Background]]:
    """Open the backgrounds of each plane of a variable. `kind` is the option of that name.

    `until` is given in a batch: frames after it are not used, and as the first day of an archive
    has no earlier one, a background without a common time is only warned of.
    """
    found = [resolver.find(spec, layouts, is_file=resolver.names_files) for spec in specs]
    opened = []
    for index, layout in enumerate(layouts):
        parts = columns_of(layout) or [layout]
        kinds = {Kind(kind)} if kind else {kind_of(each) for each in parts}
        blends = Kind.CATEGORY not in kinds and kind != Kind.ANGLE
        blends &= kind is not None or not any(map(is_direction, parts))
        rules = Rules(blends, earlier_days=True, until=math.inf if until is None else until)
        named = dict(zip(specs, (each[index] for each in found), strict=True))
        backgrounds = []
        for name, source in _records(named, resolver.options).items():
            try:
                background = Background(name, source, rules)
                background.on(layout)
                backgrounds.append(background)
            except NoCommonTime:
                if until is None:
                    raise
                warn(f"No time of {name} is dated up to the input's day, so it is left out.")
        opened.append(backgrounds)
    return opened


def _records(sources: dict[str, Source], options: ReadOptions) -> dict[str, Source]:
    """Join the sources that have one grid and follow each other in time, as daily files do."""
    spans = {name: _span(source.layout) for name, source in sources.items()}
    groups: list[list[str]] = []

    def joined(names: list[str]) -> Source:
        return join([Path(name) for name in names], [sources[name] for name in names], options)

    def follows(name: str, before: str) -> bool:
        own, earlier = spans[name], spans[before]
        if own and earlier and earlier[1] <= own[0] and earlier != own:
            with suppress(DataError):
                return bool(joined([before, name]))
        return False

    for name in sorted(sources, key=lambda name: spans[name] or ()):
        group = next((group for group in groups if follows(name, group[-1])), None)
        groups.append([name]) if group is None else group.append(name)
    return {
        first + f" and {len(more)} more" * bool(more): joined([first, *more])
        if more
        else sources[first]
        for first, *more in groups
    }


def _span(layout: Layout) -> tuple[float, float] | None:
    seconds = None if layout.time_index is None else layout.axes[layout.time_index].unix_seconds()
    return None if seconds is None else (round(seconds.min()), round(seconds.max()))


def _column(table: Source, columns: list[str], wanted: str, name: str) -> Source:
    """Take the column that has the variable's name from a table of several."""
    if wanted not in columns:
        raise DataError(
            f"{name} has the columns {', '.join(columns)}, and none is called {wanted}. Choose "
            f"one, as in {name}:{columns[0]}."
        )
    index = columns.index(wanted)
    box: Box = (*table.layout.box(ALL_FRAMES)[:-1], slice(index, index + 1))
    field = box_reader(table)(box)
    layout = replace(field.layout, axes=field.axes[:-1], name=wanted)
    return Source.of(Field(field.values[..., 0], layout))
