"""A learnt correction: boosted trees predict the blend's error from the rehearsed gaps.

The other candidates are linear and Gaussian. Trees add what is not: that a burst is over in one
step, that uptake follows light only by day, that an error is large when the neighbours disagree.
Time is cut into stretches that are dealt to three groups. Each group's cells are predicted by a
model that learnt from the other two, so the score is honest; the fill is the mean of the three.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tecfill.engine.auto.candidate import Candidate, Fill, Prediction
from tecfill.engine.auto.covariates import covariates_of
from tecfill.engine.auto.features import Features
from tecfill.engine.auto.remoteness import log_remoteness
from tecfill.engine.auto.study import Fold, Study, wanted_cells
from tecfill.engine.auto.trees import Trees
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.numerics.timeline import bridge

_GROUPS = 3
_FEWEST_EXAMPLES = 1500
_GAUSSIAN = 0.785  # mean over root mean square of the errors' sizes; a normal has 0.798
_CLIP = 1.5  # mean absolute errors; beyond this an error counts as a burst, and pulls no harder


class Size(NamedTuple):
    """Of each model: examples at most, stages, trees in a stage, their leaves, and the rate."""

    examples: int
    stages: int
    trees: int
    leaves: int
    rate: float


_FAST = Size(10_000, 1, 20, 15, 0.25)
_NORMAL = Size(45_000, 2, 35, 31, 0.12)  # three times the examples gain under 1%
_BEST = Size(150_000, 3, 70, 31, 0.06)


class Boosting(Candidate):
    """The blend of the other candidates, corrected, and with a learnt scale for its error."""

    name = "boosting"
    stacks = copies_observations = True

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        assert study.timeline is not None and study.blend is not None
        self.timeline, self.blend = study.timeline, study.blend
        cells = np.arange(study.problem.values.size, dtype=np.float64)
        index = self.timeline.forward(cells.reshape(study.problem.values.shape))
        self._place = np.empty(len(cells), np.intp)  # of each cell on the timeline
        self._place[index[np.isfinite(index)].astype(np.intp)] = np.flatnonzero(np.isfinite(index))
        del cells, index
        self.models: list[_Model] = []
        self._rehearsed = self._train()

    @classmethod
    def suits(cls, study: Study) -> bool:
        """Records, and fields in time with covariates, given enough withheld cells."""
        enough = sum(len(fold.cells) for fold in study.folds) >= _FEWEST_EXAMPLES
        if not enough or study.timeline is None:
            return False
        if study.problem.covariates:
            return True
        is_dear = study.problem.values.size > study.by_effort(2e5, 1e6, 1e7)
        return study.is_record and not (is_dear and _errors_are_gaussian(study))

    def rehearse(self, fold: Fold) -> Prediction | None:
        """From the models that did not learn from these cells' stretch of time."""
        return self._rehearsed[fold.number] if self._rehearsed else None

    def fill(self, fold: Fold) -> Fill:
        """The gaps alone are predicted."""
        problem, features = fold.whole, self._features(fold)
        cells = np.flatnonzero(wanted_cells(problem))
        depth = log_remoteness(problem.observed, problem.axes, problem.threads).reshape(-1)
        fills = {name: self.study.finished(name).mean.reshape(-1) for name in self.blend.weights}
        mean, std = problem.values.copy(), np.ones_like(problem.values)

        def predict(part: slice) -> None:
            at = cells[part]
            members = {name: fill[at] for name, fill in fills.items()}
            inputs, base, scale = self._inputs(features, at, members, depth[at])
            shift, spread = np.mean([model.predict(inputs) for model in self.models], 0)
            mean.flat[at], std.flat[at] = base + scale * shift, scale * spread

        thread_map(predict, chunks(len(cells), 50_000), problem.threads)
        return Fill(mean, std)

    def _train(self) -> list[Prediction]:
        study = self.study

        def examples(fold: Fold) -> tuple[np.ndarray, ...]:
            members = {n: study.predictions[n][fold.number].mean for n in self.blend.weights}
            inputs, base, scale = self._inputs(
                self._features(fold), fold.cells, members, fold.depth
            )
            return inputs, base, scale, fold.truth, fold.depth, self._place[fold.cells]

        study.problem.progress("boosted trees", 0, _GROUPS + 1)
        found = thread_map(examples, study.folds, study.problem.threads)
        inputs, base, scale, truth, depth, places = map(np.concatenate, zip(*found, strict=True))
        target = (truth - base) / scale
        stretch = int(
            np.clip(8 * np.exp(np.quantile(depth, 0.9)), 8, self.timeline.length / 12 + 1)
        )
        group = places % self.timeline.length // stretch % _GROUPS
        usable = np.isfinite(target)
        if np.bincount(group[usable], minlength=_GROUPS).min() < _FEWEST_EXAMPLES / 10:
            return []
        shift, spread = np.zeros((2, len(target)))
        seed, size = int(self.rng.integers(2**31)), study.by_effort(_FAST, _NORMAL, _BEST)

        def train(number: int) -> _Model:
            rows = _by_importance(scale * (usable & (group != number)), size, seed + number)
            model = _Model(inputs[rows], target[rows], size, seed + number)
            shift[group == number], spread[group == number] = model.predict(inputs[group == number])
            study.problem.progress("boosted trees", number + 2, _GROUPS + 1)
            return model

        self.models = thread_map(train, range(_GROUPS), study.problem.threads)
        self.details = {"examples": int(usable.sum()), "features": inputs.shape[1]}
        ends = np.cumsum([len(fold.cells) for fold in study.folds])[:-1]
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
        return Features(series, self.study.cycles, covariates, places)

    def _inputs(
        self,
        features: Features,
        cells: np.ndarray,
        members: dict[str, np.ndarray],
        depth: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        base = self.blend.apply(members, depth).astype(np.float64)
        rows, ticks = np.divmod(self._place[cells], self.timeline.length)
        inputs, scale = features.at(rows, ticks, [base, *members.values()])
        return inputs, base, scale


def _errors_are_gaussian(study: Study) -> bool:
    """Then the best predictor is linear, and the trees would find nothing to correct."""
    errors = [
        (found.mean - fold.truth) / found.std
        for found, fold in zip(study.predictions.get("kriging", ()), study.folds, strict=False)
    ]
    sizes = np.abs(np.concatenate([[np.nan], *errors]))
    return bool(errors) and np.nanmean(sizes) > _GAUSSIAN * np.sqrt(np.nanmean(sizes**2))


def _by_importance(weights: np.ndarray, size: Size, seed: int) -> np.ndarray:
    """A bounded sample of rows, each as often as its weight says (systematic sampling)."""
    weights = np.nan_to_num(weights)
    totals = np.cumsum(np.minimum(weights, 5 * weights[weights > 0].mean()))
    count = min(size.examples, int(1.5 * np.count_nonzero(weights)))
    offset = np.random.default_rng(seed).uniform(0.01, 0.99)
    return np.searchsorted(totals, (np.arange(count) + offset) * totals[-1] / count)


class _Model:
    """Trees for the error and for its size. Errors are clipped in stages, which is Huber's loss."""

    def __init__(self, inputs: np.ndarray, target: np.ndarray, size: Size, seed: int) -> None:
        self.stages, left = [], target
        for _ in range(size.stages):
            limit = _CLIP * np.abs(left).mean()
            clipped = np.clip(left, -limit, limit)
            self.stages.append(Trees(inputs, clipped, size.trees, size.leaves, size.rate, seed))
            left = left - self.stages[-1].predict(inputs)
        some = slice(None, None, len(left) // 15_000 + 1)
        self.spread = Trees(inputs[some], np.sqrt(np.abs(left[some])), 20, 10, 0.2, seed)
        self._least = 0.1 * float(np.sqrt(np.abs(left)).mean()) + 1e-6

    def predict(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift = np.sum([stage.predict(inputs) for stage in self.stages], 0)
        return shift, 1.5 * np.maximum(self.spread.predict(inputs), self._least) ** 2
