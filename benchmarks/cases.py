"""The published error figures, by name. The start of a name decides its table: see `pages.py`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from benchmarks import ionosphere_cases as ionosphere
from benchmarks import other_trials as other
from benchmarks import peers
from benchmarks import point_cases as points
from benchmarks import tec_trials as tec
from benchmarks import varied_trials as varied
from benchmarks.case import Case
from benchmarks.grid_cases import hidden_cells
from benchmarks.trial import Data, Trial


def _case(
    data: str, hidden: str, make: Callable[[Data], Trial], *beside: str | peers.Peer,
    bands: str | None = None, new: bool = False,
) -> Case:  # fmt: skip
    return Case(data, hidden, partial(hidden_cells, make, beside, bands=bands), not new)


def _masked(data: str, name: str | None, bands: str | None = None, new: bool = False) -> Case:
    return _case(data, _UNCOVERED, partial(tec.ionex_day, name), "vista", bands=bands, new=new)


def _altimeter(data: str, name: str, day: str) -> Case:
    return Case(data, _UNCOVERED, partial(ionosphere.against_altimeter, name, day))


_IGS_2024 = "IGS0OPSFIN_2024{}0000_01D_02H_GIM.INX.gz"
_UNCOVERED = "outside the coverage"
_OBVIOUS = "linear", "seasonal"
_ORIGINS = "2024-05-19T00", "2024-05-24T06", "2024-05-29T12", "2024-06-03T18"
# fmt: off
CASES = {
    "raw-frame": _case("Madrigal's map of 2023-01-01, 00:00", "a fifth of the 10° blocks",
                       partial(tec.madrigal_frame, tec.MADRIGAL_FRAME, 10), "vista"),
    "raw-storm": _case("Madrigal's map in the storm of 2024-05-10", "a fifth of the 20° blocks",
                       partial(tec.madrigal_frame, tec.STORM_FRAME, 20), "vista"),
    "raw-epoch": Case("Madrigal's lines of sight at one epoch of 2017-09-06",
                      "a fifth of the 10° blocks", points.madrigal_epoch),
    "raw-receivers": Case("327 IGS receivers, 2024-07-01", "a fifth of the receivers",
                          partial(points.global_day, "receivers")),
    "raw-regions": Case("327 IGS receivers, 2024-07-01", "a fifth of the 20° blocks",
                        partial(points.global_day, "regions")),
    "raw-europe": Case("41 European receivers, 2018-11-04", "a fifth of the receivers",
                       points.europe),
    "raw-slant": Case("their slant TEC, with `--slant`", "a fifth of the receivers",
                      points.europe_slant),

    "maps-sample": _case("the sample day (`make demo`)", "the oceans", tec.sample_day,
                         "vista", "nearest"),
    "maps-upc-2019": _masked("UPC, 2019-04-25", None, bands="std"),
    "maps-code-2011": _masked("CODE, 2011-10-20", "codg2930.11i"),
    "maps-cas-1999": _masked("CAS, 1999-01-01", "casg0010.99i.Z", new=True),
    "maps-igs-2010": _masked("IGS rapid, 2010-12-04", "igrg3380.10i", new=True),
    "maps-storm-2015": _masked("IGS, the storm of 2015-03-17", "igsg0760.15i.gz", bands="std"),
    "maps-simulated": _case("a simulated raw day", "76%, flickering", tec.raw_day,
                            "vista --median-filter 3", bands="field_std"),
    "maps-japan": _case("ISEE's 5-minute maps of Japan", "an 8° square each hour", tec.japan,
                        "nearest"),

    "altimeter-quiet": _altimeter("IGS, quiet, 2019-12-05", "igsg3390.19i.gz", "20191205"),
    "altimeter-active": _altimeter("IGS, active, 2024-05-08", _IGS_2024.format(129), "20240508"),
    "altimeter-storm": _altimeter("IGS, the storm of 2024-05-11", _IGS_2024.format(132),
                                  "20240511"),

    "background": Case("four IGS days, each with ten earlier ones as `--background`", "the oceans",
                       ionosphere.earlier_days),
    "forecast-month": Case("`--forecast` from ten days of IGS maps, four times", "the next day",
                           partial(ionosphere.forecast, _ORIGINS)),
    "forecast-storm": Case("`--forecast` from 2024-05-10, 16:00, just before the storm",
                           "the next day", partial(ionosphere.forecast, ["2024-05-10T16"])),

    "field-sea": _case("the Alboran Sea's temperature", "other days' clouds",
                       other.sea_temperature, "nearest"),
    "field-land": _case("MODIS land temperature", "another day's clouds", other.land_temperature,
                        "nearest"),
    "field-weather": _case("hourly ERA5 air temperature", "ten outages of 14 hours", other.weather,
                           *_OBVIOUS),
    "field-radar": _case("radar rain", "five scans and a wedge", varied.radar, "linear"),
    "field-chlorophyll": _case("MODIS chlorophyll", "30%, in patches", varied.chlorophyll,
                               "linear", "nearest"),
    "field-ndvi": _case("MODIS NDVI", "real clouds, to 40%", varied.vegetation, "dineof", "linear"),
    "field-landsat": _case("six bands of Landsat 7", "stripes", varied.landsat, "linear"),

    "record-co2": _case("weekly CO2 at Mauna Loa", "twelve half years", other.carbon_dioxide,
                        *_OBVIOUS),
    "record-sunshine": _case("a flux tower's sunshine", "25 outages of two days",
                             partial(other.flux_tower, "Rg", ""), *_OBVIOUS),
    "record-carbon-flux": _case("its carbon flux, with four covariates", "25 outages of two days",
                                partial(other.flux_tower, "NEE", "Rg Tair Tsoil VPD"), *_OBVIOUS),
    "record-air-quality": _case("PM2.5 at 36 stations in Beijing", "the published mask",
                                other.air_quality, "linear"),
    "record-metro": _case("Hangzhou's metro passengers", "30% of the counts", other.metro,
                          "lrtc-tnn"),
    "record-lone-gauge": _case("daily rain at one gauge", "runs of 1 to 8 weeks", varied.lone_gauge,
                               peers.MONTHLY_MEAN),
    "record-rain-gauges": _case("daily rain at 48 gauges", "runs of 1 to 26 weeks",
                                varied.rain_gauges, peers.INVERSE_DISTANCE),
    "record-rivers": _case("daily flow of 19 rivers", "runs of 3 to 60 days", varied.rivers,
                           peers.DONOR_GAUGE),
    "record-tide": _case("hourly sea level", "runs of 6 to 240 hours", varied.tide,
                         peers.HARMONIC_ANALYSIS),
    "record-ecg": _case("an ECG", "runs of 0.05 to 0.4 s", varied.electrocardiogram, "linear",
                        peers.LINEAR_PREDICTION),
    "record-motion-capture": _case("41 markers of a motion capture", "each for 0.25 to 1 s",
                                   varied.motion_capture, peers.CUBIC_SPLINE,
                                   peers.CHAINED_REGRESSION),
    "record-features": _case("30 features of 569 tumours", "a fifth", varied.features,
                             peers.CHAINED_REGRESSION),

    "media-suzie": _case("suzie, 150 grey frames", "nine tenths", other.suzie, "smf-lrtc"),
    "media-lost-frames": _case("suzie, 80 frames", "two frames in eight", other.lost_frames,
                               "linear"),
    "media-news": _case("news, 10 frames in colour", "nine tenths", other.news, "glskf", new=True),
    "media-sailboat": _case("sailboat, 512 x 512 colour", "nine tenths",
                            partial(other.picture, "sailboat_512.tiff"), "glskf", new=True),
    "media-scratches": _case("barbara", "twelve scratches", other.scratches, "nearest"),
    "media-jasper-ridge": _case("Jasper Ridge, 198 bands", "nine tenths", other.jasper_ridge,
                                "smf-lrtc"),
    "media-depth": _case("a disparity map, with its picture", "15%, in patches", varied.depth_map,
                         "linear", "nearest"),
    "media-violin": _case("a violin", "twelve runs of 20 ms", varied.violin,
                          peers.LINEAR_PREDICTION),
}
# fmt: on
