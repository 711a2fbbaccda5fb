"""The inside of holes that are too large for a tile to see across.

Tiles that see different rims of a hole fill it differently, and one that lies wholly inside has
nothing to go by. So the whole map is also filled at a coarse resolution, and far from any
observation each tile fades into that overview, as in a multigrid scheme of two levels.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.field import Box, Field, Flag, Kind
from tecfill.steps.fill.filled import Filled, blend
from tecfill.steps.fill.quantities import Quantities
from tecfill.steps.fill.solving import Job, fill_tile
from tecfill.steps.fill.tiling import Tiling, shape_of
from tecfill.steps.io.inputs import Plane, TileInputs

_COARSE_CELLS_AWAY = 2  # nearer to an observation, a tile knows more than the overview can


class Overview:
    """A coarse fill of one window of time, made by `job` when a tile first needs it.

    It has about as many cells as a tile. A coarse cell is the mean of the observed cells in it,
    or for angles and classes the one in its middle.
    """

    def __init__(self, plane: Plane, tiling: Tiling, quantities: Quantities, job: Job) -> None:
        self._plane, self._tiling, self._quantities, self._job = plane, tiling, quantities, job
        self._averages = not {Kind.ANGLE, Kind.CATEGORY} & set(quantities.kinds)
        axes, cuts = tiling.in_space, tiling.cuts
        tiles = math.prod(cuts[i].size / max(shape_of(cuts[i].ranges)) for i in axes)
        factor = tiles ** (1 / len(axes))
        counts = {i: max(int(cuts[i].size / factor), 2) for i in axes}
        self._edges = {
            i: np.linspace(0, cuts[i].size, counts[i] + 1).round().astype(int) for i in axes
        }
        self._near = max(min(cuts[i].overlap for i in axes) / 2, _COARSE_CELLS_AWAY * factor)
        self._made: tuple[Box, Filled] | None = None

    def mend(self, filled: Filled, tile: Box) -> None:
        """Fade a tile into the overview far from any observation, in place."""
        from scipy.ndimage import distance_transform_edt, find_objects

        gaps = filled.gaps
        others = tuple(i for i in range(gaps.ndim) if i not in self._edges)
        unseen = (gaps | (filled.flags == Flag.OUTSIDE_DOMAIN)).all(others, keepdims=True)
        if not (unseen & gaps).any():
            return
        if unseen.all():
            share = np.ones(unseen.shape, np.float32)
        else:
            distance = distance_transform_edt(unseen.squeeze(others)).astype(np.float32)
            share = np.sin(np.pi / 2 * np.clip(distance / self._near - 1, 0, 1)) ** 2
        share = share.reshape(unseen.shape) * gaps
        if not share.any():
            return
        (around,) = find_objects((share > 0).view(np.int8))
        deep = tuple(part if i in self._edges else slice(None) for i, part in enumerate(around))
        share, own = share[deep], filled.crop(deep)
        coarse = self._enlarged(tile, deep)
        share[np.isnan(coarse.values)] = 0
        shared = {key: coarse.layers.get(key, array) for key, array in own.layers.items()}
        fills = [(replace(coarse, layers=shared), share), (own, 1 - share)]
        filled.put(deep, blend(fills, self._quantities))
        np.copyto(own.flags, np.int8(Flag.FILLED), where=share > 0)

    def _enlarged(self, tile: Box, part: Box) -> Filled:
        """Interpolate the overview to a part of the tile, linearly along each axis in turn."""
        window = tuple(
            slice(0, self._edges[i][-1]) if i in self._edges else p for i, p in enumerate(tile)
        )
        if self._made is None or self._made[0] != window:
            coarse = fill_tile(self._shrunk(window, 0), self._quantities, self._job)
            self._made = window, coarse.filled
        filled = self._made[1]
        for axis, edges in self._edges.items():
            count, size, last = len(edges) - 1, edges[-1], axis - len(tile)
            place = (
                np.arange(tile[axis].start, tile[axis].stop)[part[axis]] + 0.5
            ) * count / size - 0.5
            lower = np.floor(place).astype(int)
            upper_share = (place - lower).astype(np.float32).reshape(-1, *[1] * (-last - 1))
            mode = "wrap" if self._plane.layout.axes[axis].period else "clip"
            below, above = (
                filled.changed(partial(np.take, indices=index, axis=last, mode=mode))
                for index in (lower, lower + 1)
            )
            fills = [(below, 1 - upper_share), (above, upper_share)]
            filled = blend(fills, self._quantities, independent=False)
        return filled

    def _shrunk(self, box: Box, level: int) -> TileInputs:
        """Average a box into coarse cells, reading it in blocks no larger than a tile."""
        if level == len(self._edges):
            return self._reduced(box)
        axis = list(self._edges)[level]
        edges, longest = self._edges[axis], max(shape_of(self._tiling.cuts[axis].ranges))
        group = max(longest // int(np.diff(edges).max()), 1)
        parts = [
            self._shrunk((*box[:axis], slice(int(a), int(b)), *box[axis + 1 :]), level + 1)
            for a, b in itertools.pairwise([*edges[:-1:group], edges[-1]])
        ]
        layout = parts[0].field.layout
        coarse = _coarse_axis(self._plane.layout.axes[axis], len(edges) - 1)
        axes = (*layout.axes[:axis], coarse, *layout.axes[axis + 1 :])
        return TileInputs.joined(parts, axis, replace(layout, axes=axes))

    def _reduced(self, box: Box) -> TileInputs:
        given = self._plane.load(box)
        own = {
            i: e[(e >= box[i].start) & (e <= box[i].stop)] - box[i].start
            for i, e in self._edges.items()
        }

        def reduce(array: np.ndarray) -> np.ndarray:
            if array.dtype != bool and self._averages:
                sums, counts = np.nan_to_num(array), (~np.isnan(array)).astype(array.dtype)
                for axis, edges in own.items():
                    sums, counts = (np.add.reduceat(a, edges[:-1], axis) for a in (sums, counts))
                return sums / np.where(counts > 0, counts, np.nan)
            for axis, edges in own.items():
                if array.dtype == bool:
                    array = np.logical_or.reduceat(array, edges[:-1], axis)
                else:
                    array = array.take((edges[:-1] + edges[1:]) // 2, axis)
            return array

        layout = given.field.layout
        axes = tuple(a.take(own[i][:-1]) if i in own else a for i, a in enumerate(layout.axes))
        return replace(given, field=Field(given.usable, layout)).changed(
            reduce, replace(layout, axes=axes)
        )


def _coarse_axis(axis: Axis, count: int) -> Axis:
    coords = None
    if axis.coords is not None:
        fine = (
            np.unwrap(axis.positions, period=360) if axis.role is Role.LONGITUDE else axis.positions
        )
        coords = np.interp(
            (np.arange(count) + 0.5) * axis.size / count - 0.5, range(axis.size), fine
        )
    return replace(axis, size=count, coords=coords, labels=None)
