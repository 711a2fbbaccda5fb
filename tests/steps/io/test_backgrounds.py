"""Backgrounds and covariates reach the input's cells from any grid and step, and are weighed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tecfill
from tecfill.axis import Axis, Role
from tecfill.steps.fill.arrays import planes_in_memory
from tecfill.steps.grid.resampling import in_space
from tests import runs

START = pd.Timestamp("2020-03-20")


def wave(hours, lat, lon):
    times = START + pd.to_timedelta(hours, "h")
    t, y, x = np.meshgrid(hours, np.radians(lat), np.radians(lon), indexing="ij")
    values = 25 + 15 * np.cos(y) * np.cos(x + t * np.pi / 12) + 5 * np.sin(y)
    return xr.DataArray(values, {"time": times, "lat": lat, "lon": lon}, name="tec")


def laid(data, background, **keywords):
    (plane,) = planes_in_memory(data, {"background": background, **keywords})
    return [np.broadcast_to(a, plane.layout.shape) for a in plane.read().backgrounds.values()]


def hourly(values, start=START, name="air"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq="h"), name=name)


HERE = wave(np.arange(0.5, 20, 3), runs.LAT, runs.LON)
MODEL = wave(np.arange(0.0, 24, 2), np.arange(90.0, -91, -18), np.arange(7.0, 360, 20))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**16))
def test_a_cubic_is_resampled_exactly_from_shuffled_uneven_nodes(seed):
    rng = np.random.default_rng(seed)
    nodes = rng.permutation(np.cumsum(rng.uniform(1, 2, 9)))
    at, cubic = rng.uniform(nodes.min(), nodes.max(), 5), np.polynomial.Polynomial(rng.random(4))
    weights = in_space(Axis("x", Role.SPACE, 9, nodes), at, 0)
    far = np.abs(at[:, None] - nodes).min(1) > 0.02  # nearer, the node itself is taken
    assert_allclose(weights.apply([(np.arange(9), cubic(nodes))], 0)[far], cubic(at)[far])


def test_another_grid_step_and_order_of_axes_are_interpolated_in_any_box():
    (plane,) = planes_in_memory(HERE, {"background": MODEL.transpose("lon", "time", "lat")})
    (whole,) = plane.read().backgrounds.values()
    assert_allclose(whole, HERE, atol=0.1)
    box = (slice(2, 5), slice(1, 3), slice(4, 9))
    assert_allclose(*plane.load(box).backgrounds.values(), whole[box], atol=0.1)


def test_a_finer_background_is_averaged_and_a_smaller_one_leaves_gaps():
    fine = xr.DataArray([0.0, 3, 0, 1, 1, 7], {"x": np.arange(6.0)})
    coarse = xr.DataArray(np.zeros(3), {"x": [1.0, 4, 7]})
    assert_allclose(*laid(coarse, fine), [1, 3, np.nan])


def test_stations_read_a_map_at_their_places():
    places = {"lat": ("station", [15.0, -45]), "lon": ("station", [-150.0, 30])}
    stations = xr.DataArray(np.zeros((7, 2)), {"time": HERE.time, **places}, ("time", "station"))
    expected = HERE.sel(lat=stations.lat, lon=stations.lon)
    assert_allclose(*laid(stations, MODEL), expected, atol=0.1)


def test_daily_files_are_one_record_whose_later_days_count_for_more():
    days = [hourly(np.arange(24.0) + 100 * n, START - pd.Timedelta(days=n)) for n in (2, 1)]
    later = hourly(np.full(24, 1e6), START + pd.Timedelta(days=2))
    expected = np.arange(24) + (100 + 0.7 * 200) / 1.7
    assert_allclose(*laid(hourly(np.zeros(24)), [later, *days]), expected)


def test_a_column_helps_its_namesake_alone():
    table = pd.concat([hourly([1.0, 2, 3]), hourly([4.0, 5, 6], name="soil")], axis=1)
    assert_array_equal(*laid(table, table.soil + 1), [[np.nan, 5], [np.nan, 6], [np.nan, 7]])
    assert_array_equal(*laid(table.soil, table[["soil", "air"]] + 1), [5, 6, 7])


def test_a_covariate_is_resampled_but_classes_are_not_averaged():
    classes = (MODEL.isel(time=0, drop=True) > 25).astype(float).rename("flag")
    (plane,) = planes_in_memory(HERE, {"covariates": {"model": MODEL, "flag": classes}})
    found = plane.read().covariates
    assert_allclose(found["model"], HERE, atol=0.1)
    assert set(found) == {"model", "flag==0", "flag==1"}


@pytest.mark.parametrize(
    "background, reason",
    [
        (MODEL.assign_coords(time=MODEL.time + pd.Timedelta(days=3)), "does not overlap .* time"),
        (MODEL.isel(lat=[0, 1]), "does not overlap the input: "),
        (MODEL.expand_dims(height=[1.0, 2]), "no axis like"),
        (MODEL.values, "cannot be laid"),
    ],
)
def test_a_background_that_does_not_reach_the_input_is_refused(background, reason):
    with pytest.raises(tecfill.DataError, match=reason):
        laid(HERE.isel(lat=[0, 1]), background)


@pytest.fixture(scope="module")
def walk():
    truth = np.random.default_rng(0).normal(size=240).cumsum()
    return truth, np.where(np.arange(240) % 40 // 10 == 2, np.nan, truth)


def test_weight_and_offset_are_learnt_and_noise_does_no_harm(walk):
    (truth, gappy), rng = walk, np.random.default_rng(1)
    model, noise = truth / 2 - 7 + rng.normal(0, 0.05, 240), rng.normal(size=240)
    results = [
        tecfill.complete(gappy, background=each, candidates="linear,background", effort="fast")
        for each in ((), {"noise": noise}, {"model": model, "noise": noise})
    ]
    plain, useless, good = (np.std(each.values - truth) for each in results)
    assert useless < 1.05 * plain and good < 0.15 * plain
    learnt = results[2].details["candidates"]["background"]
    assert learnt["gain"] > 0.8 and learnt["weights"]["noise"] < 0.02
    assert results[2].details["background_offsets"]["model"] == pytest.approx(
        np.nanmean(gappy - model)
    )


@pytest.mark.filterwarnings("ignore:.*interpolated from their neighbours")
def test_vista_takes_a_background_on_another_level():
    bump = 20 * np.exp(-((HERE.lat - 15) ** 2 + HERE.lon**2) / 20**2)
    gappy = HERE.where(bump < 1)
    errors = [
        float(abs(tecfill.complete(gappy, "vista", **keywords).values - HERE - bump).max())
        for keywords in ({}, {"background": HERE + bump + 7})
    ]
    assert errors[1] < errors[0] / 2


def test_each_day_of_a_batch_sees_what_is_dated_up_to_it(tmp_path):
    from tecfill.steps.batch.backgrounds import with_dated_backgrounds
    from tecfill.steps.batch.runner import Batch, survey
    from tecfill.steps.fill.request import Request

    (folder := tmp_path / "days").mkdir()
    hours = np.arange(9) * 3.0  # each file ends with the next one's midnight
    days = [runs.write_maps(folder / f"{day}.nc", hours=hours, day=day) for day in (20, 21, 22)]
    requests = Batch(Request(tuple(days), tmp_path, background=(str(folder),))).requests()
    dated = with_dated_backgrounds(requests, dict(enumerate(map(survey, requests))))
    seen = [[file for role, file in each.sources if role == "background"] for each in dated]
    assert seen == [[], days[:1], days[:2]]
