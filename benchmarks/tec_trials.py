"""Trials on maps of total electron content."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from benchmarks import inputs
from benchmarks.trial import Data, Trial
from tecfill import formats
from tecfill.field import Field
from tecfill.formats.tec.maps import map_axes
from tecfill.formats.units import TEC_UNITS

MADRIGAL_FRAME = "madrigal/gps230101g.002.frame0.every3rd.txt"
STORM_FRAME = "madrigal/madrigal_20240510T2000_from_figure.nc"
_HIDDEN_BLOCKS = 0.2
_OUTAGE_CELLS, _OUTAGE_FRAMES = 16, 12  # 8 degrees for an hour


def sample_day(data: Data) -> Trial:
    """Build a trial from the sample files as they are, which `make demo` also fills."""
    truth, gappy = (formats.read(inputs.SAMPLE.with_stem(f"tec_{n}")) for n in ("truth", "gappy"))
    return Trial(truth.values, gappy.values, truth.axes, "RSE %", TEC_UNITS)


def madrigal_coverage(data: Data) -> np.ndarray:
    """Mark the cells within one row and two columns of an observation in a real Madrigal frame.

    The mask is 181 x 360, and covers 45% of the map. The frame keeps only every third observation;
    whole ones cover 24%.
    """
    seen = np.vstack([~np.isnan(data.read(MADRIGAL_FRAME).values[0]), np.zeros(360, bool)])
    wide = np.any([np.roll(seen, shift, axis=1) for shift in range(-2, 3)], axis=0)
    padded = np.pad(wide, ((1, 1), (0, 0)))
    return padded[:-2] | wide | padded[2:]


def covered(day: Field, coverage: np.ndarray, *, with_midnight: bool = False) -> Trial:
    """Resize global maps to one degree, as the VISTA paper does, and hide all but `coverage`."""
    seconds = day.axes[0].unix_seconds()
    assert seconds is not None
    axes = map_axes(seconds if with_midnight else seconds[:-1], *inputs.grid(1))
    return Trial.hiding(~coverage, inputs.resized(day, axes), axes, "RSE %", TEC_UNITS)


def ionex_day(name: str | None, data: Data) -> Trial:
    """Mask an IONEX file, or the sample day, with Madrigal's coverage."""
    day = data.read(f"ionex/{name}") if name else formats.read(inputs.SAMPLE)
    return covered(day, madrigal_coverage(data))


def raw_day(data: Data) -> Trial:
    """Build a trial from the sample day with Madrigal's noise and gaps: see `inputs.raw_days`."""
    axes = inputs.day_axes(inputs.FULL, 1)
    given = next(inputs.raw_days(inputs.FULL, 1, madrigal_coverage(data)))
    return Trial(inputs.true_maps(axes), given, axes, "RSE %", TEC_UNITS)


def madrigal_frame(name: str, degrees: int, data: Data) -> Trial:
    """Hide a fifth of the blocks, `degrees` on a side, of a real Madrigal frame."""
    frame = data.read(name, "tec")
    rows, columns = np.indices(frame.values.shape[1:]) // degrees
    lots = np.random.default_rng(0).random((rows.max() + 1, columns.max() + 1))
    hidden = lots[rows, columns] < _HIDDEN_BLOCKS
    return Trial.hiding(hidden, frame.values, frame.axes, "RMSE", TEC_UNITS)


def japan(data: Data) -> Trial:
    """Hide a square, at a new place each hour, in one day of ISEE's maps of Japan."""
    day = data.read("regional/isee_japan_20260810.npz")
    hidden, rng = np.zeros(day.values.shape, bool), np.random.default_rng(0)
    for hour in np.split(hidden, len(hidden) // _OUTAGE_FRAMES):
        top, left = rng.integers(np.subtract(hour.shape[1:], _OUTAGE_CELLS))
        hour[:, top : top + _OUTAGE_CELLS, left : left + _OUTAGE_CELLS] = True
    axes = (replace(day.axes[0], name="time"), *day.axes[1:])
    return Trial.hiding(hidden, day.values, axes, "RMSE", TEC_UNITS)
