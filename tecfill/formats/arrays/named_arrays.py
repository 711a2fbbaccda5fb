"""Read and write the contents of .npz and .mat files, whose arrays have names but no attributes.

A vector is a coordinate if its name and length fit an axis. A few attributes are stored as strings
named after their array, such as `tec_units` and `tec_axes`.
"""

from __future__ import annotations

import posixpath
import re
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import UNIX_UNITS, Axis
from tecfill.errors import warn
from tecfill.field import Field, Flag, Layout, Origin
from tecfill.formats.cf.catalogue import LAYER_MARK, PLANES_ATTR, ROLES_ATTR, Variable, Variables
from tecfill.formats.cf.coordinates import read_axes
from tecfill.formats.cf.hdf5 import with_inferred_scales
from tecfill.formats.cf.other_variables import input_parts
from tecfill.formats.cf.storing import free_name, rearrange
from tecfill.formats.cf.variables import choose_planes, errors_of, with_errors
from tecfill.formats.packing import is_marker_name
from tecfill.formats.plain_arrays import BITS_ATTR, CRS_ATTR, as_floats, check_memory
from tecfill.formats.product import LAYERS, Piece, Product
from tecfill.formats.source import ReadOptions, Source
from tecfill.roles import GEOGRAPHIC_ATTRS, make_axis, settle_roles

_KEPT_ATTRS = ("units", PLANES_ATTR, BITS_ATTR)
_NOTES = (*_KEPT_ATTRS, "calendar", "crs_wkt", "axes", ROLES_ATTR, "layers")
_UNIX_NAME = re.compile(r"(time|ut1?|epoch)?_?unix_?(time|seconds)?", re.IGNORECASE)


def variable(
    key: str, shape: Sequence[int], dtype: np.dtype, read: Callable[[], np.ndarray]
) -> Variable:
    """Build a catalogue entry for an array without attributes. A string has the shape ()."""
    blank = ("",) * len(shape)
    return Variable(key, tuple(shape), dtype, {}, blank, blank, lambda _: read().reshape(shape))


def open_arrays(
    origin: Origin, catalogue: Variables, options: ReadOptions, *, time_last: bool = False
) -> list[Source]:
    """Open the chosen array, or a video's planes. `time_last` guesses time as MATLAB users do."""
    variables = _described(catalogue)
    planes = choose_planes(origin.path, variables, options.var)
    return [_open(origin, plane, variables, options, time_last) for plane in planes]


def _open(
    origin: Origin, chosen: Variable, variables: Variables, options: ReadOptions, time_last: bool
) -> Source:
    path, errors = origin.path, errors_of(chosen, variables)
    chosen = with_inferred_scales(path, chosen, variables, options.axes)
    axes = [_with_degrees(axis) for axis in read_axes(path, chosen, variables, options)]
    words = options.axes or chosen.attrs.get(ROLES_ATTR, "").split() or None
    settled = settle_roles(axes, words, time_last=time_last)
    details = {**origin.details, "key": chosen.key, "axes": settled}
    attrs = {
        key: chosen.attrs[key] for key in (*_KEPT_ATTRS, "flag_meanings") if key in chosen.attrs
    }
    if "crs_wkt" in chosen.attrs:
        attrs[CRS_ATTR] = {"crs_wkt": chosen.attrs["crs_wkt"]}
    dtype = chosen.dtype.newbyteorder("=")
    layout = Layout(chosen.name, settled, attrs, dtype, origin=replace(origin, details=details))

    markers = [*options.missing_values, *_stated_markers(chosen, variables)]

    def load(frames: slice) -> Field:
        check_memory(layout, path, options)
        field = Field(as_floats(chosen.read(...), markers), layout)
        return with_errors(field, errors, ..., options).window(frames)

    return Source(layout, load)


def _stated_markers(chosen: Variable, variables: Variables) -> list[float]:
    """Find scalars named like `nodata` or `<name>_fill_value`. They say nothing of layers."""
    if LAYER_MARK.keys() <= chosen.attrs.keys():
        return []
    return [
        item.read(...).item()
        for item in variables.values()
        if item.is_numeric and not item.shape and item.group == chosen.group
        if is_marker_name(item.name.removeprefix(f"{chosen.name}_"))
    ]


def _described(catalogue: Variables) -> dict[str, Variable]:
    """Attach to each array the attributes, axes and coordinates that its strings state."""
    notes = {key: _notes(key, catalogue) for key in catalogue}
    layers = {f"{k}_{name}": k for k in notes for name in notes[k].get("layers", "").split()}
    for key in layers.keys() & catalogue.keys():
        parent = layers[key]
        notes[key] = _layer_notes(catalogue[key], catalogue[parent], notes[parent]) | notes[key]
        layers[f"{key}_{_own_axis(key)}"] = parent
    described = {}
    for key, item in catalogue.items():
        attrs = notes[key]
        names = tuple(attrs.pop("axes", "").split())
        if len(names) == len(item.shape):
            scales = tuple(name if name in catalogue else "" for name in names)
            item = replace(item, dimensions=names, scales=scales)
        if key in layers and (ticks := f"{key}_{_own_axis(key)}") in catalogue:
            dimensions, scales = (_own_axis(key), *item.dimensions[1:]), (ticks, *item.scales[1:])
            item = replace(item, dimensions=dimensions, scales=scales)
        elif key in layers and not item.shape:  # MATLAB cannot tell one quantile from a number
            item = variable(key, (1,), item.dtype, partial(item.read, ...))
        if own := attrs.pop("layers", "").split():
            attrs["ancillary_variables"] = " ".join(f"{item.name}_{name}" for name in own)
        if item.dtype.kind == "M" or _UNIX_NAME.fullmatch(item.name):
            item, attrs = _in_seconds(item), {"units": UNIX_UNITS, **attrs}
        described[key] = replace(item, attrs=attrs | (LAYER_MARK if key in layers else {}))
    return described


def _own_axis(key: str) -> str:
    """Return the name of the first axis of the layer with this key, if the field lacks it."""
    about = LAYERS.get(key.rpartition("_")[2])
    return (about and about.axis) or "draw"


def _layer_notes(layer: Variable, field: Variable, notes: Mapping[str, str]) -> dict[str, str]:
    """Return what a layer need not state: the meanings of flags, and the axes in `notes`.

    Guessing the axes from their lengths instead would transpose the flags of a square map.
    """
    if field.shape not in (layer.shape, layer.shape[1:]):
        return {}
    first = {"axes": f"{_own_axis(layer.key)} ", ROLES_ATTR: "unordered "}
    is_stacked = layer.shape != field.shape
    found = {key: first[key] * is_stacked + notes[key] for key in first if key in notes}
    if layer.key == f"{field.key}_flag":
        found["flag_meanings"] = " ".join(flag.name.lower() for flag in Flag)
    return found


def _notes(key: str, catalogue: Variables) -> dict[str, str]:
    texts = {note: catalogue.get(f"{key}_{note}") for note in _NOTES}
    return {
        note: str(text.read(...))
        for note, text in texts.items()
        if text is not None and text.dtype.kind == "U" and not text.shape
    }


def _in_seconds(item: Variable) -> Variable:
    def read(index: Any) -> np.ndarray:
        return (item.read(index) - np.datetime64(0, "s")) / np.timedelta64(1, "s")

    return replace(item, dtype=np.dtype(float), read=read) if item.dtype.kind == "M" else item


def _with_degrees(axis: Axis) -> Axis:
    if axis.role not in GEOGRAPHIC_ATTRS or axis.coords is None or axis.units:
        return axis
    return replace(axis, attrs={**axis.attrs, "units": GEOGRAPHIC_ATTRS[axis.role]["units"]})


@dataclass(frozen=True, eq=False)
class ArchiveContents:
    """The arrays to write, and what to copy from the input file `inherited`.

    The input's arrays are copied unchanged, except that `changes` maps some to a new name, or to ""
    to drop them.
    """

    arrays: dict[str, np.ndarray]
    inherited: Path | None
    changes: Mapping[str, str]


def contents_of(
    products: Sequence[Product], format: str, read_catalogue: Callable[[Path], Variables]
) -> ArchiveContents:
    """Decide what to write: the input with its fields replaced, or only the products.

    The input's other arrays are kept only if there is one input and the fields keep their shapes.
    """
    parts = input_parts(products, format)
    if parts is not None:
        catalogue = _described(read_catalogue(parts[0].path))
        layouts = [product.layout for product in products]
        fields = [catalogue[each.detail("key")] for each in layouts]
        if len(parts) == 1 and [f.shape for f in fields] == [each.shape for each in layouts]:
            each = [_replacing(f, catalogue, p) for f, p in zip(fields, products, strict=True)]
            new, changes = (dict(ChainMap(*reversed(maps))) for maps in zip(*each, strict=True))
            return ArchiveContents(new, parts[0].path, changes)
        if len(catalogue) > len(fields) + sum(axis.coords is not None for axis in layouts[0].axes):
            names = ", ".join(layout.name for layout in layouts)
            warn(
                f"The output has other times than its input, so of the input's arrays only {names} "
                "and the coordinates are written. Write .nc from .nc to keep them all."
            )
    arrays: dict[str, np.ndarray] = {}
    known: dict[Axis, str] = {}
    for product in products:
        _add_new(arrays, known, product)
    return ArchiveContents(arrays, None, {})


def _replacing(
    field: Variable, catalogue: Variables, product: Product
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arrays and changes that replace one field, as `ArchiveContents` holds them.

    A member of a structure is not replaced: the filled array is written beside the structure.
    """
    piece = product.whole()
    if posixpath.dirname(field.key):
        field = replace(field, key=free_name(field.name, {k.split("/")[0] for k in catalogue}))
    changes = rearrange(field, catalogue, list(piece.layers)) | {f"{field.key}_layers": ""}
    arrays = {field.key: piece.values.astype(product.layout.dtype, copy=False)}
    arrays |= _layer_arrays(field.key, piece)
    notes = {"layers": " ".join(piece.layers)}
    if f"{field.key}_{ROLES_ATTR}" in catalogue:
        notes[ROLES_ATTR] = " ".join(axis.role for axis in product.layout.axes)
        changes[f"{field.key}_{ROLES_ATTR}"] = ""
    return arrays | _texts(field.key, notes), changes


def _add_new(arrays: dict[str, np.ndarray], known: dict[Axis, str], product: Product) -> None:
    layout, piece = product.layout, product.whole()
    name = _identifier(layout.name, arrays)
    arrays[name] = piece.values.astype(layout.dtype, copy=False)
    arrays |= _layer_arrays(name, piece)
    notes = {key: layout.attrs.get(key) for key in _KEPT_ATTRS} | {"layers": " ".join(piece.layers)}
    if not all(axis.guessed and axis.coords is None for axis in layout.axes):
        notes["axes"] = " ".join(_add_axis(arrays, known, axis) for axis in layout.axes)
    notes["crs_wkt"] = layout.attrs.get(CRS_ATTR, {}).get("crs_wkt")
    if "axes" in notes or len(layout.axes) > 2:
        inferred = [make_axis(axis.name, axis.size, attrs=axis.attrs) for axis in layout.axes]
        if any(
            a.guessed or a.role is not b.role for a, b in zip(inferred, layout.axes, strict=True)
        ):
            notes[ROLES_ATTR] = " ".join(axis.role for axis in layout.axes)
    arrays |= _texts(name, notes)


def _layer_arrays(name: str, piece: Piece) -> dict[str, np.ndarray]:
    """Name a field's layers, and the coordinates of their own axes, as `tec_quantiles_quantile`."""
    arrays = {}
    for key, layer in piece.layers.items():
        arrays[f"{name}_{key}"] = layer.values
        if layer.stacked and layer.axes and (coords := layer.axes[0].coords) is not None:
            arrays[f"{name}_{key}_{layer.axes[0].name}"] = coords
    return arrays


def _add_axis(arrays: dict[str, np.ndarray], known: dict[Axis, str], axis: Axis) -> str:
    """Add an axis's coordinate unless an equal one is there already, and return its name."""
    for other, name in known.items():
        alike = (other.name, other.labels) == (axis.name, axis.labels)
        if alike and np.array_equal(other.positions, axis.positions):
            return name
    name = known[axis] = _identifier(axis.name, arrays)
    if axis.coords is not None:
        arrays[name] = np.asarray(axis.coords)
        arrays |= _texts(name, {key: axis.attrs.get(key) for key in ("units", "calendar")})
    elif axis.labels is not None:
        arrays[name] = np.array(axis.labels)
    return name


def _texts(name: str, notes: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {f"{name}_{key}": np.array(str(text)) for key, text in notes.items() if text}


def _identifier(name: str, taken: Collection[str]) -> str:
    """Make a free, valid MATLAB name, with room for a suffix within the 63 characters."""
    plain = re.sub(r"\W", "_", name, flags=re.ASCII)[:44]
    return free_name(plain if plain[:1].isalpha() else f"v{plain}", taken)
