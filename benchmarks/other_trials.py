"""Trials on data other than TEC: satellite fields, station records, pictures and traffic."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.io import loadmat

from benchmarks.trial import Data, Trial, named_axes
from tecfill.axis import Axis
from tecfill.formats.dates import time_axis
from tecfill.roles import make_axis

_SWAPPED_DAYS = 3
_SCRATCHES, _SCRATCH_WIDTH = 12, 7


def scattered(truth: np.ndarray, names: str, kept: float, metric: str) -> Trial:
    """Build a trial in which each cell is observed with the probability `kept`."""
    hidden = np.random.default_rng(0).random(truth.shape) >= kept
    return Trial.hiding(hidden, truth, named_axes(names, truth.shape), metric)


def picture(name: str, data: Data) -> Trial:
    """Build a trial that observes a tenth of the values of a colour picture."""
    return scattered(data.read(f"image/{name}").values, "y x channel", 0.1, "PSNR")


def suzie(data: Data) -> Trial:
    """Build a trial that observes a tenth of the pixels of a grey video."""
    return scattered(_suzie(data), "frame y x", 0.1, "PSNR")


def news(data: Data) -> Trial:
    """Build a trial that observes a tenth of the values of ten colour frames."""
    video = np.moveaxis(loadmat(data.path("video/news_rgb_10frames.mat"))["X"], 3, 0)
    return scattered(video * (255 if video.max() <= 1 else 1), "frame y x channel", 0.1, "PSNR")


def jasper_ridge(data: Data) -> Trial:
    """Build a trial that observes a tenth of a scene in 198 bands, scaled to a peak of 255."""
    bands = loadmat(data.path("volume/jasperRidge2_R198.mat"))["Y"].reshape(-1, 100, 100).mT
    return scattered(bands * (255 / bands.max()), "band y x", 0.1, "PSNR")


def abilene(data: Data) -> Trial:
    """Build a trial that observes half of a week's traffic between pairs of routers."""
    days = np.stack(np.split(np.loadtxt(data.path("traffic/AbileneTM")), 7), axis=1)
    return scattered(days, "time_of_day day pair", 0.5, "NMAE")


def lost_frames(data: Data) -> Trial:
    """Hide the fourth and fifth of every eight frames, in the first 80 frames of a video."""
    video = _suzie(data)[:80]
    hidden = np.zeros(video.shape, bool)
    hidden[3::8] = hidden[4::8] = True
    return Trial.hiding(hidden, video, named_axes("frame y x", video.shape), "RMSE")


def scratches(data: Data) -> Trial:
    """Hide straight lines across a picture, each through a random point at a random angle."""
    image, rng = data.read("image/barbara_256.bmp").values, np.random.default_rng(0)
    pixels = np.moveaxis(np.indices(image.shape[:2]), 0, 2)
    hidden = np.zeros(image.shape, bool)
    for angle in rng.uniform(0, np.pi, _SCRATCHES):
        across = (pixels - rng.uniform(0, image.shape[:2])) @ (np.cos(angle), np.sin(angle))
        hidden[np.abs(across) < _SCRATCH_WIDTH / 2] = True
    return Trial.hiding(hidden, image, named_axes("y x channel", image.shape), "RMSE")


def sea_temperature(data: Data) -> Trial:
    """Hide the three clearest days of the Alboran Sea under the clouds of the three cloudiest."""
    name = "ocean/alboranSST_small.nc"
    field, sea = data.read(name, "SST"), data.read(name, "mask").values > 0
    truth = np.where(sea, field.values, np.nan)
    clouds, hidden = np.isnan(truth), np.zeros(truth.shape, bool)
    clearest_first = np.argsort(clouds.mean(axis=(1, 2)))
    hidden[clearest_first[:_SWAPPED_DAYS]] = clouds[clearest_first[-_SWAPPED_DAYS:]]
    return replace(Trial.hiding(hidden, truth, field.axes, "RMSE", "degree_Celsius"), domain=sea)


def land_temperature(data: Data) -> Trial:
    """Load the satellite case of Heaton et al. (2019), with that competition's cloud mask."""
    truth, given = (data.read("land/modis_lst_heaton.npz", name) for name in ("truth", "given"))
    return Trial(truth.values, given.values, truth.axes, "RMSE", "degree_Celsius")


def weather(data: Data) -> Trial:
    """Hide ten runs of 14 whole maps in a month of hourly air temperatures."""
    field = data.read("weather/era5-2mt-2019-03-uk.grib")
    hidden = _outages(len(field.values), 14, 10)[:, None, None]
    return Trial.hiding(hidden, field.values, field.axes, "RMSE", "K")


def carbon_dioxide(data: Data) -> Trial:
    """Hide twelve half years in the weekly CO2 series of Mauna Loa."""
    table = pd.read_csv(data.path("records/co2.csv"))
    time = _dates(pd.to_datetime(table.date, format="%Y%m%d"))
    return Trial.hiding(_outages(len(table), 26, 12), table.co2.to_numpy(), [time], "RMSE", "ppm")


def flux_tower(column: str, covariates: str, data: Data) -> Trial:
    """Hide 25 outages of two days in one column of a half-hourly year at Tharandt."""
    path = data.path("records/Example_DETha98.txt")
    table = pd.read_csv(path, sep="\t", skiprows=[1], na_values=[-9999])
    time = _dates(pd.date_range("1998-01-01 00:30", periods=len(table), freq="30min"))
    trial = Trial.hiding(_outages(len(table), 96, 25), table[column].to_numpy(), [time], "RMSE")
    return replace(trial, covariates={name: table[name].to_numpy() for name in covariates.split()})


def air_quality(data: Data) -> Trial:
    """Load AQI-36 with its published mask, scored in March, June, September and December."""
    ground, given, places = (
        pd.read_csv(data.path(f"records/pm25_{part}.txt"), index_col=0)
        for part in ("ground", "missing", "latlng")
    )
    times = pd.to_datetime(ground.index)
    truth = np.where(np.isin(times.month, (3, 6, 9, 12))[:, None], ground, given)
    stations = replace(make_axis("station", len(places)), places=places.to_numpy())
    return Trial(truth, given.to_numpy(np.float32), (_dates(times), stations), "MAE", "ug m-3")


def metro(data: Data) -> Trial:
    """Hide 30% of Hangzhou's passenger counts. A count of 0 is a gap."""
    counts = loadmat(data.path("traffic/hangzhou.mat"))["tensor"].astype(np.float32)
    counts[counts == 0] = np.nan
    lots = np.random.default_rng(0).random(counts.shape)
    return Trial.hiding(
        lots < 0.3, counts, named_axes("station day time_of_day", counts.shape), "RMSE"
    )


def _suzie(data: Data) -> np.ndarray:
    return np.moveaxis(loadmat(data.path("video/suzie_qcif.mat"))["X"], 2, 0)


def _dates(times: pd.Series | pd.DatetimeIndex) -> Axis:
    return time_axis(times.to_numpy().astype("datetime64[s]").astype(np.float64))


def _outages(steps: int, length: int, count: int) -> np.ndarray:
    """Mark `count` runs of `length` steps, which avoid both ends and may overlap."""
    starts = np.random.default_rng(0).integers(length, steps - 2 * length, count)
    return np.isin(np.arange(steps), starts[:, None] + np.arange(length))
