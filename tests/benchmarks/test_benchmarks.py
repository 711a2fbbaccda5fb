import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks import case, figures, inputs, other_trials, targets
from benchmarks.__main__ import main
from benchmarks.trial import NAME, Trial, named_axes
from tecfill import formats
from tecfill.field import Field, Layout
from tests.formats.tec_files import write
from tests.runs import tecfill


def test_the_simulated_day_is_the_same_as_a_grid_and_as_a_madrigal_table(tmp_path):
    inputs.write_days(tmp_path / "day.nc", inputs.SMOKE, 1, inputs.land_coverage())
    inputs.write_madrigal_table(tmp_path / "table.hdf5", inputs.SMOKE, inputs.land_coverage())
    grid, table = (formats.read(tmp_path / name).values for name in ("day.nc", "table.hdf5"))
    assert 0.22 < np.isfinite(grid).mean() < 0.26
    np.testing.assert_array_equal(table[np.isfinite(table)], grid[np.isfinite(grid)])


def test_a_smoke_run_measures_and_skips_what_lacks_its_data(tmp_path):
    report = tmp_path / "bench.json"
    arguments = ["--smoke", "--runs", 1, "--report", report, "vista-solvers", "first-run"]
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    outcomes = json.loads(report.read_text())["benchmarks"]
    assert 0.9 < outcomes["vista-solvers"]["figures"][1]["value"] < 1.001
    assert outcomes["first-run"]["outcome"] == "skipped"


def test_the_median_of_the_rounds_is_judged_and_published(tmp_path, monkeypatch, manual):
    def rounds(runs):
        yield targets.Figure("slow", (30, 14, 2)[runs.round], at_least=15)
        yield targets.Figure("small", (9, 1, 2)[runs.round], at_most=2)

    monkeypatch.setitem(targets.BENCHMARKS, "tiles", targets.Benchmark("a scene", rounds, 3))
    result = CliRunner().invoke(main, ["--report", tmp_path / "bench.json", "tiles"])
    assert result.exit_code == 1
    assert "missed  tiles: slow: 14 " in result.output
    assert "met     tiles: small: 2 " in result.output
    assert "| `tiles`: a scene | slow | 14 | ≥ 15: **missed** |" in manual.read_text("utf-8")


@pytest.mark.parametrize(
    ("metric", "expected"),
    [
        ("RMSE", 12.5**0.5),
        ("MAE", 3.5),
        ("NMAE", 7 / 30),
        ("RSE %", 25),
        ("PSNR", np.mean(10 * np.log10(255**2 / np.array([4.5, 8])))),
    ],
)
def test_scores_are_of_the_hidden_cells(tmp_path, metric, expected):
    truth, axes = np.array([[1.0, 10], [20, 2]]), named_axes("frame x", (2, 2))
    trial = replace(Trial.hiding(truth > 5, truth, axes, metric), has_total=True)
    filled = Field(np.array([[99.0, 13], [16, 99]]), Layout(NAME, axes))
    scores = trial.score(write(tmp_path / "out.nc", filled, std=np.full((2, 2), 2.0)))
    assert (scores["value"], scores["coverage_90"]) == (pytest.approx(expected), 0.5)
    assert scores["total_bias"] == pytest.approx(29 / 30 - 1)


def test_the_input_of_a_trial_holds_nothing_of_the_hidden_truth(tmp_path):
    trial = other_trials.scattered(np.arange(60.0).reshape(6, 10), "y x", 0.5, "RMSE")
    path, *_ = trial.write(tmp_path / "in.nc")
    assert np.isnan(formats.read(path).values).sum() == trial.hidden_count > 20


def test_figures_run_from_the_sample_data_and_skip_the_rest(tmp_path, monkeypatch, manual):
    monkeypatch.setattr(case, "tecfill", tecfill)
    report = tmp_path / "figures.json"
    arguments = ["--smoke", "--method", "nearest", "--report", report, "maps-sa", "altimeter-q"]
    result = CliRunner().invoke(figures.main, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    cases = json.loads(report.read_text())["cases"]
    assert 15 < cases["maps-sample"]["rows"][0]["value"] < 60
    assert "sample" not in manual.read_text("utf-8")  # a trial run publishes nothing
    assert "igsg3390" in cases["altimeter-quiet"]["reason"]
