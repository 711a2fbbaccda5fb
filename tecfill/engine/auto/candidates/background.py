"""The field is its background plus a departure, and the departure is what is filled.

A background is another estimate of the same field, such as a model's or that of earlier days. The
candidates that won on the field run again on the departure. Stacking then weighs their fill against
the plain one, so a background that does not predict the withheld cells gets no weight.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tecfill.engine.auto.candidate import Candidate, Correction, Fill, Prediction
from tecfill.engine.auto.candidates.kriging import kriging_for
from tecfill.engine.auto.cross_validation import CrossValidation, joined
from tecfill.engine.auto.distance import log_distance
from tecfill.engine.auto.scaling import Scaling, along_series
from tecfill.engine.auto.stacking import Blend
from tecfill.engine.auto.state import AutoState, Fold
from tecfill.engine.numerics.backgrounds import fit_trend, usable_backgrounds
from tecfill.engine.numerics.standardised import Z90


class Background(Correction):
    """A fill of the departure from a weighted sum of the backgrounds, with that sum added back.

    The departure is taken under the state's power, where its size depends least on the level.
    """

    name = "background"

    def __init__(self, state: AutoState, blend: Blend, members: Mapping[str, Candidate]) -> None:
        super().__init__(state, blend, members)
        self._power, self._offset = state.scaling.power, state.scaling.offset
        self._trend, self.details["weights"] = fit_trend(
            state.folds[0].training, state.scaling.powered, along_series(state.problem)
        )
        inner = self._departure()
        kinds = {type(each) for each in members.values() if not isinstance(each, Correction)}
        named = {kind.name: kind for kind in (*kinds, kriging_for(state.problem))}
        validation = CrossValidation(inner)
        validation.run([named[name] for name in sorted(named)], named)
        self._blend = validation.stack(fills_left=1)
        self._fillers = validation.members(self._blend)
        self._report_gain()

    @property
    def copies_observations(self) -> bool:  # type: ignore[override]
        """True if a candidate that fills the departure does so."""
        return any(each.copies_observations for each in self._fillers.values())

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept arrays with a background that can be compared with the observations."""
        if not state.problem.backgrounds:
            return "There is no background."
        usable = usable_backgrounds(state.folds[0].training)
        return None if usable else "No background varies among the observed cells."

    def predict(self, fold: Fold) -> Prediction:
        """Add the trend to the blend's prediction of the departure."""
        found = {name: each.predictions[fold.number] for name, each in self._fillers.items()}
        return self._restored(found, fold.at_cells(self._trend), fold.distance)

    def fill(self, fold: Fold) -> Fill:
        """Add the trend to the blend's fill of the departure, and keep its error bars."""
        problem, like = fold.whole, fold.whole.values
        distance = log_distance(problem.observed, problem.axes, problem.threads).reshape(-1)
        fills = {name: each.final for name, each in self._fillers.items()}
        found = {
            name: Prediction(each.mean.ravel(), None if each.std is None else each.std.ravel())
            for name, each in fills.items()
        }
        mean, std = self._restored(found, self._trend.reshape(-1), distance)
        return Fill(
            mean.astype(like.dtype).reshape(like.shape),
            None if std is None else std.astype(like.dtype).reshape(like.shape),
            iterations=sum(each.iterations for each in fills.values()),
            converged=all(each.converged for each in fills.values()),
        )

    def _departure(self) -> AutoState:
        """Pose the problem of the departure, with the same folds."""
        state, problem = self.state, self.state.problem
        errors = problem.errors
        if errors is not None and self._power != 1:
            slope = self._power * (np.fmax(problem.values, 0) + self._offset) ** (self._power - 1)
            errors = errors * slope
        departure = replace(
            problem,
            values=state.scaling.powered(problem.values) - self._trend,
            errors=errors,
            floor=-np.inf,
            ceiling=np.inf,
            start=None,
            field_std=False,
            logarithm=False,
            backgrounds={},
            memory=problem.memory.setdefault(self.name, {}),
        )
        folds = [replace(fold, whole=departure) for fold in state.folds]
        return replace(state, problem=departure, scaling=Scaling.fit(departure, 1.0), folds=folds)

    def _restored(
        self, found: Mapping[str, Prediction], trend: np.ndarray, distance: np.ndarray
    ) -> Prediction:
        """Blend the departures at some cells, and convert them to the data's units."""
        mean = trend + self._blend.apply({n: each.mean for n, each in found.items()}, distance)
        stds = {name: each.std for name, each in found.items() if each.std is not None}
        std = self._blend.apply(stds, distance) if stds else None
        if self._power == 1:
            return Prediction(mean, std)

        def in_units(powered: np.ndarray) -> np.ndarray:
            return np.maximum(powered, 0) ** (1 / self._power) - self._offset

        if std is not None:
            std = (in_units(mean + Z90 * std) - in_units(mean - Z90 * std)) / (2 * Z90)
        return Prediction(in_units(mean), std)

    def _report_gain(self) -> None:
        """Note the share of the RMSE at withheld cells that stacking with this candidate saves."""
        folds = self.state.folds
        truth, distance = joined(f.truth for f in folds), joined(f.distance for f in folds)
        means = {n: joined(p.mean for p in each.predictions) for n, each in self.members.items()}
        without = self.blend.apply(means, distance) - truth
        own = joined(self.predict(fold).mean for fold in folds) - truth
        known = np.isfinite(without + own)
        if known.any():
            errors, distance = {"without": without[known], "own": own[known]}, distance[known]
            both = Blend.fit(errors, distance, self.state.robust).apply(errors, distance)
            before, after = (float(np.mean(each**2)) ** 0.5 for each in (errors["without"], both))
            self.details["gain"] = round(1 - after / before, 4) if before else 0.0
