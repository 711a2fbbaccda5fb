"""Describe what was understood of a file, in plain values for `tecfill info` and for reports."""

from __future__ import annotations

import math
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role, is_global
from tecfill.engine.numerics.parallel import chunks
from tecfill.field import Layout
from tecfill.formats.units import units_label
from tecfill.steps.io.inputs import Plane

_CELLS_AT_ONCE = 1 << 24


def describe_layout(layout: Layout) -> dict[str, Any]:
    """Describe a variable and its axes, without reading any value."""
    return {
        "name": layout.name,
        "format": layout.origin.format if layout.origin else None,
        "units": units_label(layout.units),
        "dtype": np.dtype(layout.stored_dtype).name,
        "shape": list(layout.shape),
        "global": is_global(layout.axes),
        "axes": [_describe_axis(axis) for axis in layout.axes],
    }


def describe_plane(plane: Plane) -> dict[str, Any]:
    """Describe a variable with its gaps and range, reading in pieces where the format allows."""
    layout = plane.layout
    cells = math.prod(layout.shape)
    frames = 1 if layout.time_index is None else layout.shape[layout.time_index]
    step = frames * _CELLS_AT_ONCE // max(cells, 1) if plane.streams else frames
    inside = observed = empty = 0
    least = most = math.nan
    has_errors = False
    for part in chunks(frames, step):
        given = plane.load(part)
        values = given.field.values
        domain = np.broadcast_to(True if given.domain is None else given.domain, values.shape)
        seen = domain & ~np.isnan(values)
        inside += int(np.count_nonzero(domain))
        observed += int(np.count_nonzero(seen))
        others = tuple(i for i in range(seen.ndim) if i != layout.time_index)
        empty += int(np.count_nonzero(~seen.any(others)))
        least = np.fmin.reduce(values, None, initial=least, where=seen)
        most = np.fmax.reduce(values, None, initial=most, where=seen)
        has_errors |= given.field.errors is not None
    columns = {}
    if table := layout.detail("table"):
        from tecfill.formats.tables.summary import describe_columns

        columns["columns"] = describe_columns(table)
    return (
        describe_layout(layout)
        | columns
        | {
            "cells": inside,
            "observed": observed,
            "share_missing": 1 - observed / inside if inside else None,
            "empty_frames": None if layout.time_index is None else empty,
            "minimum": float(least),
            "maximum": float(most),
            "has_errors": has_errors,
        }
    )


def _describe_axis(axis: Axis) -> dict[str, Any]:
    described: dict[str, Any] = {
        "name": axis.name,
        "role": str(axis.role),
        "guessed": axis.guessed,
        "size": axis.size,
        "units": axis.units,
        "first": None,
        "last": None,
        "step": None,
    }
    if axis.places is not None:
        described["has_places"] = True
    if axis.labels:
        described |= {"first": axis.labels[0], "last": axis.labels[-1]}
    if axis.coords is not None and axis.size:
        steps = np.diff(axis.positions)
        even = steps.size > 0 and np.allclose(steps, np.median(steps), rtol=0.01, atol=0)
        described |= {"first": axis.positions[0], "last": axis.positions[-1]}
        described["step"] = steps.mean() if even else None
    if axis.role is Role.TIME:
        seconds = axis.unix_seconds() if axis.size else None
        described["calendar"] = axis.calendar
        described["start"] = None if seconds is None else _date(seconds.min())
        described["end"] = None if seconds is None else _date(seconds.max())
    return described


def _date(seconds: float) -> str | None:
    try:
        instant = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=round(seconds))
    except (OverflowError, ValueError):
        return None
    return instant.isoformat().replace("+00:00", "Z")
