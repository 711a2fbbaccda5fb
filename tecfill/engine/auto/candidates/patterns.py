"""Maps through time as their own mean plus a few patterns (empirical orthogonal functions).

Each pattern's amplitude is a series. Where a frame is lost, the amplitudes are filled under their
learnt spectrum, so the daily cycle of every place comes back. Where part of a frame is seen, the
amplitudes are fitted to that part (probabilistic PCA), so a cloud is filled with what the same
place does on days like this one.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from tecfill.axis import Role, is_global
from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.study import Fold, Study
from tecfill.engine.gp.periodic import fill_series
from tecfill.engine.numerics.timeline import bridge

_FEWEST_FRAMES = 24
_MOST_PATTERNS, _FRAMES_PER_PATTERN = 60, 6
_LEAST_SEEN = 0.15  # of a frame; below this its amplitudes come from the frames around it
_SWEEPS = 4


class Patterns(Candidate):
    """The mean map and leading patterns, plus a line in time through what they leave."""

    name = "patterns"
    parallel = copies_observations = True

    @classmethod
    def suits(cls, study: Study) -> bool:
        """Fields with holes and enough frames; global maps only where whole frames are lost."""
        problem = study.problem
        timed = problem.roles[0] is Role.TIME and not study.is_record
        long = study.timeline is not None and study.timeline.length >= _FEWEST_FRAMES
        holed = study.loses_frames or not (study.scattered or is_global(problem.axes))
        return timed and long and holed

    @classmethod
    def cost(cls, study: Study) -> float:
        """A few products with the patterns, and more of them where frames are partly seen."""
        return (1e-6 if study.loses_frames else 3e-6) * study.problem.values.size

    def fill(self, fold: Fold) -> Fill:
        """NaN at places that were never observed."""
        study, timeline = self.study, self.study.timeline
        assert timeline is not None
        every = timeline.forward(study.scaling.forward(fold.training.values))
        places = np.isfinite(every).any(1)
        series, rng = every[places], study.generator(f"{self.name} {fold.number}")
        frames = np.isfinite(series).mean(0) >= _LEAST_SEEN
        count = min(_MOST_PATTERNS, frames.sum() // _FRAMES_PER_PATTERN, len(series) // 2)
        if count < 1:
            return Fill(np.full_like(fold.whole.values, np.nan))
        mean, patterns, known = _factorise(series[:, frames], bridge(series)[:, frames], count, rng)
        amplitudes = np.full((count, timeline.length), np.nan)
        amplitudes[:, frames] = known
        if not frames.all():
            amplitudes = fill_series(
                amplitudes, study.cycles, study.by_effort(4, 10, 20), rng, related=False
            )
        model = mean + patterns @ amplitudes.astype(np.float32)
        every[places] = model + bridge(series - model)
        self.details["patterns"] = int(count)
        return Fill(study.scaling.inverse(timeline.backward(every), fold.whole.values.dtype))


def _factorise(
    values: np.ndarray, filled: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean (place, 1), patterns (place, count) and amplitudes (count, frame)."""
    seen = np.isfinite(values)
    partial = np.flatnonzero(~seen.all(0))
    basis = rng.standard_normal((values.shape[1], min(count + 8, *values.shape)), np.float32)
    for _ in range(_SWEEPS if len(partial) else 1):
        mean = filled.mean(1, keepdims=True)
        centred = filled - mean
        for _ in range(2):  # subspace iteration
            left = np.linalg.qr(centred @ basis)[0]
            turn, sizes, rows = linalg.svd(left.T @ centred, full_matrices=False)
            basis = rows.T
        scales = sizes[:count] / np.float32(values.shape[1] ** 0.5)
        patterns, amplitudes = (
            (left @ turn[:, :count]) * scales,
            rows[:count] * np.float32(values.shape[1] ** 0.5),
        )
        noise = float(np.mean(np.square(centred - patterns @ amplitudes), where=seen)) + 1e-8
        # What is left is correlated in space, so a frame holds fewer independent cells than it has.
        ridge = noise * max(len(values) / (20 * count), 1) * np.eye(count)
        whole = patterns.T @ patterns
        for frame in partial:
            lost = ~seen[:, frame]
            hidden = patterns[lost]
            evidence = patterns.T @ np.where(lost, 0, centred[:, frame])
            amplitudes[:, frame] = np.linalg.solve(whole - hidden.T @ hidden + ridge, evidence)
            filled[lost, frame] = mean[lost, 0] + hidden @ amplitudes[:, frame]
    return mean, patterns, amplitudes
