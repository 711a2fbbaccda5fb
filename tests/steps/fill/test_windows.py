import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tecfill.engine.problem import Solution
from tecfill.errors import DataError
from tecfill.field import Layout
from tecfill.roles import make_axis
from tecfill.steps.fill.tiles.planning import Plan, Resources, plan_cuts
from tecfill.steps.io.inputs import Plane
from tecfill.steps.io.settings import Recipe
from tests.runs import maps, read_json, replace_solver, stored, tecfill, write_maps


def plan(shape, names, minutes=None, limit=10**12, window=None, **recipe):
    axes = [make_axis(name, size) for name, size in zip(names.split(), shape, strict=True)]
    if minutes:
        coords = np.arange(shape[0]) * minutes
        axes[0] = make_axis("time", shape[0], coords, {"units": "minutes since 2020-01-01"})
    plane = Plane(Layout("v", tuple(axes)), None, streams=True)
    return plan_cuts([plane], Recipe("vista", **recipe), window, None, Resources(limit))


def cut(count, frames):
    return Plan(frames).tiling(Layout("v", (make_axis("time", count),))).cuts[0].ranges


@given(st.integers(1, 3000), st.integers(6, 400))
def test_windows_cover_the_record_and_overlap_in_pairs(count, frames):
    cover = np.zeros(count, int)
    windows = cut(count, frames)
    for window in windows:
        assert window.stop - window.start <= frames and window.stop <= count
        cover[window] += 1
    assert cover.min() == 1 and cover.max() == min(len(windows), 2)


def test_ten_days_cost_little_more_than_ten_single_days():
    windows = cut(2880, plan((2880, 181, 360), "time lat lon", 5).frames)
    lengths = [window.stop - window.start for window in windows]
    assert sum(lengths) < 11 * 288 and max(lengths) < 1.1 * 288


def test_what_is_not_a_long_record_of_maps_is_solved_whole():
    assert plan((288, 181, 360), "time lat lon", 5).frames == 0
    assert plan((300, 144, 176, 3), "time y x channel").frames == 0
    assert plan((8640, 529), "time pair", 5).frames == 0
    assert plan((2016, 60, 60), "time y x", 5, period=288).frames == 0
    assert plan((4000, 4000), "row column").frames == 0


def test_memory_shortens_the_windows_or_refuses():
    chosen = plan((288, 181, 360), "time lat lon", 5, limit=400e6)
    assert chosen.for_memory and 6 <= chosen.frames < 288
    with pytest.raises(DataError, match="--max-memory"):
        plan((4000, 4000), "row column", limit=400e6)
    with pytest.raises(DataError, match="--window fewer"):
        plan((288, 181, 360), "time lat lon", 5, limit=400e6, window=0)


def fill(folder, values, *more, status=0):
    source = write_maps(folder / "in.nc", values)
    files = ("-o", folder / "out.nc", "--report", folder / "out.json")
    return tecfill("complete", source, *files, "--method", "linear", *more, status=status)


def test_windows_that_disagree_are_blended_without_a_step(tmp_path, monkeypatch):
    def level(problem):
        shape = problem.values.shape
        return Solution(np.full(shape, float(len(posed))), std=np.full(shape, float(len(posed))))

    posed = replace_solver(monkeypatch, level)
    gappy = maps(np.arange(300.0))[1]
    gappy[:, 0, 0], gappy[:, 0, 1] = np.nan, -0.0
    fill(tmp_path, gappy, "--window", 130)
    result, seen = stored(tmp_path / "out.nc"), ~np.isnan(gappy)
    assert result[seen].tobytes() == gappy[seen].tobytes()
    steps = np.diff(result[:, 0, 0])
    assert (result[0, 0, 0], result[-1, 0, 0]) == (1, 3) and 0 <= steps.min() < steps.max() < 0.16
    assert np.array_equal(stored(tmp_path / "out.nc", "tec_std")[:, 0, 0], result[:, 0, 0])
    assert np.array_equal(stored(tmp_path / "out.nc", "tec_flag"), ~seen)
    assert read_json(tmp_path / "out.json")["counts"]["filled"] == (~seen).sum()


def test_masks_are_cut_with_the_record(tmp_path, monkeypatch):
    replace_solver(monkeypatch)
    truth, gappy = maps(np.arange(40.0))
    backwards = np.arange(40)[::-1] * 3.0
    mask = write_maps(tmp_path / "seen.nc", np.isfinite(gappy)[::-1], backwards, name="seen")
    fill(tmp_path, truth, "--window", 12, "--observed", f"{mask}:seen")
    assert np.array_equal(stored(tmp_path / "out.nc", "tec_flag"), np.isnan(gappy))


def test_an_empty_window_stays_missing_and_an_empty_record_is_refused(tmp_path, monkeypatch):
    replace_solver(monkeypatch)
    gappy = maps(np.arange(40.0))[1]
    assert "observed" in fill(tmp_path, gappy * np.nan, "--window", 12, status=1).stderr
    assert not (tmp_path / "out.nc").exists()
    gappy[:20] = np.nan
    warning = fill(tmp_path, gappy, "--window", 12).stderr
    missing = np.isnan(stored(tmp_path / "out.nc"))
    assert missing[0].all() and not missing[20:].any() and f"{missing.sum()} cells" in warning
    assert np.array_equal(stored(tmp_path / "out.nc", "tec_flag") == 4, missing)


def test_memory_does_not_grow_with_the_record(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "tecfill.engine.registry.Method.solve", lambda _, problem, __: Solution(problem.values)
    )
    peaks = []
    for frames in (52, 52, 484):
        values = np.random.default_rng(0).random((frames, 60, 90), "f4")
        grid = {"lat": np.arange(60.0), "lon": np.arange(90.0)}
        source = write_maps(tmp_path / "in.nc", values, **grid)
        tracemalloc.start()
        tecfill(
            "complete",
            source,
            "-o",
            tmp_path / "out.nc",
            "--window",
            52,
            "--denoise",
            "--method",
            "linear",
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
