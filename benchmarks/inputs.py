"""The benchmarks' simulated inputs: maps and a video from the sample day, and large fields."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from scipy import fft, ndimage
from scipy.interpolate import make_interp_spline

from tecfill import formats
from tecfill.axis import Axis
from tecfill.field import Field, Layout
from tecfill.formats.dates import time_axis
from tecfill.formats.product import Piece, Product
from tecfill.formats.tec import maps
from tecfill.roles import make_axis
from tecfill.steps.grid.land import land_mask
from tecfill.steps.grid.orientation import Orientation
from tecfill.steps.io.output import write_products

SAMPLE = Path(__file__).resolve().parent.parent / "sample_data" / "tec_truth.nc"
_MIDNIGHT = 1_556_150_400  # of the sample day
_DAY = 86400
_SATELLITES = 7  # in view of a receiver
_OBSERVED_SHARE = 0.24  # as in Madrigal's maps
_SPIKE_SHARE, _SPIKE_HEIGHT = 0.001, 80.0
_MADRIGAL_COLUMNS = "year month day hour min sec recno kindat kinst ut1_unix ut2_unix"


@dataclass(frozen=True)
class Size:
    """The inputs' size: frames a day, grid step in degrees, number of days, and a video's shape.

    `shrink` divides the length of every axis of the large fields, down to 12.
    """

    frames: int
    step: int
    days: int
    video: tuple[int, int, int]
    peer_iterations: int
    shrink: int = 1


FULL = Size(frames=288, step=1, days=10, video=(300, 144, 176), peer_iterations=200)
SMOKE = Size(frames=24, step=10, days=2, video=(8, 24, 32), peer_iterations=2, shrink=40)

# The shape of each large field, and the share of it that is hidden.
LARGE_FIELDS = {
    "scene": ((3200, 3200), 0.2),
    "satellite": ((30, 570, 570), 0.5),
    "sensors": ((8760, 500), 0.2),
}
_LONGEST_SCALE = 100  # cells: the large fields' spectra are flat beyond it


def grid(step: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the latitudes and longitudes of a global grid with both poles."""
    return np.arange(-90.0, 91, step), np.arange(-180.0, 180, step)


def map_axes(seconds: np.ndarray, step: int) -> tuple[Axis, ...]:
    """Return axes for maps at these seconds after the sample day's midnight."""
    return maps.map_axes(_MIDNIGHT + seconds, *grid(step))


def true_maps(axes: tuple[Axis, ...]) -> np.ndarray:
    """Interpolate the sample day linearly to these axes."""
    return resized(formats.read(SAMPLE), axes)


def resized(day: Field, axes: tuple[Axis, ...]) -> np.ndarray:
    """Interpolate global maps linearly to these axes, repeating their last row beyond it."""
    orientation = Orientation(day.axes)
    values = orientation.forward(day.values)
    values = np.concatenate([values, values[..., :1]], axis=2)
    time, north, east = orientation.axes
    known = (time.unix_seconds(), north.positions, np.append(east.positions, 180))
    for along, (ticks, axis) in enumerate(zip(known, axes, strict=True)):
        wanted = np.clip(axis.positions, ticks[0], ticks[-1])
        values = make_interp_spline(ticks, values, k=1, axis=along)(wanted).astype(np.float32)
    return np.ascontiguousarray(values)


def land_coverage() -> np.ndarray:
    """Return a 181 x 360 mask of land and coastal waters, standing in for receivers' coverage."""
    near_land = ndimage.maximum_filter(land_mask()[0], 3, mode=("nearest", "wrap"))
    return np.vstack([near_land, near_land[-1:]])


def raw_days(size: Size, days: int, coverage: np.ndarray) -> Iterator[np.ndarray]:
    """Yield days as receivers see them: noise of 0.5 TECU + 3%, spikes, and intermittent cells.

    Within `coverage`, as many cells report as leaves 24% of each map observed.
    """
    truth, covered = true_maps(day_axes(size, 1)), coverage[:: size.step, :: size.step]
    rng = np.random.default_rng(0)
    for _ in range(days):
        day = truth + rng.standard_normal(truth.shape, np.float32) * _noise(truth)
        np.maximum(day, 0.05, out=day)
        day[rng.random(day.shape, np.float32) < _SPIKE_SHARE] += _SPIKE_HEIGHT
        reporting = rng.random(day.shape, np.float32) < _OBSERVED_SHARE / covered.mean()
        day[~(covered & reporting)] = np.nan
        yield day


def write_days(path: Path, size: Size, days: int, coverage: np.ndarray) -> None:
    """Write `raw_days` to one NetCDF file, a day at a time."""
    pieces = (
        Piece(slice(number * size.frames, (number + 1) * size.frames), day)
        for number, day in enumerate(raw_days(size, days, coverage))
    )
    layout = Layout("tec", day_axes(size, days), {"units": "TECU"})
    write_products(path, [Product(layout, pieces)])


def write_madrigal_table(path: Path, size: Size, coverage: np.ndarray) -> None:
    """Write the first of `raw_days` as a Madrigal table, with a row for each observed cell."""
    day, axes = next(raw_days(size, 1, coverage)), day_axes(size, 1)
    frame, row, column = np.nonzero(~np.isnan(day))
    middle, half = axes[0].positions[frame], _DAY / size.frames / 2
    clock = (middle % _DAY // 3600, middle % 3600 // 60, middle % 60)
    record = (2019, 4, 25, *clock, frame, 3500, 8000, middle - half, middle + half)
    columns = dict(zip(_MADRIGAL_COLUMNS.split(), record, strict=True))
    columns |= {"gdlat": axes[1].positions[row], "glon": axes[2].positions[column]}
    columns |= {"tec": day[frame, row, column], "dtec": _noise(true_maps(axes)[frame, row, column])}
    table = np.empty(len(frame), [(name, "f8") for name in columns])
    for name, values in columns.items():
        table[name] = values
    with h5py.File(path, "w") as file:
        file.create_dataset("Data/Table Layout", data=table, compression="gzip", compression_opts=1)


def write_lines_of_sight(path: Path, size: Size, coverage: np.ndarray) -> None:
    """Write a Madrigal line-of-sight table: at full size, 5,000 receivers x 7 satellites x 30 s."""
    rng, axes = np.random.default_rng(0), day_axes(size, 1)
    truth, shape = true_maps(axes), (10, 5000 // size.shrink, _SATELLITES)
    sites = rng.choice(np.argwhere(coverage[10:-10]), shape[1])[:, None] + (-80, -180)
    names = np.array([f"{number:04d}" for number in range(shape[1])], "S4")[:, None]
    offsets, phases = rng.normal(0, 1, (shape[1], 1)), rng.uniform(0, 2 * np.pi, (2, *shape[1:]))
    kind = [("ut1_unix", "f8"), ("gps_site", "S4"), ("sat_id", "i2")]
    kind += [(name, "f4") for name in ("elm", "gdlat", "glon", "tec")]
    rows = np.empty(shape, kind)
    rows["gps_site"], rows["sat_id"] = names, np.arange(_SATELLITES)
    with h5py.File(path, "w") as file:
        table = file.create_dataset("Data/Table Layout", (size.frames * rows.size,), kind)
        for frame, values in enumerate(truth):
            elapsed = (frame + np.arange(10)[:, None, None] / 10) * _DAY / size.frames
            rising, azimuth = (phase + 4 * np.pi * elapsed / _DAY for phase in phases)
            rows["ut1_unix"], rows["elm"] = _MIDNIGHT + elapsed, 50 + 35 * np.sin(rising)
            away = (90 - rows["elm"]) / 10  # degrees to the pierce point
            rows["gdlat"] = sites[..., 0] + away * np.cos(azimuth)
            rows["glon"] = (sites[..., 1] + away * np.sin(azimuth) + 180) % 360 - 180
            cells = [(rows["gdlat"] + 90) / size.step, (rows["glon"] + 180) / size.step]
            tec = ndimage.map_coordinates(values, cells, order=1, mode="nearest")
            rows["tec"] = tec + offsets + _noise(tec) * rng.standard_normal(shape)
            table[frame * rows.size : (frame + 1) * rows.size] = rows.ravel()


def colour_video(size: Size) -> np.ndarray:
    """Simulate a (frame, y, x, channel) video from 0 to 255: the sample day, tinted and grainy."""
    frames, height, width = size.video
    tec = true_maps(map_axes(np.linspace(0, _DAY, frames), 1))[:, 18 : 18 + height, :width]
    brightness = np.clip(tec / tec.max(), 0, 1)[..., None] ** np.float32([0.5, 0.8, 1.2])
    grain = np.random.default_rng(0).standard_normal(brightness.shape, np.float32)
    return np.clip(255 * brightness + 2 * grain, 0, 255)


def large_field(name: str, size: Size) -> tuple[np.ndarray, np.ndarray, tuple[Axis, ...]]:
    """Simulate one of `LARGE_FIELDS`, and return its values, its gap mask and its axes."""
    full, share = LARGE_FIELDS[name]
    shape = tuple(max(length // size.shrink, 12) for length in full)
    rng = np.random.default_rng(0)
    truth, cover = 20 + _power_law(shape, 1.4, rng), _power_law(shape, 0, rng)
    steps = np.arange(shape[0], dtype=np.float64)
    if name == "satellite":
        axes = maps.map_axes(_DAY * steps, *(np.linspace(30, 45, n) for n in shape[1:]))
    elif name == "sensors":
        axes = (time_axis(3600 * steps), make_axis("station", shape[1]))
        # Real tables are skewed and have a daily cycle, which gives the trees something to learn.
        truth = np.exp(0.7 * (truth - 20) + 0.4 * np.cos(2 * np.pi * steps / 24)[:, None])
        truth = truth.astype(np.float32)
    else:
        axes = (make_axis("y", shape[0]), make_axis("x", shape[1]))
    return truth, cover < np.quantile(cover, share), axes


def _power_law(shape: tuple[int, ...], smoothness: float, rng: np.random.Generator) -> np.ndarray:
    """Draw a Gaussian field of unit variance. With `smoothness` 0, each octave holds as much."""
    squares = np.float32(_LONGEST_SCALE**-2)
    for length in shape:
        squares = np.add.outer(squares, (np.arange(length, dtype=np.float32) / (2 * length)) ** 2)
    amplitudes = squares ** (-(len(shape) + smoothness) / 4)
    values = fft.idctn(amplitudes * rng.standard_normal(shape, np.float32), norm="ortho")
    return values / values.std()


def day_axes(size: Size, days: int) -> tuple[Axis, ...]:
    """Return axes at the middles of the time bins of some days, from the sample day on."""
    return map_axes((np.arange(days * size.frames) + 0.5) * _DAY / size.frames, size.step)


def _noise(truth: np.ndarray) -> np.ndarray:
    return 0.5 + 0.03 * np.abs(truth)
