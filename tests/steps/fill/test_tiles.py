"""Maps that are filled in overlapping tiles of space."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tecfill.engine.problem import Solution
from tecfill.steps.fill.tiling import Cut
from tests.runs import names_in, read_json, replace_solver, stored, tecfill, write_maps

GLOBE = {"lat": np.linspace(-60, 60, 50), "lon": np.arange(90) * 4.0}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def speckled(shape):
    rng = np.random.default_rng(0)
    return np.where(rng.random(shape) < 0.5, np.nan, rng.random(shape)).astype("f4")


@settings(max_examples=50)
@given(st.integers(1, 500), st.integers(32, 200), st.booleans())
def test_the_weights_of_all_tiles_add_up_to_one(size, longest, wraps):
    cut, total = Cut.of(size, longest, longest // 8, wraps), np.zeros(size)
    for part in cut.ranges:
        assert part.stop - part.start <= min(longest, size)
        total[np.arange(part.start, part.stop) % size] += cut.weights(part)
    assert np.allclose(total, 1)


@pytest.mark.parametrize("output", ["out.nc", "out.npy", "out.npz"])
def test_every_cell_lands_in_its_place(tmp_path, monkeypatch, output):
    def place(problem):
        t, y, x = np.meshgrid(*(axis.coords for axis in problem.axes), indexing="ij")
        return Solution(t + 100 * y + x % 360 / 7)

    posed = replace_solver(monkeypatch, place)
    values = speckled((10, 50, 90))
    write_maps("in.nc", values, lat=GLOBE["lat"][::-1], lon=GLOBE["lon"])
    tecfill("complete", "in.nc", "-o", "whole.nc")
    tecfill("complete", "in.nc", "-o", output, "--tile", 40, "--window", 8)
    result = stored(output) if output == "out.nc" else np.load(output)
    result, seen = result["tec"] if output == "out.npz" else result, ~np.isnan(values)
    assert np.allclose(result, stored("whole.nc"), rtol=1e-6, atol=1e-3)
    assert result[seen].tobytes() == values[seen].tobytes()
    assert len(posed) == 1 + 2 * 2 * 3
    assert names_in(tmp_path) == ["in.nc", output, "whole.nc"]


def test_tiles_that_disagree_fade_into_each_other_also_at_the_date_line(monkeypatch):
    replace_solver(
        monkeypatch, lambda problem: Solution(np.full_like(problem.values, problem.seed))
    )
    values = speckled((1, 50, 90))
    values[0, 3] = np.nan
    write_maps("in.nc", values, **GLOBE)
    tecfill("complete", "in.nc", "-o", "out.nc", "--tile", 64)
    row = stored("out.nc")[0, 3]
    assert np.ptp(row) == 1 and np.abs(row - np.roll(row, 1)).max() < 0.2


def test_every_tile_starts_from_what_the_first_learnt(monkeypatch):
    found = []

    def learn(problem):
        found.append(problem.memory.get("seed"))
        problem.memory["seed"] = problem.seed
        return Solution(problem.values)

    replace_solver(monkeypatch, learn)
    np.save("in.npy", speckled((32, 80)))
    tecfill("complete", "in.npy", "-o", "out.npy", "--tile", 32, "--seed", 7)
    assert found == [None, 7, 7]


def test_a_hole_wider_than_a_tile_is_bridged_by_the_overview():
    y, x = np.mgrid[:160, :160]
    slope = (x + 2.0 * y).astype("f4")
    np.save("in.npy", np.where((np.abs(x - 80) < 55) & (np.abs(y - 80) < 55), np.nan, slope))
    result = tecfill("complete", "in.npy", "-o", "out.npy", "--method", "linear", "--tile", 64)
    assert result.stderr == "" and np.abs(np.load("out.npy") - slope)[45:115, 45:115].max() < 2


def test_draws_spread_as_much_in_an_overlap_as_elsewhere(monkeypatch):
    def standard(problem):
        draws = np.random.default_rng(problem.seed).normal(size=(8, *problem.values.shape))
        ones = np.ones(problem.values.shape)
        return Solution(10 * ones, std=ones, draws=10 + draws, field_std=ones / 2)

    replace_solver(monkeypatch, standard)
    values = speckled((20, 50, 90))
    write_maps("in.nc", values, **GLOBE)
    tecfill(
        "complete",
        "in.nc",
        "-o",
        "out.nc",
        "--draws",
        8,
        "--field-std",
        "--window",
        13,
        "--tile",
        64,
    )
    draws, gaps = stored("out.nc", "tec_draws"), np.isnan(values)
    assert (draws[:, ~gaps] == values[~gaps]).all() and (
        stored("out.nc", "tec_field_std") == 0.5
    ).all()
    for others in ((0, 2, 3), (0, 1, 2)):
        assert np.abs(np.nanstd(np.where(gaps, draws, np.nan), others) - 1).max() < 0.06


def test_a_scene_larger_than_the_memory_is_tiled_and_the_report_repeats_it(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "tecfill.engine.registry.Method.solve",
        lambda _, p, __: Solution(np.full_like(p.values, p.seed)),
    )
    np.save("in.npy", speckled((500, 500)))
    fill = ("complete", "in.npy", "--method", "nearest")
    tecfill(*fill, "-o", "out.npy", "--max-memory", "130M", "--report", "r.json")
    tracemalloc.start()
    tecfill("complete", "in.npy", "-o", "again.npy", "--params", "r.json")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6 and len(read_json(tmp_path / "r.json")["solves"]) > 4
    assert np.array_equal(np.load("out.npy"), np.load("again.npy"))
