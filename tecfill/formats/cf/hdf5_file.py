"""Open an HDF5 file as a catalogue of variables, without locks and without following links."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tecfill.errors import DataError
from tecfill.formats.cf.catalogue import Variable, Variables, decoded_text

if TYPE_CHECKING:
    import h5py

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SCALE_ATTRS = ("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST")
_BUILT_IN_FILTERS = range(1, 7)
_FILTER_NAMES = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "zstd"}


def is_hdf5(head: bytes) -> bool:
    """Look for the HDF5 signature at the start, or after a user block of 512, 1024... bytes."""
    return any(head.startswith(_SIGNATURE, offset) for offset in (0, *(512 << i for i in range(7))))


def wrong_content(path: Path, expected: str) -> DataError:
    """Build the error for a file whose content does not match its extension."""
    with path.open("rb") as file:
        start = file.read(24)
    return DataError(
        f"{path} is not {expected}: it starts with {start!r}. Unpack it if it is compressed, and "
        "fetch it again if it is truncated or an error page."
    )


def open_hdf5(path: Path) -> h5py.File:
    """Open a file for reading, and retry without locking if that fails.

    The HDF5 library may have been loaded with locks on, before tecfill could turn them off.
    """
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError:
        return h5py.File(path, "r", locking=False)


def datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Return every dataset by its path. Links to other files are not followed."""
    import h5py

    found = {}

    def visit(key: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            found[key] = item

    file.visititems(visit)
    return found


def external_links(file: h5py.File) -> list[str]:
    """List the paths at which the file links to other files."""
    import h5py

    found = []

    def visit(key: bytes, link: Any) -> None:
        if link.type == h5py.h5l.TYPE_EXTERNAL:
            found.append(key.decode("utf-8", "replace"))

    file.id.links.visit(visit, info=True)
    return found


def is_stored_elsewhere(dataset: h5py.Dataset) -> bool:
    """Return whether the dataset is virtual or external, so that reading opens other files."""
    return bool(dataset.external or dataset.is_virtual)


def stored_elsewhere(path: Path | str, key: str) -> DataError:
    """Build the error for a dataset whose values lie in another file.

    If such links were followed, an untrusted input could copy any local file into the output.
    """
    return DataError(
        f"{path}: {key} keeps its values in another file, and tecfill does not follow such "
        "links. Give that file itself, or merge the two with h5repack."
    )


def plugin_filters(dataset: h5py.Dataset) -> dict[int, str]:
    """Return the numbers and names of a dataset's filters that need an HDF5 plugin."""
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index) for index in range(properties.get_nfilters())]
    return {
        number: _FILTER_NAMES.get(number) or name.decode("ascii", "replace").split(";")[0]
        for number, _, _, name in filters
        if number not in _BUILT_IN_FILTERS
    }


def read_dataset(dataset: h5py.Dataset, index: Any) -> np.ndarray:
    """Read the values at `index`, loading hdf5plugin if the dataset's compression needs it."""
    import h5py

    if is_stored_elsewhere(dataset):
        raise stored_elsewhere(dataset.file.filename, dataset.name)
    for number, name in plugin_filters(dataset).items():
        with contextlib.suppress(ImportError):
            import hdf5plugin  # noqa: F401  (registers its filters)
        if not h5py.h5z.filter_avail(number):
            raise DataError(
                f"{dataset.file.filename}: {dataset.name} is compressed by the HDF5 filter "
                f"{number} ({name or 'unnamed'}), which is not installed. Run `pip install "
                "hdf5plugin`, or set HDF5_PLUGIN_PATH to the filter's folder."
            )
    return dataset[index]


@contextmanager
def opened(path: Path) -> Iterator[Variables]:
    """Yield the file's catalogue, whose variables can be read until the block ends."""
    with path.open("rb") as raw:
        if not is_hdf5(raw.read(2**16)):
            raise wrong_content(path, "HDF5")
    with open_hdf5(path) as file:
        found = datasets(file)
        if not found and (links := external_links(file)):
            raise stored_elsewhere(path, links[0])
        groups = {"": attributes(file)}
        file.visit(
            lambda key: None if key in found else groups.update({key: attributes(file[key])})
        )
        yield {key: _variable(key, dataset, groups) for key, dataset in found.items()}


def attributes(item: h5py.HLObject) -> dict[str, Any]:
    """Read an object's attributes, except those in which HDF5 keeps its dimension scales."""
    attrs = {}
    for name in item.attrs:
        if name not in _SCALE_ATTRS:
            with contextlib.suppress(OSError, TypeError):  # a type that NumPy does not have
                attrs[name] = decoded_text(item.attrs[name])
    return attrs


def _variable(key: str, dataset: h5py.Dataset, groups: dict[str, dict[str, Any]]) -> Variable:
    shape, attrs = dataset.shape or (), attributes(dataset)
    if dataset.dtype.kind in "iuf" and dataset.fillvalue != 0:  # 0 is what HDF5 has by default
        attrs.setdefault("fill_value", dataset.fillvalue)
    elif dataset.dtype.kind == "u":  # NetCDF's default fill would be a picture's white
        attrs.setdefault("_FillValue", ())
    if len(shape) == 1 and dataset.is_scale:
        scales = dimensions = [key]
    else:
        axes = [dataset.dims[index] for index in range(len(shape))]
        scales = [_scale_key(axis) for axis in axes]
        dimensions = [scale or axis.label for scale, axis in zip(scales, axes, strict=True)]
    read = partial(read_dataset, dataset)
    return Variable(
        key, shape, dataset.dtype, attrs, tuple(dimensions), tuple(scales), read, groups
    )


def _scale_key(axis: Any) -> str:
    """Return the key of an axis's scale, or "" if it has none or the reference dangles.

    Copying datasets between files often leaves such references.
    """
    try:
        return axis[0].name.lstrip("/") if len(axis) else ""
    except (RuntimeError, OSError, KeyError, AttributeError):
        return ""
