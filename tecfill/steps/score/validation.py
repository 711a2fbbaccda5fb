"""Withhold observed cells, fill them with a method, and measure its error there."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from tecfill.axis import Axis, Role, find_axis
from tecfill.engine.auto.folds import withhold
from tecfill.engine.auto.state import AutoState
from tecfill.engine.problem import Problem, Progress, no_progress
from tecfill.engine.registry import find_method
from tecfill.errors import DataError
from tecfill.steps.fill.completion import Completion, complete_field
from tecfill.steps.fill.limits import Limits
from tecfill.steps.fill.quantities import quantities_of
from tecfill.steps.grid.alignment import name_of
from tecfill.steps.grid.orientation import Orientation
from tecfill.steps.io.inputs import TileInputs
from tecfill.steps.io.settings import Recipe
from tecfill.steps.mask.names import Pattern
from tecfill.steps.mask.patterns import draw_gaps
from tecfill.steps.score.metrics import ErrorSums, FrameAxis, positions_along
from tecfill.steps.score.scorecard import Layers, Scorecard

_ATTEMPTS = 20  # on a tiny field a draw can hide all cells or none
# Blocks this small a part of the grid leave enough of them for a share to be met closely.
_BLOCKS_PER_SIDE = 12
_BLOCKS_IN_TIME = 8
# The quantiles that are asked of a method, for its CRPS and its tails. Each takes a field's memory.
_LEVELS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)


@dataclass(frozen=True, eq=False)
class WithheldFold:
    """The cells that a method does not see, and those of them on which it is scored."""

    hidden: np.ndarray
    scored: np.ndarray


@dataclass(frozen=True, eq=False)
class Trial:
    """A method's errors on one or more folds. `unfilled` counts the cells it left, per frame.

    `card` has the `sums` and those by column. Fills from points have none.
    """

    sums: ErrorSums
    unfilled: np.ndarray
    seconds: float
    converged: bool
    card: Scorecard | None = None

    def __add__(self, other: Trial) -> Trial:
        """Pool the errors of two folds, frame by frame."""
        return Trial(
            self.sums + other.sums,
            self.unfilled + other.unfilled,
            self.seconds + other.seconds,
            self.converged and other.converged,
            self.card + other.card if self.card and other.card else None,
        )


def draw_fold(
    given: TileInputs,
    holdout: str,
    share: float,
    rng: np.random.Generator,
    spent: np.ndarray | None = None,
    limits: Limits | None = None,
) -> WithheldFold:
    """Withhold about `share` of the observed cells, in the field's own orientation.

    `spent` cells, which tuning has used, are hidden like any other, so that holes keep their
    shape, but they are not scored; nor are cells that `limits` forbid every method to fill. Both
    copies of a seam column are hidden together.
    """
    field = given.field
    usable = ~np.isnan(field.values)
    if given.domain is not None:
        usable &= given.domain
    orientation = Orientation(field.axes)
    observed = orientation.forward(usable)
    domain = None if given.domain is None else orientation.forward(given.domain)
    values = np.where(observed, orientation.forward(field.values), np.nan)
    state = AutoState(Problem(values, orientation.axes, domain=domain))
    count = np.count_nonzero(usable)
    for _ in range(_ATTEMPTS if np.count_nonzero(observed) > 1 else 0):
        if holdout == "gaps":
            drawn, _ = withhold(state, share, rng)
        else:
            drawn = draw_gaps(orientation.axes, _pattern(holdout, share, orientation.axes), rng)
        hidden = orientation.backward(drawn) & usable
        scored = hidden if spent is None else hidden & ~spent
        if limits is not None:
            seen = usable & ~hidden
            gaps = ~seen if given.domain is None else ~seen & given.domain
            scored = scored & ~limits.beyond(gaps, seen, field.layout)
        if scored.any() and np.count_nonzero(hidden) < count:
            return WithheldFold(hidden, scored)
    raise DataError(
        f"{name_of(field.layout, field.name)} has {count} observed cells, too few to withhold a "
        f"share of {share:g} and keep some{'' if limits is None else ' within the limits'}. Change "
        "--share or --holdout."
    )


def _pattern(holdout: str, share: float, axes: tuple[Axis, ...]) -> Pattern:
    """Size the blocks to the grid. They last several frames, or the next would give them away."""
    along = find_axis(axes, Role.TIME)
    duration = 1 if along is None else max(1, axes[along].size // _BLOCKS_IN_TIME)
    places = [axis.size for axis in axes if axis.role not in (Role.TIME, Role.DAY, Role.CHANNEL)]
    width = max(1, min(places, default=1) // _BLOCKS_PER_SIDE)
    return Pattern(holdout, share, width, duration=duration)


def run_fold(
    given: TileInputs,
    recipe: Recipe,
    fold: WithheldFold,
    start: np.ndarray | None = None,
    progress: Progress = no_progress,
) -> tuple[Trial, Completion]:
    """Fill one fold and score it. Cells are withheld before the median filter sees them."""
    field = given.field
    seen = replace(field, values=np.where(fold.hidden, np.nan, field.values))
    quantities = quantities_of(field.layout, recipe.kind, [given])
    if find_method(recipe.method).error_bars and not quantities.is_discrete.any():
        recipe = replace(recipe, quantiles=_LEVELS)
    began = time.perf_counter()
    completion = complete_field(
        seen,
        recipe,
        domain=given.domain,
        arrays=given.arrays,
        covariates=given.covariates,
        backgrounds=given.backgrounds,
        start=start,
        progress=progress,
    )
    seconds = time.perf_counter() - began
    filled = ~np.isnan(completion.values)
    layers, scored = Layers.of(completion), fold.scored & filled
    card = Scorecard.of(completion.values, layers, field, scored, quantities)
    frames, count = positions_along(FrameAxis(field.layout).axis, fold.scored & ~filled)
    unfilled = np.bincount(frames, minlength=count)
    return Trial(card.frames, unfilled, seconds, completion.converged, card), completion
