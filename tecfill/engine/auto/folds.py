"""Which cells are withheld: the file's own gaps, moved elsewhere, in as many folds as are cheap."""

from __future__ import annotations

import numpy as np

from tecfill.engine.auto.state import AutoState, Fold, wanted_cells
from tecfill.engine.numerics.holdout import withhold_like_gaps

FEWEST_TO_WITHHOLD = 20
_SHARE = 0.15  # more would leave a fold much poorer in data than the real run
_MOST_SCORED = 50_000  # cells of a fold; the scores have settled long before
_HOLES_PER_FOLD = 6  # about how many separate holes the tiles of one fold of a field have
_ENOUGH_SCATTERED = 400  # withheld cells of a field, which are nearly independent
_LONGEST_END, _FURTHEST_END = 0.2, 0.33  # of a series: scored at one end, and hidden there
_MOST_HIDDEN = 0.75  # of the observations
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
            scored = hidden
        else:
            hidden, scored, holes = _withhold(state, share, rng, number, total)
        cells = np.flatnonzero(scored)
        if len(cells) > _MOST_SCORED:
            cells = np.sort(rng.choice(cells, _MOST_SCORED, replace=False))
        folds.append(Fold(problem, hidden, cells, number, holes))
        if number % 2 and _are_enough(state, folds):  # an even number keeps two threads busy
            break
    return folds


def _are_enough(state: AutoState, folds: list[Fold]) -> bool:
    """Tell whether the folds hold so many cells and gaps that more would teach little."""
    cells, holes = sum(len(fold.cells) for fold in folds), sum(fold.holes for fold in folds)
    return cells >= state.effort.enough_cells and holes >= state.effort.enough_holes


def withhold(state: AutoState, share: float, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Mark about `share` of the observed cells, shaped like the real gaps, and count the holes.

    `compare` withholds with this too, so that it ranks methods on the gaps that `auto` learns from.
    """
    hidden, _, holes = _withhold(state, share, rng, 0, 1)
    return hidden, holes


def _withhold(
    state: AutoState, share: float, rng: np.random.Generator, number: int, folds: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the hidden cells of one of several folds, those of them to score, and the holes."""
    problem, timeline = state.problem, state.timeline
    if not state.scattered and timeline and (state.is_series or state.loses_frames):
        observed = timeline.forward(problem.observed)
        gaps = timeline.forward(wanted_cells(problem)) & observed.any(1, keepdims=True)
        hidden, scored, holes = np.zeros_like(observed), np.zeros_like(observed), 0.0
        for way in (slice(None), slice(None, None, -1)):
            given = observed[:, way], gaps[:, way]
            holes += _withhold_starts(*given, hidden[:, way], scored[:, way], number, folds)
        if gaps.any():
            runs, inner_holes = _moved_runs(state, observed & ~hidden, gaps, share, rng)
            hidden, scored, holes = hidden | runs, scored | runs, holes + inner_holes
        most = max(_MOST_HIDDEN, 1.5 * share) * np.count_nonzero(observed)
        if scored.any() and np.count_nonzero(hidden) < most:
            return timeline.backward(hidden), timeline.backward(scored), holes
    hidden = withhold_like_gaps(problem.observed, problem.axes, share, rng, problem.domain)
    return hidden, hidden, _HOLES_PER_FOLD


def _withhold_starts(
    observed: np.ndarray,
    gaps: np.ndarray,
    hidden: np.ndarray,
    scored: np.ndarray,
    number: int,
    folds: int,
) -> bool:
    """Withhold the start of each series that starts with a gap, and tell whether any does.

    Such a gap has data on one side only, so moving it inside would flatter every model. It is taken
    out of `gaps`, and `scored` gains as long a stretch of the first observations. Each fold begins
    further into the record and has all before that `hidden` too (a rolling origin), so that the
    folds make different errors. That costs data, so it goes only as far as such gaps matter among
    the others. Reversed arrays give the ends.
    """
    ticks, first = np.arange(observed.shape[1]), observed.argmax(1)[:, None]
    before = gaps & (ticks < first)
    if not before.any():
        return False
    furthest = _FURTHEST_END * min(2 * np.count_nonzero(before) / np.count_nonzero(gaps), 1)
    gaps &= ~before
    span = np.count_nonzero(observed, axis=1, keepdims=True)
    length = np.minimum(np.count_nonzero(before, axis=1, keepdims=True), _LONGEST_END * span)
    step = np.minimum(length, np.maximum(furthest * span - length, 0) / max(folds - 1, 1))
    rank = np.cumsum(observed, axis=1, dtype=np.int32) - (number * step).astype(np.int32)
    taken = observed & (rank <= np.ceil(length))
    hidden |= taken
    scored |= taken & (rank > 0)
    return True


def _share(state: AutoState, count: int) -> float:
    """Scattered cells are independent, so a few thousand do; trees want more from a series.

    A fold with many more gaps than the file has would make the error bars too wide.
    """
    if not state.scattered:
        return _SHARE
    like_the_file = np.clip(0.25 * (state.problem.values.size / count - 1), 0.05, 0.12)
    least = min(20_000 / count, like_the_file) if state.is_series else min(8000 / count, 0.05)
    return float(np.clip(max(800 / count, least), 0.002, _SHARE))


def _fold_count(state: AutoState, withheld: float) -> int:
    """Return as many folds as the effort's budget of cells allows."""
    effort = state.effort
    if state.is_series or state.loses_frames:
        budget, most = effort.series_fold_cells, effort.series_folds
        if state.scattered:  # these folds are disjoint
            most = min(most, int(np.count_nonzero(state.problem.observed) / withheld))
    elif state.scattered:
        return int(np.clip(_ENOUGH_SCATTERED // withheld, 1, effort.scattered_folds))
    else:
        budget, most = effort.field_fold_cells, effort.field_folds
    return int(np.clip(budget // state.problem.values.size, 1, most))


def _moved_runs(
    state: AutoState, observed: np.ndarray, gaps: np.ndarray, share: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Move whole runs of missing steps along time, and estimate how many separate ones result.

    Runs that start together are taken or left together, so an outage of all stations stays one.
    They move by whole cycles where they can, so that gaps of the night stay in the night.
    """
    ticks = np.arange(observed.shape[1], dtype=np.int32)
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
        sizes = np.bincount(starts[covered], minlength=len(ticks) + 1)
        order = rng.permutation(len(sizes))
        before = np.cumsum(sizes[order]) - sizes[order] * (0.5 if holes else 1)
        taken = np.zeros(len(sizes), bool)
        taken[order[before < missing]] = True
        hidden |= np.roll(covered & taken[starts], shift, 1)
        sizes = sizes[taken].astype(float)
        holes += sizes.sum() ** 2 / max(np.sum(sizes**2), 1)
    return hidden, holes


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
