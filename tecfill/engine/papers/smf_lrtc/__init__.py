"""SMF-LRTC: low-rank unfoldings with smooth factors (Zheng, Huang, Ji, Zhao, Jiang and Ma, 2019).

Every unfolding is a product A X. Along the third mode, usually time, the rows of X are pictures
that are sparse in framelets, and the columns of A have little total variation: equation (10).
Algorithm 1 updates the factors of each unfolding and then the gaps, and raises a rank whenever
progress stalls. The array needs at least two axes.

These departures from the paper, which has three ordered axes, cannot be undone:

- Total variation needs an ordered third mode, framelets act on the last two other ordered axes,
  and a plain unfolding of full rank is left out.
- The rank of a table with an unordered axis is also limited by the number of observed cells, since
  with one unfolding a higher rank fits anything.

TMac raises a rank when its misfit on the observed cells stalls, and SMF-LRTC when its norm in the
gaps does. The second rule soon reaches the limit, which overfits without smoothness.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tecfill.axis import Role
from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.stack import bridge
from tecfill.engine.numerics.standardised import Standardised
from tecfill.engine.papers.smf_lrtc.initialisation import first_fill, rank_limits, third_mode
from tecfill.engine.papers.smf_lrtc.unfoldings import (
    FrameletPictures,
    Pictures,
    SmoothUnfolding,
    Unfolding,
)
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Progress, Solution
from tecfill.errors import DataError

_DEVIATION = 0.2  # that of a typical video on 0 to 1, for which the paper gives its weights
_STALL = 0.01  # the paper's relative change of a norm under which a rank grows


@dataclass(frozen=True)
class TmacParameters:
    """The settings of the ranks and outer iteration, shared by `tmac`, `mf-tv` and `smf-lrtc`."""

    kind: str | None = parameter(
        None,
        "the kind of data, which sets the rank limits; by default it follows the axes",
        choices=("video", "hyperspectral", "mri"),
    )
    max_ranks: tuple[int, ...] | None = parameter(
        None,
        "rank limit for all axes, or one for each: time, then space, then the others",
        symbol="r_max",
        minimum=1,
    )
    start_rank: int = parameter(10, "rank to start from", symbol="r_0", minimum=1)
    rank_step: int = parameter(
        5, "growth of a rank when progress stalls", symbol="delta r", minimum=1
    )
    proximal_weight: float = parameter(
        0.01, "weight that holds each update near the last", symbol="rho", above=0
    )
    momentum: float = parameter(
        0.8, "share of the last step that is repeated; 0 in the paper", minimum=0, maximum=0.95
    )
    max_iterations: int = parameter(500, "most iterations", minimum=1)
    tolerance: float = parameter(
        1.2e-3,
        "change in an iteration to stop at, as stopping_rule measures it",
        symbol="epsilon",
        above=0,
    )
    stopping_rule: str = parameter(
        "gaps",
        "gaps: their change over the data's deviation, once no rank grows; relative: the paper's "
        "change of the whole array over its norm",
        choices=("gaps", "relative"),
    )
    scaling: str = parameter(
        "standard",
        "standard centres the data and scales it to a deviation of 0.2; maximum divides by the "
        "largest value, as the authors' code does",
        choices=("standard", "maximum"),
    )
    start: str = parameter(
        "smooth",
        "smooth: local means, and factors from the residual; random: the paper's zeros in the gaps "
        "and uniform factors",
        choices=("smooth", "random"),
    )


@dataclass(frozen=True)
class Parameters(TmacParameters):
    """The settings that SMF-LRTC adds: its two smoothness terms and their ADMM loops."""

    framelet_weight: float = parameter(
        0.1,
        "weight of the framelet term, for data scaled to a deviation of 0.2",
        symbol="1/mu1",
        minimum=0,
        search=(0.01, 0.03, 0.1, 0.3),
    )
    variation_weight: float = parameter(
        0.01,
        "weight of the total variation along the third mode",
        symbol="1/mu2",
        minimum=0,
        search=(0.003, 0.01, 0.03, 0.1),
    )
    framelet_penalty: float = parameter(
        1000.0, "ADMM penalty of the framelet loop", symbol="beta1", above=0
    )
    variation_penalty: float = parameter(
        100.0, "ADMM penalty of the total variation loop", symbol="beta2", above=0
    )
    framelet_steps: int = parameter(1, "steps of the framelet loop in an iteration", minimum=1)
    variation_steps: int = parameter(
        5, "steps of the total variation loop in an iteration", minimum=1
    )
    keep_multipliers: bool = parameter(
        True, "resume both ADMM loops where they ended; the authors' code starts them from zero"
    )
    shrink_low_pass: bool = parameter(
        False, "penalise the framelets' low-pass band too, as the paper does"
    )


def solve(
    problem: Problem, parameters: TmacParameters, pictures: type[Pictures] = FrameletPictures
) -> Solution:
    """Run SMF-LRTC if given `Parameters`, and TMac if given only `TmacParameters`.

    `pictures` is the penalty on X. An iteration costs three products of cells x rank for each
    unfolding.
    """
    axes = problem.axes
    if sum(axis.size > 1 for axis in axes) < 2:
        raise DataError(
            "smf-lrtc, tmac and mf-tv need at least two axes, and this is a single series. "
            "Fold it with --period, or use auto, glskf or linear."
        )
    third, kind = third_mode(axes)
    kind = parameters.kind or kind
    limits = rank_limits(axes, third, kind, parameters.max_ranks, int(problem.observed.sum()))

    # The work is done with the third mode first. A lone frame gets one of length 1.
    first = len(axes) if third is None else third
    order = [first, *(index for index in range(len(axes)) if index != third)]
    values = (problem.values[..., None] if third is None else problem.values).transpose(order)
    real = {place: axes[index] for place, index in enumerate(order) if values.shape[place] > 1}
    wraps = {place: bool(axis.period) for place, axis in real.items() if axis.is_ordered}
    data = Standardised(values, _DEVIATION, parameters.scaling)
    ranks = [[*limits, 1][index] for index in order]
    completion = _Iteration(data, ranks, wraps, parameters, problem, pictures)
    iterations, converged = completion.run(problem.progress)

    for place, axis in real.items():
        if axis.role in (Role.TIME, Role.DAY) or place not in wraps:
            positions = axis.positions if place in wraps else None
            bridge(completion.estimate.swapaxes(0, place), data.seen(place), positions)
    estimate = data.restore(completion.estimate.transpose(np.argsort(order)))
    reached = {real[mode.axis].name: mode.rank for mode in completion.modes if mode.axis in real}
    return Solution(
        estimate.reshape(problem.values.shape),
        iterations,
        converged,
        resolved={"kind": kind},
        details={"ranks": reached, "rank_limits": limits, "last_change": completion.change},
    )


class _Iteration:
    """The state of Algorithm 1. `estimate` is the mean of the unfoldings' products."""

    def __init__(
        self,
        data: Standardised,
        limits: Sequence[int],
        wraps: Mapping[int, bool],
        parameters: TmacParameters,
        problem: Problem,
        pictures: type[Pictures],
    ) -> None:
        self._data, self._limits, self._parameters = data, limits, parameters
        self._rng = np.random.default_rng(problem.seed)
        self._gaps = (~data.observed).astype(np.float32)
        self._gap_count = max(int(np.count_nonzero(self._gaps)), 1)
        start = (
            first_fill(data.values, 1 - self._gaps, wraps) if parameters.start == "smooth" else 0
        )
        self.estimate = self._filled = self._extrapolated = data.values + self._gaps * start
        self.change = math.inf

        shape, threads = data.values.shape, problem.threads
        smooth = parameters if isinstance(parameters, Parameters) else None
        self._smooth = smooth is not None and bool(wraps)
        # A plain unfolding of full rank returns what it is given, and would only slow the others.
        axes = [axis for axis, limit in enumerate(limits) if limit < shape[axis]]
        axes = sorted({0, *axes}) if self._smooth else axes or list(range(len(shape)))
        self._proximal = parameters.proximal_weight * len(axes)
        self.modes = [
            SmoothUnfolding(shape, self._proximal, threads, wraps, smooth, pictures)
            if axis == 0 and smooth is not None
            else Unfolding(shape, axis, self._proximal, threads)
            for axis in axes
        ]
        for mode in self.modes:
            self._grow(mode, 0, min(parameters.start_rank, limits[mode.axis]))
        self._last_norms = dict.fromkeys(axes, 0.0)

    def run(self, progress: Progress) -> tuple[int, bool]:
        """Iterate to convergence, and return the number of iterations and whether it converged."""
        total = self._parameters.max_iterations
        for iteration in range(1, total + 1):
            grown = self._update_factors()
            self._update_gaps(min(self._parameters.momentum, (iteration - 1) / (iteration + 2)))
            progress("smf-lrtc" if self._smooth else "tmac", iteration, total)
            waits = grown and self._parameters.stopping_rule == "gaps"
            if not waits and self.change <= self._parameters.tolerance:
                return iteration, True
        return total, False

    def _update_factors(self) -> bool:
        """Update the factors by steps 1 and 2, and return whether any rank grew."""
        self.estimate, grown = np.zeros_like(self._filled), False
        for mode in self.modes:
            mode.update(self._extrapolated)
            product = mode.values()
            self.estimate += product
            room = self._limits[mode.axis] - mode.rank
            if room > 0 and self._has_stalled(mode.axis, product):
                self._grow(mode, product, min(self._parameters.rank_step, room))
                grown = True
        self.estimate /= len(self.modes)
        return grown

    def _grow(self, mode: Unfolding, explained: np.ndarray | float, count: int) -> None:
        if self._parameters.start == "smooth":
            mode.grow(self._extrapolated - explained, count, self._rng)
        else:
            mode.grow_at_random(count, self._rng)

    def _has_stalled(self, axis: int, product: np.ndarray) -> bool:
        """Test whether the gaps' norm (SMF-LRTC) or the misfit (TMac) has stopped changing."""
        if self._smooth:
            watched = product * self._gaps
        else:
            watched = (product - self._data.values) * self._data.observed
        earlier, norm = self._last_norms[axis], math.sqrt(inner(watched, watched))
        self._last_norms[axis] = norm
        return abs(norm - earlier) <= _STALL * earlier

    def _update_gaps(self, momentum: float) -> None:
        """Update the gaps by equation (15), with Nesterov's momentum."""
        step = self.estimate - self._extrapolated
        step *= self._gaps
        step /= 1 + self._proximal
        if self._parameters.stopping_rule == "gaps":
            self.change = math.sqrt(inner(step, step) / self._gap_count) / self._data.deviation
        else:
            self.change = math.sqrt(inner(step, step) / (inner(self._filled, self._filled) or 1.0))
        earlier, self._filled = self._filled, self._extrapolated + step
        self._extrapolated = self._filled - earlier
        self._extrapolated *= momentum
        self._extrapolated += self._filled
