"""The chosen candidates run on all observations, blended, and given calibrated error bars."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tecfill.engine.auto.calibration import Calibration
from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.draws import draw_fills
from tecfill.engine.auto.rehearsal import RESERVE, Rehearsal
from tecfill.engine.auto.remoteness import log_remoteness
from tecfill.engine.auto.study import Study
from tecfill.engine.auto.typical_error import typical_error
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.problem import Solution

_CELLS_AT_ONCE = 1 << 17
_MODELLED = 0.25  # the weight at every knot that members with a deviation need for it to be used


def fill_with_best(study: Study, kinds: Sequence[type[Candidate]]) -> Solution:
    """The blend of candidates that did best on the study's folds, run on all observations."""
    problem, rehearsal = study.problem, Rehearsal(study, kinds)
    blend, errors = rehearsal.blend, rehearsal.blended("mean") - rehearsal.truth
    fills: dict[str, Fill] = {name: study.finished(name) for name in blend.weights}
    modelled = sum(w for name, w in blend.weights.items() if fills[name].std is not None)
    typical = None if np.min(modelled) >= _MODELLED else typical_error(study)
    holes = sum(fold.holes for fold in study.folds)
    if typical is None:
        bare = rehearsal.blended("std")
    else:  # it has a shape but no size, so there is nothing to draw the factors towards
        bare, holes = np.concatenate([fold.at_cells(typical) for fold in study.folds]), np.inf
        bare *= (size := float(np.nanmean(np.abs(errors) / bare)) or 1.0)
        typical *= size
    calibration = Calibration.fit(errors, bare, rehearsal.depth, holes)

    depth = log_remoteness(problem.observed, problem.axes, problem.threads).reshape(-1)
    std, first = np.empty_like(problem.values), next(iter(fills.values())).mean
    mean = np.require(first, std.dtype, ["C", "W"]) if len(fills) == 1 else np.empty_like(std)

    def finish(part: slice) -> None:
        def blended(key: str) -> np.ndarray:
            arrays = {name: getattr(fill, key) for name, fill in fills.items()}
            flat = {n: None if a is None else a.reshape(-1)[part] for n, a in arrays.items()}
            return blend.apply(flat, depth[part])

        mean.reshape(-1)[part] = blended("mean")
        bare = blended("std") if typical is None else typical.reshape(-1)[part]
        std.reshape(-1)[part] = calibration.apply(bare, depth[part])

    thread_map(finish, chunks(mean.size, _CELLS_AT_ONCE), problem.threads)
    _complete_from_reserve(study, mean, std, list(blend.weights))
    layers = {"std": std}
    if problem.field_std and (reserve := study.finished(RESERVE)).field_std is not None:
        layers["field_std"] = std * (reserve.field_std / reserve.std)
    if problem.draws:
        standardised = errors / calibration.apply(bare, rehearsal.depth)
        layers["draws"] = draw_fills(study, mean, std, standardised, depth)
    return Solution(
        mean,
        sum(fill.iterations for fill in fills.values()),
        all(fill.converged for fill in fills.values()),
        layers=layers,
        details=_describe(rehearsal, errors, depth, calibration),
    )


def _complete_from_reserve(
    study: Study, mean: np.ndarray, std: np.ndarray, members: list[str]
) -> None:
    """Kriging speaks where the blend cannot: at observed cells too, if a member copies them."""
    lacking = np.isnan(mean) | np.isnan(std)
    if any(study.rehearsed[name].copies_observations for name in members):
        lacking |= study.problem.observed
    if lacking.any():
        reserve = study.finished(RESERVE)
        np.copyto(mean, reserve.mean, where=lacking)
        np.copyto(std, reserve.std, where=lacking)


def scores(errors: np.ndarray) -> dict[str, float | None]:
    """The report's two measures of error."""
    errors = errors[np.isfinite(errors)]
    if not len(errors):
        return {"rmse": None, "mae": None}
    return {"rmse": float(np.sqrt(np.mean(errors**2))), "mae": float(np.abs(errors).mean())}


def _describe(
    rehearsal: Rehearsal, errors: np.ndarray, depth: np.ndarray, calibration: Calibration
) -> dict[str, Any]:
    """What the report says of the choice. docs/auto.md explains each key."""
    study, blend = rehearsal.study, rehearsal.blend
    sample = slice(None, None, len(depth) // 100_003 * 2 + 1)
    in_gaps = depth[sample][~study.problem.observed.reshape(-1)[sample]]
    in_gaps = in_gaps if len(in_gaps) else blend.knots
    margins = {}
    for name in ("linear", "seasonal"):  # without a cycle the two are the same
        own, where = (
            rehearsal.scores.get(name) or rehearsal.scores.get("linear") or (errors[:0],) * 2
        )
        theirs = scores(own)["rmse"]
        ours = scores(errors[where[np.isfinite(own)].astype(int)])["rmse"]
        margins[name] = 1 - ours / theirs if theirs and ours is not None else None
    return {
        "chosen": {
            name: round(float(np.interp(in_gaps, blend.knots, weights).mean()), 4)
            for name, weights in blend.weights.items()
        },
        "weights_by_remoteness": [
            {"remoteness": round(float(np.exp(knot)), 2)}
            | {name: round(float(weights[i]), 4) for name, weights in blend.weights.items()}
            for i, knot in enumerate(blend.knots)
        ],
        "candidates": {
            name: scores(own) | {"withheld_cells": len(own)} | rehearsal.details[name]
            for name, (own, _) in rehearsal.scores.items()
        },
        "withheld_error": scores(errors),
        "margin_over": margins,
        "cycles": study.describe_cycles(),
        "withheld_cells": len(errors),
        "folds": len(study.folds),
        "std_factors": calibration.factors.tolist(),
    }
