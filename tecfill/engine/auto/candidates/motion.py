"""The motion candidate: lost frames and large holes, filled along the optical flow."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from tecfill.axis import Role
from tecfill.engine.auto.candidate import Fill, Prediction
from tecfill.engine.auto.candidates.kriging import Kriging, Refinement, kriging_for
from tecfill.engine.auto.state import SPATIAL, AutoState, Fold, wanted_cells
from tecfill.engine.numerics.motion import advect

_SMALLEST = 12  # cells along a side of a frame
_MOST_CHANNELS = 4
_SMALL_GAP = 5  # cells across: kriging fills such a gap from its own frame, and it counts as known
_STEPS = 100  # of the progress bar


class Motion(Refinement):
    """Kriging's fill, with its holes replaced by what moves into them.

    The first axis need not be time: the slices of a volume shift into each other in the same way.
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
        return "The gaps are scattered, and form no holes." if state.scattered else None

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of the optical flow between all frames."""
        return 3e-6 * state.problem.values.size

    def predict(self, fold: Fold) -> Prediction:
        """Follow the motion in only those frames that lead to the fold's cells."""
        needed = np.zeros(fold.whole.values.shape, bool)
        needed.flat[fold.cells] = True
        return self.as_prediction(fold, self._advect(fold, needed))

    def fill(self, fold: Fold) -> Fill:
        """Follow the motion into every gap."""
        return self.as_fill(fold, self._advect(fold, wanted_cells(fold.whole)))

    def _advect(self, fold: Fold, needed: np.ndarray) -> np.ndarray:
        guide, observed = self.start(fold)
        problem, coloured = fold.whole, (*guide.shape[:3], -1)
        stage = "motion" if fold.is_final else f"motion, fold {fold.number + 1}"
        size = (1, _SMALL_GAP, _SMALL_GAP)
        near = ndimage.maximum_filter(observed.reshape(coloured).any(-1), size)
        moved = advect(
            np.ascontiguousarray(np.moveaxis(guide.reshape(coloured), -1, 1)),
            ndimage.minimum_filter(near, size),
            np.array([frame.any() for frame in needed]),
            self._times,
            problem.threads,
            lambda share: problem.progress(stage, round(_STEPS * share), _STEPS),
        )
        return np.moveaxis(moved, 1, -1).reshape(guide.shape)
