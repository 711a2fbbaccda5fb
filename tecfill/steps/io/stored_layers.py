"""The flags, standard deviations and other layers that a filled file holds beside its variable."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tecfill import formats
from tecfill.errors import DataError
from tecfill.field import Flag, Layout
from tecfill.formats.product import LAYERS, Piece, Product, describe_layers
from tecfill.formats.source import ReadOptions, Source
from tecfill.steps.io.plane import box_reader


def open_layer(paths: Sequence[Path], of: Layout, key: str, options: ReadOptions) -> Source | None:
    """Open `<var>_<key>` on the variable's own axes, or return None if the files lack it."""
    leading = int(key in LAYERS and LAYERS[key].axis is not None)
    name = f"{of.detail('key', of.name)}_{key}"
    options = replace(options, var=name, missing_values=(), axes=None if leading else options.axes)
    try:
        source = formats.open_sources(paths, options)[0]
    except DataError:
        return None
    if source.layout.name == of.name or source.layout.shape[leading:] != of.shape:
        return None  # formats of one array give it whatever name is asked for
    axes = (*source.layout.axes[:leading], *of.axes)
    return replace(source, layout=replace(source.layout, axes=axes))


def with_stored_layers(product: Product, paths: Sequence[Path], options: ReadOptions) -> Product:
    """Give a product in which nothing was filled the layers of the files that it was read from.

    Those are the layers of an earlier fill, or IONEX's RMS maps. Otherwise a conversion would
    declare every filled cell observed and exact. A `<var>_flag` of another meaning is not taken.
    """
    layout, keys = product.layout, ["std"]
    if layout.format != "ionex":
        holds_layers = any(f.holds_layers and f.name == layout.format for f in formats.FORMATS)
        flags = open_layer(paths, layout, "flag", options) if holds_layers else None
        meanings = "" if flags is None else str(flags.layout.attrs.get("flag_meanings"))
        keys = ["flag", *LAYERS] if meanings.startswith("observed filled ") else []
    found = {key: open_layer(paths, layout, key, options) for key in keys}
    stored = {key: source for key, source in found.items() if source is not None}
    return (
        replace(product, pieces=_Relayered(layout, product.pieces, stored)) if stored else product
    )


@dataclass(frozen=True)
class _Relayered:
    """Pieces with stored layers in place of their own. It can be iterated as often as they can."""

    layout: Layout
    pieces: Iterable[Piece]
    stored: Mapping[str, Source]

    def __iter__(self) -> Iterator[Piece]:
        readers = {key: box_reader(source) for key, source in self.stored.items()}
        own_axes = {key: source.layout.axes[:1] for key, source in self.stored.items()}
        for piece in self.pieces:
            box, flags = piece.index(self.layout), piece.layers["flag"].values
            kept = (flags == Flag.OBSERVED) | (flags == Flag.DISTRUSTED)
            arrays = {}
            for key, source in self.stored.items():
                leading = source.layout.shape[: len(source.layout.shape) - len(box)]
                values = readers[key]((*(slice(0, size) for size in leading), *box)).values
                if key == "flag":
                    flags = np.where(kept & ~np.isnan(values), values, flags).astype(np.int8)
                elif key == "std" or key not in piece.layers:  # the others were asked for anew
                    arrays[key] = np.where(kept, values, np.nan).astype(piece.values.dtype)
            layers = describe_layers(self.layout, flags, arrays, own_axes)
            for key in arrays:  # a map of points, for one, describes its deviation differently
                if name := self.stored[key].layout.attrs.get("long_name"):
                    layers[key] = replace(
                        layers[key], attrs={**layers[key].attrs, "long_name": name}
                    )
            yield replace(piece, layers={**piece.layers, **layers})
