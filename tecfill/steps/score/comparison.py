"""Rank methods on a file with no truth, by their errors on the same withheld cells."""

from __future__ import annotations

import functools
import math
import operator
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.engine.problem import Progress, no_progress
from tecfill.errors import DataError, TecfillWarning, warn
from tecfill.field import Layout
from tecfill.formats.source import ReadOptions
from tecfill.runtime.failures import explain
from tecfill.steps.fill.limits import Limits
from tecfill.steps.grid.alignment import name_of
from tecfill.steps.io.inputs import Plane, TileInputs, open_planes, read_parameter_files
from tecfill.steps.io.output import check_destinations
from tecfill.steps.io.reports import recorded_warnings, report_head, write_report
from tecfill.steps.io.settings import Recipe, Selection
from tecfill.steps.io.side_arrays import file_of
from tecfill.steps.score.method_choice import ValidationOptions
from tecfill.steps.score.metrics import FrameAxis, summarise
from tecfill.steps.score.scorecard import Scorecard
from tecfill.steps.score.tuning import Search, search_grids
from tecfill.steps.score.validation import Trial, WithheldFold, draw_fold, run_fold

_RANKED_BY = {"rse": "mse", "nmae": "mae", "crps": "crps"}  # the same order, and never 0/0


@dataclass(frozen=True)
class ComparisonRequest(Selection):
    """What `tecfill compare` was asked. `output` is for the winner's settings."""

    inputs: Sequence[Path]
    validation: ValidationOptions
    read_options: ReadOptions
    output: Path | None = None
    report: Path | None = None


@dataclass(frozen=True, eq=False)
class Entry:
    """A row of the ranking: a method's errors pooled over the folds, or why it failed."""

    label: str
    recipe: Recipe
    trial: Trial | None = None
    error: str | None = None
    tuning: Sequence[Mapping[str, Any]] | None = None


def compare_files(request: ComparisonRequest, progress: Progress = no_progress) -> dict[str, Any]:
    """Rank the methods and return the report. Write it and the winner's settings if asked."""
    with recorded_warnings() as warned:
        sides = request.selection
        planes = open_planes(request.inputs, request.read_options, **sides)
        recipes = request.validation.recipes(planes[0].layout)
        inputs = [*request.inputs, request.observed, request.domain, request.holes]
        inputs += [*map(file_of, request.covariates), *request.background]
        inputs += [spec for each in recipes.values() for spec in each.file_parameters().values()]
        check_destinations([request.output, request.report], inputs)
        ranking = compare_given(first_plane(planes), request.validation, progress)
    report: dict[str, Any] = report_head("compare", inputs) | ranking | {"warnings": warned}
    # The winner holds only for the roles, and the choice of data, under which it was chosen.
    report["settings"] |= {"axes": request.read_options.axes}
    kept = ("where", "step", "covariates", "background")
    report["settings"] |= {key: sides[key] for key in kept if sides[key]}
    if request.output is not None:
        write_report(request.output, report["settings"])
    if request.report is not None:
        write_report(request.report, report)
    return report


def first_plane(planes: Sequence[Plane]) -> TileInputs:
    """Read the plane on which the methods are ranked, and warn if there are others."""
    if len(planes) > 1:
        name = planes[0].layout.name
        warn(f"The methods are ranked on the first of {len(planes)} planes, {name}.")
    return planes[0].read()


def compare_given(
    given: TileInputs, validation: ValidationOptions, progress: Progress = no_progress
) -> dict[str, Any]:
    """Fill each fold with each method, and return the keys of the report that name no file."""
    layout = given.field.layout
    recipes = validation.recipes(layout)
    _warn_of_weak_settings(validation, recipes)
    folds, tuning_fold = _draw_folds(given, validation)
    entries = []
    for label, recipe in recipes.items():
        with warnings.catch_warnings(record=True) as caught:
            entries += _run(Entry(label, recipe), given, folds, tuning_fold, validation, progress)
        for each in caught:
            if issubclass(each.category, TecfillWarning):
                warn(f"{label}: {each.message}")
    return rank(entries, layout, validation) | {
        "folds": [_fold_counts(fold) for fold in folds],
        "tuning_fold": tuning_fold and _fold_counts(tuning_fold),
    }


def rank(entries: Sequence[Entry], layout: Layout, validation: ValidationOptions) -> dict[str, Any]:
    """Return the report's keys on the results, best first. Raise DataError if all failed."""
    entries = sorted(entries, key=lambda entry: _standing(entry.trial, validation.metric))
    if entries[0].trial is None:
        failures = " ".join(f"{entry.label}: {entry.error}" for entry in entries)
        raise DataError(f"No method could fill {name_of(layout, layout.name)}. {failures}")
    return {
        **FrameAxis(layout).describe(),
        **{key: getattr(validation, key) for key in ("holdout", "share", "metric")},
        "results": _results(entries, layout, validation),
        "settings": entries[0].recipe.as_settings(),
    }


def _warn_of_weak_settings(validation: ValidationOptions, recipes: Mapping[str, Recipe]) -> None:
    if validation.holdout == "random":
        warn(
            "Withholding scattered cells flatters every method, because their neighbours hold "
            "the answer. Unless the real gaps are scattered too, use --holdout gaps."
        )
    if validation.tune and not any(map(search_grids, recipes.values())):
        warn(f"--tune found no weight to search in {', '.join(recipes)}.")


def _draw_folds(
    given: TileInputs, validation: ValidationOptions
) -> tuple[list[WithheldFold], WithheldFold | None]:
    """Draw the folds for scoring and the one for tuning. No cell is scored in both."""
    limits = Limits.of(validation.base, given.field.layout)

    def draw(number: int, spent: np.ndarray | None) -> WithheldFold:
        rng = np.random.default_rng([validation.base.seed, number])
        return draw_fold(given, validation.holdout, validation.share, rng, spent, limits)

    tuning = draw(0, None) if validation.tune else None
    spent = None if tuning is None else tuning.scored
    return [draw(number + 1, spent) for number in range(validation.folds)], tuning


def _run(
    entry: Entry,
    given: TileInputs,
    folds: Sequence[WithheldFold],
    tuning_fold: WithheldFold | None,
    validation: ValidationOptions,
    progress: Progress,
) -> list[Entry]:
    """Cross-validate a method as given and, if asked, as tuned. A failure gives a row too."""

    def labelled(task: str) -> Progress:
        return lambda stage, done, total: progress(f"{entry.label}, {task}: {stage}", done, total)

    def pooled(recipe: Recipe) -> Trial:
        runs = (
            run_fold(given, recipe, fold, progress=labelled(f"fold {number}"))[0]
            for number, fold in enumerate(folds, 1)
        )
        return functools.reduce(operator.add, runs)

    given = replace(given, arrays=read_parameter_files(entry.recipe, given.field.layout))
    rows: list[Entry] = []
    try:
        trial = pooled(entry.recipe)
        rows.append(replace(entry, trial=trial))
        if tuning_fold is not None and search_grids(entry.recipe):
            search = Search(given, entry.recipe, tuning_fold, validation.metric, labelled("tuning"))
            entry = replace(entry, label=f"{entry.label} (tuned)", tuning=search.trials)
            tuned = search.run()
            if tuned == entry.recipe:  # the defaults won, so there is no second row
                return [replace(rows[0], tuning=search.trials)]
            rows.append(replace(entry, recipe=tuned, trial=pooled(tuned)))
    except Exception as error:  # one method's failure, whatever it is, must not lose the others
        rows.append(replace(entry, error=explain(error)))
    return rows


def _standing(trial: Trial | None, metric: str) -> tuple[float, ...]:
    """Return the key to sort by. Leaving cells unfilled is easier, so that ranks behind."""
    if trial is None:
        return (math.inf, math.inf)
    error = trial.sums.overall()[_RANKED_BY[metric]]
    return int(trial.unfilled.sum()), math.inf if math.isnan(error) else error


def _results(
    entries: Sequence[Entry], layout: Layout, validation: ValidationOptions
) -> list[dict[str, Any]]:
    trials = [entry.trial for entry in entries if entry.trial is not None]
    won, folds = iter(_frames_won(trials, validation.metric)), validation.folds
    results = []
    for entry in entries:
        result: dict[str, Any] = {"label": entry.label, "method": entry.recipe.method}
        result |= {"error": entry.error, "settings": entry.recipe.as_settings()}
        result["tuning"] = entry.tuning
        if (trial := entry.trial) is None:
            result |= dict.fromkeys(("overall", "frame_mean", "per_frame"))
        else:
            result |= {"frames_won": next(won), "unfilled": int(trial.unfilled.sum())}
            result["frames_scored"] = np.count_nonzero(trial.sums.sums["cells"] + trial.unfilled)
            result |= {"seconds": round(trial.seconds / folds, 3), "converged": trial.converged}
            result |= summarise(trial.sums.overall(), trial.sums.per_frame())
            result |= (trial.card or Scorecard.of_frames(trial.sums)).describe(layout)
        results.append(result)
    return results


def _frames_won(trials: Sequence[Trial], metric: str) -> list[int]:
    """Count the frames in which each method alone has the least error, and no unfilled cell."""
    key = _RANKED_BY[metric]
    errors = np.array([np.where(t.unfilled > 0, np.nan, t.sums.per_frame()[key]) for t in trials])
    is_least = errors == np.fmin.reduce(errors, 0)
    return (is_least & (is_least.sum(0) == 1)).sum(1).tolist()


def _fold_counts(fold: WithheldFold) -> dict[str, int]:
    return {key: int(np.count_nonzero(getattr(fold, key))) for key in ("hidden", "scored")}
