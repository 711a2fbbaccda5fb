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
_TRIAL_REACH = 4  # frames on either side of those on which the window and the blur are chosen
_STEPS = 100  # of the progress bar


class Motion(Refinement):
    """Kriging's fill, with its holes replaced by what moves into them.

    The first axis need not be time: the slices of a volume shift into each other in the same way.
    The first fold chooses how smooth the flow is, and how much fine detail survives the move.
    """

    name = "motion"

    def __init__(self, state: AutoState) -> None:
        super().__init__(state)
        slots = self.kriging.stationary.grid.slots[0][self.block[0]]
        self._times = slots / np.median(np.diff(slots))
        self.details.update(window=WINDOW, blur=0.0)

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
        if fold.number == 0:
            truth = _as_frames(np.where(needed, self.state.scaling.forward(problem.values), np.nan))
            self.details.update(self._best_settings(frames, known, truth))
        moved = advect(
            frames,
            known,
            np.array([frame.any() for frame in needed]),
            self._times,
            problem.threads,
            lambda share: problem.progress(stage, round(_STEPS * share), _STEPS),
            self.details["window"],
        )
        moved = _blurred(moved, known, self.details["blur"])
        return np.moveaxis(moved, 1, -1).reshape(guide.shape)

    def _best_settings(
        self, frames: np.ndarray, known: np.ndarray, truth: np.ndarray
    ) -> dict[str, float]:
        """Try each window and blur on the few frames in a row that have the most scored cells."""
        counts = np.count_nonzero(np.isfinite(truth[:, 0]) & ~known, axis=(1, 2))
        middle = int(np.argmax(np.convolve(counts, (1, 2, 1), "same")))
        part = slice(max(middle - _TRIAL_REACH, 0), middle + _TRIAL_REACH + 1)
        needed = (counts > 0) & (np.abs(np.arange(len(counts)) - middle) <= 1)
        if not needed.any():
            return {}
        losses, judged = {}, needed[part]
        for window in _WINDOWS:
            moved = advect(frames[part], known[part], judged, self._times[part], window=window)
            for blur in _BLURS:
                errors = _blurred(moved[judged], known[needed], blur) - truth[needed]
                losses[window, blur] = np.nansum(errors**2)
        return dict(zip(("window", "blur"), min(losses, key=losses.__getitem__), strict=True))


def _as_frames(array: np.ndarray) -> np.ndarray:
    """Arrange an array as (time, channel, row, column)."""
    return np.ascontiguousarray(np.moveaxis(array.reshape(*array.shape[:3], -1), -1, 1))


def _blurred(frames: np.ndarray, known: np.ndarray, blur: float) -> np.ndarray:
    """Smooth what was carried into the holes, since fine detail is the first to change."""
    if not blur:
        return frames
    return np.where(known[:, None], frames, ndimage.gaussian_filter(frames, (0, 0, blur, blur)))
