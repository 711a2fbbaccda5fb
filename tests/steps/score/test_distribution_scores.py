import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import tecfill
from tecfill.cli import program
from tecfill.steps.score.crps import crps_of_draws, crps_of_normal, crps_of_quantiles

TRUTHS = np.array([-3.0, 0.0, 0.4, 2.0, 15.0])


def by_definition(distribution):
    """The integral of the squared distance between the distribution and each truth's step."""
    x = np.arange(-20, 80, 0.001) + 0.0005
    return ((distribution.cdf(x) - (x >= TRUTHS[:, None])) ** 2).sum(1) * 0.001


def run(line):
    result = CliRunner().invoke(program, [*line.split(), "--report", "report.json"])
    assert result.exit_code == 0, result.output
    with open("report.json") as file:
        return json.load(file), result.stdout


def test_crps_of_a_normal_and_of_its_quantiles():
    normal = stats.norm(1, 2)
    expected = by_definition(normal)
    assert crps_of_normal(1 - TRUTHS, np.full(5, 2.0)) == pytest.approx(expected, rel=1e-5)
    quantiles = {level: normal.ppf(level) - TRUTHS for level in (0.7, 0.1, 0.5, 0.99)}
    assert crps_of_quantiles(quantiles) == pytest.approx(expected, rel=1e-5)
    assert crps_of_normal(TRUTHS, np.zeros(5)) == pytest.approx(np.abs(TRUTHS))


def test_crps_of_skewed_quantiles_and_of_few_draws():
    skewed = stats.gamma(0.6, scale=4)
    expected = by_definition(skewed)
    quantiles = {level: skewed.ppf(level) - TRUTHS for level in np.arange(0.01, 1, 0.02)}
    assert crps_of_quantiles(quantiles) == pytest.approx(expected, rel=0.005)
    draws = skewed.rvs((3, 50_000), random_state=0)
    assert [crps_of_draws(draws - x).mean() for x in TRUTHS] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("layer", ["std", "quantiles", "draws"])
def test_files_and_datasets_are_scored_by_station_from_their_best_layer(
    tmp_path, monkeypatch, layer
):
    """Rain is dry on half of the days. The second station's is twice what its fill expects."""
    monkeypatch.chdir(tmp_path)
    rng, levels = np.random.default_rng(0), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    coords = {"time": pd.date_range("2000", periods=2000), "station": ["a", "b"]}
    truth = xr.DataArray(rng.normal(size=(2000, 2)).clip(0) * [1, 2], coords, name="rain")
    gappy = truth.where(truth.time < truth.time[10])
    filled = gappy.fillna(stats.norm.pdf(0)).to_dataset()
    filled["rain_std"] = 0.58 + 0 * truth
    if layer != "std":
        ends = xr.DataArray(stats.norm.ppf(levels).clip(0), {"quantile": levels})
        filled["rain_quantiles"] = ends + 0 * truth
    if layer == "draws":
        filled["rain_draws"] = ("draw", *truth.dims), rng.normal(size=(4, 2000, 2)).clip(0)
    filled.rain.attrs["ancillary_variables"] = " ".join(list(filled)[1:])
    filled.to_netcdf("filled.nc")
    truth.T[::-1].T.to_netcdf("truth.nc")
    gappy[:1000].to_netcdf("gappy.nc")  # the rest counts as a forecast
    report, printed = run("evaluate filled.nc --truth truth.nc --masked gappy.nc")
    columns = pd.DataFrame(report["per_column"]).set_index("name")
    same = pd.DataFrame(tecfill.evaluate(filled, truth, gappy)["per_column"]).set_index("name")
    pd.testing.assert_frame_equal(columns.sort_index(), same)
    assert report["error_bars"]["crps"] == layer and "bias of total" in printed
    fell = truth[10:].values
    assert same.total_bias.values == pytest.approx(stats.norm.pdf(0) / fell.mean(0) - 1)
    if layer != "std":
        assert not same.below_05.any()
        assert same.above_95.values == pytest.approx((fell > stats.norm.ppf(0.95)).mean(0))
        x = np.linspace(0, 8, 8001)  # a calibrated fill's mean score is the integral of F (1 - F)
        ideal = np.trapezoid(stats.norm.cdf(x) * stats.norm.sf(x), x)
        assert same.crps["a"] == pytest.approx(ideal, rel=0.06)


def test_a_tables_own_columns_of_deviations_are_scored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("2000", periods=9, name="date")
    truth = pd.DataFrame({"a": np.arange(9.0), "b": np.arange(9.0) ** 2}, days)
    truth.to_csv("truth.csv")
    truth[truth > 3].to_csv("gappy.csv")
    filled = truth + (truth <= 3)
    filled.assign(a_flag=1, a_std=1.0, b_flag=1, b_std=0.5).to_csv("filled.csv")
    columns = run("evaluate filled.csv --truth truth.csv --masked gappy.csv")[0]["per_column"]
    assert (columns["cells"], columns["coverage_90"]) == ([4, 2], [1, 0])
    assert (columns["below_05"], columns["above_95"]) == ([0, 1], [0, 0])
    with pytest.raises(tecfill.DataError, match="no forecast"):
        tecfill.evaluate(filled, truth, truth[truth > 3][:5])


def test_compare_shows_that_the_median_loses_rain():
    rng = np.random.default_rng(1)
    rain = rng.exponential(5, 1500) * (rng.random(1500) < 0.3)
    methods = ["linear", "auto:estimate=median", "auto"]
    report = tecfill.compare(rain, methods, folds=1, metric="crps", threads=1)
    found = {result["label"]: result["overall"] for result in report["results"]}
    assert list(found)[-1] == "linear" and found["linear"]["crps"] == found["linear"]["mae"]
    assert found["auto:estimate=median"]["total_bias"] < -0.9
    assert abs(found["auto"]["total_bias"]) < 0.3
