"""The same question gets the same answer: from the shell or Python, in any units and any order."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tecfill
from tests import runs

pytestmark = pytest.mark.filterwarnings("ignore::tecfill.TecfillWarning")
SEEDS = st.integers(0, 10_000)
QUICK = ["nearest", "linear", "sh", "softimpute", "halrtc", "dineof"]


def examples(count):
    """Run the same few examples every time."""
    return settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def maps(seed):
    """Global maps with a lost time, a quality flag, a domain and some marked holes."""
    rng = np.random.default_rng(seed)
    hours, lat, lon = (
        np.array([0, 1, 2, 4, 5, 6]),
        np.arange(-75.0, 76, 30),
        np.arange(0.0, 360, 45),
    )
    sun = np.cos(np.radians(lon + 15 * hours[:, None, None])) * np.cos(np.radians(lat))[:, None]
    tec = 20 + 9 * sun + rng.normal(0, 0.3, sun.shape)
    dims = "time", "lat", "lon"
    variables = {
        "tec": (dims, np.where(rng.random(sun.shape) < 0.25, np.nan, tec)),
        "quality": (dims, rng.integers(0, 10, sun.shape)),
        "sea": (dims[1:], (rng.random(sun.shape[1:]) < 0.9) * 1),
        "spots": (dims, (rng.random(sun.shape) < 0.1) * 1),
    }
    time = pd.Timestamp("2021-03-01") + pd.to_timedelta(hours, "h")
    return xr.Dataset(variables, {"time": time, "lat": lat, "lon": lon})


def stations(seed):
    """Two days of four related series, at the same hours."""
    rng = np.random.default_rng(seed)
    time = pd.date_range("2021-03-01", periods=48, freq="h", name="time")
    cycle = np.sin(np.arange(48) / 4)[:, None] * rng.uniform(1, 3, 4)
    values = 10 + cycle + rng.normal(0, 0.1, cycle.shape)
    values[rng.random(values.shape) < 0.2] = np.nan
    return pd.DataFrame(values.round(3), time, ["ash", "birch", "cedar", "elm"])


def as_options(keywords, source=None):
    """Spell keywords as options. A mask that Python names by variable is FILE:VAR in the shell."""
    for key, value in keywords.items():
        flag = "--" + key.replace("_", "-")
        value = f"{source}:{value}" if key in ("domain", "holes") else value
        yield flag if value is True else f"{flag}={value}"


LIMITS = {
    "max_gap": st.sampled_from([1, "2h"]),
    "inner_only": st.just(True),
    "denoise": st.just(True),
    "seed": st.integers(0, 9),
}
ON_MAPS = {
    "where": st.sampled_from(["quality<8", "tec>=13"]),
    "domain": st.just("sea"),
    "holes": st.just("spots"),
    "step": st.just("1h"),
    "max_distance": st.just(1),
    "median_filter": st.just(3),
    "kind": st.just("positive"),
}


@examples(20)
@given(SEEDS, st.sampled_from(QUICK), st.fixed_dictionaries({}, optional=LIMITS | ON_MAPS))
def test_the_shell_and_python_fill_maps_alike(tmp_path, seed, method, keywords):
    source, output, dataset = tmp_path / "in.nc", tmp_path / "out.nc", maps(seed)
    dataset.to_netcdf(source)
    keywords = {"method": method, "var": "tec", "threads": 1, **keywords}
    runs.tecfill("complete", source, "-o", output, *as_options(keywords, source))
    written, returned = xr.load_dataset(output), tecfill.complete(dataset, **keywords).to_xarray()
    xr.testing.assert_equal(returned[["tec", "tec_flag"]], written[["tec", "tec_flag"]])


@examples(10)
@given(
    SEEDS,
    st.sampled_from(["linear", "softimpute", "seasonal"]),
    st.fixed_dictionaries({}, optional=LIMITS),
)
def test_the_shell_and_python_fill_a_table_alike(tmp_path, seed, method, keywords):
    source, output, frame = tmp_path / "in.csv", tmp_path / "out.nc", stations(seed)
    frame.to_csv(source)
    keywords = {"method": method, "threads": 1, **keywords}
    runs.tecfill("complete", source, "-o", output, *as_options(keywords))
    assert_allclose(tecfill.complete(frame, **keywords), tecfill.read(output).values, rtol=1e-5)


def test_a_rejected_value_of_one_variable_does_not_help_another():
    frame = stations(0)
    quality = np.arange(48) % 7 == 0
    clean = frame[["ash", "elm"]].assign(quality=quality * 1).to_xarray()
    spoilt = clean.assign(elm=clean.elm + 1e3 * quality)
    keywords = {"var": ["ash", "elm"], "where": "quality==0", "effort": "fast", "threads": 1}
    first, second = (tecfill.complete(each, **keywords)["ash"] for each in (clean, spoilt))
    assert_array_equal(first.values, second.values)


@examples(12)
@given(SEEDS, st.sampled_from(QUICK), st.sampled_from([1e-6, 0.37, 1e3, 1e16]))
def test_a_change_of_units_scales_the_fill(seed, method, factor):
    tec = maps(seed).tec
    scaled = tecfill.complete(tec * factor, method, threads=1).values
    assert_allclose(scaled / factor, tecfill.complete(tec, method, threads=1), rtol=1e-4)


@pytest.mark.parametrize("factor", [2.0**-20, 2.0**30])
def test_a_change_of_units_scales_the_default_fill_and_its_errors(factor):
    plain, scaled = (
        tecfill.complete(stations(1) * f, effort="fast", threads=1) for f in (1, factor)
    )
    assert_allclose(scaled.values / factor, plain.values, rtol=1e-4)
    assert_allclose(scaled.std / factor, plain.std, rtol=1e-2)


@examples(12)
@given(
    SEEDS,
    st.sampled_from(QUICK),
    st.permutations(["time", "lat", "lon"]),
    st.sampled_from([1, -1]),
    st.booleans(),
)
def test_the_stored_order_of_a_map_does_not_change_its_fill(seed, method, order, north, wrapped):
    tec = maps(seed).tec
    stored = tec.assign_coords(lon=(tec.lon + 180) % 360 - 180).sortby("lon") if wrapped else tec
    stored = stored.isel(lat=slice(None, None, north)).transpose(*order)
    filled = tecfill.complete(stored, method, threads=1).to_xarray().tec
    restored = filled.assign_coords(lon=filled.lon % 360).sortby(["lat", "lon"])
    assert_allclose(restored.transpose(*tec.dims), tecfill.complete(tec, method, threads=1), 1e-5)


@examples(10)
@given(SEEDS, st.sampled_from(["linear", "softimpute", "halrtc"]), st.permutations(range(4)))
def test_the_order_of_a_tables_columns_does_not_change_its_fill(seed, method, order):
    frame = stations(seed)
    shuffled = tecfill.complete(frame.iloc[:, order], method, threads=1).to_pandas()
    assert_allclose(shuffled[frame.columns], tecfill.complete(frame, method, threads=1), rtol=1e-4)
