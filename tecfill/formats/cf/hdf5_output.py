"""Write HDF5 piece by piece. From HDF5, the output starts as a copy of the input."""

from __future__ import annotations

import contextlib
import io
import posixpath
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tecfill.axis import Axis
from tecfill.field import Layout
from tecfill.formats.cf import storing
from tecfill.formats.cf.catalogue import Variable, decoded_text
from tecfill.formats.cf.other_variables import InputFiles
from tecfill.formats.product import Product


def write_hdf5(path: Path, products: Sequence[Product]) -> None:
    """Write the products into a copy of their HDF5 input, or else into a new file."""
    source = InputFiles.of(products, "hdf5", "vista")
    if source is None:
        with writing(path, "w", products[0].history) as store:
            storing.write_new(store, products)
        return
    starts = [storing.StartedProduct.of(product) for product in products]
    shutil.copyfile(source.parts[0].path, path)
    with writing(path, "r+", products[0].history) as store:
        fields = _make_room(store.file, starts, source)
        for group, attrs in source.restated.items():
            # Readers of radar files expect text of a fixed length.
            fixed = {k: np.bytes_(v) if isinstance(v, str) else v for k, v in attrs.items()}
            store.file.require_group(group).attrs.update(fixed)
        storing.write_fields(store, zip(starts, source.keys, map(_dimensions, fields), strict=True))


@contextlib.contextmanager
def writing(path: Path, mode: str, history: str) -> Iterator[Hdf5Store]:
    """Open the output in h5py's `mode`, add a line to its history, and yield it as a store."""
    with _DeferredErrorFile(path, mode.replace("w", "w+")) as disk:
        try:
            with h5py.File(disk, mode) as file:
                if history:
                    earlier = decoded_text(file.attrs.get("history"))
                    lines = storing.extended_history(earlier, history)
                    file.attrs.update(storing.portable({"history": lines}))
                yield Hdf5Store(file, disk)
        finally:
            disk.raise_failure()


class _DeferredErrorFile(io.FileIO):
    """A file that keeps its first write error until `raise_failure` is called.

    HDF5 crashes the process if a write fails while it is closing a file.
    """

    _failure: BaseException | None = None

    def write(self, data: Any) -> int:
        try:
            rest = memoryview(data).cast("B")
            while rest and self._failure is None:
                rest = rest[super().write(rest) :]
        except BaseException as failure:  # a signal's exception too
            self._failure = failure
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except BaseException as failure:
            self._failure = self._failure or failure
            return 0

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure from None


@dataclass(frozen=True, eq=False)
class Dimension:
    """The label of an axis, and the key of its scale if it has one."""

    label: str
    scale: str = ""


class Hdf5Store:
    """An open HDF5 file behind the `ArrayStore` protocol."""

    def __init__(self, file: h5py.File, disk: _DeferredErrorFile) -> None:
        self.file, self._disk = file, disk

    def flush(self) -> None:
        """Flush the buffers, and raise any deferred error of the disk."""
        self.file.flush()
        self._disk.raise_failure()

    def names(self) -> Collection[str]:
        """Return the names in use, in any group."""
        keys: list[str] = []
        self.file.visit(keys.append)
        return {*self.file, *map(posixpath.basename, keys)}

    def add_axis(self, key: str, axis: Axis) -> Dimension:
        """Add a dimension, with a scale dataset if the axis has coordinates or labels."""
        name = posixpath.basename(key)
        if axis.coords is None and axis.labels is None:
            return Dimension(name)
        ticks = np.array(axis.labels, h5py.string_dtype()) if axis.coords is None else axis.coords
        self.file.create_dataset(key, data=ticks).attrs.update(storing.portable(axis.attrs))
        return Dimension(name, key)

    def add_array(
        self, key: str, dimensions: Sequence[Dimension], like: Layout, dtype: np.dtype,
        attrs: Mapping[str, Any],
    ) -> h5py.Dataset:  # fmt: skip
        """Create a dataset. Only integers are compressed: floats shrink little, and slowly."""
        storage = {}
        if dtype.kind != "f" and like.shape:
            storage = {"compression": 1, "chunks": storing.chunk_shape(like.shape, like.time_index)}
        dataset = self.file.create_dataset(key, like.shape, dtype, **storage)
        dataset.attrs.update(storing.portable(attrs))
        _attach(dataset, dimensions)
        return dataset

    def amend(self, array: h5py.Dataset, attrs: Mapping[str, Any]) -> None:
        """Change attributes of a dataset."""
        array.attrs.update(storing.portable(attrs))


def _attach(dataset: h5py.Dataset, dimensions: Sequence[Dimension]) -> None:
    for axis, dimension in zip(dataset.dims, dimensions, strict=True):
        if dimension.label:
            axis.label = dimension.label
        scale = dataset.file[dimension.scale] if dimension.scale else dataset
        if scale != dataset and "DIMENSION_LIST" not in scale.attrs:
            if not scale.is_scale:
                scale.make_scale(posixpath.basename(dimension.scale))
            # A scale with dangling references cannot be attached, but readers find it by name.
            with contextlib.suppress(RuntimeError):
                axis.attach_scale(scale)


def _dimensions(variable: Variable) -> list[Dimension]:
    pairs = zip(variable.dimensions, variable.scales, strict=True)
    return [Dimension(posixpath.basename(label), scale) for label, scale in pairs]


def _make_room(
    file: h5py.File, starts: Sequence[storing.StartedProduct], source: InputFiles
) -> list[Variable]:
    """Prepare a copy of the input for the filled variables, and return their descriptions.

    The old fields are deleted, and other variables along time are rewritten on the new time axis.
    """
    with source.opened(source.parts[0].path) as variables:
        fields = [variables[key] for key in source.keys]
        changes = storing.make_room(fields, variables, starts)
        plans = source.plan(variables)
    leaving = [key for key in {**plans, **changes} if key in plans or not changes[key]]
    leaving = [key for key in leaving if key in file]
    for key in leaving:
        _detach(file[key])
    for key in leaving:
        del file[key]
    retimed = {}
    for key, plan in plans.items():
        if plan is not None:
            is_text = plan.dtype.kind == "O" and not plan.dtype.metadata
            dtype = h5py.string_dtype() if is_text else plan.dtype
            dataset = file.create_dataset(key, plan.shape, dtype)
            dataset.attrs.update(storing.portable(plan.attrs))
            retimed[key] = (plan, dataset)
    for key, (_, dataset) in retimed.items():
        _attach(dataset, _dimensions(variables[key]))
    source.copy_retimed(retimed)
    for key, new_key in changes.items():
        if new_key and key in file:
            file.move(key, new_key)
    return fields


def _detach(dataset: h5py.Dataset) -> None:
    with contextlib.suppress(RuntimeError, OSError, KeyError):
        for axis in dataset.dims if "DIMENSION_LIST" in dataset.attrs else ():
            for scale in axis.values():
                axis.detach_scale(scale)
