"""Write a field, its axes and its layers to any `ArrayStore`: NetCDF, HDF5 or Zarr."""

from __future__ import annotations

import itertools
import math
import posixpath
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.errors import warn
from tecfill.field import Layout
from tecfill.formats.cf.catalogue import LAYER_MARK, REFERENCE_ATTRS, Variable, Variables
from tecfill.formats.cf.metadata import axis_attrs, field_attrs, layer_attrs
from tecfill.formats.plain_arrays import CRS_ATTR
from tecfill.formats.product import Piece, Product

_CHUNK_CELLS = 2**18
_LARGEST_WHOLE_FRAME = 2**20  # cells; a chunk is read and written whole, so larger ones are cut


class ArrayStore(Protocol):
    """An output file that holds named arrays. Keys are paths within the file.

    Dimensions and arrays are objects of the store's own types.
    """

    def names(self) -> Collection[str]:
        """Return the names in use, in any group."""

    def flush(self) -> None:
        """Flush the buffers, so that a full disk stops the run at once."""

    def add_axis(self, key: str, axis: Axis) -> Any:
        """Create and return a dimension, with the axis's coordinates or labels if it has any."""

    def add_array(
        self, key: str, dimensions: Sequence[Any], like: Layout, dtype: np.dtype,
        attrs: Mapping[str, Any],
    ) -> Any:  # fmt: skip
        """Create an array shaped as `like`, to be assigned by slices. NaN marks a gap."""

    def amend(self, array: Any, attrs: Mapping[str, Any]) -> None:
        """Change attributes of an array that `add_array` made."""


@dataclass(frozen=True, eq=False)
class StartedProduct:
    """A product whose first piece has been computed, so that its layers are known."""

    layout: Layout
    first: list[Piece]  # emptied as it is written, so that its memory is freed
    rest: Iterator[Piece]

    @classmethod
    def of(cls, product: Product) -> StartedProduct:
        """Compute the product's first piece, and keep the others pending."""
        pieces = iter(product.pieces)
        return cls(product.layout, [next(pieces)], pieces)

    def pieces(self) -> Iterator[Piece]:
        """Yield all pieces in order, keeping no reference to any."""
        yield self.first.pop()
        yield from self.rest

    @property
    def layer_keys(self) -> list[str]:
        """The suffixes of the layers' names, such as "flag" for `<var>_flag`."""
        return list(self.first[0].layers)


def write_fields(
    store: ArrayStore,
    fields: Iterable[tuple[StartedProduct, str, Sequence[Any]]],
    external: Collection[str] = (),
) -> None:
    """Write each product at its key, on its dimensions, as floats with NaN in the gaps.

    Their layers share any further axes, such as that of the draws. `external` names variables of
    other files, to which attributes may refer (CF 2.6.3).
    """
    known: list[tuple[Axis, Any]] = []
    for started, key, dimensions in fields:
        known[:0] = zip(started.layout.axes, dimensions, strict=True)
        _write_field(store, started, key, dimensions, known, external)


def _write_field(
    store: ArrayStore, started: StartedProduct, key: str, dimensions: Sequence[Any],
    known: list[tuple[Axis, Any]], external: Collection[str],
) -> None:  # fmt: skip
    """Create the arrays of a field and its layers, then write them piece by piece."""
    layout, group = started.layout, posixpath.dirname(key)
    names = [f"{posixpath.basename(key)}_{layer}" for layer in started.layer_keys]
    attrs = field_attrs(layout, names, {*store.names(), *external})
    values = store.add_array(key, dimensions, layout, layout.dtype, attrs)
    arrays = {}
    for name, layer in started.first[0].layers.items():
        if layer.stacked and layer.axes:
            own = [*add_axes(store, group, layer.axes[:1], known), *dimensions]
        else:
            own = add_axes(store, group, layer.axes or layout.axes, known)
        like = layout if layer.axes is None else Layout(name, layer.axes)
        dtype = np.dtype(np.int8) if layer.values.dtype.kind == "b" else layer.values.dtype
        described = {**layer_attrs(f"{layout.name}_{name}", layer, attrs), **LAYER_MARK}
        arrays[name] = store.add_array(f"{key}_{name}", own, like, dtype, described)
    limits = _ValidRange(layout, attrs)
    for piece in started.pieces():
        values[piece.index(layout)] = piece.values
        for name, layer in piece.layers.items():
            arrays[name][piece.index(layout, layer)] = layer.values
        limits.include(piece.values)
        piece = layer = None  # type: ignore[assignment]  # before the next is computed
        store.flush()
    if limits.widened:
        store.amend(values, limits.widened)


class _ValidRange:
    """A tracker that widens the stated valid range to cover every value written.

    Rounding or a method may exceed the range, and readers would then hide those values.
    """

    def __init__(self, layout: Layout, attrs: Mapping[str, Any]) -> None:
        self._stated = {key: attrs[key] for key in ("valid_min", "valid_max") if key in attrs}
        self._codes = layout.attrs.get("flag_values", ())
        self._dtype = layout.dtype
        self.widened: dict[str, Any] = {}

    def include(self, values: np.ndarray) -> None:
        measured = ~np.isin(values, self._codes) if np.size(self._codes) else True
        for key, stated in self._stated.items():
            farthest = np.fmin if key == "valid_min" else np.fmax
            start = self.widened.get(key, stated)
            end = self._dtype.type(farthest.reduce(values, None, initial=start, where=measured))
            if end != stated:
                self.widened[key] = end


def add_axes(
    store: ArrayStore, group: str, axes: Sequence[Axis], known: list[tuple[Axis, Any]],
    reserved: Collection[str] = (),
) -> list[Any]:  # fmt: skip
    """Return the store's dimension for each axis, creating those that are not yet `known`."""
    dimensions: list[Any] = []
    for axis in axes:
        same = [own for old, own in known if _is_same(old, axis)]
        unused = [own for own in same if not any(own is used for used in dimensions)]
        if not unused:
            name = free_name(safe_name(axis.name), {*store.names(), *reserved})
            described = replace(axis, attrs=axis_attrs(axis))
            unused = [store.add_axis(posixpath.join(group, name), described)]
            known.append((axis, unused[0]))
        dimensions.append(unused[0])
    return dimensions


def write_new(store: ArrayStore, products: Sequence[Product]) -> None:
    """Write products without copying an input file. Station places and the projection are kept."""
    write_fields(store, _with_new_dimensions(store, products))


def _with_new_dimensions(
    store: ArrayStore, products: Sequence[Product]
) -> Iterator[tuple[StartedProduct, str, Sequence[Any]]]:
    """Create each product's dimensions, and yield it with its name and those dimensions."""
    known: list[tuple[Axis, Any]] = []
    places: dict[Any, str] = {}
    mapping = ""
    reserved = {safe_name(product.layout.name) for product in products}
    for product in products:
        started = StartedProduct.of(_time_first(product))
        layout = started.layout
        name = free_name(safe_name(layout.name), store.names())
        reserved |= {name, *(f"{name}_{key}" for key in started.layer_keys)}
        dimensions = add_axes(store, "", layout.axes, known, reserved)
        attrs = {key: value for key, value in layout.attrs.items() if key not in REFERENCE_ATTRS}
        attrs.setdefault("long_name", attrs.get("standard_name", layout.name))
        for axis, dimension in zip(layout.axes, dimensions, strict=True):
            if axis.places is not None and id(dimension) not in places:
                places[id(dimension)] = _add_places(store, axis, dimension, reserved)
        attrs["coordinates"] = " ".join(places[id(d)] for d in dimensions if id(d) in places)
        if CRS_ATTR in attrs:
            mapping = mapping or _add_mapping(store, attrs[CRS_ATTR], reserved)
            attrs["grid_mapping"] = mapping
        yield replace(started, layout=replace(layout, attrs=attrs)), name, dimensions


def _add_places(store: ArrayStore, axis: Axis, dimension: Any, reserved: Collection[str]) -> str:
    """Write stations' latitudes and longitudes (CF 5.5), and return the variables' names."""
    assert axis.places is not None
    names = []
    for column, (word, way) in enumerate((("latitude", "north"), ("longitude", "east"))):
        names.append(free_name(word[:3], {*store.names(), *reserved}))
        attrs = {"standard_name": word, "long_name": word, "units": f"degrees_{way}"}
        like, dtype = Layout(word, (axis,)), np.dtype(np.float64)
        array = store.add_array(names[-1], [dimension], like, dtype, attrs)
        array[0 : axis.size] = axis.places[:, column]
    return " ".join(names)


def _add_mapping(store: ArrayStore, attrs: Mapping[str, Any], reserved: Collection[str]) -> str:
    """Write a grid mapping (CF 5.6), a variable that only holds attributes; return its name."""
    name = free_name("crs", {*store.names(), *reserved})
    store.add_array(name, [], Layout(name, ()), np.dtype(np.int32), attrs)[...] = 0
    return name


def _time_first(product: Product) -> Product:
    """Move time to the first axis, as CF 2.4 and CDO want, for data of the VISTA database."""
    layout = product.layout
    if layout.format != "vista" or not layout.time_index:
        return product
    order = sorted(range(len(layout.axes)), key=lambda i: layout.axes[i].role is not Role.TIME)

    def turned(items: Sequence[Any]) -> tuple[Any, ...]:
        """Reorder the last items, one for each of the field's axes, so that time is first."""
        extra = len(items) - len(order)
        return (*items[:extra], *(items[extra + i] for i in order))

    def turned_piece(piece: Piece) -> Piece:
        layers = dict(piece.layers)
        for key, layer in layers.items():
            if layer.axes is None or layer.stacked:
                values = layer.values.transpose(turned(range(layer.values.ndim)))
                layers[key] = replace(layer, values=values, axes=layer.axes and turned(layer.axes))
        box = piece.box and turned(piece.box)
        return Piece(piece.frames, piece.values.transpose(order), layers, box)

    layout = replace(layout, axes=turned(layout.axes))
    return Product(layout, map(turned_piece, product.pieces), product.history)


def _is_same(one: Axis, other: Axis) -> bool:
    return one.name == other.name and np.array_equal(one.positions, other.positions)


def make_room(
    fields: Sequence[Variable], variables: Variables, starts: Sequence[StartedProduct]
) -> dict[str, str]:
    """Return the input variables to rename or drop for several fields, as in `rearrange`."""
    changes: dict[str, str] = {}
    for field, started in zip(fields, starts, strict=True):
        changes |= rearrange(field, variables, started.layer_keys)
    return changes | {field.key: "" for field in fields}


def rearrange(field: Variable, variables: Variables, layer_keys: Sequence[str]) -> dict[str, str]:
    """Map each input variable that is in the way to its new key, or to "" to drop it.

    Layers of an earlier run describe other values, so they are dropped, with any coordinates that
    only they used. A user's variable that has the name of a new layer is renamed.
    """
    changes = {key: "" for key, item in variables.items() if item.is_layer_of(field)}
    users = [item for key, item in variables.items() if key not in (*changes, *item.scales)]
    orphans = {scale for key in changes for scale in variables[key].scales if scale}
    changes |= dict.fromkeys(orphans - {*field.scales} - {s for u in users for s in u.scales}, "")
    for key in (f"{field.key}_{layer}" for layer in layer_keys):
        if key in variables and key not in changes:
            changes[key] = free_name(f"{key}_input", variables)
            message = f"The input's own {key} is kept as {changes[key]}, since tecfill writes one."
            warn(message)
    return changes | {field.key: ""}


def extended_history(earlier: Any, line: str) -> str:
    """Append a line to the value of a `history` attribute."""
    lines = earlier if isinstance(earlier, list) else [earlier]
    return "\n".join(str(text).rstrip("\n") for text in [*lines, line] if text)


def chunk_shape(shape: Sequence[int], time: int | None = None) -> tuple[int, ...]:
    """Choose chunks of about a megabyte of whole frames, or tiles if a frame is very large.

    Whole frames mean that writing a piece touches few chunks.
    """
    chunk, along = [max(size, 1) for size in shape], time or 0
    if not chunk:
        return ()
    frames, chunk[along] = chunk[along], 1
    if time is None and math.prod(shape) > _LARGEST_WHOLE_FRAME and len(chunk) == 2:
        frames, chunk[along] = 1, frames  # a single map
    while math.prod(chunk) > _LARGEST_WHOLE_FRAME:
        longest = chunk.index(max(chunk))
        chunk[longest] = -(-chunk[longest] // 2)
    chunk[along] *= min(frames, max(1, _CHUNK_CELLS // math.prod(chunk)))
    return tuple(chunk)


def safe_name(name: str) -> str:
    """Replace the characters that NetCDF or HDF5 would reject or read as a path."""
    return re.sub(r"[^\w.+@-]", "_", name).lstrip(".+@-")[:200] or "values"


def free_name(name: str, taken: Collection[str]) -> str:
    """Return `name`, with the first of _2, _3... that is free appended if it is taken."""
    names = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return next(candidate for candidate in names if candidate not in taken)


def portable(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Convert attributes to text, lists of text or flat numbers, which all three formats hold."""
    kept: dict[str, Any] = {}
    for key, value in attrs.items():
        array = np.asarray(value if not isinstance(value, Mapping) else str(value))
        if array.dtype.kind in "biuf" and array.size:
            array = array.astype({"b1": "i1", "f2": "f4"}.get(array.dtype.str[1:], array.dtype))
            kept[key] = array.ravel() if array.ndim else array[()]
        elif array.dtype.kind == "U":
            texts = [text.encode("utf-8", "replace").decode() for text in array.ravel().tolist()]
            kept[key] = texts if array.ndim else texts[0]
    return kept
