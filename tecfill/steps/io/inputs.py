"""Open an input for filling: each variable with its masks, covariates and file parameters."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tecfill import formats
from tecfill.errors import DataError, UsageError, warn
from tecfill.field import Box, Field, Kind, Layout
from tecfill.formats.markers import warn_of_markers
from tecfill.formats.source import ALL_FRAMES, ReadOptions, Source
from tecfill.steps.grid import land
from tecfill.steps.io.backgrounds import Background, open_backgrounds
from tecfill.steps.io.conditions import Condition
from tecfill.steps.io.kinds import as_quantities, columns_of, is_direction, kind_of
from tecfill.steps.io.plane import Loader, Plane, TileInputs, box_reader
from tecfill.steps.io.regridding import Rules, regridded
from tecfill.steps.io.retiming import Retiming, on_step
from tecfill.steps.io.settings import Recipe, Selection, declared
from tecfill.steps.io.side_arrays import Resolver, loader

__all__ = [
    "Plane",
    "TileInputs",
    "open_planes",
    "planes_of",
    "read_parameter_files",
    "within",
]
_ARRAYS_OF_A_BACKGROUND = 4  # itself, and the trend, the departure and its fill in `auto`


@dataclass(eq=False)
class _Sides:
    """The arrays that go with one source. A cell is observed where all of `observed` are true."""

    observed: list[Loader] = dataclasses.field(default_factory=list)
    domain: Loader | None = None
    maps: dict[str, Loader] = dataclasses.field(default_factory=dict)
    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    covariates: dict[str, Source] = dataclasses.field(default_factory=dict)
    other_vars: dict[str, Source] = dataclasses.field(default_factory=dict)
    backgrounds: list[Background] = dataclasses.field(default_factory=list)


def open_planes(
    paths: Sequence[Path],
    options: ReadOptions,
    *,
    recipe: Recipe | None = None,
    source: Source | None = None,
    **selection: Any,
) -> list[Plane]:
    """Open files, joined along time, as planes. `selection` takes the fields of `Selection`.

    `source` stands in for the files, where they have been read already.
    """
    resolver, chosen = Resolver.of_files(paths, options), Selection(**selection)
    if source is not None:
        groups = {"": [source]}
    elif chosen.other_vars:
        groups = {name: resolver.variable(name) for name in (options.var or "", *chosen.other_vars)}
    else:
        groups = {options.var or "": resolver.variable(None)}
    origin = next(iter(groups.values()))[0].layout.origin
    if options.table_markers and origin and not formats.is_text_table(origin.path):
        raise UsageError(
            f"--missing-value is {options.table_markers[0]!r}, but {origin.path} is no table and "
            "holds no words or columns. Give a number."
        )
    return planes_of(groups, resolver, chosen, recipe)


def planes_of(
    groups: Mapping[str, Sequence[Source]],
    resolver: Resolver,
    selection: Selection,
    recipe: Recipe | None = None,
) -> list[Plane]:
    """Attach masks, covariates and the recipe's maps to the sources that are to be filled.

    `groups` has the sources of each variable: one, or the planes of a video. Each variable gets
    the others as covariates. Under a mask of the luma's size, a chroma sample is observed if all
    the pixels under it are.
    """
    filled = {*groups, *(each.layout.name for sources in groups.values() for each in sources)}
    if both := [n for n in selection.covariates if n in filled and n not in resolver.supplied]:
        raise UsageError(f"{both[0]} is being filled, so it cannot also be a --covariate.")
    opened = []
    for name, sources in groups.items():
        sides = _open_sides([each.layout for each in sources], resolver, selection, recipe)
        opened += [(name, *each) for each in zip(sources, sides, strict=True)]
    for name, _, side in opened:
        side.other_vars = {
            key: _observed_part(each, own) for key, each, own in opened if key != name
        }
    limit = resolver.options.max_bytes
    return [_plane(each, side, selection.step, limit) for _, each, side in opened]


def _open_sides(
    layouts: Sequence[Layout], resolver: Resolver, selection: Selection, recipe: Recipe | None
) -> list[_Sides]:
    """Resolve every name in the selection and the recipe, for each plane of one variable."""
    sides = [_Sides() for _ in layouts]

    def found(name: str, is_file: bool = False) -> Iterator[tuple[_Sides, Source, Layout]]:
        return zip(sides, resolver.find(name, layouts, is_file), layouts, strict=True)

    def masks(name: str | None, merge: np.ufunc) -> Iterable[tuple[_Sides, Loader]]:
        return zip(sides, resolver.masks(name, layouts, merge), strict=True) if name else ()

    for condition in map(Condition.parse, selection.where):
        for side, source, layout in found(condition.variable):
            side.observed.append(_passing(condition, source, layout))
    for name in selection.covariates:
        for side, source, _ in found(name):
            side.covariates[name] = _observed_part(source, _Sides())
    specs, until = selection.up_to_day or (selection.background, None)
    if selection.background and not specs:
        warn("No file of --background is dated up to the input's day, so it is filled without one.")
    opened = open_backgrounds(specs, layouts, resolver, recipe.kind if recipe else None, until)
    for side, backgrounds in zip(sides, opened, strict=True):
        side.backgrounds = backgrounds
    for side, mask in masks(selection.observed, np.logical_and):
        side.observed.append(mask)
    for side, mask in masks(selection.holes, np.logical_or):
        side.observed.append(_negated(mask))
    for side, mask in masks(selection.domain, np.logical_or):
        side.domain = mask
    for key, name in recipe.file_parameters().items() if recipe else ():
        for side, source, layout in found(name, is_file=True):
            if recipe and declared(recipe.method)[key].about.file == "array":
                side.arrays[key] = source.read().values
            else:
                side.maps[key] = loader(source, layout, name)
    return sides


def _observed_part(source: Source, sides: _Sides) -> Source:
    """Prepare a variable as a covariate: cells that its masks reject, and codes, become gaps."""
    plane = _plane(source, _Sides(sides.observed, sides.domain), None)

    def load(cells: slice | Box) -> Field:
        given = plane.load(cells)
        return Field(given.usable, given.field.layout)

    return Source(source.layout, load, source.streams, load if source.load_box else None)


def read_parameter_files(recipe: Recipe, layout: Layout) -> dict[str, np.ndarray]:
    """Read the files that the recipe's parameters name, for a field that is in memory."""
    (sides,) = _open_sides([layout], Resolver.of_files([], ReadOptions()), Selection(), recipe)
    return {key: load(ALL_FRAMES) for key, load in sides.maps.items()} | sides.arrays


def within(*masks: np.ndarray | None) -> np.ndarray | None:
    """Return the intersection of the masks, where None stands for everywhere."""
    given = [mask for mask in masks if mask is not None]
    return functools.reduce(np.logical_and, given) if given else None


def _negated(mask: Loader) -> Loader:
    return lambda cells: ~mask(cells)


def _passing(condition: Condition, tested: Source, layout: Layout) -> Loader:
    load = loader(tested, layout, condition.variable)
    return lambda cells: condition.passes(load(cells))


def _plane(source: Source, sides: _Sides, step: str | None, max_bytes: int | None = None) -> Plane:
    read = box_reader(source)
    stepped = on_step(source.layout, step, max_bytes) if step else None
    layout = stepped.layout if stepped else source.layout
    related = _covariate_loaders(source.layout, sides, stepped)
    backgrounds = {each.name: each.on(layout) for each in sides.backgrounds}
    to_fill = _columns_to_fill(layout, sides)
    markers: set[float] = set()

    def load(cells: slice | Box) -> TileInputs:
        box = layout.box(cells)
        stored = stepped.old_box(box) if stepped else box
        data = read(stored)
        domain = within(
            sides.domain(stored) if sides.domain else None,
            land.measured_cells(data),
            None if to_fill is None else to_fill[..., box[-1]],
        )
        if (observed := within(*(mask(stored) for mask in sides.observed))) is not None:
            kept = observed if domain is None else observed | ~domain  # nothing changes outside
            data = replace(data, values=np.where(kept, data.values, np.nan))
        warn_of_markers(data, domain, markers)
        maps = {key: each(stored) for key, each in sides.maps.items()}
        if stepped:
            errors = None if data.errors is None else stepped.with_gaps(data.errors, box)
            data = Field(stepped.with_gaps(data.values, box), layout.crop(box), errors)
            domain = None if domain is None else stepped.nearest(domain, box)
            maps = {key: stepped.nearest(array, box) for key, array in maps.items()}
        covariates: dict[str, np.ndarray] = {}
        for name, (about, each) in related.items():
            covariates |= as_quantities(name, each(box), about)
        others = {name: each(box) for name, each in backgrounds.items()}
        return TileInputs(data, domain, maps, sides.arrays, covariates, others)

    count = len(related) + len(sides.maps) + _ARRAYS_OF_A_BACKGROUND * len(backgrounds)
    reads_boxes = source.load_box is not None
    makers = {each.name: each.on for each in sides.backgrounds}
    return Plane(layout, load, source.streams, reads_boxes, count, tuple(sides.covariates), makers)


def _covariate_loaders(
    layout: Layout, sides: _Sides, stepped: Retiming | None
) -> dict[str, tuple[Layout, Loader]]:
    """Lay the covariates on the cells. One that does not fit is refused if --covariate named it."""
    loaders = {}
    for name, source in (sides.other_vars | sides.covariates).items():
        try:
            loaders[name] = source.layout, _covariate_loader(source, layout, name, stepped)
        except DataError:
            if name in sides.covariates:
                raise
            if len(source.layout.axes) <= len(layout.axes):
                warn(
                    f"{name} lies on other cells than {layout.name}, and does not help to fill it."
                )
    return loaders


def _covariate_loader(
    source: Source, layout: Layout, name: str, stepped: Retiming | None
) -> Loader:
    """Return a covariate's loader, on the times of `stepped` if that is given."""
    own, time = source.layout, layout.time_index or 0
    if stepped and own.time_index is not None and own.shape[own.time_index] == layout.shape[time]:
        with suppress(DataError):  # it lacks the same steps, as a column of the same table does
            return _with_inserted_gaps(loader(source, layout, name), stepped)
    blends = kind_of(source.layout) is not Kind.CATEGORY and not is_direction(source.layout)
    target = stepped.layout if stepped else layout
    load, lacking = regridded(source, target, name, Rules(blends))
    if lacking:
        warn(
            f"{name} lacks {lacking} of the input's {target.shape[target.time_index or 0]} times, "
            "and is taken as missing there."
        )
    return load


def _with_inserted_gaps(load: Loader, stepped: Retiming) -> Loader:
    def load_stepped(cells: slice | Box) -> np.ndarray:
        box = stepped.layout.box(cells)
        return stepped.with_gaps(load(stepped.old_box(box)), box)

    return load_stepped


def _columns_to_fill(layout: Layout, sides: _Sides) -> np.ndarray | None:
    """Return a mask that is false at those columns of a table that were named as covariates."""
    wanted = [column.name not in sides.covariates for column in columns_of(layout)]
    return None if all(wanted) else np.reshape(wanted, (*[1] * (len(layout.axes) - 1), -1))
