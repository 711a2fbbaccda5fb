"""GLSKF's covariance matrices along each axis, for the CP factors and for the local part.

Each axis has one kernel (Matern, squared exponential, graph or identity) and three scales: the
length of the factors' prior, the length of the local part, and the range of the Bohman taper that
makes the local covariance banded. The user may set any of them for an axis; the rest follow section
V of Lei and Sun (2024), adapted to the size of the axis. Matrices are (size, size).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.engine.gp import kernels
from tecfill.errors import DataError, UsageError

if TYPE_CHECKING:
    from tecfill.engine.papers.glskf import Parameters

_STATIONARY: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{f"matern{n}2": partial(kernels.matern, smoothness=n / 2) for n in (1, 3, 5)},
    "squared-exponential": kernels.squared_exponential,
}
_KERNELS = (*_STATIONARY, "identity", "graph")
_SCALES = ("global_lengths", "local_lengths", "taper_ranges")
_SPATIAL_ROLES = (Role.SPACE, Role.LATITUDE, Role.LONGITUDE)
_LONGEST_AXIS = 5000  # an axis's covariance is diagonalised as a dense matrix


@dataclass(frozen=True, eq=False)
class AxisKernel:
    """The kernel of one axis. Its matrices are correlations, and None stands for the identity."""

    axis: Axis
    name: str
    global_length: float
    local_length: float
    taper_range: float
    edges: np.ndarray | None = None

    def global_covariance(self) -> np.ndarray | None:
        """Return K^u, the dense prior covariance of this axis's CP factor."""
        return None if self.name == "identity" else self._correlation(self.global_length)

    def local_covariance(self) -> np.ndarray | None:
        """Return K^r, this axis's factor of the local covariance. The taper makes it banded."""
        if self.name == "identity":
            return None
        taper = kernels.bohman(self._distances() / self.taper_range)
        covariance = self._correlation(self.local_length) * taper
        if self.edges is not None:  # the taper is positive definite on lines, not on every graph
            covariance -= min(np.linalg.eigvalsh(covariance)[0], 0) * np.eye(len(covariance))
        covariance[np.abs(covariance) < 1e-7] = 0  # subnormal products are very slow
        return covariance

    def reach(self, seen: np.ndarray) -> np.ndarray:
        """Mark the positions that are correlated with the observed ones, `seen`.

        At all other positions the model predicts only the mean.
        """
        if self.name == "identity":
            return seen
        if self.edges is not None:
            from scipy.sparse.csgraph import connected_components

            labels = connected_components(self.edges)[1]
            return np.isin(labels, labels[seen])
        if self.axis.role is Role.TIME and not seen.all():
            return self._distances()[seen].min(axis=0) <= self.global_length / 2
        return np.ones_like(seen)

    def _correlation(self, length: float) -> np.ndarray:
        if self.edges is None:
            return _STATIONARY[self.name](self._distances() / length)
        laplacian = np.diag(self.edges.sum(axis=1)) - self.edges
        covariance = np.linalg.inv(np.eye(len(laplacian)) + length**2 * laplacian)
        deviations = np.sqrt(np.diag(covariance))
        return covariance / np.outer(deviations, deviations)

    def _distances(self) -> np.ndarray:
        """Return distances in graph edges or in median steps, as chords if the axis wraps."""
        if self.edges is not None:
            from scipy.sparse.csgraph import shortest_path

            return np.minimum(shortest_path(self.edges, unweighted=True), self.taper_range)
        positions, period = self.axis.positions, self.axis.period
        distances = np.abs(positions[:, None] - positions)
        if period is not None:
            distances = period / math.pi * np.abs(np.sin(math.pi * distances / period))
        steps = np.diff(np.unique(positions))
        return distances / np.median(steps) if steps.size else distances


def is_grid(axes: Sequence[Axis]) -> bool:
    """Return whether the data consists of pictures or maps, as opposed to series and tables."""
    return sum(axis.role in _SPATIAL_ROLES for axis in axes) >= 2


def choose_kernels(
    axes: Sequence[Axis], parameters: Parameters, adjacency: np.ndarray | None
) -> list[AxisKernel]:
    """Return each axis's kernel, with defaults for the kind of data where the user set none."""
    names = _kernel_names(axes, parameters.kernels, adjacency)
    scales = [_per_axis(setting, getattr(parameters, setting), axes) for setting in _SCALES]
    chosen = []
    for index, (axis, name) in enumerate(zip(axes, names, strict=True)):
        if name != "identity" and axis.size > _LONGEST_AXIS:
            raise DataError(
                f"glskf takes at most {_LONGEST_AXIS} positions along an axis with a kernel, and "
                f"{axis.name!r} has {axis.size}. Fold it with --period, or use auto or linear."
            )
        if parameters.usual_scales == "paper":
            defaults = (1.0, 1.0, 10.0) if name == "graph" else _papers_scales(axis, axes)
        else:
            defaults = (3.0, 3.0, 10.0) if name == "graph" else _default_scales(axis, axes)
        global_length, local_length, taper_range = (
            _positive(setting, given[index]) if index in given else default
            for setting, given, default in zip(_SCALES, scales, defaults, strict=True)
        )
        edges = graph_edges(adjacency, axis) if name == "graph" else None
        chosen.append(AxisKernel(axis, name, global_length, local_length, taper_range, edges))
    return chosen


def describe_kernels(chosen: Sequence[AxisKernel]) -> dict[str, tuple[str, ...]]:
    """Return the per-axis parameter values that reproduce these kernels, for the report."""
    chosen = [kernel for kernel in chosen if kernel.axis.size > 1]
    used = [kernel for kernel in chosen if kernel.name != "identity"]
    described = {
        setting: tuple(f"{kernel.axis.name}:{getattr(kernel, setting[:-1])}" for kernel in used)
        for setting in (_SCALES if used else ())
    }
    return {"kernels": tuple(f"{each.axis.name}:{each.name}" for each in chosen), **described}


def _papers_scales(axis: Axis, axes: Sequence[Axis]) -> tuple[float, float, float]:
    """Return section V's global length, local length and taper range for this kind of data."""
    if not is_grid(axes):
        return 40.0, 5.0, 30.0
    if sum(other.is_ordered and other.size > 1 for other in axes) <= 2:
        return 30.0, 5.0, 30.0
    plane = [other for other in axes if other.role in _SPATIAL_ROLES][-2:]
    return (30.0 if any(axis is other for other in plane) else 5.0), 5.0, 10.0


def _default_scales(axis: Axis, axes: Sequence[Axis]) -> tuple[float, float, float]:
    if not is_grid(axes):  # the paper's 40, 5 and 30 are for 288 steps a day
        local_length = min(max(axis.size / 58, 1.5), 5.0)
        return min(max(axis.size / 7.2, 3.0), 40.0), local_length, 6 * local_length
    if sum(other.is_ordered and other.size > 1 for other in axes) <= 2:
        return 30.0, 5.0, 20.0
    return (30.0 if axis.role in _SPATIAL_ROLES else 5.0), 5.0, 10.0


def _kernel_names(
    axes: Sequence[Axis], items: Sequence[str] | None, adjacency: np.ndarray | None
) -> list[str]:
    """Name each axis's kernel: the user's, else Matern 3/2 in time and space, else identity."""
    given = _per_axis("kernels", items, axes)
    for name in given.values():
        if name not in _KERNELS:
            raise UsageError(f"There is no kernel {name!r}. Choose from: {', '.join(_KERNELS)}.")
    if adjacency is not None and "graph" not in given.values():
        given[graph_axis(axes, adjacency)] = "graph"
    smooth = [axis.role in (Role.TIME, *_SPATIAL_ROLES) and axis.size > 1 for axis in axes]
    return [given.get(i, "matern32" if smooth[i] else "identity") for i in range(len(axes))]


def graph_axis(axes: Sequence[Axis], adjacency: np.ndarray) -> int:
    """Find the axis whose size matches the adjacency matrix, preferring an unordered one."""
    fitting = [i for i, axis in enumerate(axes) if adjacency.shape == (axis.size, axis.size)]
    fitting = [i for i in fitting if axes[i].role is Role.UNORDERED] or fitting
    if len(fitting) != 1:
        sizes = ", ".join(f"{axis.name} {axis.size}" for axis in axes)
        raise DataError(
            f"The adjacency matrix has shape {adjacency.shape}, which fits {len(fitting)} of the "
            f"axes ({sizes}). It needs one row and one column for each position along an axis; "
            "where several fit, mark one as unordered with --axes, or for glskf name it with "
            "kernels=AXIS:graph."
        )
    return fitting[0]


def graph_edges(adjacency: np.ndarray | None, axis: Axis) -> np.ndarray:
    """Return the graph's weights, symmetric, of mean 1 and without loops. NaN means no edge."""
    if adjacency is None:
        raise UsageError("The graph kernel needs a graph. Give it with adjacency=FILE[:VAR].")
    graph_axis([axis], adjacency)
    edges = np.nan_to_num(adjacency.astype(np.float64))
    if edges.min() < 0:
        raise DataError(
            f"The adjacency matrix holds {edges.min():g}. Give weights of 0 (no edge) or more, "
            "not a Laplacian."
        )
    edges = np.maximum(edges, edges.T)
    np.fill_diagonal(edges, 0)
    return edges / edges[edges > 0].mean() if edges.any() else edges


def _per_axis(setting: str, items: Sequence[str] | None, axes: Sequence[Axis]) -> dict[int, str]:
    """Parse AXIS:VALUE items into values by axis index. A later item overrides an earlier one."""
    values = {}
    for item in items or ():
        key, _, value = (part.strip() for part in item.rpartition(":"))
        if key:
            named = [i for i, axis in enumerate(axes) if key == axis.name]
            named = named or [i for i, axis in enumerate(axes) if key == axis.role]
        else:
            named = [i for i, axis in enumerate(axes) if axis.is_ordered]
        if not named:
            known = ", ".join(f"{axis.name} ({axis.role})" for axis in axes)
            raise UsageError(f"{setting} has {item!r}, which names no axis. The axes: {known}.")
        values.update(dict.fromkeys(named, value))
    return values


def _positive(setting: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise UsageError(f"{setting} has the value {text!r}. Give a number above 0.")
    return value
