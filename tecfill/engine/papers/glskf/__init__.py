"""GLSKF: a smooth low-rank global part plus a locally correlated part (Lei and Sun, 2024).

It minimises the squared error on the observed cells plus covariance norms of the CP factors and of
the local part, equation (11). Algorithm 2 first fits the global part alone, and then the two parts
in turn. The low-rank part carries structure across large gaps, and the local part restores the
detail near observations. The array may have any number of axes.

These departures from the paper cannot be undone, and stay under `--preset paper`:

- The graph kernel is (I + l^2 L)^-1 as a correlation, with the adjacency's entries as weights and
  the taper over edge counts. The paper needs road distances, which an adjacency matrix lacks.
- Lengths count typical steps of the true coordinates, and longitudes wrap. The paper's grids are
  even and flat.
- Days without observations, and frames more than half a global length from one that has some, are
  interpolated in time. The model would give only the mean.
- The paper takes equation (23) to a limit, which is solved directly here: K + gamma I on the
  observed cells.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tecfill.axis import Role
from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.stack import bridge
from tecfill.engine.numerics.standardised import Standardised
from tecfill.engine.papers.glskf.covariances import (
    AxisKernel,
    choose_kernels,
    describe_kernels,
    is_grid,
)
from tecfill.engine.papers.glskf.parts import GlobalPart, LocalPart
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Part, Problem, Solution

_PER_AXIS = "as AXIS:VALUE,... by name or role, or one value for all ordered axes"
_DEVIATION = 50.0  # that of a typical 8-bit picture, for which the paper gives its weights
_PAPERS_RANK_ON_GRIDS, _PAPERS_RANK_ON_TABLES = 10, 20
# The paper tunes gamma on the truth. The first is its authors' choice for a picture, and the
# second the one that it gives for the local part alone.
_WEIGHT_IN_DATA_UNITS, _WEIGHT_AT_UNIT_VARIANCE = 5.0, 0.1
_MOST_LEARNT_CHANNELS = 512
_MOST_REPORTED_CHANNELS = 16


@dataclass(frozen=True)
class Parameters:
    """The settings of GLSKF. Each of the last six can undo one departure from the paper."""

    variant: str = parameter(
        "glskf",
        "the whole model, or an ablation: lskf has no local part, lstf no kernels either, "
        "glslocal no global part",
        choices=("glskf", "lskf", "lstf", "glslocal"),
    )
    rank: int | None = parameter(
        20,
        "CP rank of the global part; auto is the paper's: 10 for pictures and maps, else 20",
        symbol="R",
        minimum=1,
        maximum=100,
    )
    global_weight: float = parameter(
        50.0,
        "weight of the factors' covariance norm, for data scaled to a deviation of 50",
        symbol="rho",
        above=0,
        search=(5.0, 20.0, 50.0, 200.0),
    )
    local_weight: float | None = parameter(
        0.1,
        "weight of the local part's covariance norm: the ratio of noise to local variance; auto is "
        "5 with a learnt channel covariance that is not normalised, else 0.1",
        symbol="gamma",
        above=0,
        search=(0.01, 0.03, 0.1, 0.3, 1.0),
    )
    kernels: tuple[str, ...] | None = parameter(
        None,
        f"matern12, matern32, matern52, squared-exponential, identity or graph, {_PER_AXIS}; "
        "matern32 along time and space, graph for the adjacency's axis, else identity",
    )
    global_lengths: tuple[str, ...] | None = parameter(
        None, f"length scales of the factors in cells, {_PER_AXIS}", symbol="l"
    )
    local_lengths: tuple[str, ...] | None = parameter(
        None, f"length scales of the local part in cells, {_PER_AXIS}", symbol="l"
    )
    taper_ranges: tuple[str, ...] | None = parameter(
        None, f"cells or graph edges at which local correlation ends, {_PER_AXIS}", symbol="lambda"
    )
    adjacency: str | None = parameter(
        None, "square matrix of a graph's edge weights, 0 for no edge", file="array"
    )
    learn_channels: bool = parameter(True, "learn the local part's covariance between channels")
    warm_up: int = parameter(
        30, "iterations that fit the global part alone", symbol="K0", minimum=0
    )
    max_iterations: int = parameter(200, "most iterations after the warm-up", minimum=1)
    tolerance: float = parameter(
        2e-3,
        "change of the estimate in an iteration, over the data's deviation, to stop at",
        above=0,
    )
    scaling: str = parameter(
        "standard",
        "standard centres the data and scales it to a deviation of 50; none is the paper's",
        choices=("standard", "none"),
    )
    usual_scales: str = parameter(
        "adapted",
        "the lengths and ranges of axes for which none is set",
        choices=("adapted", "paper"),
    )
    start: str = parameter(
        "prior",
        "the factors start as draws from their prior, or as the paper's small random values",
        choices=("prior", "small"),
    )
    balance: bool = parameter(True, "give each CP term's factors equal norms after a sweep")
    factor_solver: str = parameter(
        "preconditioned",
        "conjugate gradients in the kernel's eigenbasis, or plain as in the paper's Algorithm 1",
        choices=("preconditioned", "plain"),
    )
    normalise_channels: bool = parameter(
        True, "scale the learnt channel covariance to a mean variance of 1, and add a small ridge"
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fill the array by Algorithm 2, and also return its global and local parts.

    A sweep over the factors costs cells x rank^2 / 2 for each axis, and a step of the local solve
    cells x the taper ranges.
    """
    chosen = choose_kernels(problem.axes, parameters, problem.arrays.get("adjacency"))
    order = np.argsort(problem.values.shape, kind="stable")  # BLAS wants the long axes last
    kernels = [chosen[axis] for axis in order]
    data = Standardised(problem.values.transpose(order), _DEVIATION, parameters.scaling)
    model = _GlskfModel(data, kernels, parameters, problem)

    warm_up = parameters.warm_up if model.global_part is not None else 0
    total = warm_up + parameters.max_iterations
    for iteration in range(1, total + 1):
        if iteration <= warm_up:
            model.warm_up()
        elif converged := model.iterate():
            break
        problem.progress("glskf", iteration, total)

    for axis, kernel in enumerate(kernels):
        known = data.seen(axis) if parameters.variant == "lstf" else kernel.reach(data.seen(axis))
        ordered = kernel.axis.is_ordered and kernel.edges is None
        bridge(model.estimate.swapaxes(0, axis), known, kernel.axis.positions if ordered else None)
    back = np.argsort(order)
    estimate, details = data.restore(model.estimate.transpose(back)), model.details
    resolved = describe_kernels(chosen) | model.resolved
    local = np.zeros_like(model.estimate) if model.local_part is None else model.local_part.values
    del model
    local = data.restore(local.transpose(back), with_mean=False)
    parts = {
        "global": Part(estimate - local, "smooth low-rank part, with the mean"),
        "local": Part(local, "locally correlated part"),
    }
    return Solution(estimate, iteration, converged, parts=parts, resolved=resolved, details=details)


def _channel_axis(kernels: Sequence[AxisKernel]) -> int | None:
    """Find the channel axis whose local covariance can be learnt, if there is one."""
    channels = (
        axis
        for axis, kernel in enumerate(kernels)
        if kernel.axis.role is Role.CHANNEL
        and kernel.name == "identity"
        and kernel.axis.size <= _MOST_LEARNT_CHANNELS
    )
    return next(channels, None)


class _GlskfModel:
    """The global and local parts that the chosen variant has, and `estimate`, their sum."""

    def __init__(
        self,
        data: Standardised,
        kernels: Sequence[AxisKernel],
        parameters: Parameters,
        problem: Problem,
    ) -> None:
        self._data, self._tolerance = data, parameters.tolerance
        self.estimate = np.zeros_like(data.values)
        self.details: dict[str, Any] = {}
        self.global_part: GlobalPart | None = None
        self.local_part: LocalPart | None = None
        self._normalise = parameters.normalise_channels
        self._learnt_axis = _channel_axis(kernels) if parameters.learn_channels else None
        self.resolved: dict[str, Any] = {}
        rank, weight = parameters.rank, parameters.local_weight
        if rank is None:
            rank = _PAPERS_RANK_ON_GRIDS if is_grid(problem.axes) else _PAPERS_RANK_ON_TABLES
            self.resolved["rank"] = rank
        if weight is None:
            has_units = self._learnt_axis is not None and not self._normalise
            weight = _WEIGHT_IN_DATA_UNITS if has_units else _WEIGHT_AT_UNIT_VARIANCE
            self.resolved["local_weight"] = weight
        if parameters.variant != "glslocal":
            plain = parameters.variant == "lstf"
            # No array has a CP rank above its number of longest fibres.
            fibres = data.values.size // max(kernel.axis.size for kernel in kernels)
            self.global_part = GlobalPart(
                data.observed,
                [None if plain else kernel.global_covariance() for kernel in kernels],
                min(rank, fibres) if fibres > 1 else rank,
                parameters.global_weight,
                np.random.default_rng(problem.seed),
                problem.threads,
                small_start=parameters.start == "small",
                plain_steps=parameters.factor_solver == "plain",
                balance=parameters.balance,
            )
        if parameters.variant in ("glskf", "glslocal"):
            covariances = [kernel.local_covariance() for kernel in kernels]
            self.local_part = LocalPart(data.observed, covariances, weight, problem.threads)

    def warm_up(self) -> None:
        if self.global_part is not None:
            self.global_part.update(self._data.values)

    def iterate(self) -> bool:
        """Update each part given the other, and return whether the estimate has converged."""
        data, solved = self._data, True
        if self.global_part is None:
            estimate = np.zeros_like(data.values)
        else:
            local = 0 if self.local_part is None else self.local_part.values
            self.global_part.update((data.values - local) * data.observed)
            estimate = self.global_part.values()
        if self.local_part is not None:
            solved = self.local_part.update(data.values - estimate, self._tolerance / 2)
            estimate += self.local_part.values
            if self._learnt_axis is not None:
                covariance = self.local_part.learn_covariance(self._learnt_axis, self._normalise)
                if len(covariance) <= _MOST_REPORTED_CHANNELS:
                    self.details["channel_covariance"] = covariance.tolist()
        step, self.estimate = estimate - self.estimate, estimate
        self.details["last_change"] = math.sqrt(inner(step, step) / step.size) / data.deviation
        return solved and self.details["last_change"] <= self._tolerance
