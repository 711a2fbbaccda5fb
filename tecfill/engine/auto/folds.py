"""Which cells are withheld: the file's own gaps, moved elsewhere, in as many folds as are cheap."""

from __future__ import annotations

import numpy as np

from tecfill.engine.auto.state import AutoState, Fold, wanted_cells
from tecfill.engine.numerics.holdout import withhold_like_gaps
from tecfill.engine.numerics.timeline import Timeline

FEWEST_TO_WITHHOLD = 20
_SHARE = 0.15  # more would leave a fold much poorer in data than the real run
_MOST_SCORED = 50_000  # cells of a fold; the scores have settled long before
_HOLES_PER_FOLD = 6  # about how many separate holes the tiles of one fold of a field have
_ENOUGH_SCATTERED = 400  # withheld cells of a field, which are nearly independent
_SHIFTS_TRIED = 4
_MOST_SHIFTS = 40


def make_folds(state: AutoState) -> list[Fold]:
    """Make the folds of the cross-validation; none if there are too few observations to spare."""
    problem, rng = state.problem, state.generator("folds")
    count = int(np.count_nonzero(problem.observed))
    if count < FEWEST_TO_WITHHOLD:
        return []
    folds, share = [], _share(state, count)
    size, total = int(share * count), _fold_count(state, share * count)
    if state.scattered:  # the folds are disjoint
        ranks = rng.choice(count, (total, size), replace=False)
        scattered = np.flatnonzero(problem.observed)[ranks]
    for number in range(total):
        if state.scattered:
            hidden, holes = np.zeros_like(problem.observed), np.inf
            hidden.flat[scattered[number]] = True
        else:
            hidden, holes = withhold(state, share, rng)
        cells = np.flatnonzero(hidden)
        if len(cells) > _MOST_SCORED:
            cells = np.sort(rng.choice(cells, _MOST_SCORED, replace=False))
        folds.append(Fold(problem, hidden, cells, number, holes))
    return folds


def withhold(state: AutoState, share: float, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Mark about `share` of the observed cells, shaped like the real gaps, and count the holes.

    `compare` withholds with this too, so that it ranks methods on the gaps that `auto` learns from.
    """
    problem = state.problem
    if not state.scattered and state.timeline and (state.is_series or state.loses_frames):
        hidden, holes = _moved_runs(state, state.timeline, share, rng)
        if 0 < np.count_nonzero(hidden) < max(0.5, 1.5 * share) * problem.observed.sum():
            return hidden, holes
    hidden = withhold_like_gaps(problem.observed, problem.axes, share, rng, problem.domain)
    return hidden, _HOLES_PER_FOLD


def _share(state: AutoState, count: int) -> float:
    """Scattered cells are independent, so a few thousand do; trees want more from a series."""
    if not state.scattered:
        return _SHARE
    least = min(20_000 / count, 0.12) if state.is_series else min(8000 / count, 0.05)
    return float(np.clip(max(800 / count, least), 0.002, _SHARE))


def _fold_count(state: AutoState, withheld: float) -> int:
    """Return as many folds as the effort's budget of cells allows."""
    effort = state.effort
    if state.is_series or state.loses_frames:
        budget, most = effort.series_fold_cells, effort.series_folds
        most = min(most, int(1 / _SHARE)) if state.scattered else most  # these folds are disjoint
    elif state.scattered:
        return int(np.clip(_ENOUGH_SCATTERED // withheld, 1, effort.scattered_folds))
    else:
        budget, most = effort.field_fold_cells, effort.field_folds
    return int(np.clip(budget // state.problem.values.size, 1, most))


def _moved_runs(
    state: AutoState, timeline: Timeline, share: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Move whole runs of missing steps along time, and estimate how many separate ones result.

    Runs that start together are taken or left together, so an outage of all stations stays one.
    They move by whole cycles where they can, so that gaps of the night stay in the night.
    """
    observed = timeline.forward(state.problem.observed)
    gaps = timeline.forward(wanted_cells(state.problem)) & observed.any(1, keepdims=True)
    ticks = np.arange(timeline.length, dtype=np.int32)
    starts = np.maximum.accumulate(np.where(gaps, np.int32(-1), ticks), 1) + 1
    hidden, holes, wanted = np.zeros_like(observed), 0.0, share * np.count_nonzero(observed)
    for attempt in range(_MOST_SHIFTS):
        missing = wanted - np.count_nonzero(hidden)
        if missing <= 0.2 * wanted:
            break
        free = observed & ~hidden
        period = state.cycles[0] if state.cycles and (holes or attempt < 2) else 1.0
        shift = _clearest_shift(gaps, free, period, rng)
        covered = gaps & np.roll(free, -shift, 1)
        sizes = np.bincount(starts[covered], minlength=timeline.length + 1)
        order = rng.permutation(len(sizes))
        before = np.cumsum(sizes[order]) - sizes[order] * (0.5 if holes else 1)
        taken = np.zeros(len(sizes), bool)
        taken[order[before < missing]] = True
        hidden |= np.roll(covered & taken[starts], shift, 1)
        sizes = sizes[taken].astype(float)
        holes += sizes.sum() ** 2 / max(np.sum(sizes**2), 1)
    return timeline.backward(hidden), holes


def _clearest_shift(
    gaps: np.ndarray, free: np.ndarray, period: float, rng: np.random.Generator
) -> int:
    """Of a few random shifts, return the one that least often runs moved gaps into other gaps."""
    sample = slice(None, None, len(gaps) // 64 + 1)
    gaps, free = gaps[sample], free[sample]
    clear = free & np.roll(free, 1, 1) & np.roll(free, -1, 1)
    repeats = max(int(gaps.shape[1] / period), 2)
    shifts = np.rint(rng.integers(1, repeats, _SHIFTS_TRIED) * period).astype(int)
    return int(max(shifts, key=lambda shift: np.count_nonzero(np.roll(gaps, shift, 1) & clear)))
