"""An input opened for filling: each variable with its masks, covariates and file parameters."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tecfill import formats
from tecfill.errors import DataError, UsageError, warn
from tecfill.field import Box, Field, Layout
from tecfill.formats.source import ALL_FRAMES, ReadOptions, Source
from tecfill.steps.grid import land
from tecfill.steps.io.boxes import box_reader
from tecfill.steps.io.conditions import Condition
from tecfill.steps.io.kinds import as_quantities, columns_of
from tecfill.steps.io.plane import Plane, TileInputs
from tecfill.steps.io.retiming import Retiming, on_step
from tecfill.steps.io.settings import Recipe, declared
from tecfill.steps.io.side_arrays import (
    Loader,
    covariate_loader,
    loader,
    mask_loader,
    open_for_each_plane,
    open_masks,
    open_related,
    open_variable,
)

__all__ = [
    "Plane",
    "TileInputs",
    "given_in_memory",
    "hide_unobserved",
    "open_planes",
    "read_parameter_files",
    "within",
]


@dataclass(eq=False)
class _Sides:
    """What goes with one source. A cell is observed where all the masks in `observed` are true."""

    observed: list[Loader] = dataclasses.field(default_factory=list)
    domain: Loader | None = None
    maps: dict[str, Loader] = dataclasses.field(default_factory=dict)
    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    covariates: dict[str, Source] = dataclasses.field(default_factory=dict)
    other_vars: dict[str, Source] = dataclasses.field(default_factory=dict)


def open_planes(
    paths: Sequence[Path],
    options: ReadOptions,
    *,
    observed: str | None = None,
    domain: str | None = None,
    holes: str | None = None,
    where: Sequence[str] = (),
    covariates: Sequence[str] = (),
    other_vars: Sequence[str] = (),
    step: str | None = None,
    recipe: Recipe | None = None,
    source: Source | None = None,
) -> list[Plane]:
    """The planes of files joined along time. The keywords are the options of the same names.

    `other_vars` are the names of a repeated --var after the first; each variable gets the others
    as covariates. `source` stands in for the files, where they have been read already. With a
    mask of the luma's size, a chroma sample is observed if all the pixels under it are.
    """
    if source is not None:
        groups = {"": [source]}
    elif other_vars:
        names = [options.var or "", *other_vars]
        groups = {name: open_variable(paths, options, name) for name in names}
    else:
        groups = {"": formats.open_sources(paths, options)}
    _check_names(groups, options, covariates)
    opened = []
    for name, sources in groups.items():
        layouts = [each.layout for each in sources]
        sides = [_Sides() for _ in sources]
        for condition in map(Condition.parse, where):
            tested = open_related(condition.variable, paths, layouts, options)
            for side, each, layout in zip(sides, tested, layouts, strict=True):
                side.observed.append(_passing(condition, each, layout))
        for spec in covariates:
            related = open_related(spec, paths, layouts, options)
            for side, each in zip(sides, related, strict=True):
                side.covariates[spec] = _observed_part(each, _Sides())
        _add_masks(sides, layouts, options, observed, holes, domain)
        _add_parameter_files(sides, layouts, options, recipe)
        opened += [(name, *each) for each in zip(sources, sides, strict=True)]
    for name, _, side in opened:
        side.other_vars = {
            key: _observed_part(each, own) for key, each, own in opened if key != name
        }
    return [_plane(each, side, step) for _, each, side in opened]


def _check_names(
    groups: Mapping[str, Sequence[Source]], options: ReadOptions, covariates: Sequence[str]
) -> None:
    layouts = [source.layout for sources in groups.values() for source in sources]
    filled = {*groups, options.var, *(layout.name for layout in layouts)}
    if both := [name for name in covariates if name in filled]:
        raise UsageError(f"{both[0]} is being filled, so it cannot also be a --covariate.")
    origin = layouts[0].origin
    if options.missing_words and origin and not formats.is_text_table(origin.path):
        raise UsageError(
            f"--missing-value is {options.missing_words[0]!r}, but {origin.path} is no table and "
            "holds no words. Give a number."
        )


def _observed_part(source: Source, sides: _Sides) -> Source:
    """A variable as it helps the others: without what its masks reject, and without codes."""
    plane = _plane(source, _Sides(sides.observed, sides.domain), None)

    def load(cells: slice | Box) -> Field:
        given = plane.load(cells)
        return Field(given.usable, given.field.layout)

    return Source(source.layout, load, source.streams, load if source.load_box else None)


def given_in_memory(
    field: Field,
    *,
    observed: Field | None = None,
    domain: Field | None = None,
    holes: Field | None = None,
    where: Sequence[str] = (),
    variables: Mapping[str, Field] | None = None,
    covariates: Mapping[str, Field] | None = None,
    step: str | None = None,
) -> TileInputs:
    """What `open_planes` makes of files, for fields. `where` may name any of the `variables`."""
    layout, sides = field.layout, _Sides()
    if observed is not None:
        sides.observed.append(mask_loader(Source.of(observed), layout, "observed"))
    if holes is not None:
        sides.observed.append(_negated(mask_loader(Source.of(holes), layout, "holes")))
    if domain is not None:
        sides.domain = mask_loader(Source.of(domain), layout, "domain")
    known = {field.name: field, **(covariates or {}), **(variables or {})}
    for condition in map(Condition.parse, where):
        if condition.variable not in known:
            raise DataError(f"where names {condition.variable!r}. Use one of {', '.join(known)}.")
        sides.observed.append(_passing(condition, Source.of(known[condition.variable]), layout))
    sides.covariates = {name: Source.of(each) for name, each in (covariates or {}).items()}
    return _plane(Source.of(field), sides, step).read()


def read_parameter_files(recipe: Recipe, layout: Layout) -> dict[str, np.ndarray]:
    """The content of the recipe's file parameters, for a field that is in memory."""
    sides = _Sides()
    _add_parameter_files([sides], [layout], ReadOptions(), recipe)
    return {key: load(ALL_FRAMES) for key, load in sides.maps.items()} | sides.arrays


def hide_unobserved(data: Field, observed: np.ndarray, domain: np.ndarray | None) -> Field:
    """Gaps where `observed` is false, but not outside the domain, where nothing changes."""
    kept = observed if domain is None else observed | ~domain
    return replace(data, values=np.where(kept, data.values, np.nan))


def within(*masks: np.ndarray | None) -> np.ndarray | None:
    """Where all the masks are true. None stands for everywhere."""
    given = [mask for mask in masks if mask is not None]
    return functools.reduce(np.logical_and, given) if given else None


def _add_masks(
    sides: Sequence[_Sides],
    layouts: Sequence[Layout],
    options: ReadOptions,
    observed: str | None,
    holes: str | None,
    domain: str | None,
) -> None:
    seen = open_masks(observed, layouts, options, np.logical_and) if observed else []
    holed = open_masks(holes, layouts, options, np.logical_or) if holes else []
    inside = open_masks(domain, layouts, options, np.logical_or) if domain else []
    for index, side in enumerate(sides):
        side.observed += [*seen[index : index + 1], *map(_negated, holed[index : index + 1])]
        side.domain = inside[index] if inside else None


def _add_parameter_files(
    sides: Sequence[_Sides], layouts: Sequence[Layout], options: ReadOptions, recipe: Recipe | None
) -> None:
    if recipe is None:
        return
    for key, spec in recipe.file_parameters().items():
        if declared(recipe.method)[key].about.file == "array":
            array = formats.read_array(spec, options).values
            for side in sides:
                side.arrays[key] = array
        else:
            sources = open_for_each_plane(spec, layouts, options)
            for side, source, layout in zip(sides, sources, layouts, strict=True):
                side.maps[key] = loader(source, layout, spec)


def _negated(mask: Loader) -> Loader:
    return lambda cells: ~mask(cells)


def _passing(condition: Condition, tested: Source, layout: Layout) -> Loader:
    load = loader(tested, layout, condition.variable)
    return lambda cells: condition.passes(load(cells))


def _plane(source: Source, sides: _Sides, step: str | None) -> Plane:
    read = box_reader(source)
    stepped = on_step(source.layout, step) if step else None
    layout = stepped.layout if stepped else source.layout
    related = _covariate_loaders(source.layout, sides, stepped)
    to_fill = _columns_to_fill(layout, sides)

    def load(cells: slice | Box) -> TileInputs:
        box = layout.box(cells)
        stored = stepped.old_box(box) if stepped else box
        data = read(stored)
        domain = within(
            sides.domain(stored) if sides.domain else None,
            land.uncoded(data),
            None if to_fill is None else to_fill[..., box[-1]],
        )
        if (observed := within(*(mask(stored) for mask in sides.observed))) is not None:
            data = hide_unobserved(data, observed, domain)
        maps = {key: each(stored) for key, each in sides.maps.items()}
        if stepped:
            errors = None if data.errors is None else stepped.with_gaps(data.errors, box)
            data = Field(stepped.with_gaps(data.values, box), layout.crop(box), errors)
            domain = None if domain is None else stepped.nearest(domain, box)
            maps = {key: stepped.nearest(array, box) for key, array in maps.items()}
        covariates: dict[str, np.ndarray] = {}
        for name, (about, each) in related.items():
            covariates |= as_quantities(name, each(box), about)
        return TileInputs(data, domain, maps, sides.arrays, covariates)

    count = len(related) + len(sides.maps)
    return Plane(layout, load, source.streams, source.load_box is not None, count)


def _covariate_loaders(
    layout: Layout, sides: _Sides, stepped: Retiming | None
) -> dict[str, tuple[Layout, Loader]]:
    """A covariate must fit. Another variable that is being filled helps only if it does."""
    loaders = {}
    for name, source in (sides.other_vars | sides.covariates).items():
        try:
            loaders[name] = source.layout, covariate_loader(source, layout, name, stepped)
        except DataError:
            if name in sides.covariates:
                raise
            if len(source.layout.axes) <= len(layout.axes):
                warn(
                    f"{name} lies on other cells than {layout.name}, and does not help to fill it."
                )
    return loaders


def _columns_to_fill(layout: Layout, sides: _Sides) -> np.ndarray | None:
    """False for the columns of a table that were named as covariates, which are not filled."""
    wanted = [column.name not in sides.covariates for column in columns_of(layout)]
    return None if all(wanted) else np.reshape(wanted, (*[1] * (len(layout.axes) - 1), -1))
