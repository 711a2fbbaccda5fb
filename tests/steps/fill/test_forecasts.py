"""--forecast appends the right times, leaves the fill alone, and knows its errors."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tecfill
from tests import runs


def test_maps_are_turned_with_the_sun_in_windows_too(tmp_path):
    truth, gappy = runs.maps(np.arange(22) * 2.0)
    values = np.where(np.arange(20)[:, None, None] == 3, gappy[:20], truth[:20])
    source = runs.write_maps(tmp_path / "in.nc", values, np.arange(20) * 2.0)
    words = ["complete", source, "--method", "linear", "--window", 8, "-o"]
    runs.tecfill(*words, tmp_path / "plain.nc")
    runs.tecfill(*words, out := tmp_path / "out.nc", "--forecast", "4h", "--report", tmp_path / "r")
    assert_array_equal(runs.stored(out, "time"), np.arange(22) * 2)
    assert_array_equal(runs.stored(out)[:20], runs.stored(tmp_path / "plain.nc"))
    assert_allclose(runs.stored(out)[20:], truth[20:], atol=0.3)
    assert (runs.stored(out, "tec_flag")[20:] == 5).all()
    assert runs.read_json(tmp_path / "r")["counts"]["forecast"] == truth[20:].size


def test_error_bars_are_those_of_a_random_walk_and_draws_wander_like_it():
    walks = np.random.default_rng(0).normal(size=(150, 40)).cumsum(0)
    result = tecfill.complete(walks, axes="time,unordered", forecast=9, draws=60, quantiles=[0.95])
    std, draws = result.std[150:], result.draws[:, 150:]
    assert_allclose(std.mean(1), np.sqrt(np.arange(1, 10)), rtol=0.2)
    assert_allclose(draws.std(0).mean(1), std.mean(1), rtol=0.15)
    assert np.std(draws[:, -1] - draws[:, -2]) < 0.6 * std[-1].mean()
    assert_allclose(result.quantiles[0, 150:], result.values[150:] + 1.645 * std, atol=0.01)


def test_error_bars_widen_when_the_newest_steps_are_disturbed():
    calm = np.random.default_rng(1).normal(size=(60, 8, 8))
    stormy = calm * np.where(np.arange(60) < 58, 1, 5)[:, None, None]
    widths = [tecfill.complete(each, forecast=1).std[-1].mean() for each in (calm, stormy)]
    assert widths[0] == pytest.approx(1, rel=0.25) and 3 < widths[1] < 10


def test_a_drifting_pattern_moves_on():
    pattern = np.random.default_rng(2).normal(size=(12, 60))
    frames = np.array([pattern[:, 2 * t : 2 * t + 30] for t in range(13)])
    found = tecfill.complete(frames[:12], axes="time,y,x", forecast=1).values[-1]
    assert np.std((found - frames[12])[:, :-2]) < 0.3


def test_a_background_that_reaches_ahead_is_used():
    times = pd.date_range("2021", periods=103, freq="D")
    truth = pd.Series(np.random.default_rng(3).normal(size=103), times)
    result = tecfill.complete(truth[:100], forecast="3d", background=2 * truth + 5)
    assert_allclose(result.to_pandas(), truth, atol=0.05)


@pytest.mark.parametrize("order", [1, -1])
def test_a_table_gets_rows_by_the_calendar_whichever_end_is_newest(tmp_path, order):
    months = pd.date_range("2001", periods=51, freq="ME", name="date")
    level = np.round(0.1 * np.arange(51) + np.sin(np.arange(51) * np.pi / 6), 3)
    table = pd.DataFrame({"level": level, "wind_direction": np.arange(51) * 30 % 360}, months)
    table[:48][::order].to_csv(tmp_path / "in.csv")
    runs.tecfill("complete", tmp_path / "in.csv", "-o", tmp_path / "out.csv", "--forecast", "3mo")
    found = pd.read_csv(tmp_path / "out.csv", index_col=0, parse_dates=True)[::order]
    assert list(found.index) == list(months)
    assert_allclose(found.level, level, atol=0.05)
    assert_allclose((found.wind_direction - table.wind_direction + 180) % 360, 180, atol=1)


def test_the_domain_and_the_other_variables_stay():
    truth = runs.maps(np.arange(8) * 3.0)[0]
    times = pd.date_range("2020-03-20", periods=8, freq="3h")
    tec = xr.DataArray(truth, {"time": times, "lat": runs.LAT, "lon": runs.LON})
    dataset = xr.Dataset({"tec": tec, "kp": ("time", np.arange(8.0))})
    result = tecfill.complete(dataset, var="tec", domain=tec[0].lat < 70, forecast=1).to_xarray()
    assert result.time[-1] == np.datetime64("2020-03-21") and result.kp[7] == 7
    assert result.tec_flag[-1, :, 0].values.tolist() == [5, 5, 5, 5, 5, 2]


def test_a_lead_that_cannot_be_checked_is_warned_of():
    with pytest.warns(tecfill.TecfillWarning, match="beyond 3 of its 8 steps"):
        result = tecfill.complete(np.random.default_rng(4).normal(size=10), axes="time", forecast=8)
    assert (result.std[13:] > result.std[12]).all()


@pytest.mark.parametrize(
    "data, forecast, reason",
    [
        (np.ones((4, 5)), 1, "no time axis"),
        (np.ones((2, 4, 5)), 1, "at least three times"),
        (np.ones((5, 4, 5)), "6h", "no units of time"),
        (np.ones((5, 4, 5)), 100, "at most 4 times its length"),
        (np.ones((5, 4, 5)), 1.5, "whole steps"),
    ],
)
def test_what_cannot_be_forecast_is_refused(data, forecast, reason):
    with pytest.raises(tecfill.TecfillError, match=reason):
        tecfill.complete(data, forecast=forecast)


def test_a_jump_at_the_end_of_a_still_record_is_not_blown_up():
    still = np.zeros((30, 7, 6))
    still[-1] = np.random.default_rng(5).normal(size=(7, 6))
    assert np.abs(tecfill.complete(still, forecast=2).values).max() < 2 * np.abs(still).max()


@pytest.mark.skipif(not shutil.which("flock"), reason="the recipe is for Linux")
def test_the_crontab_line_of_the_guide(tmp_path):
    root = Path(__file__).parents[3]
    guide = (root / "docs/guide-tec.md").read_text("utf-8")
    (command,) = re.findall(r"(?m)^\S+ \* \* \* \* +(.*)", guide)
    assert "%" not in command  # cron would end the line there
    (tmp_path / "incoming").mkdir()
    hours = np.arange(17) / 4
    truth = runs.maps(hours)[0]
    for i in range(13):
        runs.write_maps(tmp_path / f"incoming/{i:02}.nc", truth[i : i + 1], hours[i : i + 1])
    command = command.replace("/data/feed", shlex.quote(str(tmp_path)))
    command = command.replace("/opt/tecfill/bin/tecfill", shlex.join(runs.TECFILL))
    cron = {"PATH": "/usr/bin:/bin", "PYTHONPATH": str(root), "TECFILL_THREADS": "1"}
    done = subprocess.run(["sh", "-c", command], env=cron, capture_output=True, check=True)
    assert not done.stdout + done.stderr
    assert_allclose(runs.stored(tmp_path / "now.nc"), truth[1:], atol=0.2)
    assert runs.stored(tmp_path / "now.nc", "tec_flag")[:, 0, 0].tolist() == [0] * 12 + [5] * 4
