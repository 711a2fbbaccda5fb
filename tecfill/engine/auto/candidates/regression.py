"""Regression kriging: a field is a sum of its covariates, plus a residual that is kriged."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tecfill.engine.auto.candidate import Candidate, Fill, Prediction
from tecfill.engine.auto.candidates.kriging import kriging_for
from tecfill.engine.auto.covariates import covariates_of
from tecfill.engine.auto.scaling import Scaling
from tecfill.engine.auto.state import AutoState, Fold
from tecfill.engine.numerics.interpolation import fill_linearly
from tecfill.engine.numerics.lines import GridLines

_MOST_STEPS = 200_000  # differences along each axis, from which the slopes are fitted


class Regression(Candidate):
    """The residual goes to whichever kriging suits the array, on a plane or on the globe."""

    name = "regression"

    def __init__(self, state: AutoState) -> None:
        super().__init__(state)
        first = state.folds[0]
        self.slopes = _slopes(first.training.values, covariates_of(first))
        residual = self._residual(first)[0]
        self._state = AutoState(residual.whole, Scaling.fit(residual.whole, 1.0), state.effort)
        self._state.folds = [residual, *(replace(f, whole=residual.whole) for f in state.folds[1:])]
        self._kriging = kriging_for(state.problem)(self._state)
        self.details["slopes"] = dict(zip(covariates_of(first), self.slopes.tolist(), strict=True))

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept arrays with a covariate that is known in the gaps."""
        usable = covariates_of(Fold(state.problem))
        return None if usable else "There is no covariate that is known in the gaps."

    def predict(self, fold: Fold) -> Prediction:
        """Add the trend to kriging's prediction of the residual."""
        residual, trend = self._residual(fold)
        found = self._kriging.predict(residual)
        return Prediction(found.mean + fold.at_cells(trend), found.std)

    def fill(self, fold: Fold) -> Fill:
        """Add the trend to the kriged residual, and keep kriging's error bars."""
        residual, trend = self._residual(fold)
        kriged = self._kriging.fill(residual)
        return replace(kriged, mean=kriged.mean + trend)

    def _residual(self, fold: Fold) -> tuple[Fold, np.ndarray]:
        """Return the fold less the trend, and the trend. Gaps in covariates are interpolated."""
        whole, grid = fold.whole, GridLines(fold.whole.axes)
        trend = np.zeros_like(whole.values)
        for slope, covariate in zip(self.slopes, covariates_of(fold).values(), strict=True):
            trend += slope * np.nan_to_num(fill_linearly(covariate - np.nanmean(covariate), grid))
        residual = replace(
            whole, values=whole.values - trend, floor=-np.inf, covariates={}, memory={}
        )
        return replace(fold, whole=residual), trend


def _slopes(values: np.ndarray, covariates: dict[str, np.ndarray]) -> np.ndarray:
    """Fit the slopes by least squares on differences between neighbours.

    Any two smooth fields are correlated at large scales by chance. Differences are nearly
    independent, and it is the small scales that kriging cannot carry into a gap by itself.
    """
    arrays, rows = [values, *covariates.values()], []
    for axis in range(values.ndim):
        steps = [np.diff(array, axis=axis).reshape(-1) for array in arrays]
        known = np.flatnonzero(np.isfinite(steps[0]))
        sample = np.column_stack([each[known[:: len(known) // _MOST_STEPS + 1]] for each in steps])
        rows.append(sample[np.isfinite(sample).all(1)].astype(np.float64))
    table = np.concatenate(rows)
    sizes = np.linalg.norm(table[:, 1:], axis=0) + 1e-300
    return np.linalg.lstsq(table[:, 1:] / sizes, table[:, 0], rcond=1e-3)[0] / sizes
