"""Copy the input's other variables to the output, in blocks.

Variables along time must follow the output's time axis, which may be a window of the input, several
inputs joined, or have steps inserted.
"""

from __future__ import annotations

import math
import posixpath
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.errors import warn
from tecfill.field import Layout
from tecfill.formats.cf.catalogue import Variable, Variables, referenced_variables
from tecfill.formats.cf.storing import free_name
from tecfill.formats.joining import FilePart, parts_of
from tecfill.formats.packing import Packing, descriptive_attrs, gap_encoding
from tecfill.formats.product import Product

_BLOCK_CELLS = 2**22


def input_parts(products: Sequence[Product], *formats: str) -> list[FilePart] | None:
    """Return the input files if all products are variables of them, in one of `formats`."""
    found = []
    for layout in (product.layout for product in products):
        if layout.format not in formats or layout.detail("key") is None:
            return None
        same_name = posixpath.basename(layout.detail("key")) == layout.name
        found.append(parts_of(layout) if same_name else None)
    paths = {tuple(part.path for part in parts or ()) for parts in found}
    return found[0] if len(paths) == 1 else None


@dataclass(frozen=True, eq=False)
class CopyPlan:
    """Instructions for copying a variable whose dimension `axis` is time to the new time axis.

    `unpacks` is true if the files pack it differently, so that it must be written as floats.
    `is_bounds` marks time bounds, which are converted to the output's units. `blank` is written at
    inserted steps. `values` is set only for the time coordinate itself.
    """

    axis: int
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]
    unpacks: bool = False
    is_bounds: bool = False
    blank: Any = None
    values: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class InputFiles:
    """The files whose other contents an output keeps, mapped to the output's time axis."""

    layouts: Sequence[Layout]
    parts: Sequence[FilePart]

    @classmethod
    def of(cls, products: Sequence[Product], *formats: str) -> InputFiles | None:
        """Return the products' input files, or None unless they have one of `formats`."""
        parts = input_parts(products, *formats)
        return None if parts is None else cls([product.layout for product in products], parts)

    @property
    def keys(self) -> list[str]:
        """The path of each product's variable, which is the same in input and output."""
        return [layout.detail("key") for layout in self.layouts]

    @property
    def restated(self) -> dict[str, Mapping[str, Any]]:
        """The attributes, by group, that change because the fields are written unpacked."""
        return {k: v for each in self.layouts for k, v in each.detail("restated", {}).items()}

    @contextmanager
    def opened(self, path: Path) -> Iterator[Variables]:
        """Yield a file's catalogue, adjusted so that time has one name and a coordinate."""
        with self.layouts[0].detail("opened")(path) as stored:
            variables = dict(stored)
            for key, layout in zip(self.keys, self.layouts, strict=True):
                if key in stored:
                    variables[key] = replace(stored[key], scales=layout.detail("scales"))
            if self._is_stacked:
                variables = self._stacked(variables)
            yield self._with_time(variables) if self._time and self._has_new_times else variables

    def plan(self, variables: Variables) -> dict[str, CopyPlan | None]:
        """Plan the copy of each variable along time; None drops one that the files do not share.

        The result is empty if the output covers exactly one file, whose variables are copied as is.
        """
        if self._time is None or not self._has_new_times:
            return {}
        field, index = variables[self.keys[0]], self.layouts[0].time_index or 0
        scale, dimension = variables.get(field.scales[index]), field.dimensions[index]
        fields = [variables[key] for key in self.keys]
        along = {
            key: item.dimensions.index(dimension)
            for key, item in variables.items()
            if dimension in item.dimensions
            and key not in self.keys
            and not any(item.is_layer_of(each) for each in fields)
            and not self._is_one_whole_file
        }
        plans: dict[str, CopyPlan | None] = {}
        bounds: list[str] = []
        if scale and len(scale.shape) == 1 and self._time.coords is not None:
            plans[scale.key] = self._time_plan(scale)
            along.pop(scale.key, None)
            named = [
                referenced_variables(scale, name, variables) for name in ("bounds", "climatology")
            ]
            bounds = [item.key for items in named for item in items]
        versions: dict[str, list[Variable | None]] = {key: [] for key in along}
        for part in self.parts if along else ():
            with self.opened(part.path) as others:
                for key in along:
                    versions[key].append(others.get(key))
        return plans | {key: self._plan(versions[key], along[key], key in bounds) for key in along}

    def copy_retimed(self, targets: Mapping[str, tuple[CopyPlan, Any]]) -> None:
        """Fill each target array according to its plan, opening every file once."""
        copied = {key: pair for key, pair in targets.items() if pair[0].values is None}
        for plan, target in targets.values():
            if plan.values is not None:
                target[0 : len(plan.values)] = plan.values
        for part in self.parts if copied else ():
            with self.opened(part.path) as variables:
                for key, (plan, target) in copied.items():
                    _copy_part(variables[key], plan, target, part)
        for plan, target in copied.values() if self._inserted.size else ():
            self._fill_inserted(plan, target)

    @property
    def _time(self) -> Axis | None:
        layout = self.layouts[0]
        return None if layout.time_index is None else layout.axes[layout.time_index]

    @property
    def _is_stacked(self) -> bool:
        """True if each file holds one map, and the time axis was added by joining them."""
        return len(self.layouts[0].detail("scales")) < len(self.layouts[0].axes)

    @cached_property
    def _inserted(self) -> np.ndarray:
        taken = np.concatenate([part.places for part in self.parts])
        return np.setdiff1d(np.arange(self._time.size if self._time else 0), taken)

    @property
    def _is_one_whole_file(self) -> bool:
        layout = self.layouts[0]
        same_shape = tuple(axis.size for axis in layout.detail("axes")) == layout.shape
        return len(self.parts) == 1 and same_shape and not self._inserted.size

    @property
    def _has_new_times(self) -> bool:
        """True if the output's time axis differs from the input's, or came from its name."""
        time, layout = self._time, self.layouts[0]
        if self._is_stacked or not self._is_one_whole_file:
            return True
        scale = layout.detail("scales")[layout.time_index or 0]
        return time is not None and time.coords is not None and not scale

    @cached_property
    def _varying(self) -> Collection[str]:
        """The keys of variables that differ among files of one map each, and so are stacked.

        The others, such as a land mask, are written once.
        """
        opened = self.layouts[0].detail("opened")
        with opened(self.parts[0].path) as first:
            scales = {scale for item in first.values() for scale in item.scales}
            alike = {key for key, item in first.items() if key not in {*scales, *self.keys}}
            alike -= {
                key for key in alike if first[key].stated_role in (Role.LATITUDE, Role.LONGITUDE)
            }
            varying = {*self.keys, self.layouts[0].detail("instant_key")}
            for part in self.parts[1:]:
                with opened(part.path) as other:
                    varying |= {
                        key
                        for key in alike - varying
                        if key in other and not _has_same_values(first[key], other[key])
                    }
            scale = first.get(self.layouts[0].detail("instant_key"))
            return varying | {
                item.key for item in (referenced_variables(scale, "bounds", first) if scale else ())
            }

    def _stacked(self, variables: Variables) -> dict[str, Variable]:
        """Give a time axis of length 1 to the variables that differ among files of one map."""
        scale = self.layouts[0].detail("instant_key")
        if scale in variables:
            dimension = (*variables[scale].dimensions, scale)[0] or scale
        else:
            used = {*variables, *(name for item in variables.values() for name in item.dimensions)}
            scale, dimension = "", free_name("time", used)
        stacked = dict(variables)
        for key, item in variables.items():
            is_along = dimension in item.dimensions or (key == scale and item.shape)
            if key in self._varying and not is_along:
                stacked[key] = replace(
                    item,
                    shape=(1, *item.shape),
                    dimensions=(dimension, *item.dimensions),
                    scales=(scale, *item.scales),
                    read=partial(_read_as_frame, item),
                )
        return stacked

    def _with_time(self, variables: dict[str, Variable]) -> Variables:
        """Name the time dimension in every variable, adding a coordinate if there is none.

        In a dataset without dimension names, time is the only axis that has its length.
        """
        field, index = variables[self.keys[0]], self.layouts[0].time_index or 0
        size, scale = field.shape[index], field.scales[index]
        name = field.dimensions[index] or scale or posixpath.join(field.group, "time")
        if not scale and self._time and self._time.coords is not None:
            scale = free_name(name, variables)
            blank = Variable(scale, (size,), np.dtype(float), {}, (name,), (scale,), np.zeros)
            variables[scale] = replace(blank, groups=field.groups)
        for key, item in variables.items():
            alone = item.shape.count(size) == 1 and key not in set(field.scales) - {scale}
            if name in item.dimensions:
                at = item.dimensions.index(name)
            elif item.shape == field.shape or alone:
                at = index if item.shape == field.shape else item.shape.index(size)
            else:
                continue
            if item.dimensions[at] in ("", name):
                dimensions, scales = list(item.dimensions), list(item.scales)
                dimensions[at], scales[at] = name, scale
                variables[key] = replace(item, dimensions=tuple(dimensions), scales=tuple(scales))
        return variables

    def _time_plan(self, scale: Variable) -> CopyPlan:
        time = self._time
        assert time is not None
        if time.labels and len(time.labels) == time.size and not scale.is_numeric:
            labels = np.array(time.labels, object)
            return CopyPlan(0, (time.size,), labels.dtype, scale.attrs, unpacks=True, values=labels)
        values, attrs = np.asarray(time.coords), descriptive_attrs({**scale.attrs, **time.attrs})
        return CopyPlan(0, (time.size,), values.dtype, attrs, unpacks=True, values=values)

    def _plan(self, versions: list[Variable | None], axis: int, is_bounds: bool) -> CopyPlan | None:
        """Plan the copy of one variable from its version in each file, or warn and drop it."""
        found = [version for version in versions if version is not None]
        first, size = found[0], self._time.size if self._time else 1
        shapes = {(*v.shape[:axis], size, *v.shape[axis + 1 :]) for v in found}
        units = {str(version.attrs.get("units")) for version in found}
        if len(found) < len(versions) or len(shapes) > 1 or (len(units) > 1 and not is_bounds):
            warn(f"{first.key} is left out: the inputs do not all hold it in one shape and unit.")
            return None
        shape = shapes.pop()
        moved = any((part.scale, part.offset) != (1, 0) for part in self.parts)
        packed_differently = (
            first.is_numeric and len({Packing.of(v.dtype, v.attrs) for v in found}) > 1
        )
        if packed_differently or (is_bounds and (moved or self._inserted.size)):
            attrs = descriptive_attrs(first.attrs)
            return CopyPlan(axis, shape, np.dtype(np.float64), attrs, True, is_bounds, np.nan)
        dtype = max((version.dtype for version in found), key=lambda dtype: dtype.itemsize)
        attrs = {key: value for key, value in first.attrs.items() if key != "actual_range"}
        if not self._inserted.size:
            return CopyPlan(axis, shape, dtype, attrs)
        dtype, attrs, blank = gap_encoding(dtype, attrs)
        return CopyPlan(axis, shape, dtype, attrs, blank=blank)

    def _fill_inserted(self, plan: CopyPlan, target: Any) -> None:
        """Write blanks at inserted steps. Bounds get the same offsets as at the first step read."""
        index = [slice(0, size) for size in plan.shape]
        frame = [*plan.shape[: plan.axis], 1, *plan.shape[plan.axis + 1 :]]
        blank = np.zeros(frame, plan.dtype)
        if plan.blank is not None:
            blank[...] = plan.blank
        if plan.is_bounds and self._time:
            times, known = self._time.positions, int(self.parts[0].places[0])
            index[plan.axis] = slice(known, known + 1)
            blank = np.asarray(target[tuple(index)]) - times[known]
        for place in self._inserted.tolist():
            index[plan.axis] = slice(place, place + 1)
            target[tuple(index)] = blank + times[place] if plan.is_bounds else blank


def copy_values(variable: Variable, target: Any) -> None:
    """Copy a variable's raw values to `target`, a few million cells at a time."""
    if not variable.shape:
        target[...] = variable.read(...)
    elif math.prod(variable.shape):
        rest = tuple(slice(0, size) for size in variable.shape[1:])
        for block in _blocks(variable, 0, variable.shape[0]):
            target[(block, *rest)] = variable.read(block)


def _read_as_frame(variable: Variable, index: Any) -> np.ndarray:
    return np.asarray(variable.read(...))[np.newaxis][index]


def _has_same_values(one: Variable, other: Variable) -> bool:
    if one.shape != other.shape:
        return True  # it cannot be stacked, and the first file's is kept
    blocks: Sequence[Any] = _blocks(one, 0, one.shape[0]) if one.shape else [...]
    floats = one.dtype.kind == other.dtype.kind == "f"
    return all(np.array_equal(one.read(i), other.read(i), equal_nan=floats) for i in blocks)


def _blocks(variable: Variable, axis: int, count: int) -> list[slice]:
    step = max(1, _BLOCK_CELLS * variable.shape[axis] // max(1, math.prod(variable.shape)))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def _copy_part(variable: Variable, plan: CopyPlan, target: Any, part: FilePart) -> None:
    """Copy one file's frames of a variable to their positions on the output's time axis."""
    index = [slice(0, size) for size in plan.shape]
    breaks = np.flatnonzero((np.diff(part.frames) != 1) | (np.diff(part.places) != 1)) + 1
    runs = zip(np.split(part.frames, breaks), np.split(part.places, breaks), strict=True)
    for frames, places in runs:
        for block in _blocks(variable, plan.axis, len(frames)):
            index[plan.axis] = slice(int(frames[block][0]), int(frames[block][-1]) + 1)
            values = variable.read(tuple(index))
            if plan.unpacks:
                values = Packing.of(variable.dtype, variable.attrs).unpack(values)
            elif plan.dtype.itemsize > variable.dtype.itemsize == 1 and variable.is_numeric:
                values = np.asarray(values).astype(
                    Packing.of(variable.dtype, variable.attrs).raw_dtype
                )
            if plan.is_bounds:
                values = values.astype(np.float64) * part.scale + part.offset
            index[plan.axis] = slice(int(places[block][0]), int(places[block][-1]) + 1)
            target[tuple(index)] = values
