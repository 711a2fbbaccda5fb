"""Slant TEC of a simulated network, whose biases and vertical TEC are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tecfill
from tecfill.steps.points import inputs
from tests import runs
from tests.scattered import slant_network

TABLE = slant_network()
NOISE = np.random.default_rng(0).normal(30, 20, len(TABLE))
OPTIONS = ("--slant", "--cell", 0.25, "--step", "10min")


def saved(folder, table):
    table.drop(columns=["vertical", "bias"]).to_csv(folder / "in.csv", index=False)
    return folder / "in.csv"


def error_of_bins(path):
    with xr.open_dataset(path) as maps:
        at = {name: xr.DataArray(TABLE[name]) for name in ("time", "lat", "lon")}
        return (maps.tec.sel(at, method="nearest") - TABLE.vertical.to_numpy()).to_numpy()


def test_biases_are_found_in_spite_of_a_wild_row_and_a_slipped_pass(tmp_path):
    slip = 8.0 * ((TABLE.station == "S2") & (TABLE.satellite == "G02"))
    table = TABLE.assign(pierce_alt=350, stec=TABLE.stec + slip + 5000 * (TABLE.index == 7))
    table.loc[3, "station"] = ""
    target, report = tmp_path / "out.nc", tmp_path / "out.json"
    runs.tecfill("grid", saved(tmp_path, table), "-o", target, "--report", report, *OPTIONS)
    points = runs.read_json(report)["points"]
    found = points["biases"]
    receivers = pd.DataFrame(found["receivers"]).set_index(["name", "system"])
    satellites = pd.DataFrame(found["satellites"]).set_index("name")
    total = receivers.bias[zip(TABLE.station, TABLE.satellite.str[0], strict=True)].to_numpy()
    total = total + satellites.bias[TABLE.satellite].to_numpy()
    assert np.sqrt(np.mean((total - TABLE.bias) ** 2)) < 1  # of biases of 25 TECU
    assert np.allclose(satellites.groupby("system").bias.sum(), 0)
    assert abs(found["level"] - TABLE.vertical.mean()) < 3 * found["level_std_from_noise"] < 1.5
    assert found["level_std"] > found["level_std_from_noise"]
    assert np.nanquantile(np.abs(error_of_bins(target)), 0.99) < 1
    assert points["left_out"]["unknown_bias"] == 1 and points["used"] == len(TABLE) - 1
    with xr.open_dataset(target) as maps:
        assert (maps.tec.shell_height_km, maps.tec.mapping_function) == (350, "COSZ")


def test_rows_beyond_the_sample_are_calibrated_too(tmp_path, monkeypatch):
    monkeypatch.setattr(inputs, "SAMPLE_ROWS", 400)
    target = tmp_path / "out.nc"
    runs.tecfill("grid", saved(tmp_path, TABLE), "-o", target, *OPTIONS, "--shell-height", 350)
    assert np.abs(error_of_bins(target)).max() < 1.5


def test_python_calibrates_in_the_units_that_are_stated():
    some = TABLE[TABLE.satellite.str.startswith("G")]
    columns = {name: some[name] for name in ("station", "satellite", "elevation")}
    result = tecfill.complete_points(
        some.time, some.lat, some.lon, some.stec * 1e16, "nearest",
        **columns, units="m-2", slant=True, shell_height=350, cell=2, step="1h",
    )  # fmt: skip
    assert result.layout.name == "tec"
    level = result.details["points"]["biases"]["level"]
    assert level == pytest.approx(some.vertical.mean(), abs=1)


@pytest.mark.parametrize(
    "table, reason",
    [
        (TABLE.assign(elevation=45), "hardly changes"),
        (TABLE.assign(elevation=np.radians(TABLE.elevation)), "in degrees"),
        (TABLE.assign(elevation=80 - 7 * TABLE.time.dt.hour, stec=NOISE)[::3], "+-"),
        (TABLE[::3].assign(stec=lambda table: -table.stec), "sign"),
        (TABLE.assign(lat=45, lon=10), "pierce points"),
        (TABLE.rename(columns={"stec": "vtec"}), "vertical TEC"),
        (TABLE.drop(columns="elevation"), "--column elevation="),
        (TABLE.drop(columns="station"), "--column station="),
        (TABLE[:20], "fewest"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_cannot_be_calibrated_is_refused_with_the_reason(tmp_path, table, reason):
    words = ("grid", saved(tmp_path, table), "-o", tmp_path / "out.nc", *OPTIONS)
    assert reason in runs.tecfill(*words, "--shell-height", 350, status=1).stderr
    assert runs.names_in(tmp_path) == ["in.csv"]
