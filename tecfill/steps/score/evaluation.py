"""Score a filled field against the truth, on the cells that were withheld from the method."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tecfill import formats
from tecfill.errors import DataError, UsageError, warn
from tecfill.field import Field
from tecfill.formats.source import ReadOptions
from tecfill.formats.units import same_units
from tecfill.steps.fill.arrays import Data, Names, as_field, has_axes, has_variables, is_dataset
from tecfill.steps.fill.completion import Completion
from tecfill.steps.fill.quantities import quantities_of
from tecfill.steps.grid.alignment import align, name_of
from tecfill.steps.io.inputs import Plane, TileInputs, open_planes
from tecfill.steps.io.layer_sources import open_beside, open_draws, open_quantiles
from tecfill.steps.io.output import check_destinations
from tecfill.steps.io.reports import recorded_warnings, report_head, write_report
from tecfill.steps.score.metrics import ErrorSums, FrameAxis, psnr, ssim, summarise
from tecfill.steps.score.scorecard import Layers, Scorecard, as_scored

Peak = float | Literal["max"] | None
_SCORED = "withheld cells that were filled"
_WHOLE = "all cells with a truth and a value, observed ones too"
CELLS_USED = {
    **dict.fromkeys(("rse", "mse", "rmse", "mae", "nmae", "bias", "total_bias", "crps"), _SCORED),
    **dict.fromkeys(("coverage_90", "width_90"), f"{_SCORED} and have a standard deviation"),
    **dict.fromkeys(("below_05", "above_95"), f"{_SCORED} and have error bars"),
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
        Standard deviations, shaped like `filled`. Without them, a `Completion` brings its own
        deviations, quantiles and draws, and so does a Dataset with `<var>_std` and the like.
    peak : float or "max", optional
        The peak of PSNR and SSIM. By default the format's range, or else the truth's maximum.
    axes : str or list of str, optional
        The role of each axis, such as "time,lat,lon".
    var : str, optional
        The variable in each Dataset or DataFrame.

    Returns
    -------
    dict
        The report of `tecfill evaluate`. `["overall"]` has rse, rmse, total_bias, crps and others,
        and `["per_frame"]` and `["per_column"]` have them for each frame and each column of a
        table. A score that is undefined is NaN.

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
    if not has_axes(truth) and known.values.shape == estimate.values.shape:
        known = replace(known, layout=replace(known.layout, axes=estimate.axes))
    layers = _own_layers(filled, estimate.name) if std is None else Layers(as_field(std).values)
    if layers.std is not None and layers.std.shape != estimate.values.shape:
        shapes = layers.std.shape, estimate.values.shape
        raise DataError(f"std has shape {shapes[0]}. Give it filled's, {shapes[1]}.")
    return score_fields(estimate, known, given, layers=layers, peak=peak)


def _own_layers(filled: Data, name: str) -> Layers:
    """Take the error bars that come with a fill in memory."""
    if isinstance(filled, Completion):
        return Layers.of(filled)
    if not is_dataset(filled):
        return Layers()
    dims = filled[name].dims

    def members(key: str) -> list[tuple[Any, np.ndarray]]:
        layer = filled.get(f"{name}_{key}")
        if layer is None or layer.ndim != len(dims) + 1 or not set(dims) < set(layer.dims):
            return []
        layer = layer.transpose(..., *dims)
        return list(zip(layer[layer.dims[0]].values, layer.values, strict=True))

    std = filled.get(f"{name}_std")
    return Layers(
        None if std is None else as_field(std).values,
        [(level, values) for level, values in members("quantiles") if 0 < level < 1],
        [values for _, values in members("draws")],
    )


def score_fields(
    filled: Field,
    truth: Field,
    masked: Field,
    *,
    layers: Layers,
    peak: Peak = None,
    domain: np.ndarray | None = None,
) -> dict[str, Any]:
    """Compute a report's scores. `layers` lie on `filled`'s axes, and `domain` on the truth's.

    `masked` is what the method was given: NaN in the gaps, or else a mask.
    """
    names = {
        key: name_of(field.layout, key)
        for key, field in (("filled", filled), ("truth", truth), ("masked", masked))
    }
    from_filled = align(filled.layout, truth.layout, (names["filled"], names["truth"]))
    known = truth.values if domain is None else np.where(domain, truth.values, np.nan)
    estimate = from_filled(filled.values)
    given = _given(masked, truth, estimate, names)
    gaps = _gaps(given, known, names)
    if np.isfinite(given).all() or _check_same_data(
        given, known, gaps, names["masked"], names["truth"]
    ):
        _check_same_data(estimate, known, gaps, names["filled"], names["truth"])
    del given
    withheld = gaps & np.isfinite(known)
    scored = withheld & np.isfinite(estimate)
    cells = {"total": known.size, "observed": _count(~gaps), "withheld": _count(withheld)}
    cells |= {"scored": _count(scored), "unfilled": _count(withheld & ~scored)}
    cells["no_truth"] = _count(gaps & ~withheld)
    _check(cells, filled, truth, names)

    quantities = quantities_of(truth.layout, None, [TileInputs(truth, domain)])
    card = Scorecard.of(estimate, layers.changed(from_filled), truth, scored, quantities, False)
    frames, sums = FrameAxis(truth.layout), card.frames
    estimate = frames.first(as_scored(estimate, truth.values, quantities, classes=False))
    known = frames.first(known)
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
        **card.describe(truth.layout),
    }


def _given(masked: Field, truth: Field, estimate: np.ndarray, names: dict[str, str]) -> np.ndarray:
    """Lay `masked` on the truth's axes. Dates after its last are gaps, as to a forecast."""
    own, time = masked.layout.time_index, truth.layout.time_index
    count = 0 if own is None or masked.axes[own].clock is None else masked.axes[own].size
    pair = names["masked"], names["truth"]
    if time is None or truth.axes[time].clock is None or not 0 < count < truth.axes[time].size:
        return align(masked.layout, truth.layout, pair)(masked.values)
    past = truth.window(slice(0, count))
    seen = align(masked.layout, past.layout, pair)(masked.values)
    later = truth.layout.index(slice(count, None))
    telling = np.abs(truth.values[later]) > 0  # a forecast may well get zeros exactly right
    if 2 * _count(telling & (estimate[later] == truth.values[later])) > _count(telling):
        raise DataError(
            f"{pair[0]} ends before {pair[1]}, but the later values of {names['filled']} are the "
            "truth's and no forecast. Give the whole of what the method was given."
        )
    given = np.full(truth.values.shape, 0 if _is_mask(seen, past.values) else np.nan, seen.dtype)
    given[truth.layout.index(slice(0, count))] = seen
    return given


def _is_mask(given: np.ndarray, truth: np.ndarray) -> bool:
    """Return whether an array holds zeros and at most one other value, which is not the truth."""
    kept = given != 0
    if kept.all() or not np.isfinite(given).all():
        return False
    return not kept.any() or (
        np.ptp(given[kept]) == 0 and not np.array_equal(given[kept], truth[kept])
    )


def _gaps(given: np.ndarray, truth: np.ndarray, names: dict[str, str]) -> np.ndarray:
    """Find the gaps: the NaN cells, or the zeros of a mask."""
    gaps = ~np.isfinite(given)
    if gaps.any():
        return gaps
    if _is_mask(given, truth):
        return np.asarray(given == 0)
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
    layers = _stored_layers(request, estimate)
    given = masked.read().field
    return score_fields(
        estimate, known.field, given, layers=layers, peak=request.peak, domain=known.domain
    )


def _stored_layers(request: EvaluationRequest, filled: Field) -> Layers:
    """Open the deviations, quantiles and draws that the filled file has."""
    path, _ = formats.split_spec(request.filled)
    layout, options = filled.layout, request.read_options
    std = open_beside(path, layout, "std", options)
    quantiles = open_quantiles(path, layout, options)
    return Layers(
        None if std is None else std.read().values,
        ((level, source.read().values) for level, source in quantiles.items()),
        (source.read().values for source in open_draws(path, layout, options)),
    )
