"""Search a method's main weights, one after another, on withheld cells."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tecfill.engine.problem import Progress
from tecfill.errors import TecfillError, TecfillWarning
from tecfill.steps.io.inputs import TileInputs
from tecfill.steps.io.settings import Recipe, declared
from tecfill.steps.score.validation import WithheldFold, run_fold

Values = dict[str, Any]
_SEARCHED_APART = ("vista",)  # methods whose paper searches each weight with the later ones off


def search_grids(recipe: Recipe) -> dict[str, tuple[float, ...]]:
    """List the values to try for each weight that the user has not set."""
    return {
        key: parameter.about.search
        for key, parameter in declared(recipe.method).items()
        if parameter.about.search and key not in recipe.parameters
    }


@dataclass(eq=False)
class Search:
    """One method's search. `trials` gains the values and the error of each run, in order."""

    given: TileInputs
    recipe: Recipe
    fold: WithheldFold
    metric: str
    progress: Progress
    trials: list[dict[str, Any]] = field(default_factory=list)
    _start: np.ndarray | None = None

    def run(self) -> Recipe:
        """Return the recipe with the best values found, or unchanged if the defaults win."""
        grids = search_grids(self.recipe)
        self._error({})
        if self.recipe.method in _SEARCHED_APART:
            self._start = None  # it would lend the weights that are off their effect
            found = self._apart(grids)
        else:
            found = self._in_turn(grids)
        best = min(({}, found), key=self._error)
        return replace(self.recipe, parameters={**self.recipe.parameters, **best})

    def _in_turn(self, grids: dict[str, tuple[float, ...]]) -> Values:
        """Search each weight with earlier ones at their best, and later ones at their defaults."""
        best: Values = {}
        for key, grid in grids.items():
            best = min([best, *(best | {key: value} for value in grid)], key=self._error)
        return best

    def _apart(self, grids: dict[str, tuple[float, ...]]) -> Values:
        """Search the first weight with the others at 0, then each of those alone (VISTA, B.2)."""
        first = next(key for key, p in declared(self.recipe.method).items() if p.about.search)
        others = [key for key in grids if key != first]
        base: Values = dict.fromkeys(others, 0.0)
        if first in grids:
            base[first] = self._best_value(base, first, grids[first])
        return base | {key: self._best_value(base, key, grids[key]) for key in others}

    def _best_value(self, base: Values, key: str, grid: tuple[float, ...]) -> float:
        return min(grid, key=lambda value: self._error(base | {key: value}))

    def _error(self, values: Values) -> float:
        """Score a run that starts from the last one; infinite if it fails or leaves gaps."""
        defaults = declared(self.recipe.method)
        values = {key: values.get(key, defaults[key].default) for key in search_grids(self.recipe)}
        for trial in self.trials:
            if trial["parameters"] == values:
                return trial["error"]
        recipe = replace(self.recipe, parameters={**self.recipe.parameters, **values})
        error = math.inf
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", TecfillWarning)
                run, filled = run_fold(self.given, recipe, self.fold, self._start, self.progress)
        except (TecfillError, np.linalg.LinAlgError):
            if not self.trials:
                raise
        else:
            self._start = filled.estimate if np.isfinite(filled.estimate).all() else None
            measured = run.sums.overall()[self.metric]
            if not run.unfilled.any() and math.isfinite(measured):
                error = measured
        self.trials.append({"parameters": values, "error": error})
        return error
