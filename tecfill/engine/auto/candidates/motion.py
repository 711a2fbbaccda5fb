"""The motion candidate: lost frames and large holes, filled along the optical flow."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from tecfill.axis import Role
from tecfill.engine.auto.candidate import Fill, Prediction
from tecfill.engine.auto.candidates.kriging import Kriging, Refinement, kriging_for
from tecfill.engine.auto.state import SPATIAL, AutoState, Fold, needed_cells
from tecfill.engine.numerics.motion import WINDOW, advect

_SMALLEST = 12  # cells along a side of a frame
_MOST_CHANNELS = 4
_SMALL_GAP = 5  # cells across: kriging fills such a gap from its own frame, and it counts as known
_WINDOWS = (WINDOW, 4 * WINDOW)  # over which motion is taken as constant, in cells
_BLURS = (0.0, 0.5, 0.8, 1.3, 2.0)  # deviations of a Gaussian, in cells
_CLEAR = 0.95  # of the squared error; smoothing that gains less is not worth the lost detail
_TRIALS = 8  # frames on which the window and the blur are chosen
_TRIAL_SIDE = 80  # of the part of a frame on which the window is
_STEPS = 100  # of the progress bar


class Motion(Refinement):
    """Kriging's fill, with its holes replaced by what moves into them.

    The first axis need not be time: the slices of a volume shift into each other in the same way.
    Trials on the data choose how smooth the flow is, and how much fine detail survives the move.
    """

    name = "motion"

    def __init__(self, state: AutoState) -> None:
        super().__init__(state)
        slots = self.kriging.stationary.grid.slots[0][self.block[0]]
        self._times = slots / np.median(np.diff(slots))

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept three or more frames, perhaps in colour, whose gaps are not mere scatter."""
        roles, shape = state.problem.roles, state.problem.values.shape
        if len(shape) == 4 and roles[3] is Role.CHANNEL and shape[3] <= _MOST_CHANNELS:
            roles = roles[:3]
        is_video = len(roles) == 3 and roles[0] in (Role.TIME, Role.SPACE) and shape[0] >= 3
        if not (is_video and {*roles[1:]} <= {*SPATIAL} and min(shape[1:3]) >= _SMALLEST):
            return "The array is not a sequence of maps or pictures."
        if kriging_for(state.problem) is not Kriging:
            return "Kriging on the globe already follows the Sun."
        if roles[0] is Role.SPACE and (state.problem.observed == state.problem.observed[0]).all():
            return "The holes go through every slice, so none can lend to another."
        return "The gaps are scattered, and form no holes." if state.scattered else None

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of the optical flow between all frames."""
        return 3e-6 * state.problem.values.size

    def predict(self, fold: Fold) -> Prediction:
        """Follow the motion in only those frames that lead to the fold's cells."""
        return self.as_prediction(fold, self._advect(fold))

    def fill(self, fold: Fold) -> Fill:
        """Follow the motion into every gap."""
        return self.as_fill(fold, self._advect(fold))

    def _advect(self, fold: Fold) -> np.ndarray:
        guide, observed = self.start(fold)
        problem, frames, needed = fold.whole, _as_frames(guide), needed_cells(fold)
        stage = "motion" if fold.is_final else f"motion, fold {fold.number + 1}"
        size = (1, _SMALL_GAP, _SMALL_GAP)
        near = ndimage.maximum_filter(_as_frames(observed).any(1), size)
        known = ndimage.minimum_filter(near, size)
        if not self.details:
            self.details.update(window=_best_window(frames, known, self._times), blur=0.0)
        moved = advect(
            frames,
            known,
            np.array([frame.any() for frame in needed]),
            self._times,
            problem.threads,
            lambda share: problem.progress(stage, round(_STEPS * share), _STEPS),
            self.details["window"],
        )
        if fold.number == 0:
            truth = _as_frames(np.where(needed, self.state.scaling.forward(problem.values), np.nan))
            self.details["blur"] = _best_blur(moved, known, truth)
        moved = _blurred(moved, known, self.details["blur"])
        return np.moveaxis(moved, 1, -1).reshape(guide.shape)


def _best_window(frames: np.ndarray, known: np.ndarray, times: np.ndarray) -> float:
    """Choose the window that best recovers a few known frames from their two neighbours.

    A fold's own gaps would take the flow between many more frames to compare.
    """
    counts = known.sum((1, 2))
    least = np.minimum(np.minimum(counts[:-2], counts[2:]), counts[1:-1])
    firsts = np.flatnonzero(least > least.max() / 2)
    losses = []
    for first in firsts[:: len(firsts) // _TRIALS + 1].tolist():
        three, half = slice(first, first + 3), _TRIAL_SIDE // 2
        middle = np.argwhere(known[three].sum(0) == known[three].sum(0).max()).mean(0).astype(int)
        rows, columns = (slice(max(at - half, 0), at + half) for at in middle)
        part, seen = frames[three, :, rows, columns], known[three, rows, columns]
        given, is_middle = part.copy(), np.arange(3) == 1
        given[1] = (part[0] + part[2]) / 2
        for window in _WINDOWS:
            shown = seen & ~is_middle[:, None, None]
            moved = advect(given, shown, is_middle, times[three], window=window)
            losses.append(np.sum((moved[1] - part[1])[:, seen[1]] ** 2))
    return _WINDOWS[_clear_best(np.reshape(losses, (-1, len(_WINDOWS))).T)]


def _best_blur(moved: np.ndarray, known: np.ndarray, truth: np.ndarray) -> float:
    """Choose the blur with the least error in a few frames. `truth` is NaN where not scored."""
    scored = np.flatnonzero(np.isfinite(truth).any((1, 2, 3)))
    some = scored[:: len(scored) // _TRIALS + 1]
    moved, known, truth = moved[some], known[some], truth[some]
    losses = [np.nansum((_blurred(moved, known, b) - truth) ** 2, (1, 2, 3)) for b in _BLURS]
    return _BLURS[_clear_best(np.array(losses))]


def _clear_best(losses: np.ndarray) -> int:
    """Given (setting, frame) losses, keep the first setting unless another is clearly better.

    Frames count by their ratios, or a single jerk of the camera would decide.
    """
    scores = np.log(losses + 1e-30).sum(1)
    scores[0] += np.log(_CLEAR) * losses.shape[1]
    return int(scores.argmin())


def _as_frames(array: np.ndarray) -> np.ndarray:
    """Arrange an array as (time, channel, row, column)."""
    return np.ascontiguousarray(np.moveaxis(array.reshape(*array.shape[:3], -1), -1, 1))


def _blurred(frames: np.ndarray, known: np.ndarray, blur: float) -> np.ndarray:
    """Smooth what was carried into the holes, since fine detail is the first to change."""
    if not blur:
        return frames
    return np.where(known[:, None], frames, ndimage.gaussian_filter(frames, (0, 0, blur, blur)))
