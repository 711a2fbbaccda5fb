"""Score a filled field against the truth, on the cells that were withheld from the method."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tecfill import formats
from tecfill.errors import DataError, TecfillError, UsageError, warn
from tecfill.field import Field
from tecfill.formats.source import ReadOptions
from tecfill.formats.units import same_units
from tecfill.steps.fill.arrays import Data, Names, as_field, has_axes, has_variables, is_dataset
from tecfill.steps.fill.completion import Completion
from tecfill.steps.grid.alignment import align, name_of
from tecfill.steps.io.inputs import Plane, TileInputs, open_planes
from tecfill.steps.io.output import check_destinations
from tecfill.steps.io.reports import recorded_warnings, report_head, write_report
from tecfill.steps.score.metrics import ErrorSums, FrameAxis, psnr, ssim, summarise
from tecfill.steps.score.validation import as_scored

Peak = float | Literal["max"] | None
_SCORED = "withheld cells that were filled"
_WHOLE = "all cells with a truth and a value, observed ones too"
CELLS_USED = {
    **dict.fromkeys(("rse", "mse", "rmse", "mae", "nmae", "bias"), _SCORED),
    **dict.fromkeys(("coverage_90", "width_90"), f"{_SCORED} and have a standard deviation"),
    **dict.fromkeys(("rse_all", "psnr"), _WHOLE),
    "ssim": f"11 x 11 windows of {_WHOLE}",
}


def evaluate(
    filled: Data,
    truth: Data,
    masked: Data,
    *,
    std: ArrayLike | None = None,
    peak: Peak = None,
    axes: Names | None = None,
    var: str | None = None,
) -> dict[str, Any]:
    """Score a fill against the truth, on the cells that were withheld from the method.

    Parameters
    ----------
    filled : Completion or other data
        The fill.
    truth : data
        The true values, on the same grid in any orientation.
    masked : data
        What the method was given, with NaN in the gaps, or a mask that is true at observed cells.
    std : array_like, optional
        Standard deviations, shaped like `filled`. A `Completion` brings its own, and so does a
        Dataset with `<var>_std`.
    peak : float or "max", optional
        The peak of PSNR and SSIM. By default the format's range, or else the truth's maximum.
    axes : str or list of str, optional
        The role of each axis, such as "time,lat,lon".
    var : str, optional
        The variable in each Dataset or DataFrame.

    Returns
    -------
    dict
        The report of `tecfill evaluate`. `["overall"]` has rse, rmse, mae, bias, psnr and others,
        and `["per_frame"]` has them for each frame. A score that is undefined is NaN.

    Examples
    --------
    >>> evaluate([1.0, 2.5, 3.0], [1.0, 2.0, 3.0], [True, False, True])["overall"]["rse"]
    0.25
    """
    estimate, known, given = (
        as_field(each, axes, var if has_variables(each) else None)
        for each in (filled, truth, masked)
    )
    if var is not None and not any(map(has_variables, (filled, truth, masked))):
        as_field(truth, var=var)  # refuses any name but the truth's own
    if std is None and is_dataset(filled):
        std = filled.get(f"{estimate.name}_std")
    if not has_axes(truth) and known.values.shape == estimate.values.shape:
        known = replace(known, layout=replace(known.layout, axes=estimate.axes))
    if std is None and isinstance(filled, Completion):
        std = filled.std
    spread = None if std is None else as_field(std).values
    if spread is not None and spread.shape != estimate.values.shape:
        raise DataError(f"std has shape {spread.shape}. Give it filled's, {estimate.values.shape}.")
    return score_fields(estimate, known, given, std=spread, peak=peak)


def score_fields(
    filled: Field,
    truth: Field,
    masked: Field,
    *,
    std: np.ndarray | None = None,
    peak: Peak = None,
    domain: np.ndarray | None = None,
) -> dict[str, Any]:
    """Compute a report's scores. `std` lies on the axes of `filled`, `domain` on those of `truth`.

    `masked` is what the method was given: NaN in the gaps, or else a mask.
    """
    names = {
        key: name_of(field.layout, key)
        for key, field in (("filled", filled), ("truth", truth), ("masked", masked))
    }
    from_filled = align(filled.layout, truth.layout, (names["filled"], names["truth"]))
    from_masked = align(masked.layout, truth.layout, (names["masked"], names["truth"]))
    known = truth.values if domain is None else np.where(domain, truth.values, np.nan)
    estimate = from_filled(filled.values)
    given = from_masked(masked.values)
    gaps = _gaps(given, known, names)
    if np.isfinite(given).all() or _check_same_data(
        given, known, gaps, names["masked"], names["truth"]
    ):
        _check_same_data(estimate, known, gaps, names["filled"], names["truth"])
    del given
    estimate = as_scored(estimate, TileInputs(truth, domain), None, classes=False)
    withheld = gaps & np.isfinite(known)
    scored = withheld & np.isfinite(estimate)
    cells = {"total": known.size, "observed": _count(~gaps), "withheld": _count(withheld)}
    cells |= {"scored": _count(scored), "unfilled": _count(withheld & ~scored)}
    cells["no_truth"] = _count(gaps & ~withheld)
    _check(cells, filled, truth, names)

    frames = FrameAxis(truth.layout)
    spread = None if std is None else frames.first(from_filled(std))
    estimate, known = frames.first(estimate), frames.first(known)
    sums = ErrorSums.of(estimate, known, frames.first(scored), spread)
    peak_value, peak_source = _peak(peak, truth, known)
    overall, per_frame = _whole_frame_scores(estimate, known, peak_value, bool(frames.picture_axes))
    overall = sums.overall() | overall
    if overall["mse"] == 0 and overall["rse_all"] > 0:
        warn(
            "The withheld cells have no error, but the observed ones have. If the mask is "
            "inverted, make it non-zero where a cell was observed."
        )
    return {
        **frames.describe(),
        "cells": cells,
        "peak": {"value": peak_value, "source": peak_source},
        "cells_used": {key: CELLS_USED[key] for key in overall},
        **summarise(overall, sums.per_frame() | per_frame),
    }


def _gaps(given: np.ndarray, truth: np.ndarray, names: dict[str, str]) -> np.ndarray:
    """Find the gaps: the NaN cells, or the zeros of an array that holds one other value."""
    gaps = ~np.isfinite(given)
    if gaps.any():
        return gaps
    kept = given != 0
    is_mask = not kept.all() and (not kept.any() or np.ptp(given[kept]) == 0)
    if is_mask and not (kept.any() and np.array_equal(given[kept], truth[kept])):
        return ~kept
    raise DataError(
        f"{names['masked']} has no missing cell, and is not plainly a mask. For a format without "
        "NaN, give the mask with --observed, or the gaps' value with --missing-value."
    )


def _check_same_data(given: np.ndarray, truth: np.ndarray, gaps: np.ndarray, *names: str) -> bool:
    """Return whether the observed cells are near the truth, and warn if they are not.

    Without coordinates, a flipped or wrong file shows only in its values.
    """
    both = ~gaps & np.isfinite(given) & np.isfinite(truth)
    step = max(1, _count(both) // 100_000)
    seen, known = (values[both][::step].astype(np.float64) for values in (given, truth))
    apart = math.sqrt(np.mean((seen - known) ** 2)) if seen.size else 0.0
    differs = apart > 0 and apart > 0.5 * known.std()
    if differs:
        warn(
            f"The observed cells of {names[0]} differ from {names[1]} by {apart:.3g} (RMS). "
            "Unless that is noise, the files do not belong together."
        )
    return not differs


def _check(cells: dict[str, int], filled: Field, truth: Field, names: dict[str, str]) -> None:
    if not cells["withheld"]:
        raise DataError(
            f"No gap of {names['masked']} has a value in {names['truth']}, so there is nothing to "
            "score. Check that the truth and the masked file are not swapped."
        )
    if not cells["scored"]:
        raise DataError(
            f"All {cells['withheld']} withheld cells are still missing in {names['filled']}. Give "
            "the output of `tecfill complete`."
        )
    if cells["unfilled"]:
        warn(
            f"{cells['unfilled']} of the {cells['withheld']} withheld cells are still missing in "
            f"{names['filled']}. The scores leave them out, which flatters the method."
        )
    units = filled.layout.units, truth.layout.units
    if all(units) and not same_units(*units):
        warn(f"{names['filled']} is in {units[0]!r}, but {names['truth']} is in {units[1]!r}.")


def _peak(peak: Peak, truth: Field, known: np.ndarray) -> tuple[float, str]:
    if peak is not None and peak != "max":
        if isinstance(peak, str) or not 0 < peak < math.inf:
            raise UsageError(f"The peak is {peak!r}. Give a positive number, or max.")
        return float(peak), "given"
    if peak is None and truth.layout.bounds is not None:
        return float(truth.layout.bounds[1] - truth.layout.bounds[0]), "range of the format"
    if peak is None and truth.layout.stored_dtype == np.uint8:
        return 255.0, "range of the format"
    least, most = float(np.nanmin(known)), float(np.nanmax(known))
    return (most, "maximum of the truth") if least >= 0 else (most - least, "range of the truth")


def _whole_frame_scores(
    estimate: np.ndarray, known: np.ndarray, peak: float, has_pictures: bool
) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """Compute the measures that, by convention, count observed cells too."""
    sums = ErrorSums.of(estimate, known, np.isfinite(estimate) & np.isfinite(known))
    pooled, each = sums.overall(), sums.per_frame()
    similarity = np.full(len(known), np.nan)
    if has_pictures:
        similarity[:] = [ssim(*pair, peak) for pair in zip(estimate, known, strict=True)]
    defined = similarity[np.isfinite(similarity)]
    overall = {"rse_all": pooled["rse"], "psnr": float(psnr(pooled["mse"], peak))}
    overall["ssim"] = float(defined.mean()) if defined.size else math.nan
    return overall, {"rse_all": each["rse"], "psnr": psnr(each["mse"], peak), "ssim": similarity}


def _count(cells: np.ndarray) -> int:
    return int(np.count_nonzero(cells))


@dataclass(frozen=True)
class EvaluationRequest:
    """What `tecfill evaluate` was asked. Every input is a FILE[:VAR].

    `observed` applies to `masked`, or without that to the truth.
    """

    filled: str
    truth: str
    masked: str | None
    read_options: ReadOptions
    observed: str | None = None
    domain: str | None = None
    peak: Peak = None
    report: Path | None = None


def evaluate_files(request: EvaluationRequest) -> dict[str, Any]:
    """Score each plane and return the report, which is also written if that was asked for."""
    inputs = [request.filled, request.truth, request.masked, request.observed, request.domain]
    check_destinations([request.report], inputs)
    options = request.read_options
    with recorded_warnings() as warned:
        filled = _open(request.filled, options)
        truth = _open(request.truth, options, domain=request.domain)
        masked = _open(request.masked or request.truth, options, observed=request.observed)
        for spec, planes in ((request.filled, filled), (request.masked, masked)):
            if len(planes) != len(truth):
                raise DataError(
                    f"{spec} has {len(planes)} planes, but {request.truth} has {len(truth)}. Give "
                    "files of one kind."
                )
        first, *others = (
            _score(request, *each) for each in zip(filled, truth, masked, strict=True)
        )
    report = report_head("evaluate", inputs)
    report |= first | {"other_planes": others, "warnings": warned}
    if request.report is not None:
        write_report(request.report, report)
    return report


def _open(spec: str, options: ReadOptions, **masks: Any) -> list[Plane]:
    path, var = formats.split_spec(spec)
    return open_planes([path], replace(options, var=var or options.var), **masks)


def _score(
    request: EvaluationRequest, filled: Plane, truth: Plane, masked: Plane
) -> dict[str, Any]:
    estimate, known = filled.read().field, truth.read()
    std = _stored_std(request, estimate)
    given = masked.read().field
    return score_fields(
        estimate, known.field, given, std=std, peak=request.peak, domain=known.domain
    )


def _stored_std(request: EvaluationRequest, filled: Field) -> np.ndarray | None:
    """Read `<var>_std` from the filled file, if it has one."""
    path, var = formats.split_spec(request.filled)
    name = f"{var or request.read_options.var or filled.name}_std"
    try:
        std = formats.read(path, replace(request.read_options, var=name, missing_values=()))
    except TecfillError:
        return None
    is_layer = std.name.lower() == f"{filled.name}_std".lower()
    return std.values if is_layer and std.values.shape == filled.values.shape else None
