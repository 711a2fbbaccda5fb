"""Blending a map that was filled from cell means with the kriging of the points themselves.

The two learn their covariances from different things, and far from data they err differently, so
their weighted mean is more reliable than either. Near data they agree, so their difference is
smooth: it is computed on every few cells and interpolated, and the map keeps its own fine detail.
"""

from __future__ import annotations

import math

import numpy as np

from tecfill.engine.gp.covariance import Pairs
from tecfill.engine.numerics.kronecker import kronecker_product
from tecfill.engine.points.network import Network

_MOST_NODES = 80_000  # about five seconds of kriging
# The weight of the kriged points. On a real global network they help most in large holes.
_WEIGHT = 0.6
# The greatest semivariance between nodes, as a share of the values' variance. Beyond it,
# interpolation would add false structure, so the map is left as it is.
_ROUGHEST = 0.15

Ticks = tuple[np.ndarray, np.ndarray, np.ndarray]  # seconds, latitudes, longitudes


def towards_kriging(
    maps: np.ndarray, std: np.ndarray, ticks: Ticks, network: Network
) -> tuple[np.ndarray, np.ndarray]:
    """Blend `maps` and their `std`, both (time, latitude, longitude), with the kriged points.

    Cells that are NaN stay NaN.
    """
    strides = _strides(ticks, network)
    if strides is None:
        return maps, std
    kept = [
        np.unique(np.linspace(0, len(each) - 1, -(-len(each) // stride) + 1).round().astype(int))
        for each, stride in zip(ticks, strides, strict=True)
    ]
    nodes = np.meshgrid(*(each[i] for each, i in zip(ticks, kept, strict=True)), indexing="ij")
    time, lat, lon = (each.ravel() for each in nodes)
    matrices = [
        None if len(i) == len(each) else _linear(each[i], each).astype(maps.dtype)
        for each, i in zip(ticks, kept, strict=True)
    ]

    def blended(array: np.ndarray, kriged: np.ndarray) -> np.ndarray:
        change = np.nan_to_num(kriged.reshape(nodes[0].shape) - array[np.ix_(*kept)])
        change = (_WEIGHT * change).astype(maps.dtype)
        return array + kronecker_product(change, matrices, network.threads)

    field, deviation = network.krige((time, lat, lon))
    return blended(maps, field), np.maximum(blended(std, deviation), (1 - _WEIGHT) * std)


def _strides(ticks: Ticks, network: Network) -> list[int] | None:
    """Thin the kriging nodes along the smoothest axes, or return None if the field is too rough."""
    components = network.components
    middle = [each[len(each) // 2 :][:1] for each in ticks]

    def semivariance(axis: int, stride: int) -> float:
        if stride >= len(ticks[axis]):
            return math.inf
        shifted = list(middle)
        shifted[axis] = middle[axis] + stride * np.ptp(ticks[axis]) / (len(ticks[axis]) - 1)
        pair = Pairs(components.geometry.features(*middle), components.geometry.features(*shifted))
        return components.field.variance - float(components.field.covariance(pair)[0])

    strides = [1, 1, 1]
    while math.prod(len(t) / s for t, s in zip(ticks, strides, strict=True)) > _MOST_NODES:
        roughness = [semivariance(axis, stride + 1) for axis, stride in enumerate(strides)]
        if min(roughness) > _ROUGHEST:
            return None
        strides[int(np.argmin(roughness))] += 1
    return strides


def _linear(nodes: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Build the (cells, nodes) matrix of linear interpolation."""
    return np.column_stack([np.interp(cells, nodes, unit) for unit in np.eye(len(nodes))])
