"""What a writer is given: a field that arrives in pieces, with its flags and other layers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.field import Box, Field, Flag, Layout

ERRORS_LAYER = "observation_error"


@dataclass(frozen=True)
class LayerType:
    """All that the steps need to know to transform, bound, blend and write one kind of layer.

    long_name        of `<var>_<key>`, with {} for the variable's name
    plural           what a message calls it
    like_values      it holds values of the variable, and is transformed and bounded as they are.
                     Otherwise it holds spreads, such as standard deviations
    axis             the name of an axis of its own, which comes first
    is_random        it scatters around the values by chance, independently in each tile
    at_observations  a spread that is not 0 where an observation is kept
    """

    long_name: str
    plural: str
    like_values: bool = False
    axis: str | None = None
    is_random: bool = False
    at_observations: bool = False


# The layers that a method may return, in the order in which they are written. Each but "std" is
# asked for by the option of the same name.
LAYERS = {
    "std": LayerType("standard deviation of filled {}", "standard deviations"),
    "field_std": LayerType(
        "standard deviation of the estimate of noise-free {}",
        "errors of the noise-free field",
        at_observations=True,
    ),
    "draws": LayerType(
        "equally likely fills of {}", "draws", like_values=True, axis="draw", is_random=True
    ),
    "quantiles": LayerType(
        "quantiles of filled {}", "quantiles", like_values=True, axis="quantile"
    ),
}


def requested_layers(options: object) -> dict[str, tuple[Axis, ...]]:
    """Return the layers that a recipe asks for, each with its own axis if it has one.

    The option of such a layer gives the length of that axis, or else its coordinates.
    """
    requested: dict[str, tuple[Axis, ...]] = {}
    for key, about in LAYERS.items():
        if wanted := getattr(options, key, None):
            coords = np.array(wanted) if np.ndim(wanted) else None
            size = int(wanted) if coords is None else len(coords)
            requested[key] = (Axis(about.axis, Role.UNORDERED, size, coords),) if about.axis else ()
    return requested


@dataclass(frozen=True, eq=False)
class Layer:
    """An array that goes with the field, stored as `<var>_<key>` where a format holds several.

    Without `axes` it lies on the field's own axes (flag, std). A `stacked` layer (draws) has one
    axis more, the first, and `axes` names them all, at the whole product's sizes. Both are cut
    into pieces with the field. Any other is an array of its own (a factor, coefficients), which
    comes only with a product of one piece.
    """

    values: np.ndarray
    attrs: Mapping[str, Any] = field(default_factory=dict)
    axes: tuple[Axis, ...] | None = None
    stacked: bool = False

    @classmethod
    def in_units_of(cls, layout: Layout, values: np.ndarray, description: str) -> Layer:
        """Make a layer on the field's axes that has the field's units."""
        units = {"units": layout.units} if layout.units else {}
        return cls(values, {"long_name": description, **units})


def describe_layers(
    layout: Layout,
    flags: np.ndarray,
    arrays: Mapping[str, np.ndarray],
    own_axes: Mapping[str, tuple[Axis, ...]],
) -> dict[str, Layer]:
    """Give a fill's flags and its arrays, named as in `LAYERS`, the attributes that CF asks for.

    `own_axes` has the first axis of each array that has one more than the field.
    """
    flag_attrs = {
        "long_name": f"origin of each value of {layout.name}",
        "flag_values": np.array(list(Flag), flags.dtype),
        "flag_meanings": " ".join(flag.name.lower() for flag in Flag),
    }
    layers = {"flag": Layer(flags, flag_attrs)}
    for key, array in arrays.items():
        layers[key] = Layer.in_units_of(layout, array, LAYERS[key].long_name.format(layout.name))
        if name := LAYERS[key].axis:
            leading = own_axes.get(key) or (Axis(name, Role.UNORDERED, len(array)),)
            layers[key] = replace(layers[key], axes=(*leading, *layout.axes), stacked=True)
    return layers


@dataclass(frozen=True, eq=False)
class Piece:
    """The values at `frames` along time. Every piece of a product has the same layers.

    A writer whose format `takes_boxes` may get less than whole frames: the cells at `box`. Such
    pieces follow each other in the array's C order, so each is a run of whole rows.
    """

    frames: slice
    values: np.ndarray
    layers: Mapping[str, Layer] = field(default_factory=dict)
    box: Box | None = None

    def index(self, layout: Layout, layer: Layer | None = None) -> Box:
        """Return the box in which the values, or those of one of the layers, belong."""
        own = layout.box(self.box or self.frames)
        if layer is None or layer.axes is None:
            return own
        whole = tuple(slice(0, size) for size in layer.values.shape)
        return (whole[0], *own) if layer.stacked else whole


@dataclass(frozen=True, eq=False)
class Product:
    """A field to write. `pieces` are in order, cover the field, and can be iterated once.

    They may be read on demand, so a writer that streams never holds the whole field. `history`
    is the line to add to the file's history, where the format has one. `flag_columns` asks a
    table's writer to add columns of flags and deviations.
    """

    layout: Layout
    pieces: Iterable[Piece]
    history: str = ""
    flag_columns: bool = False

    @classmethod
    def of(
        cls, field: Field, layers: Mapping[str, Layer] | None = None, history: str = ""
    ) -> Product:
        """Make a product of one piece. Errors go with their observations, for a later fit."""
        piece = Piece(slice(None), field.values, dict(layers or {}))
        return cls(field.layout, [piece], history).with_errors(field.errors)

    def with_errors(self, errors: np.ndarray | None) -> Product:
        """Add the standard errors of the observations, if there are any, joining the pieces."""
        if errors is None:
            return self
        piece, description = self.whole(), f"standard error of observed {self.layout.name}"
        layers = {**piece.layers, ERRORS_LAYER: Layer.in_units_of(self.layout, errors, description)}
        return replace(self, pieces=[replace(piece, layers=layers)])

    def whole(self) -> Piece:
        """Join all pieces into one, for writers that cannot stream."""
        layout, joined = self.layout, None
        for piece in self.pieces:
            if piece.values.shape == layout.shape:
                joined = piece
                continue
            joined = joined or _room_for(piece, layout)
            joined.values[piece.index(layout)] = piece.values
            for key, layer in piece.layers.items():
                joined.layers[key].values[piece.index(layout, layer)] = layer.values
        assert joined is not None
        return joined


def _room_for(piece: Piece, layout: Layout) -> Piece:
    """Allocate a piece of the whole field's size, with the same layers and no values yet."""
    layers = {}
    for key, layer in piece.layers.items():
        shape = [axis.size for axis in layer.axes or layout.axes]
        layers[key] = replace(layer, values=np.empty(shape, layer.values.dtype))
    return Piece(slice(None), np.empty(layout.shape, piece.values.dtype), layers)
