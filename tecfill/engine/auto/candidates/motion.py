"""The motion candidate: lost frames and large holes, filled along the optical flow."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from tecfill.axis import Role
from tecfill.engine.auto.candidate import Candidate, Fill, Prediction
from tecfill.engine.auto.candidates.kriging import Kriging, in_units_at
from tecfill.engine.auto.study import SPATIAL, Fold, Study, wanted_cells
from tecfill.engine.numerics.motion import advect

_SMALLEST = 12  # cells along a side of a frame
_MOST_CHANNELS = 4
_FEWEST_TO_JUDGE = 100  # withheld cells
_SMALL_GAP = 5  # cells across: kriging fills such a gap from its own frame, and it counts as known
_CROP, _CROPS = (24, 80, 80), 3  # on which a large array is tried first
_WORTH_TRYING = 0.97  # mixed with kriging, motion must bring the loss there down to this share
_STEPS = 100  # of the progress bar


class Motion(Candidate):
    """Kriging's fill, with its holes replaced by what moves into them. It borrows its error bars.

    The first axis need not be time: the slices of a volume shift into each other in the same way.
    """

    name = "motion"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.kriging: Kriging = study.rehearsed["kriging"]
        slots = self.kriging.stationary.grid.slots[0]
        self._times = slots / np.median(np.diff(slots))

    @classmethod
    def suits(cls, study: Study) -> bool:
        """Three or more frames, perhaps in colour, whose gaps are not mere scatter."""
        roles, shape = study.problem.roles, study.problem.values.shape
        if len(shape) == 4 and roles[3] is Role.CHANNEL and shape[3] <= _MOST_CHANNELS:
            roles = roles[:3]
        return (
            len(roles) == 3
            and roles[0] in (Role.TIME, Role.SPACE)
            and all(role in SPATIAL for role in roles[1:])
            and shape[0] >= 3
            and min(shape[1:3]) >= _SMALLEST
            and isinstance(study.rehearsed.get("kriging"), Kriging)
            and any(len(fold.cells) >= _FEWEST_TO_JUDGE for fold in study.folds[:1])
            and not study.scattered
        )

    def rehearse(self, fold: Fold) -> Prediction | None:
        """Only the frames that lead to the fold's cells. It withdraws where nothing moves."""
        guide, observed = self.kriging.guide(fold)
        needed = np.zeros(guide.shape, bool)
        needed.flat[fold.cells] = True
        if fold.number == 0 and not self._gains_on_crops(fold, guide, observed, needed):
            return None
        return self.kriging.lend(self.name, fold, self._advect(guide, observed, needed, fold))

    def fill(self, fold: Fold) -> Fill:
        """The gaps from motion, and the observed cells as kriging has them."""
        guide, observed = self.kriging.guide(fold)
        moved = self._advect(guide, observed, wanted_cells(fold.whole), fold)
        estimate = np.where(observed, self.kriging.estimate(fold), moved)
        return self.kriging.in_units(self.name, fold, np.ascontiguousarray(estimate))

    def _advect(
        self,
        guide: np.ndarray,
        observed: np.ndarray,
        needed: np.ndarray,
        fold: Fold,
        frames: slice = slice(None),
    ) -> np.ndarray:
        problem, coloured = fold.whole, (*guide.shape[:3], -1)
        stage = "motion" if fold.is_final else f"motion, fold {fold.number + 1}"
        size = (1, _SMALL_GAP, _SMALL_GAP)
        near = ndimage.maximum_filter(observed.reshape(coloured).any(-1), size)
        moved = advect(
            np.ascontiguousarray(np.moveaxis(guide.reshape(coloured), -1, 1)),
            ndimage.minimum_filter(near, size),
            np.array([frame.any() for frame in needed]),
            self._times[frames],
            problem.threads,
            lambda share: problem.progress(stage, round(_STEPS * share), _STEPS),
        )
        return np.moveaxis(moved, 1, -1).reshape(guide.shape)

    def _gains_on_crops(
        self, fold: Fold, guide: np.ndarray, observed: np.ndarray, needed: np.ndarray
    ) -> bool:
        """Whether motion helps in a few boxes, placed where kriging's errors are large."""
        before = self.kriging.rehearse(fold).mean - fold.truth
        chances = before**2 + 1e-30
        trial, tried = guide.copy(), np.zeros(guide.shape, bool)
        for cell in self.rng.choice(fold.cells, _CROPS, p=chances / chances.sum()):
            if tried.flat[cell]:
                continue
            centre = np.array(np.unravel_index(cell, guide.shape)[:3])
            low = np.minimum(centre - np.array(_CROP) // 2, np.array(guide.shape[:3]) - _CROP).clip(
                0
            )
            crop = tuple(map(slice, low, low + _CROP))
            trial[crop] = self._advect(guide[crop], observed[crop], needed[crop], fold, crop[0])
            tried[crop] = True
        inside = tried.flat[fold.cells]
        after = in_units_at(self.study, fold, trial) - fold.truth
        loss = self.study.best_mix(before[inside], after[inside])
        return loss < _WORTH_TRYING * self.study.loss(before[inside])
