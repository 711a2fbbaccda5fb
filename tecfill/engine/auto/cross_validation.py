"""Cross-validation of the candidates: each predicts cells that were withheld from it.

They run from the cheapest to the most expensive, on the first fold. Only those that do well go on
to the other folds, which is where most of the time would go (successive halving). Corrections of
the blend come last.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tecfill.engine.auto.candidate import Candidate, Correction
from tecfill.engine.auto.pilot import price, run_pilot
from tecfill.engine.auto.stacking import Blend
from tecfill.engine.auto.state import AutoState
from tecfill.engine.numerics.parallel import chunks, thread_map

_HOLES_TO_JUDGE = 40  # withheld gaps, before a candidate that is near the best may be dropped
_NEAR = 2.0  # times the least loss
_FEWEST_HOLES = 5  # before any is dropped
_EXACT = 1e-8  # of the variance: below this loss nothing can do better
_LOYALTY = 2  # a candidate that has gained is likely to gain again, so its price is divided by this


class Score(NamedTuple):
    """A candidate's errors, their positions among all withheld cells, and what it learnt."""

    errors: np.ndarray
    where: np.ndarray
    details: dict[str, Any]


class CrossValidation:
    """The candidates' errors at the withheld cells of all folds, laid end to end.

    truth       the withheld observations
    distance    their log effective distance to the observations that were left
    candidates  those that have run on the whole array, by name
    scores      of every candidate that was tried, if only in a pilot trial
    skipped     for each of the others, the reason why it did not run in full
    """

    def __init__(self, state: AutoState) -> None:
        self.state = state
        self.truth = joined(fold.truth for fold in state.folds)
        self.distance = joined(fold.distance for fold in state.folds)
        self.candidates: dict[str, Candidate] = {}
        self.scores: dict[str, Score] = {}
        self.skipped: dict[str, str] = {}

    def run(self, kinds: Sequence[type[Candidate]], demanded: Collection[str] = ()) -> None:
        """Score these candidates. Those that the user has `demanded` need pass no pilot trial."""
        state, every = self.state, len(self.state.folds)
        for kind in kinds:
            if reason := kind.objection(state) if every else "There are too few observations.":
                self.skipped[kind.name] = reason
        suitable = [kind for kind in kinds if kind.name not in self.skipped]
        for kind in sorted(suitable, key=lambda kind: kind.cost(state)):
            needs_pilot = kind.name not in demanded
            if not issubclass(kind, Correction) and self._is_worth_running(kind, needs_pilot):
                self._score(state.instance(kind), 1)
        self._halve()
        for kind in suitable:
            if issubclass(kind, Correction) and self._is_worth_running(kind, needs_pilot=False):
                blend = self.stack(fills_left=1)
                self._score(kind(state, blend, self.members(blend)), every)
                self._note_worth([kind.name] if kind.name in self.candidates else [], self.stack())

    def _halve(self) -> None:
        """Score the candidates on twice as many folds in each round, and drop those that lose.

        While the folds hold few gaps, one that is near the best stays in even if it has no weight.
        """
        folds, done = self.state.folds, 1
        while self.candidates:
            blend = self.stack(len(folds) - done + 1)
            kept, holes = set(blend.weights), sum(fold.holes for fold in folds[:done])
            is_clear = holes >= _HOLES_TO_JUDGE or 2 * done >= len(folds)
            if is_clear:
                self._note_worth(blend.weights, blend)
            else:
                losses = {name: self.state.loss(each) for name, each in self._errors().items()}
                near = _NEAR * min(losses.values()) if holes >= _FEWEST_HOLES else np.inf
                kept |= {name for name, loss in losses.items() if loss < near}
            done = len(folds) if is_clear else 2 * done
            for name, candidate in list(self.candidates.items()):
                if name in kept or candidate.baseline:
                    self._score(candidate, done)
                else:
                    del self.candidates[name]
            if is_clear:
                return

    def _note_worth(self, names: Iterable[str], blend: Blend) -> None:
        """Note how much the blend's error would grow if each of these candidates were left out."""
        state, errors = self.state, self._errors()
        distance = self.distance[: len(next(iter(errors.values())))]
        loss = state.loss(blend.apply(errors, distance))
        for name in names:
            if loss and (others := {n: each for n, each in errors.items() if n != name}):
                without = Blend.fit(others, distance, state.robust, prune=False)
                growth = (state.loss(without.apply(others, distance)) / loss) ** 0.5 - 1
                self.scores[name].details["worth"] = round(max(growth, 0.0), 4)

    def stack(self, fills_left: int = 0) -> Blend:
        """Find the best blend of the candidates so far, each priced for this many more fills."""
        state, errors = self.state, self._errors()
        prices = {
            name: price(state, fills_left * candidate.cost(state)) / _LOYALTY
            + candidate.least_gain(state)
            for name, candidate in self.candidates.items()
        }
        distance = self.distance[: len(next(iter(errors.values())))]
        return Blend.fit(errors, distance, state.robust, prices)

    def members(self, blend: Blend) -> dict[str, Candidate]:
        """Return the candidates that a blend uses, by name."""
        return {name: self.candidates[name] for name in blend.weights}

    def errors_of(self, blend: Blend) -> np.ndarray:
        """Return a blend's errors at the withheld cells that its members have predicted."""
        errors = self._errors()
        return blend.apply(errors, self.distance[: len(next(iter(errors.values())))])

    def _is_worth_running(self, kind: type[Candidate], needs_pilot: bool) -> bool:
        """Decide whether a suitable candidate runs on the whole array, and note why if not."""
        state = self.state
        if not self.candidates:
            if issubclass(kind, Correction):
                self.skipped[kind.name] = "It corrects other candidates, and none has run."
            return kind.name not in self.skipped
        others = self.errors_of(self.stack())
        if not kind.baseline and state.loss(others) < _EXACT * np.var(self.truth):
            self.skipped[kind.name] = "A cheaper candidate recovers the withheld cells exactly."
        elif needs_pilot and (pilot := run_pilot(state, kind, others[: len(state.folds[0].cells)])):
            self.scores[kind.name] = Score(pilot.errors, pilot.where, pilot.details)
            if pilot.gain <= (asked := price(state, kind.cost(state)) + kind.least_gain(state)):
                self.skipped[kind.name] = (
                    f"It lowered the loss by {max(pilot.gain, 0):.1%} in a pilot trial, and its "
                    f"cost calls for {asked:.1%}."
                )
        return kind.name not in self.skipped

    def _score(self, candidate: Candidate, folds: int) -> None:
        """Have a candidate predict those of the first `folds` folds that it has not yet."""
        state, name = self.state, candidate.name
        todo = state.folds[len(candidate.predictions) : folds]
        threads = state.problem.threads if candidate.parallel else 1
        for part in chunks(len(todo), threads):
            if candidate.parallel:
                state.problem.progress(name, part.start, len(todo))
            candidate.predictions += thread_map(candidate.predict, todo[part], threads)
        means = joined(each.mean for each in candidate.predictions)
        if np.isnan(means).all():
            self.skipped[name] = "It has no value at any withheld cell."
            return
        self.candidates[name] = candidate
        errors = means - self.truth[: len(means)]
        self.scores[name] = Score(errors, np.arange(len(means)), candidate.details)

    def _errors(self) -> dict[str, np.ndarray]:
        """Return each candidate's errors. Where it has no value, it gets the first one's."""
        errors = {name: self.scores[name].errors for name in self.candidates}
        fallback = np.zeros_like(next(iter(errors.values())))
        for each in reversed(errors.values()):
            fallback = np.where(np.isfinite(each), each, fallback)
        return {n: np.where(np.isfinite(each), each, fallback) for n, each in errors.items()}


def joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Lay the folds' arrays end to end. The result is empty if there is no fold."""
    return np.concatenate([np.zeros(0), *arrays])
