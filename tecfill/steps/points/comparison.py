"""`tecfill compare` on points: each method maps some stations, and is scored at the others.

Withholding single rows would flatter every method, as a station's other rows hold the answer.
"""

from __future__ import annotations

import functools
import operator
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tecfill.engine.points.validation import station_groups
from tecfill.engine.problem import Progress, no_progress
from tecfill.errors import DataError, UsageError, warn
from tecfill.formats.tables.points import Rows
from tecfill.runtime.failures import explain
from tecfill.steps.io.output import check_destinations
from tecfill.steps.io.reports import recorded_warnings, report_head, write_report
from tecfill.steps.io.settings import Recipe
from tecfill.steps.points.cells import Cells, plan_cells
from tecfill.steps.points.filling import complete_survey
from tecfill.steps.points.gridding import layout_of
from tecfill.steps.points.inputs import Survey, open_measurements
from tecfill.steps.points.request import Gridding
from tecfill.steps.points.slant import survey_vertical
from tecfill.steps.sample.sampling import Sampler
from tecfill.steps.score.comparison import ComparisonRequest, Entry, ValidationOptions, rank
from tecfill.steps.score.metrics import ErrorSums
from tecfill.steps.score.validation import Trial

_BYTES_PER_CELL = 200  # a method's own, without windows, and the bins
_BOXES_ACROSS = 9  # of a region that is withheld in blocks: 20 degrees high on the globe
_FEWEST_ROWS_A_PLACE = 3  # for rows without names to be taken as fixed stations


def compare_points(
    request: ComparisonRequest, gridding: Gridding, progress: Progress = no_progress
) -> dict[str, Any]:
    """The report of `compare_files`. Rows of the first instrument are withheld and scored."""
    validation, options = request.validation, request.read_options
    masks = (request.observed, request.domain, request.holes, request.covariates)
    if validation.tune or request.other_vars or any(masks):
        raise UsageError(
            "On points, compare takes one --var, and no --tune, --covariate or mask. Bin them "
            "with `tecfill grid`, and compare on that file."
        )
    files, base = [str(spec) for spec in request.inputs], validation.base
    with recorded_warnings() as warned:
        check_destinations([request.output, request.report], files)
        opened = open_measurements(request.inputs, options, gridding, request.where)
        found = survey_vertical(opened, gridding, base.seed, base.threads, progress)
        cells = plan_cells(found, gridding, _BYTES_PER_CELL, options.max_bytes)
        if not found.is_in_memory:
            warn(
                f"The methods are ranked on a random {sum(map(len, found.samples)):,} of the "
                f"{found.extent.rows:,} rows, so the errors are larger than with all of them."
            )
        holdout, groups = _groups(found.samples[0], cells, validation.holdout)
        folds, layout = list(_folds(groups, validation)), layout_of(found, cells)
        entries = []
        for label, recipe in validation.recipes(layout).items():
            try:
                trials = (_trial(found, cells, recipe, fold, progress) for fold in folds)
                entries.append(Entry(label, recipe, functools.reduce(operator.add, trials)))
            except Exception as error:  # one method's failure must not lose the others
                entries.append(Entry(label, recipe, error=explain(error)))
        report = report_head("compare", files) | rank(entries, layout, validation)
    report["settings"] |= gridding.as_settings()
    report |= {
        "holdout": holdout,
        "folds": [dict.fromkeys(("hidden", "scored"), int(fold.sum())) for fold in folds],
        "tuning_fold": None,
        "points": found.describe() | cells.describe(),
        "warnings": warned,
    }
    if request.output is not None:
        write_report(request.output, report["settings"])
    if request.report is not None:
        write_report(request.report, report)
    return report


def _groups(rows: Rows, cells: Cells, holdout: str) -> tuple[str, np.ndarray]:
    """What is withheld together: a station, by its name or its fixed place, or else a block."""
    if holdout == "random":
        warn("Withholding single rows flatters every method. Leave out --holdout random.")
        return holdout, np.arange(len(rows))
    places = np.unique(rows.lat + 1j * rows.lon, return_inverse=True)[1]
    if holdout == "gaps" and rows.station.max() > 0:
        return "stations", station_groups(rows.station, rows.lat, rows.lon)
    if holdout == "gaps" and 1 < (places.max() + 1) * _FEWEST_ROWS_A_PLACE <= len(rows):
        return "stations", places
    side = cells.rows.step * cells.rows.count / _BOXES_ACROSS
    return "blocks", rows.lat // side + 1j * (rows.lon % 360 // side)


def _folds(groups: np.ndarray, validation: ValidationOptions) -> Iterator[np.ndarray]:
    """Masks of withheld rows. No group is withheld twice before all have been once."""
    names, index = np.unique(groups, return_inverse=True)
    if len(names) < 2:
        raise DataError("All points are of one station or block, so none can be withheld.")
    order = np.random.default_rng(validation.base.seed).permutation(len(names))
    size = int(np.clip(round(validation.share * len(names)), 1, len(names) - 1))
    for number in range(validation.folds):
        yield np.isin(index, order.take(range(number * size, (number + 1) * size), mode="wrap"))


def _trial(
    found: Survey, cells: Cells, recipe: Recipe, withheld: np.ndarray, progress: Progress
) -> Trial:
    """All that `complete` does, without the withheld rows, and then what `sample` does."""
    first, *others = found.samples
    samples, truth = [first.take(~withheld), *others], first.take(withheld)
    extent = replace(found.extent, rows=sum(map(len, samples)))
    began = time.perf_counter()
    result = complete_survey(
        replace(found, samples=samples, extent=extent), cells, recipe, progress
    )
    seconds = time.perf_counter() - began
    sampler = Sampler.of_field(result.field, result.std)
    estimate, *errors = sampler.at(truth.time, truth.lat, truth.lon)
    frames = cells.locate(truth.time, truth.lat, truth.lon) // (cells.shape[-1] * cells.shape[-2])
    count, filled = (1, *cells.shape)[-3], ~np.isnan(estimate)
    each = ErrorSums.of(*(a[:, None] for a in (estimate, truth.value, filled, *errors)))
    sums = ErrorSums({key: np.bincount(frames, row, count) for key, row in each.sums.items()})
    return Trial(sums, np.bincount(frames[~filled], minlength=count), seconds, result.converged)
