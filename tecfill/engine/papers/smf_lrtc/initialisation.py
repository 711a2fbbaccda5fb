"""What SMF-LRTC decides before it iterates: the third mode, the rank limits and a first fill.

The paper (Zheng et al., 2019) works on three-way arrays whose third mode is time or wavelength, and
gives rank limits for each kind of data. These functions extend both to any axes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from tecfill.axis import Axis, Role, find_axis
from tecfill.errors import UsageError

# Rank limit over size, for the third mode and for the others: the paper's section 4.4.
_RANK_SHARES = {"video": (0.4, 0.6), "hyperspectral": (0.1, 0.6), "mri": (0.4, 0.4)}
_SPECTRAL_NAMES = ("band", "bands", "wavelength")


def third_mode(axes: Sequence[Axis]) -> tuple[int | None, str]:
    """Find the axis along which frames are stacked (None for one frame), and the kind of data."""
    time = find_axis(tuple(axes), Role.TIME)
    if time is not None and axes[time].size > 1:
        return time, "video"
    real = [index for index, axis in enumerate(axes) if axis.size > 1]
    for index in real:
        if axes[index].role is Role.CHANNEL or axes[index].name.lower() in _SPECTRAL_NAMES:
            return index, "hyperspectral"
    if len(real) < 3:
        return time, "video"
    return min(real, key=lambda index: axes[index].size), "mri"


def rank_limits(
    axes: Sequence[Axis], third: int | None, kind: str, given: Sequence[int] | None, known: int
) -> list[int]:
    """Return the highest rank of each axis's unfolding. `known` counts the observed cells."""
    sizes = [axis.size for axis in axes]
    full = [min(size, math.prod(sizes) // size) for size in sizes]
    if given is not None:
        if len(given) not in (1, len(axes)):
            names = ", ".join(axis.name for axis in axes)
            raise UsageError(
                f"max_ranks has {len(given)} values. Give one, or one for each of: {names}."
            )
        return [min(rank, given[index % len(given)]) for index, rank in enumerate(full)]
    limits = []
    for index, rank in enumerate(full):
        share, least = (_RANK_SHARES[kind][0], 10) if index == third else (_RANK_SHARES[kind][1], 4)
        limits.append(min(rank, max(int(share * rank), least)))
    if any(axis.role is Role.UNORDERED for axis in axes) and sum(rank > 1 for rank in full) == 2:
        # A table has only one unfolding, so nothing but the rank limit prevents overfitting.
        limits = [min(limit, max(known // (2 * sum(sizes)), 1)) for limit in limits]
    return limits


def first_fill(sums: np.ndarray, weights: np.ndarray, wraps: Mapping[int, bool]) -> np.ndarray:
    """Return a quick, smooth fill as a starting point, which saves most of the iterations.

    It consists of local means, sums / weights, over ever wider neighbourhoods where the near ones
    are empty. `wraps` has a key for each axis to average along, True where its ends join.
    """
    modes = ["wrap" if wrap else "reflect" for wrap in wraps.values()]

    def blur(array: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(array, 1.0, mode=modes, radius=2, axes=tuple(wraps))

    if all(sums.shape[axis] == 1 for axis in wraps):
        return np.divide(sums, weights, out=np.zeros_like(sums), where=weights > 0)
    sums, weights = blur(sums), blur(weights)
    halved = tuple(slice(None, None, 2 if axis in wraps else 1) for axis in range(sums.ndim))
    wider = first_fill(sums[halved], weights[halved], wraps)
    for axis in wraps:
        wider = wider.take(np.arange(sums.shape[axis]) // 2, axis)
    prior_weight = 0.1 * float(weights.mean())
    return (sums + prior_weight * blur(wider)) / (weights + prior_weight)
