"""Trials on data that is far from a stationary Gaussian field: rain, signals, motion and edges."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import ndimage

from benchmarks.other_trials import scattered
from benchmarks.trial import Data, Trial, named_axes
from tecfill.axis import Axis
from tecfill.formats.dates import time_axis
from tecfill.formats.tec.maps import map_axes
from tecfill.roles import make_axis

_DAY = 86400
_STRIPE_PERIOD, _STRIPE_SLOPE = 32, 0.14  # two scans of 16 lines, and their tilt in a map


def lone_gauge(data: Data) -> Trial:
    """Hide 30 runs of one to eight weeks in ten years of one gauge's daily rain."""
    rain = _arrays(data, "trentino_rain")["rain"][:, 0]
    time = _clock("1981-01-01", _DAY, len(rain))
    trial = Trial.hiding(_dropouts(rain.shape, 30, 7, 56), rain, [time], "RMSE", "mm")
    return replace(trial, has_total=True)


def rain_gauges(data: Data) -> Trial:
    """Hide five runs of one week to six months at each of 48 rain gauges."""
    arrays = _arrays(data, "trentino_rain")
    rain = arrays["rain"]
    axes = _clock("1981-01-01", _DAY, len(rain)), _stations(arrays["lonlat"])
    trial = Trial.hiding(_dropouts(rain.shape, 5, 7, 182), rain, axes, "RMSE", "mm")
    return replace(trial, has_total=True)


def radar(data: Data) -> Trial:
    """Hide every seventh scan, and a wedge of 10 degrees, in three hours of radar rain."""
    rate = _arrays(data, "knmi_radar")["hundredths_mm"][30:66] * (12 / 100)
    north, east = np.indices(rate.shape[1:]) - rate.shape[1] / 2
    in_wedge = np.abs(np.angle(east + 1j * north, deg=True) - 125) < 5
    is_lost = np.arange(len(rate)) % 7 == 4
    axes = _clock("2010-08-26T02:30", 300, len(rate)), *named_axes("y x", rate.shape[1:])
    trial = Trial.hiding(is_lost[:, None, None] | in_wedge, rate, axes, "RMSE", "mm/h")
    return replace(trial, has_total=True)


def rivers(data: Data) -> Trial:
    """Hide 20 runs of three days to two months in the daily flow of each of 19 rivers."""
    arrays = _arrays(data, "french_rivers")
    flow = arrays["flow"]
    axes = _clock("1999-01-01", _DAY, len(flow)), _stations(arrays["lonlat"])
    trial = Trial.hiding(_dropouts(flow.shape, 20, 3, 60), flow, axes, "RMSE", "m3/s")
    return replace(trial, has_total=True)


def tide(data: Data) -> Trial:
    """Hide twelve runs of six hours to ten days in a year of hourly sea level."""
    level = _arrays(data, "tide_can1998")["level"]
    time = _clock("1998-01-01", 3600, len(level))
    return Trial.hiding(_dropouts(level.shape, 12, 6, 240), level, [time], "RMSE", "m")


def chlorophyll(data: Data) -> Trial:
    """Hide 30% of one map of chlorophyll under simulated clouds."""
    arrays = _arrays(data, "modis_chlorophyll")
    sea, axes = arrays["chl"], map_axes(None, arrays["lat"], arrays["lon"])
    trial = Trial.hiding(_patches(sea.shape, 5, 0.3), sea[None], axes, "RMSE", "mg/m3")
    return replace(trial, domain=~np.isnan(sea), has_total=True)


def vegetation(data: Data) -> Trial:
    """Load six summers of NDVI, 16 days apart, under the 40% cloud mask of Gerber et al. (2018)."""
    arrays = _arrays(data, "modis_ndvi")
    summers = [_clock(f"{year}-05-25", 16 * _DAY, 8).positions for year in range(2004, 2010)]
    axes = time_axis(np.concatenate(summers)), *named_axes("y x", arrays["ndvi"].shape[1:])
    return Trial.hiding(~arrays["seen40"], arrays["ndvi"], axes, "RMSE")


def landsat(data: Data) -> Trial:
    """Hide, in all six bands, stripes like those of Landsat 7, which widen from 3 to 11 rows."""
    bands = _arrays(data, "landsat7")["july"]
    row, column = np.indices(bands.shape[1:])
    widths = np.linspace(3, 11, bands.shape[2])
    in_stripe = (row + _STRIPE_SLOPE * column) % _STRIPE_PERIOD < widths
    return Trial.hiding(in_stripe, bands, named_axes("band y x", bands.shape), "RMSE")


def electrocardiogram(data: Data) -> Trial:
    """Hide 80 runs of 0.05 to 0.4 s in five minutes of an ECG, sampled at 360 Hz."""
    millivolts = _arrays(data, "mitbih_208")["counts"] / 200 - 1024 / 200
    hidden = _dropouts(millivolts.shape, 80, 18, 144)
    return Trial.hiding(hidden, millivolts, [_sampled(360, len(hidden))], "RMSE", "mV")


def violin(data: Data) -> Trial:
    """Hide 20 ms in each quarter of a second of music, sampled at 44.1 kHz."""
    sound, rate = _arrays(data, "violin")["samples"], 44100
    hidden = (np.arange(len(sound)) + rate // 8) % (rate // 4) < rate // 50
    return Trial.hiding(hidden, sound, [_sampled(rate, len(sound))], "RMSE")


def motion_capture(data: Data) -> Trial:
    """Hide all three coordinates of each of 41 markers once, for 0.25 to 1 s at 120 Hz."""
    markers = _arrays(data, "cmu_85_02")["mm"]
    hidden = np.repeat(_dropouts(markers.shape[:2], 1, 30, 120), 3, axis=1)
    axes = _sampled(120, len(hidden)), make_axis("sensor", hidden.shape[1])
    return Trial.hiding(hidden, markers.reshape(hidden.shape), axes, "RMSE", "mm")


def depth_map(data: Data) -> Trial:
    """Hide 15% of a stereo disparity map in patches, with its colour picture as covariates."""
    arrays = _arrays(data, "motorcycle")
    shape = arrays["disparity"].shape
    hidden = _patches(shape, 3, 0.15)
    trial = Trial.hiding(hidden, arrays["disparity"], named_axes("y x", shape), "MAE")
    colours = zip(("red", "green", "blue"), np.moveaxis(arrays["colour"], 2, 0), strict=True)
    return replace(trial, covariates=dict(colours))


def features(data: Data) -> Trial:
    """Hide a fifth of a table of tumours' features, each scaled to a deviation of 1."""
    table = _arrays(data, "wdbc")["table"]
    return scattered((table - table.mean(axis=0)) / table.std(axis=0), "row column", 0.8, "RMSE")


def _arrays(data: Data, name: str) -> Mapping[str, np.ndarray]:
    with np.load(data.path(f"varied/{name}.npz")) as file:
        return dict(file)


def _clock(start: str, step: float, size: int) -> Axis:
    return time_axis(np.datetime64(start, "s").astype(np.float64) + step * np.arange(size))


def _sampled(hertz: float, size: int) -> Axis:
    return time_axis(np.arange(size) / hertz)


def _stations(lonlat: np.ndarray) -> Axis:
    return replace(make_axis("station", len(lonlat)), places=lonlat[:, ::-1])


def _dropouts(shape: tuple[int, ...], count: int, shortest: int, longest: int) -> np.ndarray:
    """Mark `count` runs along the first axis of each series. They avoid the ends, and may meet."""
    rng, size = np.random.default_rng(0), (count, 1, *shape[1:])
    lengths = rng.integers(shortest, longest, size, endpoint=True)
    starts = rng.integers(1, shape[0] - lengths)
    steps = np.indices(shape, sparse=True)[0]
    return np.asarray(((steps >= starts) & (steps < starts + lengths)).any(axis=0))


def _patches(shape: tuple[int, ...], radius: float, share: float) -> np.ndarray:
    """Mark the `share` of a map in which noise, smoothed over `radius` cells, is lowest."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), radius)
    return noise < np.quantile(noise, share)
