"""A learnt correction: boosted trees predict the blend's error from the withheld cells.

The other candidates are linear and Gaussian. Trees add what is not: that a burst is over in one
step, that uptake follows light only by day, that an error is large when the neighbours disagree.
Time is cut into stretches that are dealt to three groups. Each group's cells are predicted by a
model that learnt from the other two, so the score is honest; the fill is the mean of the three.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from tecfill.engine.auto.candidate import Candidate, Correction, Fill, Prediction
from tecfill.engine.auto.covariates import covariates_of
from tecfill.engine.auto.distance import log_distance
from tecfill.engine.auto.effort import Effort
from tecfill.engine.auto.features import Features
from tecfill.engine.auto.stacking import Blend
from tecfill.engine.auto.state import AutoState, Fold, wanted_cells
from tecfill.engine.auto.trees import Trees
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.numerics.timeline import bridge

_GROUPS = 3
_FEWEST_EXAMPLES = 300  # with fewer, trees hardly ever gain
_FEWEST_HOLES = 18  # with fewer, they learn each by heart
_CLIP = 1.5  # mean absolute errors; beyond this an error counts as a burst, and pulls no harder


class Boosting(Correction):
    """The blend of the other candidates, corrected, and with a learnt scale for its error."""

    name = "boosting"
    copies_observations = True

    def __init__(self, state: AutoState, blend: Blend, members: Mapping[str, Candidate]) -> None:
        super().__init__(state, blend, members)
        assert state.timeline is not None
        self.timeline = state.timeline
        cells = np.arange(state.problem.values.size, dtype=np.float64)
        index = self.timeline.forward(cells.reshape(state.problem.values.shape))
        self._place = np.empty(len(cells), np.intp)  # of each cell on the timeline
        self._place[index[np.isfinite(index)].astype(np.intp)] = np.flatnonzero(np.isfinite(index))
        del cells, index
        self.models: list[_ErrorTrees] = []
        self._predictions = self._train()

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept time series, and fields in time with covariates, given enough withheld cells."""
        if state.timeline is None or not (state.is_series or state.problem.covariates):
            return "The array is neither a time series nor a field in time with covariates."
        enough = sum(len(fold.cells) for fold in state.folds) >= _FEWEST_EXAMPLES
        enough &= not state.is_series or sum(fold.holes for fold in state.folds) >= _FEWEST_HOLES
        return None if enough else "There are too few withheld gaps to train trees."

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of the features of all cells, and of the trees at each gap."""
        gaps = np.count_nonzero(wanted_cells(state.problem))
        return 3e-7 * state.problem.values.size + 1e-5 * gaps

    def predict(self, fold: Fold) -> Prediction:
        """Use the models that did not learn from these cells' stretch of time."""
        if not self._predictions:
            return Prediction(np.full(len(fold.cells), np.nan))
        return self._predictions[fold.number]

    def fill(self, fold: Fold) -> Fill:
        """Correct the members' final fills in the gaps, by the mean of the three models."""
        fills = {name: member.final.mean.reshape(-1) for name, member in self.members.items()}
        problem, features = fold.whole, self._features(fold)  # after the fills, to save memory
        cells = np.flatnonzero(wanted_cells(problem))
        distance = log_distance(problem.observed, problem.axes, problem.threads).reshape(-1)
        mean, std = problem.values.copy(), np.ones_like(problem.values)

        def predict(part: slice) -> None:
            at = cells[part]
            members = {name: fill[at] for name, fill in fills.items()}
            inputs, base, scale = self._inputs(features, at, members, distance[at])
            shift, spread = np.mean([model.predict(inputs) for model in self.models], 0)
            mean.flat[at], std.flat[at] = base + scale * shift, scale * spread

        thread_map(predict, chunks(len(cells), 50_000), problem.threads)
        return Fill(mean, std)

    def _train(self) -> list[Prediction]:
        state = self.state

        def examples(fold: Fold) -> tuple[np.ndarray, ...]:
            members = {name: m.predictions[fold.number].mean for name, m in self.members.items()}
            inputs, base, scale = self._inputs(
                self._features(fold), fold.cells, members, fold.distance
            )
            return inputs, base, scale, fold.truth, fold.distance, self._place[fold.cells]

        state.problem.progress("boosted trees", 0, _GROUPS + 1)
        found = thread_map(examples, state.folds, state.problem.threads)
        inputs, base, scale, truth, distance, places = map(np.concatenate, zip(*found, strict=True))
        target = (truth - base) / scale
        stretch = int(
            np.clip(8 * np.exp(np.quantile(distance, 0.9)), 8, self.timeline.length / 12 + 1)
        )
        group = places % self.timeline.length // stretch % _GROUPS
        usable = np.isfinite(target)
        if np.bincount(group[usable], minlength=_GROUPS).min() < _FEWEST_EXAMPLES / 10:
            return []
        shift, spread = np.zeros((2, len(target)))
        seed, effort = int(self.rng.integers(2**31)), state.effort

        def train(number: int) -> _ErrorTrees:
            rows = _by_importance(scale * (usable & (group != number)), effort, seed + number)
            model = _ErrorTrees(inputs[rows], target[rows], effort, seed + number)
            shift[group == number], spread[group == number] = model.predict(inputs[group == number])
            state.problem.progress("boosted trees", number + 2, _GROUPS + 1)
            return model

        self.models = thread_map(train, range(_GROUPS), state.problem.threads)
        self.details = {"examples": int(usable.sum()), "features": inputs.shape[1]}
        ends = np.cumsum([len(fold.cells) for fold in state.folds])[:-1]
        return list(
            map(Prediction, np.split(base + scale * shift, ends), np.split(scale * spread, ends))
        )

    def _features(self, fold: Fold) -> Features:
        timeline, axes = self.timeline, fold.whole.axes
        covariates = [
            timeline.forward(each).astype(np.float64) for each in covariates_of(fold).values()
        ]
        covariates = [bridge(each / np.nanmax(np.abs(each))) for each in covariates]
        series = timeline.forward(fold.training.values)
        places = axes[-1].places if axes[-1].size == len(series) else None
        return Features(series, self.state.cycles, covariates, places)

    def _inputs(
        self,
        features: Features,
        cells: np.ndarray,
        members: dict[str, np.ndarray],
        distance: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        base = self.blend.apply(members, distance).astype(np.float64)
        rows, ticks = np.divmod(self._place[cells], self.timeline.length)
        inputs, scale = features.at(rows, ticks, [base, *members.values()])
        first, last = np.flatnonzero(features.seen.any(0))[[0, -1]]
        is_inside = ((ticks > first) & (ticks < last)).astype(inputs.dtype)
        return np.column_stack([inputs, is_inside]), base, scale


def _by_importance(weights: np.ndarray, effort: Effort, seed: int) -> np.ndarray:
    """Sample a bounded number of rows, each as often as its weight says (systematic sampling)."""
    weights = np.nan_to_num(weights)
    totals = np.cumsum(np.minimum(weights, 5 * weights[weights > 0].mean()))
    count = min(effort.tree_examples, int(1.5 * np.count_nonzero(weights)))
    offset = np.random.default_rng(seed).uniform(0.01, 0.99)
    return np.searchsorted(totals, (np.arange(count) + offset) * totals[-1] / count)


class _ErrorTrees:
    """Trees for the error and for its size. Errors are clipped in stages, which is Huber's loss.

    The last input is 0 beyond the ends of the record. Trees cannot extrapolate, and a record has
    only two ends to learn from, so there they give the size alone.
    """

    def __init__(self, inputs: np.ndarray, target: np.ndarray, effort: Effort, seed: int) -> None:
        self.stages, left = [], target
        for _ in range(effort.tree_stages):
            limit = _CLIP * np.abs(left).mean()
            clipped = np.clip(left, -limit, limit) * inputs[:, -1]
            size = effort.trees, effort.tree_leaves, effort.tree_rate
            self.stages.append(Trees(inputs, clipped, *size, seed))
            left = left - self.stages[-1].predict(inputs) * inputs[:, -1]
        some = slice(None, None, len(left) // 15_000 + 1)
        self.spread = Trees(inputs[some], np.sqrt(np.abs(left[some])), 20, 10, 0.2, seed)
        self._least = 0.1 * float(np.sqrt(np.abs(left)).mean()) + 1e-6

    def predict(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift = np.sum([stage.predict(inputs) for stage in self.stages], 0) * inputs[:, -1]
        return shift, 1.5 * np.maximum(self.spread.predict(inputs), self._least) ** 2
