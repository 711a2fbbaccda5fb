"""Maps through time as their own mean plus a few patterns (empirical orthogonal functions).

Each pattern's amplitude is a series. Where a frame is lost, the amplitudes are filled under their
learnt spectrum, so the daily cycle of every place comes back. Where part of a frame is seen, the
amplitudes are fitted to that part (probabilistic PCA), so a cloud is filled with what the same
place does on days like this one.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from tecfill.axis import is_global
from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.state import AutoState, Fold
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
    def objection(cls, state: AutoState) -> str | None:
        """Accept fields with holes and enough frames; global maps only if frames are lost."""
        timeline = None if state.is_series else state.timeline
        if timeline is None or timeline.length < _FEWEST_FRAMES:
            return f"The array is not a field with {_FEWEST_FRAMES} frames or more."
        if state.loses_frames or not (state.scattered or is_global(state.problem.axes)):
            return None
        return "No frames are lost, and kriging reaches these gaps from their own frame."

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of a few products and passes over the cells."""
        return 6e-7 * state.problem.values.size

    def fill(self, fold: Fold) -> Fill:
        """Fit the patterns and their amplitudes. Places that were never observed stay NaN."""
        state, timeline = self.state, self.state.timeline
        assert timeline is not None
        every = timeline.forward(state.scaling.forward(fold.training.values))
        places = np.isfinite(every).any(1)
        series, rng = every[places], state.generator(f"{self.name} {fold.number}")
        frames = np.isfinite(series).mean(0) >= _LEAST_SEEN
        count = min(_MOST_PATTERNS, frames.sum() // _FRAMES_PER_PATTERN, len(series) // 2)
        if count < 1:
            return Fill(np.full_like(fold.whole.values, np.nan))
        mean, patterns, known = _factorise(series[:, frames], bridge(series)[:, frames], count, rng)
        amplitudes = np.full((count, timeline.length), np.nan)
        amplitudes[:, frames] = known
        if not frames.all():
            amplitudes = fill_series(
                amplitudes, state.cycles, state.effort.pattern_spectrum_rounds, rng, related=False
            )
        model = mean + patterns @ amplitudes.astype(np.float32)
        every[places] = model + bridge(series - model)
        self.details["patterns"] = int(count)
        return Fill(state.scaling.inverse(timeline.backward(every), fold.whole.values.dtype))


def _factorise(
    values: np.ndarray, filled: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean (place, 1), patterns (place, count) and amplitudes (count, frame)."""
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
