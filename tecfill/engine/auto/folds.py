"""Which cells are withheld: the file's own gaps, moved elsewhere, in as many folds as are cheap."""

from __future__ import annotations

import numpy as np

from tecfill.engine.auto.study import Fold, Study, wanted_cells
from tecfill.engine.numerics.holdout import withhold_like_gaps
from tecfill.engine.numerics.timeline import Timeline

FEWEST_TO_WITHHOLD = 20
_SHARE = 0.15  # more would leave a rehearsal much poorer in data than the real run
_MOST_SCORED = 50_000  # cells of a fold; the scores have settled long before
_HOLES_PER_FOLD = 6  # about how many separate holes the tiles of one fold of a field have
_SHIFTS_TRIED = 4
_MOST_SHIFTS = 40


def make_folds(study: Study) -> list[Fold]:
    """The folds of a study; none where there are too few observations to spare any."""
    problem, rng = study.problem, study.generator("folds")
    count = int(np.count_nonzero(problem.observed))
    if count < FEWEST_TO_WITHHOLD:
        return []
    folds, share = [], _share(study, count)
    size, total = int(share * count), _fold_count(study, share * count)
    if study.scattered:  # the folds are disjoint
        ranks = rng.choice(count, (total, size), replace=False)
        scattered = np.flatnonzero(problem.observed)[ranks]
    for number in range(total):
        hidden, holes = None, np.inf
        if study.scattered:
            hidden = np.zeros_like(problem.observed)
            hidden.flat[scattered[number]] = True
        elif study.timeline and (study.is_record or study.loses_frames):
            hidden, holes = _moved_runs(study, study.timeline, rng)
        if hidden is None or not 0 < np.count_nonzero(hidden) < count / 2:
            hidden = withhold_like_gaps(problem.observed, problem.axes, share, rng, problem.domain)
            holes = _HOLES_PER_FOLD
        cells = np.flatnonzero(hidden)
        if len(cells) > _MOST_SCORED:
            cells = np.sort(rng.choice(cells, _MOST_SCORED, replace=False))
        folds.append(Fold(problem, hidden, cells, number, holes))
    return folds


def _share(study: Study, count: int) -> float:
    """Scattered cells are independent, so a few thousand do; trees want more of a record."""
    if not study.scattered:
        return _SHARE
    least = min(20_000 / count, 0.12) if study.is_record else min(8000 / count, 0.05)
    return float(np.clip(max(800 / count, least), 0.002, _SHARE))


def _fold_count(study: Study, withheld: float) -> int:
    """As many as a budget of cells allows. Records are cheap to fill, and their gaps are few."""
    cells = study.problem.values.size
    if study.is_record or study.loses_frames:
        budget, most = study.by_effort((2e5, 2), (2.5e6, 8), (2e7, 16))
        most = min(most, 6) if study.scattered else most  # then most cells have had their turn
    elif study.scattered:
        return int(np.clip(400 // withheld, 1, study.by_effort(1, 4, 4)))
    else:
        budget, most = study.by_effort((0, 1), (4e5, 4), (3e6, 6))
    return int(np.clip(budget // cells, 1, most))


def _moved_runs(
    study: Study, timeline: Timeline, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Whole runs of missing steps, moved along time, and about how many separate ones there are.

    Runs that start together are taken or left together, so an outage of all stations stays one.
    They move by whole cycles where they can, so that gaps of the night stay in the night.
    """
    observed = timeline.forward(study.problem.observed)
    gaps = timeline.forward(wanted_cells(study.problem)) & observed.any(1, keepdims=True)
    ticks = np.arange(timeline.length, dtype=np.int32)
    starts = np.maximum.accumulate(np.where(gaps, np.int32(-1), ticks), 1) + 1
    hidden, holes, wanted = np.zeros_like(observed), 0.0, _SHARE * np.count_nonzero(observed)
    for attempt in range(_MOST_SHIFTS):
        missing = wanted - np.count_nonzero(hidden)
        if missing <= 0.2 * wanted:
            break
        free = observed & ~hidden
        period = study.cycles[0] if study.cycles and (holes or attempt < 2) else 1.0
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
    """Of a few random shifts, the one that least often runs moved gaps into other gaps."""
    sample = slice(None, None, len(gaps) // 64 + 1)
    gaps, free = gaps[sample], free[sample]
    clear = free & np.roll(free, 1, 1) & np.roll(free, -1, 1)
    repeats = max(int(gaps.shape[1] / period), 2)
    shifts = np.rint(rng.integers(1, repeats, _SHIFTS_TRIED) * period).astype(int)
    return int(max(shifts, key=lambda shift: np.count_nonzero(np.roll(gaps, shift, 1) & clear)))
