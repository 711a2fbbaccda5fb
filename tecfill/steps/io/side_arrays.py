"""Find the masks, covariates and maps that go with an input, and lay them on its cells."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from tecfill import formats
from tecfill.axis import Role, find_axis
from tecfill.errors import DataError, shape_text, warn
from tecfill.field import Box, Field, Layout
from tecfill.formats.reading import split_spec
from tecfill.formats.source import ALL_FRAMES, ReadOptions, Source
from tecfill.steps.grid.alignment import Alignment, align, name_of
from tecfill.steps.io.plane import Loader, box_reader

_SMALL = 2**20  # cells; a smaller array is read at once and kept


@dataclass(frozen=True, eq=False)
class Resolver:
    """Finds the array that a name stands for, be it a mask, a condition's, a covariate or a map.

    Files and data in memory go through the same steps, and an unknown name is always refused.

    variable     opens a variable of the input by name (None for the default), as one source for
                 each plane. It raises DataError or UsageError if there is no such variable
    supplied     arrays that a Python caller gave, under names of their own. They come first
    options      how other files are read
    names_files  whether a name may be a FILE[:VAR], as it may in the shell
    """

    variable: Callable[[str | None], list[Source]]
    supplied: Mapping[str, Source] = dataclasses.field(default_factory=dict)
    options: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    names_files: bool = False

    @classmethod
    def of_files(cls, paths: Sequence[Path], options: ReadOptions) -> Resolver:
        """Make the resolver of an input that consists of files joined along time."""
        return cls(partial(_open_variable, paths, options), {}, options, names_files=True)

    def find(self, name: str, layouts: Sequence[Layout], is_file: bool = False) -> list[Source]:
        """Return the named array once for each plane. With `is_file`, the name is no variable's."""
        if name in self.supplied:
            return [self.supplied[name]] * len(layouts)
        if is_file or (self.names_files and file_of(name)):
            return _open_for_each_plane(name, layouts, self.options)
        return [self.variable(name)[0]] * len(layouts)

    def masks(self, name: str, layouts: Sequence[Layout], merge: np.ufunc) -> list[Loader]:
        """Return a boolean loader for each plane.

        Where one mask serves planes of several sizes, `merge` joins the cells under a coarse one.
        """
        sources = self.find(name, layouts, is_file=self.names_files)
        if len(sources) > 1 and sources[0] is sources[-1]:
            finest = _mask_loader(sources[0], layouts[0], name)
            return [_coarsened(finest, layouts[0], layout, merge) for layout in layouts]
        return [_mask_loader(*pair, name) for pair in zip(sources, layouts, strict=True)]


def _open_for_each_plane(
    spec: str, layouts: Sequence[Layout], options: ReadOptions
) -> list[Source]:
    """Open FILE[:VAR] for each plane: its own array if the file has one, else the only one."""
    path, var = split_spec(spec)
    options = options.for_another_file(var)
    try:
        sources = formats.open_sources([path], options)
    except DataError:
        if var is None and len(layouts) > 1:  # several arrays, which may be named as the planes
            with suppress(DataError):
                each = [replace(options, var=layout.name) for layout in layouts]
                return [formats.open_sources([path], named)[0] for named in each]
        raise
    if len(sources) == len(layouts):
        return sources
    by_name = {source.layout.name: source for source in sources}
    return [by_name.get(layout.name, sources[0]) for layout in layouts]


def file_of(spec: str) -> str | None:
    """Return a [FILE:]VAR unchanged if it names a file, or None if it names a variable."""
    path, var = split_spec(spec)
    names = (spec, spec.rpartition(":")[0])
    is_named_as_file = any(each.claims(name) for each in formats.FORMATS for name in names)
    return spec if var or path.is_file() or is_named_as_file else None


def _open_variable(paths: Sequence[Path], options: ReadOptions, name: str | None) -> list[Source]:
    """Open a variable of the input files. --axes describes another only if it has as many axes."""
    if name is None:
        return formats.open_sources(paths, options)
    try:
        sources = formats.open_sources(paths, replace(options, var=name))
    except DataError:
        if options.axes is None:
            raise
        sources = formats.open_sources(paths, replace(options, var=name, axes=None))
    layout = sources[0].layout
    if layout.origin and layout.origin.details.get("unnamed") and layout.name != name:
        raise DataError(
            f"{paths[0]} holds one array, called {layout.name}, and no variable {name!r}. An "
            "array of another file is named as FILE or FILE:VAR."
        )
    return sources


def _mask_loader(source: Source, reference: Layout, name: str) -> Loader:
    """Return a loader that is true where the source is neither zero nor a gap."""
    channel = find_axis(source.layout.axes, Role.CHANNEL)
    has_channels = find_axis(reference.axes, Role.CHANNEL) is not None
    if channel is not None and not has_channels and source.layout.shape != reference.shape:
        with suppress(DataError):
            return _as_mask(loader(source, reference, name))
        source = _without_channel(source.read(), channel)  # a mask saved as a colour picture
    return _as_mask(loader(source, reference, name))


def loader(source: Source, reference: Layout, name: str) -> Loader:
    """Return a loader of the source on the reference's cells. Axes that it lacks get length 1."""
    covered, alignment = _match(source.layout, reference, name)
    is_large = math.prod(source.layout.shape) > _SMALL and (source.streams or source.load_box)
    read = box_reader(source) if is_large else source.read().crop

    def load(cells: slice | Box) -> np.ndarray:
        box = reference.box(cells)
        stored, positions = list(source.layout.box(ALL_FRAMES)), []
        for axis, own, found in zip(covered, alignment.order, alignment.positions, strict=True):
            wanted = found[box[axis]]
            stored[own] = slice(int(wanted.min()), int(wanted.max()) + 1)
            positions.append(wanted - wanted.min())
        shape = tuple(part.stop - part.start if i in covered else 1 for i, part in enumerate(box))
        return Alignment(alignment.order, tuple(positions), shape)(read(tuple(stored)).values)

    return load


def _match(layout: Layout, reference: Layout, name: str) -> tuple[list[int], Alignment]:
    """Find which of the reference's axes the layout has, and how it lies on them."""
    refusals = []
    real = sum(size > 1 for size in layout.shape)
    for covered in _candidates(layout, reference):
        if sum(reference.shape[i] > 1 for i in covered) == real:
            part = replace(reference, axes=tuple(reference.axes[i] for i in covered))
            try:
                return covered, align(layout, part, (name, name_of(reference, "the input")))
            except DataError as refusal:
                refusals.append(refusal)
    if refusals:
        raise refusals[0]
    shapes = [shape_text(each.shape) for each in (layout, reference)]
    raise DataError(
        f"{name} is {shapes[0]}, which does not fit the input's {shapes[1]}. Give an array of "
        "the same shape, or of one frame's."
    )


def _candidates(layout: Layout, reference: Layout) -> Iterator[list[int]]:
    """Yield sets of the reference's axes that the layout may stand for, the likeliest first."""
    axes = reference.axes
    real = [i for i, axis in enumerate(axes) if axis.size > 1]
    own = [axis for axis in layout.axes if axis.size > 1]
    names = {axis.name.lower() for axis in own if not axis.name.startswith("dim_")}
    roles = {axis.role for axis in own if not axis.guessed}
    yield [i for i in real if axes[i].name.lower() in names]
    yield [i for i in real if axes[i].role in roles]
    if len(layout.axes) == len(axes):
        yield [i for i in real if layout.shape[i] > 1]
    for left_out in ((), (Role.TIME,), (Role.CHANNEL,), (Role.TIME, Role.CHANNEL)):
        yield [i for i in real if axes[i].role not in left_out]
    yield real[len(real) - len(own) :]


def _as_mask(load: Loader) -> Loader:
    def load_mask(cells: slice | Box) -> np.ndarray:
        values = load(cells)
        return (values > 0) | (values < 0)

    return load_mask


def _without_channel(field: Field, channel: int) -> Source:
    axes = field.axes[:channel] + field.axes[channel + 1 :]
    values = np.fmax.reduce(np.abs(field.values), channel)
    return Source.of(Field(values, replace(field.layout, axes=axes)))


def _coarsened(load: Loader, fine: Layout, coarse: Layout, merge: np.ufunc) -> Loader:
    def load_coarse(cells: slice | Box) -> np.ndarray:
        box = coarse.box(cells)
        factors = [
            -(-before // after) for before, after in zip(fine.shape, coarse.shape, strict=True)
        ]
        mask = load(
            tuple(slice(b.start * f, b.stop * f) for b, f in zip(box, factors, strict=True))
        )
        share = mask.mean()
        for axis, factor in enumerate(factors):
            if factor > 1 and mask.shape[axis] > 1:
                mask = merge.reduceat(mask, np.arange(0, mask.shape[axis], factor), axis)
        if mask.mean() < share / 2:
            warn(
                f"The mask is of {fine.name}'s size and scattered, which leaves little of "
                f"{coarse.name} observed. Give one mask for each plane, as a video or an .npz."
            )
        return mask

    return load_coarse
