"""Cut gaps into a file: the pattern, added noise, and the mask file of formats without NaN."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tecfill import formats
from tecfill.axis import Axis, Role, find_axis
from tecfill.errors import DataError, UsageError, warn
from tecfill.field import Field, Layout
from tecfill.formats.plain_arrays import CRS_ATTR
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions
from tecfill.steps.grid.alignment import name_of, nearest, typical_step
from tecfill.steps.grid.orientation import Orientation
from tecfill.steps.io.inputs import TileInputs, open_planes
from tecfill.steps.io.output import check_destinations, write_products
from tecfill.steps.io.reports import report_head, write_report
from tecfill.steps.mask.names import Pattern
from tecfill.steps.mask.patterns import draw_gaps, sized_for


@dataclass(frozen=True)
class MaskRequest:
    """What `tecfill mask` was asked. `observed` and `domain` are FILE[:VAR]."""

    source: Path
    output: Path
    pattern: Pattern
    read_options: ReadOptions
    seed: int = 0
    noise: float = 0.0
    observed: str | None = None
    domain: str | None = None
    mask_output: Path | None = None
    report: Path | None = None


def mask_file(request: MaskRequest, command_line: str) -> dict[str, Any]:
    """Write the file with gaps, and its mask where one is asked for or needed."""
    output, mask_output = request.output, request.mask_output
    holds_gaps = formats.writer_for(output).holds_gaps
    if mask_output is None and not holds_gaps:
        mask_output = output.with_name(f"{output.stem}_mask{output.suffix}")
    inputs = [request.source, request.observed, request.domain, request.pattern.like]
    check_destinations([output, mask_output, request.report], inputs)
    planes = open_planes(
        [request.source], request.read_options, observed=request.observed, domain=request.domain
    )
    givens = [plane.read() for plane in planes]
    like = request.pattern.like
    other = None if like is None else formats.read_array(like, request.read_options)
    pattern, masked = _mask_planes(givens, request.pattern, request.seed, request.noise, other)
    settings = {"pattern": pattern.name, **pattern.options()}
    settings |= {"noise": request.noise, "seed": request.seed}
    history = f"{command_line} ({', '.join(f'{k}={v}' for k, v in settings.items())})"
    masks = [Product.of(_as_mask(field), history=history) for field in masked]
    if mask_output is not None:
        formats.writer_for(mask_output).check([mask.layout for mask in masks])
    counts = [_counts(given.field, field) for given, field in zip(givens, masked, strict=True)]
    if not holds_gaps:
        masked = [replace(field, values=np.nan_to_num(field.values)) for field in masked]
    write_products(output, [Product.of(field, history=history) for field in masked])
    if mask_output is not None:
        write_products(mask_output, masks)
    if not request.noise and not any(count["removed"] for count in counts):
        warn(f"The pattern {pattern.name} removed no observed cell of {request.source}.")
    report = report_head("mask", inputs)
    report |= {"output": output, "mask": mask_output, **settings, "planes": counts}
    if request.report is not None:
        write_report(request.report, report)
    return report


def mask_field(
    given: TileInputs,
    pattern: Pattern,
    *,
    seed: int = 0,
    noise: float = 0.0,
    like: Field | None = None,
) -> Field:
    """Cut the pattern's gaps into a field. `like` has the gaps that the pattern `like` copies."""
    if not 0 <= noise < np.inf:
        raise UsageError(f"noise is {noise!r}. Give a standard deviation, 0 or more.")
    return _mask_planes([given], pattern, seed, noise, like)[1][0]


def _mask_planes(
    givens: Sequence[TileInputs], pattern: Pattern, seed: int, noise: float, like: Field | None
) -> tuple[Pattern, list[Field]]:
    """Cut gaps into each plane. Scattered cells are drawn apart; else chroma follows the luma."""
    rng = np.random.default_rng(seed)
    first = givens[0].field.layout
    orientations = [Orientation(given.field.axes) for given in givens]
    per_entry = "per_pixel" in pattern.options() and not pattern.per_pixel
    gaps: list[np.ndarray] = []
    try:
        pattern = sized_for(orientations[0].axes, pattern)
        for orientation in orientations:
            if gaps and not per_entry:
                gaps.append(_subsampled(gaps[0], orientation.stored))
            elif like is not None:
                gaps.append(orientation.backward(gaps_like(like, orientation.axes)))
            else:
                gaps.append(orientation.backward(draw_gaps(orientation.axes, pattern, rng)))
    except DataError as error:
        raise DataError(f"{name_of(first, first.name)}: {error}") from error
    masked = []
    for given, orientation, removed in zip(givens, orientations, gaps, strict=True):
        values = given.field.values.copy()
        if noise:
            draws = rng.standard_normal([axis.size for axis in orientation.axes], np.float32)
            values += noise * orientation.backward(draws)
            if given.field.layout.bounds is not None:
                np.clip(values, *given.field.layout.bounds, out=values)
        values[removed] = np.nan
        if given.domain is not None:
            np.copyto(values, given.field.values, where=~given.domain)
        errors = given.field.errors
        if errors is not None:
            errors = np.where(np.isnan(values), np.nan, np.hypot(errors, noise))
        masked.append(Field(values, given.field.layout, errors))
    return pattern, masked


def _subsampled(gaps: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Subsample the luma's gaps, so that a chroma sample follows the first pixel under it."""
    steps = [-(-size // axis.size) for size, axis in zip(gaps.shape, axes, strict=True)]
    return gaps[tuple(slice(None, None, step) for step in steps)]


def gaps_like(other: Field, axes: tuple[Axis, ...]) -> np.ndarray:
    """Copy the gaps of `other` onto standard axes, from its nearest cell and time of day.

    Cells beyond its edges are gaps. Its gaps repeat along leading axes that it lacks.
    """
    orientation = Orientation(other.axes)
    missing = np.isnan(orientation.forward(other.values))
    name = name_of(other.layout, other.name)
    if not missing.any():
        raise DataError(f"{name} has no gap to copy. Give --like a file with missing cells.")
    theirs = orientation.axes
    if find_axis(theirs, Role.TIME) == 0 and theirs[0].size == 1:
        theirs, missing = theirs[1:], missing[0]
    if len(theirs) > len(axes):
        raise DataError(f"it has {len(axes)} axes, but {name} has {len(theirs)}. Cut that first.")
    for position, (own, wanted) in enumerate(zip(theirs, axes[-len(theirs) :], strict=True)):
        index, beyond = _nearest_positions(own, wanted, name)
        missing = missing.take(index, position)
        np.moveaxis(missing, position, 0)[beyond] = True
    return np.broadcast_to(missing, [axis.size for axis in axes])


def _nearest_positions(own: Axis, wanted: Axis, name: str) -> tuple[np.ndarray, np.ndarray]:
    nowhere = np.zeros(wanted.size, bool)
    if own.role is wanted.role and own.coords is not None and wanted.coords is not None:
        if own.role in (Role.LATITUDE, Role.LONGITUDE):
            period = 360.0 if own.role is Role.LONGITUDE else None
            index, apart = nearest(own.positions, wanted.positions, period)
            return index, apart > 1.001 * typical_step(own.positions)
        have, want = own.hours_of_day(), wanted.hours_of_day()
        if own.size != wanted.size and have is not None and want is not None:
            return nearest(have, want, 24.0)[0], nowhere
    if own.size != wanted.size or not (own.role is wanted.role or own.guessed or wanted.guessed):
        raise DataError(
            f"it has {wanted.size} of {wanted.name} where {name} has {own.size} of {own.name}, "
            "with no coordinates to match them by. Give --like a file of the same shape."
        )
    return np.arange(own.size), nowhere


def _as_mask(field: Field) -> Field:
    """Make the mask of the observed cells: white in a picture or a video, and otherwise 1."""
    layout = field.layout
    white = 1.0 if layout.bounds is None else layout.bounds[1]
    values = np.where(np.isnan(field.values), np.float32(0), np.float32(white))
    if layout.bounds is None:
        attrs = {"long_name": f"1 where {layout.name} is observed"}
        attrs |= {key: value for key, value in layout.attrs.items() if key == CRS_ATTR}
        layout = Layout("observed", layout.axes, attrs, np.dtype(np.uint8))
    return Field(values, layout)


def _counts(before: Field, after: Field) -> dict[str, Any]:
    had, has = (int(np.count_nonzero(np.isnan(field.values))) for field in (before, after))
    return {"variable": after.name, "cells": after.values.size, "removed": has - had, "gaps": has}
