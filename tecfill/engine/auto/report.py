"""What the report says of `auto`'s choice. docs/auto.md explains each key."""

from __future__ import annotations

from typing import Any

import numpy as np

from tecfill.engine.auto.cross_validation import CrossValidation, Score, joined
from tecfill.engine.auto.stacking import Blend

_SAMPLED_CELLS = 100_003  # over which a weight is averaged; a prime, so they fall everywhere


def describe(
    validation: CrossValidation,
    blend: Blend,
    errors: np.ndarray,
    distance: np.ndarray,
    unit: np.ndarray,
) -> dict[str, Any]:
    """Describe a blend with these withheld `errors`, given every cell's log `distance` to data.

    `unit` is the size of the working unit in the data's units.
    """
    state = validation.state
    unit = np.broadcast_to(unit, state.problem.values.shape)
    unit = joined(fold.at_cells(unit) for fold in state.folds)
    errors = errors * unit[: len(errors)]
    scores = {
        name: score._replace(errors=score.errors * unit[score.where])
        for name, score in validation.scores.items()
    }
    sample = slice(None, None, len(distance) // _SAMPLED_CELLS * 2 + 1)
    in_gaps = distance[sample][~state.problem.observed.reshape(-1)[sample]]
    in_gaps = in_gaps if len(in_gaps) else blend.knots
    scored = {name: weights for name, weights in blend.weights.items() if name in validation.scores}
    return {
        "chosen": {
            name: round(float(np.interp(in_gaps, blend.knots, weights).mean()), 4)
            for name, weights in scored.items()
        },
        "weights_by_remoteness": [
            {"remoteness": round(float(np.exp(knot)), 2)}
            | {name: round(float(weights[i]), 4) for name, weights in scored.items()}
            for i, knot in enumerate(blend.knots)
        ],
        "candidates": {
            name: _summary(score.errors) | {"withheld_cells": len(score.errors)} | score.details
            for name, score in scores.items()
        },
        "skipped": validation.skipped,
        "withheld_error": _summary(errors),
        "margin_over": {name: _margin(scores, name, errors) for name in ("linear", "seasonal")},
        "cycles": state.describe_cycles(),
        "withheld_cells": len(errors),
        "folds": len(state.folds),
        "power": state.scaling.power,
    }


def _summary(errors: np.ndarray) -> dict[str, float | None]:
    errors = errors[np.isfinite(errors)]
    if not len(errors):
        return {"rmse": None, "mae": None}
    return {"rmse": float(np.sqrt(np.mean(errors**2))), "mae": float(np.abs(errors).mean())}


def _margin(scores: dict[str, Score], name: str, errors: np.ndarray) -> float | None:
    """Return the share of a baseline's RMSE that the blend saves, on the same cells."""
    score = scores.get(name) or scores.get("linear")  # alike without a cycle
    if score is None:
        return None
    theirs = _summary(score.errors)["rmse"]
    ours = _summary(errors[score.where[np.isfinite(score.errors)]])["rmse"]
    return 1 - ours / theirs if theirs and ours is not None else None
