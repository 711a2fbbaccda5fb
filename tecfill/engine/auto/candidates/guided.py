"""The guided fill: holes filled by diffusion, which stops where a covariate has an edge."""

from __future__ import annotations

import itertools

import numpy as np
from scipy import ndimage

from tecfill.engine.auto.candidate import Fill, Prediction
from tecfill.engine.auto.candidates.kriging import Kriging, Refinement, kriging_for
from tecfill.engine.auto.covariates import covariates_of
from tecfill.engine.auto.state import (
    SPATIAL,
    AutoState,
    Fold,
    mean_step,
    needed_cells,
    wanted_cells,
)
from tecfill.engine.numerics.diffusion import diffuse

_SMALLEST = 12  # cells along a side of a map
_DEEPEST = 16  # cells from data; further in, kriging's fill stays, and the solve stays sparse
_MOST_UNKNOWN = 1_000_000  # cells of one map, whose factors then take about a gigabyte
_ALIKE = 0.05  # bands whose counts of gaps differ by less than this share have the same holes
_TRIAL_CELLS = 15_000  # gaps of one map, on which the settings are chosen
_CONTRASTS = (0.3, 1.0)  # the step that weakens a tie by e, over the covariate's mean step
_OWN_CONTRASTS = (2.0, 6.0)  # the same for kriging's fill, whose edges in a hole are guesses
_STIFFNESSES = (1.0, 4.0)
_LEAST_VARIANCE = 0.003  # of the guides' first component; weaker ones are mostly noise
_MOST_MAPS = 16  # from which the guides are learnt


class Guided(Refinement):
    """Each map by itself. The first fold chooses how sharp the edges are, and how stiff the fill.

    Without a covariate the guide is kriging's own fill, whose blurred edges are then sharpened.
    """

    name = "guided"

    def __init__(self, state: AutoState) -> None:
        super().__init__(state)
        self._axes = _map_axes(state)

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept maps with a covariate that is known in the gaps, and single ones with holes."""
        if state.parent:  # the whole array suits, and a block of it may have no real gap
            return None
        problem, axes = state.problem, _map_axes(state)
        sides = [problem.values.shape[axis] for axis in axes]
        if state.is_series or len(axes) != 2 or min(sides) < _SMALLEST:
            return "The array is not made of maps or pictures."
        if kriging_for(problem) is not Kriging:
            return "Kriging on the globe has its own treatment of sharp structures."
        counts = wanted_cells(problem).sum(axes)
        is_one_map = not (
            state.scattered or state.timeline or np.ptp(counts) > _ALIKE * counts.max()
        )
        if not is_one_map and not covariates_of(Fold(problem)):
            return "There is no covariate, and the array is not a single map with holes."
        if counts.max() > _MOST_UNKNOWN:
            return "A map has too many missing cells for a direct solve."
        return None

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of the factorisations, which are slower where the gaps all touch."""
        masks = [fold.hidden for fold in state.folds[:1] if fold.hidden is not None]
        wanted = max([wanted_cells(state.problem), *masks], key=np.count_nonzero)
        counts = np.ravel(wanted.sum(_map_axes(state)))
        is_shared = not state.problem.covariates and np.ptp(counts) <= _ALIKE * counts.max()
        per_cell = 6e-6 + 4e-5 * float(wanted.mean())
        return per_cell * float(counts[0] if is_shared else counts.sum()) + 1e-7 * wanted.size

    def predict(self, fold: Fold) -> Prediction:
        """Fill only the holes that have a scored cell."""
        return self.as_prediction(fold, self._diffuse(fold))

    def fill(self, fold: Fold) -> Fill:
        """Fill every hole."""
        return self.as_fill(fold, self._diffuse(fold))

    def _maps(self, array: np.ndarray) -> np.ndarray:
        moved = np.moveaxis(array, self._axes, (-2, -1))
        return moved.reshape(-1, *moved.shape[-2:])

    def _diffuse(self, fold: Fold) -> np.ndarray:
        whole, needed = fold.whole, needed_cells(fold)
        start, observed = self.start(fold)
        inside = self._maps(whole.observed | wanted_cells(whole))
        maps, observed, needed = (self._maps(each) for each in (start, observed, needed))
        maps = np.nan_to_num(maps)
        guides = _guides(maps, observed, [self._maps(c) for c in covariates_of(fold).values()])
        contrasts = _CONTRASTS if guides else _OWN_CONTRASTS
        is_shared = not guides and all((each == each[0]).all() for each in (observed, inside))
        guides = guides or _own_guides(maps, is_shared)
        choices = list(itertools.product(contrasts, _STIFFNESSES))
        if not self.details:
            truth = self._maps(self.state.scaling.forward(whole.values))
            best = _best_settings(choices, maps, observed, inside, needed, guides, truth)
            self.details.update(zip(("contrast", "stiffness"), best, strict=True))
        contrast, stiffness = self.details["contrast"], self.details["stiffness"]
        groups = [slice(0, len(maps))] if is_shared else [slice(i, i + 1) for i in range(len(maps))]
        for group in groups:
            first = group.start
            unknown = _unknown(observed[first], inside[first], np.asarray(needed[group].any(0)))
            if unknown.any():
                own = [guide[first] / contrast for guide in guides]
                maps[group, unknown] = diffuse(maps[group], unknown, inside[first], own, stiffness)
            whole.progress(self.name, group.stop, len(maps))
        shape = np.moveaxis(start, self._axes, (-2, -1)).shape
        return np.moveaxis(maps.reshape(shape), (-2, -1), self._axes)


def _best_settings(
    choices: list[tuple[float, float]],
    maps: np.ndarray,
    observed: np.ndarray,
    inside: np.ndarray,
    needed: np.ndarray,
    guides: list[np.ndarray],
    truth: np.ndarray,
) -> tuple[float, float]:
    """Try each contrast and stiffness on the band of rows that has the most scored cells."""
    scored = needed & ~np.isnan(truth)
    number = int(scored.sum((1, 2)).argmax())
    unknown = _unknown(observed[number], inside[number], scored[number])
    rows = np.count_nonzero(unknown, axis=1).cumsum()
    ends = np.searchsorted(rows, rows + _TRIAL_CELLS) + 1
    gains = np.count_nonzero(scored[number], axis=1).cumsum()
    first = int(np.argmax(gains[np.minimum(ends, len(rows) - 1)] - gains))
    part, unknown = (number, slice(first, ends[first])), unknown[first : ends[first]]
    judged = scored[part][unknown]

    def loss(settings: tuple[float, float]) -> float:
        own = [guide[part] / settings[0] for guide in guides]
        found = diffuse(maps[part][None], unknown, inside[part], own, settings[1])[0]
        return float(np.abs(found - truth[part][unknown])[judged].mean())

    return min(choices, key=loss) if judged.any() else choices[-1]


def _map_axes(state: AutoState) -> tuple[int, ...]:
    """Return the two longest axes of space. A third, such as of bands or slices, counts maps."""
    problem = (state.parent[0] if state.parent else state).problem
    axes = [axis for axis, role in enumerate(problem.roles) if role in SPATIAL]
    return tuple(sorted(sorted(axes, key=lambda axis: problem.values.shape[axis])[-2:]))


def _unknown(observed: np.ndarray, inside: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """Mark the gaps that are near data and are tied, however loosely, to a needed cell."""
    gaps = inside & ~observed & ndimage.maximum_filter(observed, 2 * _DEEPEST + 1)
    holes, count = ndimage.label(ndimage.maximum_filter(gaps, 2), np.ones((3, 3)))
    return gaps & (np.bincount(holes[needed & gaps], minlength=count + 1) > 0)[holes]


def _guides(
    maps: np.ndarray, observed: np.ndarray, covariates: list[np.ndarray]
) -> list[np.ndarray]:
    """Turn the covariates into guides whose mean step, all together, is 1.

    Each counts by how well its edges match the data's. They are then partly decorrelated, since
    a change in only one of them, such as of hue, tells more than a change that all of them share.
    """
    data, guides = np.where(observed, maps, np.nan), []
    for covariate in covariates:
        centred = covariate - np.float64(np.nanmean(covariate))
        step = np.mean([mean_step(centred, axis) for axis in (1, 2)])
        if 0 < step < np.inf:
            merit = _match(data, centred / step) + 1e-6
            guides.append((centred / step * merit**0.5).astype(np.float32))
    if not guides or not (steps := _steps(guides)).any():
        return []
    variances, turn = np.linalg.eigh(steps @ steps.T)
    turn *= (variances + _LEAST_VARIANCE * variances[-1]) ** -0.25
    turn /= np.linalg.norm(turn.T @ steps, axis=0).mean()
    return list(np.tensordot(turn.T.astype(np.float32), guides, 1))


def _own_guides(maps: np.ndarray, is_shared: bool) -> list[np.ndarray]:
    """Make guides of the maps themselves, smoothed. Maps with the same holes all guide each one."""
    some = maps[:: len(maps) // _MOST_MAPS + 1, None] if is_shared else maps[None]
    smooth = ndimage.gaussian_filter(some, (0, 0, 1, 1))
    smooth /= np.linalg.norm(_steps(list(smooth)), axis=0).mean() or 1.0
    return list(np.broadcast_to(smooth, (len(smooth), *maps.shape)))


def _steps(arrays: list[np.ndarray]) -> np.ndarray:
    """Return the steps between neighbours, a row for each array, where all of them have one."""
    some = slice(None, None, len(arrays[0]) // _MOST_MAPS + 1)
    steps = np.array(
        [np.append(np.diff(each[some], axis=1), np.diff(each[some], axis=2)) for each in arrays]
    )
    return steps[:, np.isfinite(steps).all(0)].astype(np.float64)


def _match(first: np.ndarray, second: np.ndarray) -> float:
    """Return the squared correlation between the sizes of two arrays' steps, if it is positive."""
    sizes = np.abs(_steps([first, second]))
    sizes -= sizes.sum(1, keepdims=True) / max(sizes.shape[1], 1)
    (a, b), (_, c) = sizes @ sizes.T
    return float(max(b, 0) ** 2 / (a * c + 1e-300))
