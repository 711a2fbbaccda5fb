"""The last two steps of `auto`: fit the distribution of a blend's errors, and fill from it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from tecfill.engine.auto.calibration import ErrorScale
from tecfill.engine.auto.candidate import Candidate
from tecfill.engine.auto.candidates.kriging import kriging_for
from tecfill.engine.auto.cross_validation import joined
from tecfill.engine.auto.distribution import Cells, Distribution
from tecfill.engine.auto.stacking import Blend
from tecfill.engine.auto.state import SPATIAL, AutoState, wanted_cells
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.numerics.standardised import Z90

_CELLS_AT_ONCE = 1 << 17  # so that the passes over them stay in the processor's cache
_BLOCKS = 36  # parts of the array whose withheld errors count as independent
_WIDEST_LOGARITHM = 3.0  # a deviation; beyond it the mean of a log-normal means nothing


class CalibratedBlend:
    """A blend with the distribution of the `errors` that it made at the withheld cells.

    `bounds` are a floor and a ceiling, which broadcast to the values. If the values are logarithms,
    the distribution is that of their exponentials, so that its mean keeps their total.
    """

    def __init__(
        self,
        state: AutoState,
        blend: Blend,
        members: Mapping[str, Candidate],
        errors: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self._state, self._blend, self._members = state, blend, members
        problem, folds = state.problem, state.folds if len(errors) else []
        floor, ceiling = bounds
        if problem.logarithm:  # a positive quantity stays above half of its least observation
            floor = np.where(np.isinf(floor), np.nanmin(problem.values) - np.log(2), floor)
        self._bounds = [np.broadcast_to(each, problem.values.shape) for each in (floor, ceiling)]
        self._scale = ErrorScale(state, blend, members, errors)
        flat = joined(fold.cells for fold in folds).astype(np.intp)
        truth = joined(fold.truth for fold in folds)
        cells = self._cells(truth + errors, self._scale.withheld, flat)
        cells = Cells(*np.broadcast_arrays(*cells))
        self._standardised = -errors / np.where(cells.scale > 0, self._scale.withheld, np.nan)
        self.distribution = Distribution(
            cells,
            np.exp(truth) if problem.logarithm else truth,
            _blocks(state, flat),
            self._scale.holes,
            state.estimate,
        )

    def fill(self, distance: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Run the members on all observations, and return the estimate and its layers.

        `distance` has every cell's log distance to data.
        """
        problem = self._state.problem
        estimate, std, layers = self._centres_and_scales(distance)
        centre, scale = estimate.reshape(-1), std.reshape(-1)
        if problem.quantiles or problem.draws:
            gaps = np.flatnonzero(wanted_cells(problem) | (not problem.gaps_only))
            cells = self._cells(centre[gaps], scale[gaps], gaps)
            for key, scores in self._scores(distance, gaps).items():
                layers[key] = np.repeat(problem.values[None], len(scores), 0)
                found = self.distribution.at_scores(cells, scores)
                layers[key].reshape(len(scores), -1)[:, gaps] = self._restored(found)

        def summarise(part: slice) -> None:
            value, spread = self.distribution.summarise(
                self._cells(centre[part], scale[part], part)
            )
            if problem.logarithm:  # the inverse of what the caller makes of a log's deviation
                spread = np.arcsinh(Z90 * spread / value) / Z90
            centre[part], scale[part] = self._restored(value), spread

        thread_map(summarise, chunks(len(centre), _CELLS_AT_ONCE), problem.threads)
        if "field_std" in layers:
            layers["field_std"] *= std
        return estimate, {"std": std, **layers}

    def _centres_and_scales(
        self, distance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Blend the final fills. "field_std", if it is wanted, comes as a share of the scale."""
        state, problem, members = self._state, self._state.problem, self._members
        means = {name: member.final.mean.reshape(-1) for name, member in members.items()}
        centre, scale = np.empty_like(problem.values), np.empty_like(problem.values)

        def blend(part: slice) -> None:
            own = {name: mean[part] for name, mean in means.items()}
            centre.reshape(-1)[part] = self._blend.apply(own, distance[part])
            scale.reshape(-1)[part] = self._scale.at(part, distance[part])

        thread_map(blend, chunks(centre.size, _CELLS_AT_ONCE), problem.threads)
        for name, member in members.items():
            if member.final.sharp is not None:
                cells, shares = member.final.sharp
                centre.flat[cells] += shares * (means[name][cells] - centre.flat[cells])

        # Fall back to kriging where the blend is NaN, and at observations that a member copies.
        lacking = np.isnan(centre) | np.isnan(scale)
        if problem.gaps_only:
            lacking &= ~problem.observed
        elif any(member.copies_observations for member in members.values()):
            lacking |= problem.observed
        layers = {}
        if lacking.any() or problem.field_std:
            kriged = state.instance(kriging_for(problem)).final
            assert kriged.std is not None
            np.copyto(centre, kriged.mean, where=lacking)
            np.copyto(scale, kriged.std, where=lacking)
            if kriged.field_std is not None:
                layers["field_std"] = kriged.field_std / kriged.std
        return centre, scale, layers

    def _scores(self, distance: np.ndarray, gaps: np.ndarray) -> dict[str, np.ndarray]:
        """Return the normal scores at which the quantiles and the draws read the distribution."""
        problem, scores = self._state.problem, {}
        if problem.quantiles:
            scores["quantiles"] = ndtri(problem.quantiles)
        if problem.draws:
            from tecfill.engine.auto.draws import draw_scores

            scores["draws"] = draw_scores(self._state, self._standardised, distance, gaps)
        return scores

    def _cells(self, centre: np.ndarray, scale: np.ndarray, at: np.ndarray | slice) -> Cells:
        """Describe some flat cells to the distribution, in the units of the user's values."""
        floor, ceiling = (
            each.flat[at] if any(each.strides) else each.flat[0] for each in self._bounds
        )
        if not self._state.problem.logarithm:
            return Cells(centre, scale, floor, ceiling)
        median, scale = np.exp(centre, dtype=float), np.minimum(scale, _WIDEST_LOGARITHM)
        bounds = (np.exp(each, dtype=float) for each in (floor, ceiling))
        return Cells(median * np.exp(scale**2 / 2), median * np.sinh(Z90 * scale) / Z90, *bounds)

    def _restored(self, values: np.ndarray) -> np.ndarray:
        return np.log(values) if self._state.problem.logarithm else values


def _blocks(state: AutoState, cells: np.ndarray) -> np.ndarray:
    """Number the part of the array that each flat cell lies in.

    Errors in a hole of a map last all day, and those of stations are shared at one time. So maps
    are cut in space, and series in time.
    """
    problem = state.problem
    cut = [i for i, role in enumerate(problem.roles) if role in SPATIAL]
    if state.time_axis is not None and (state.is_series or state.loses_frames):
        cut = [state.time_axis]
    cut = cut or [0]
    count, places = round(_BLOCKS ** (1 / len(cut))), np.unravel_index(cells, problem.values.shape)
    parts = [places[i] * count // problem.values.shape[i] for i in cut]
    return np.asarray(np.ravel_multi_index(parts, [count] * len(cut)))
