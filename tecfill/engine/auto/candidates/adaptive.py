"""The adaptive pass: rounds of patch kriging, in the way and for as long as withheld cells gain."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tecfill.axis import Role
from tecfill.engine.auto.candidate import Fill, Prediction
from tecfill.engine.auto.candidates.kriging import Kriging, Refinement, in_units_at, kriging_for
from tecfill.engine.auto.state import AutoState, Fold, needed_cells, wanted_cells
from tecfill.engine.gp.grid.patches import Patching, refine

_FEWEST_TO_JUDGE = 100  # withheld cells
_SURVEYED_REGIONS = 500  # on which each variant is tried; they hold some hundred withheld cells
_STILL_GAINING = 0.993  # a round must bring the loss down to this share for another to follow
_OBSERVED_PER_PATCH = 24  # in a picture
_SIDE_AT_HOLES = 4  # patches at a hole's edge are nearly full, and cost the cube of their cells
_SIDE_AT_SCRATCHES = 7  # the same in a picture, where a patch must reach across a scratch
_BOLD_STEP = 1.4  # the first three rounds fall short of where the rounds lead, so they go further
_LAST_STEP = 0.7  # the mean of two rounds' tilings is better than either
_MEDIAN_FRAMES = 48  # enough for a background
_STEPS = 100  # of the progress bar, for each round


@dataclass(frozen=True, eq=False)
class Variant:
    """One way to run the rounds.

    rounds      how many rounds each fold gets
    background  the median over time is taken out first, as suits a fixed camera
    calm        regions with less than this share of the mean squared roughness are passed over
    """

    patching: Patching
    rounds: int
    background: bool = False
    calm: float = 0.0


@dataclass(frozen=True, eq=False)
class _Run:
    """A fold's fill from kriging, its observed cells and the cells that matter, channels first."""

    fold: Fold
    start: np.ndarray
    observed: np.ndarray
    needed: np.ndarray


class Adaptive(Refinement):
    """Kriging's fill, refined by rounds of patch kriging.

    The first fold chooses the variant and the number of rounds. In holes, cross-validation refines
    only the regions around the scored cells. Scattered cells are in every region, so there the
    first fold's result is kept, and the final fill costs one more round.
    """

    name = "adaptive"

    def __init__(self, state: AutoState) -> None:
        super().__init__(state)
        self.kriging.predict(self.kriging.state.folds[0])  # which measures the roughness
        self._order = _axis_order(state)
        self._roughness = self._turned(self.kriging.roughness[self.block]) ** 2
        self._variants = variants(state, self.kriging.noise, self.kriging.squared_error)
        self._variant = self._variants[0]
        self._change: np.ndarray | None = None  # what the first fold added, if it is kept

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept fields that patches fit, with enough withheld cells to tell when to stop."""
        if state.adaptive_rounds == 0:
            return "adaptive_rounds is 0."
        if state.is_series or Role.UNORDERED in state.problem.roles or not variants(state):
            return "The array is not a picture, a video or a volume."
        if kriging_for(state.problem) is not Kriging:
            return "Kriging on the globe has its own treatment of sharp structures."
        enough = len(state.folds[0].cells) >= _FEWEST_TO_JUDGE
        return None if enough else "There are too few withheld cells to tell when to stop."

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of a few rounds, which touch only the regions around gaps."""
        share = min(3 * float(wanted_cells(state.problem).mean()), 1)
        is_picture = np.count_nonzero(~_is_whole(state)) == 2
        return (4e-5 if is_picture else 8e-6) * share * state.problem.values.size

    def predict(self, fold: Fold) -> Prediction:
        """Refine around the scored cells. On the first fold, rounds go on while those gain."""
        state, needed = self.state, needed_cells(fold)
        run = _Run(fold, *map(self._turned, (*self.start(fold), needed)))
        if fold.number == 0:
            self._variant = self._best_variant(run)
        is_kept = state.scattered and fold.number == 0
        if is_kept:
            run = replace(run, needed=self._turned(needed | wanted_cells(fold.whole)))
        guide, before = run.start, self._errors(run.start, fold)
        losses = [state.loss(before)]
        patience = 2 if state.scattered or self._variant.patching.search else 1  # few cells judge
        for done in range(1, self._variant.rounds + 1):
            guide = self._round(self._variant, run, guide, done)
            losses.append(_best_mix(state, before, self._errors(guide, fold)))
            stalled = losses[-1] > _STILL_GAINING * losses[max(done - patience, 0)]
            if fold.number == 0 and state.adaptive_rounds is None and stalled:
                self._variant = replace(self._variant, rounds=done)
                break
        if is_kept:
            self._change = guide - run.start
        self.details.update(
            rounds=self._variant.rounds + (self._change is not None),
            patch=np.take(self._variant.patching.patch, np.argsort(self._order)).tolist(),
            background_removed=self._variant.background,
        )
        return self.as_prediction(fold, self._turned_back(guide))

    def fill(self, fold: Fold) -> Fill:
        """Refine every gap, with the variant and the rounds that the first fold chose."""
        run = _Run(fold, *map(self._turned, (*self.start(fold), wanted_cells(fold.whole))))
        guide, variant = run.start, self._variant
        if self._change is None:
            for done in range(1, variant.rounds + 1):
                guide = self._round(variant, run, guide, done)
        else:
            guide += self._change * ~run.observed
            guide += _LAST_STEP * (self._round(replace(variant, rounds=1), run, guide, 1) - guide)
        return self.as_fill(fold, self._turned_back(guide))

    def _turned(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array.transpose(self._order))

    def _turned_back(self, array: np.ndarray) -> np.ndarray:
        return array.transpose(np.argsort(self._order))

    def _errors(self, guide: np.ndarray, fold: Fold) -> np.ndarray:
        return in_units_at(self.state, fold, self._turned_back(guide)) - fold.truth

    def _regions(self, variant: Variant, run: _Run) -> np.ndarray:
        """Tile anew, and keep the regions with an observation, a needed cell and some detail."""
        patching = variant.patching
        regions = patching.regions(run.start.shape, self.rng)
        useful = patching.means(run.needed, regions) * patching.means(run.observed, regions) > 0
        if variant.calm:
            least = variant.calm * self._roughness.mean()
            useful &= patching.means(self._roughness, regions) >= least
        return regions[useful]

    def _round(
        self,
        variant: Variant,
        run: _Run,
        guide: np.ndarray,
        number: int,
        regions: np.ndarray | None = None,
    ) -> np.ndarray:
        """Run round `number`, from 1. Round 0 compares the variants, on given `regions`."""
        problem, fold = run.fold.whole, run.fold
        stage = "adaptive pass" if fold.is_final else f"adaptive pass, fold {fold.number + 1}"

        def on_step(share: float) -> None:
            done = max(round(_STEPS * (number - 1 + share)), 0)
            problem.progress(stage, done, _STEPS * variant.rounds)

        moving = guide
        if variant.background:
            time = self._order.index(0)
            frames = np.arange(0, guide.shape[time], guide.shape[time] // _MEDIAN_FRAMES + 1)
            moving = guide - np.median(guide.take(frames, time), time, keepdims=True)
        regions = self._regions(variant, run) if regions is None else regions
        change = refine(moving, run.observed, variant.patching, regions, problem.threads, on_step)
        change -= moving
        return guide + (_BOLD_STEP if 0 < number <= min(3, variant.rounds - 1) else 1) * change

    def _best_variant(self, run: _Run) -> Variant:
        """Choose the variant whose first round gains most on a sample of regions."""
        state, best = self.state, self._variants[0]
        if len(self._variants) > 1:
            regions = self._regions(best, run)
            # Neighbours are taken together, as much of the gain is where their patches overlap.
            cells = regions // (3 * np.array(best.patching.region))
            cluster = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
            order = np.argsort(self.rng.random(len(regions))[cluster], kind="stable")
            regions = regions[order[:_SURVEYED_REGIONS]]
            before = self._errors(run.start, run.fold)
            results = [
                self._errors(self._round(variant, run, run.start, 0, regions), run.fold)
                for variant in self._variants
            ]
            reached = results[0] != before
            losses = [_best_mix(state, before[reached], after[reached]) for after in results]
            best = self._variants[int(np.argmin(losses))]
        rounds = state.adaptive_rounds
        return replace(best, rounds=max(rounds - state.scattered, 1)) if rounds else best


def _best_mix(state: AutoState, first: np.ndarray, second: np.ndarray) -> float:
    """Return the least loss of any mix of two fills, given the errors of each."""
    return min(state.loss(first + share * (second - first)) for share in np.linspace(0, 1, 11))


def _is_whole(state: AutoState) -> np.ndarray:
    """Mark the axes that a patch spans from end to end."""
    problem = state.problem
    return (np.array(problem.roles) == Role.CHANNEL) | (np.array(problem.values.shape) <= 4)


def _axis_order(state: AutoState) -> list[int]:
    """Put the short axes first, so that the innermost loops are long."""
    return np.argsort(~_is_whole(state), kind="stable").tolist()


def variants(state: AutoState, noise: float = 0.0, error: float = 0.0) -> list[Variant]:
    """List the ways to run, which share one tiling. Fewer observations call for larger patches.

    `noise` and `error` are the standardised variances of the noise and of kriging's errors.
    The sizes and ridges were found by trial on the usual test pictures and videos. Around them the
    error is flat: halving or doubling one changes it by a few tenths of a decibel.
    """
    problem, effort, order = state.problem, state.effort, _axis_order(state)
    shape, whole = np.array(problem.values.shape)[order], _is_whole(state)[order]
    count, share, channels = int((~whole).sum()), problem.observed.mean(), shape[whole].prod()
    if count not in (2, 3) or channels > 4 or shape[~whole].min() < 6:
        return []

    def shaped(side: float, others: np.ndarray | int) -> tuple[int, ...]:
        return tuple(np.where(whole, others, np.minimum(round(side), shape)).tolist())

    if count == 2:
        side = float(np.clip((_OBSERVED_PER_PATCH / share / channels) ** 0.5 - 1, 5, 10))
        side = side if state.scattered else max(side, _SIDE_AT_SCRATCHES)
        distrust = 0.03 * error * state.scattered  # where most of a patch is guessed
        patching = Patching(
            patch=shaped(side, shape),
            region=shaped(side * effort.picture_region, 1),
            coverage=(side**2 if state.scattered else 16) * effort.picture_overlap,
            samples=150,
            ridge=1e-2,
            floor=1e-4 + noise / 2 + distrust,
            search=shaped(32, 1),
        )
        return [Variant(patching, effort.picture_rounds)]
    side = min(4.3 / share ** (1 / 6), 7.2) if state.scattered else _SIDE_AT_HOLES
    side *= effort.video_patch / channels**0.25
    patching = Patching(
        patch=shaped(side, shape),
        region=shaped(side + effort.video_margin, 1),
        coverage=effort.video_overlap,
        samples=effort.video_samples,
        ridge=5e-3,
        floor=1e-4 + noise / 8,
    )
    rounds, calm = effort.video_rounds, effort.video_calm
    is_video = problem.roles[0] == Role.TIME and not _is_whole(state)[0]
    return [Variant(patching, rounds, still, calm) for still in (False, True)[: 1 + is_video]]
