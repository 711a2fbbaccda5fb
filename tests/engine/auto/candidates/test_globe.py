"""`auto` on global maps: the sample day, and simulated fields with a known answer."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import tecfill
from tecfill.axis import Axis, Role
from tecfill.engine.auto.candidates import globe
from tecfill.engine.baselines.plain import linear
from tecfill.engine.numerics.globe.dip import dip_latitude
from tecfill.engine.problem import Problem
from tests.problems import coverage, globe_axes, hide, rmse, smooth_noise, solve_auto

SAMPLE = Path(__file__).parents[4] / "sample_data"


def sun_fixed(axes):
    hours, latitude, longitude = np.ix_(*(axis.positions for axis in axes))
    latitude, angle = np.radians(latitude), np.radians(longitude + 15 * hours)
    return (
        20 + 12 * np.cos(latitude) * np.cos(angle) + 4 * np.cos(latitude) ** 4 * np.sin(3 * angle)
    )


def sample_maps(name, frames):
    """Frames of the sample day in standard orientation."""
    field = tecfill.read(SAMPLE / name)
    index = (frames, np.argsort(field.axes[1].positions), slice(-1))
    axes = tuple(axis.take(part) for axis, part in zip(field.axes, index, strict=True))
    return np.ascontiguousarray(field.values[index]), axes


@pytest.fixture
def coarse_lattice(monkeypatch):
    """Has small grids take the path of large ones: a lattice, and a fine part."""
    monkeypatch.setattr(globe, "NORMAL", replace(globe.NORMAL, nodes=4000, batches=12))


@pytest.fixture(scope="module")
def oceans():
    truth, axes = sample_maps("tec_truth.nc", slice(0, 96, 12))
    problem = Problem(sample_maps("tec_gappy.nc", slice(0, 96, 12))[0], axes, "TECU")
    return problem, truth, solve_auto(problem)


def test_real_oceans_are_filled_far_better_than_by_interpolation(oceans):
    problem, truth, solution = oceans
    baseline = linear.solve(problem, linear.Parameters()).estimate
    gaps = ~problem.observed
    assert rmse(solution.estimate, truth, gaps) < 0.75 * rmse(baseline, truth, gaps)
    assert solution.converged and solution.estimate.min() >= 0
    assert 0.8 < coverage(solution, truth, gaps) < 0.97


def test_std_grows_with_distance_from_data(oceans):
    problem, _, solution = oceans
    distance = ndimage.distance_transform_edt(~problem.observed[0])
    means = [solution.std[:, distance.round() == cells].mean() for cells in (1, 2, 4, 6)]
    assert means == sorted(means) and means[-1] > 1.5 * means[0]


def test_report_has_the_scores_and_scales_in_physical_units(oceans):
    kriging = json.loads(json.dumps(oceans[2].details, allow_nan=False))["candidates"]["kriging"]
    lengths = kriging["terms"][1]["lengths"]
    assert 0 < kriging["mae"] < kriging["rmse"] < 3
    assert (lengths["latitude"]["units"], lengths["time"]["units"]) == ("degrees", "hours")


@pytest.mark.parametrize("frame", ["earth", "local_time"])
def test_a_lasting_hole_is_filled_from_what_the_sun_carries_over_it(frame):
    axes = globe_axes(np.arange(0, 24, 2), step=15)
    truth = sun_fixed(axes)
    given = np.where(axes[2].positions < -45, np.nan, truth)
    if frame == "local_time":
        truth, given = (
            np.array([np.roll(m, 2 * t, 1) for t, m in enumerate(a)]) for a in (truth, given)
        )
        axes = (*axes[:2], replace(axes[2], attrs={"frame": frame}))
    assert rmse(solve_auto(Problem(given, axes)).estimate, truth, np.isnan(given)) < 0.15


@pytest.mark.parametrize("magnetic", [True, False], ids=["dip equator", "geographic equator"])
def test_an_ocean_gets_two_crests_along_the_equator_that_the_land_shows(monkeypatch, magnetic):
    monkeypatch.setattr(globe, "NORMAL", replace(globe.FAST, magnetic_batches=10))
    time, latitude, _ = globe_axes(np.arange(0, 24, 4), step=5)
    axes = (time, latitude, globe_axes([0], step=10)[2])
    hours, north, east = np.ix_(*(axis.positions for axis in axes))
    from_equator = np.abs(dip_latitude(north, east) if magnetic else north)
    daylight = 1 + 0.8 * np.cos(np.radians(east + 15 * hours))
    truth = 5 + daylight * (5 + 20 * np.exp(-(((from_equator - 15) / 9) ** 2)))
    given = np.where((np.abs(east) > 115) & (np.abs(north) < 50), np.nan, truth)
    solution = solve_auto(Problem(given, axes, "TECU"), candidates=("kriging",))
    weight = solution.details["candidates"]["kriging"]["magnetic_weight"]
    assert weight > 0.8 if magnetic else weight == 0
    assert rmse(solution.estimate, truth, np.isnan(given)) < 0.4


@pytest.mark.parametrize(("offset", "factor"), [(1e8, 1.0), (0.0, 1e-22)])
def test_an_offset_or_a_tiny_unit_changes_neither_fill_nor_error_bars(offset, factor):
    axes = globe_axes([0, 1], step=10)
    truth = sun_fixed(axes) + smooth_noise(sun_fixed(axes).shape, 1)
    given = np.where(axes[2].positions < -130, np.nan, truth)
    errors, gaps = np.full(given.shape, 0.1), np.isnan(given)
    kind = np.float64 if offset else np.float32
    plain, moved = (
        solve_auto(
            Problem((given * a + b).astype(kind), axes, errors=(errors * a).astype(kind)),
            effort="fast",
            power=0.5,
            candidates=("kriging",),
        )
        for a, b in ((1.0, 1e3 if offset else 0.0), (factor, offset))
    )
    level = 1e3 if offset else 0.0
    assert rmse((moved.estimate - offset) / factor, plain.estimate - level, gaps) < 0.05
    assert np.allclose(moved.std[gaps] / factor, plain.std[gaps], rtol=0.1)


def test_no_seam_at_180_degrees_and_one_value_at_each_pole(coarse_lattice):
    time, _, longitude = globe_axes([0, 1], step=3)
    axes = (time, Axis("lat", Role.LATITUDE, 61, np.linspace(-90, 90, 61)), longitude)
    given = hide(sun_fixed(axes) + 0.3 * smooth_noise((2, 61, 120), 1), 0.4)
    given[..., :6] = given[..., -6:] = np.nan
    solution = solve_auto(Problem(given, axes))
    assert solution.details["candidates"]["kriging"]["terms"][-2]["term"] == "fine"
    across = np.abs(np.diff(np.roll(solution.estimate, 2, 2)[..., :4])).mean((0, 1))
    assert across[1] < 1.2 * max(across[0], across[2])
    assert np.ptp(solution.estimate[:, [0, -1]], axis=2).max() < 1e-3


@pytest.mark.parametrize("nodes", [3000, 540_000], ids=["fine part", "lattice alone"])
def test_a_narrow_depletion_keeps_its_depth_and_is_not_distrusted(monkeypatch, nodes):
    monkeypatch.setattr(globe, "NORMAL", replace(globe.NORMAL, nodes=nodes))
    real, (time, latitude, _) = sample_maps("tec_truth.nc", slice(56, 57))
    rows, columns = np.meshgrid(np.arange(71), np.arange(360) / 5, indexing="ij")
    calm = ndimage.map_coordinates(real[0], [rows, columns], order=3, mode="grid-wrap")[None]
    depleted = np.zeros(calm.shape, bool)
    depleted[:, 24:48, 199:202] = True  # 3 degrees wide
    truth = np.where(depleted, 0.6 * calm, calm)
    given = np.where(depleted, hide(truth, 0.5), truth)
    axes = (time, latitude, Axis("lon", Role.LONGITUDE, 360, np.arange(-180.0, 180)))
    solution, gaps = solve_auto(Problem(given, axes, "TECU")), np.isnan(given)
    assert (calm - solution.estimate)[gaps].sum() >= 0.8 * (calm - truth)[gaps].sum()
    assert not solution.distrusted.any()


def test_spikes_are_distrusted_and_the_noise_is_told_from_the_field(coarse_lattice):
    axes, rng = globe_axes(np.arange(6) / 4, step=5), np.random.default_rng(0)
    truth = sun_fixed(axes)
    given = hide(truth + rng.normal(0, 0.5, truth.shape), 0.5)
    spikes = (rng.random(truth.shape) < 0.002) & np.isfinite(given)
    problem = Problem(np.where(spikes, given + 60, given), axes, field_std=True)
    solution = solve_auto(problem, power=1)
    assert np.array_equal(solution.distrusted, spikes)
    assert rmse(solution.estimate, truth) < 0.2
    noise = solution.details["candidates"]["kriging"]["noise_variance"] * np.nanvar(given)
    assert noise**0.5 == pytest.approx(0.5, rel=0.2)
    assert np.median(solution.std) == pytest.approx(0.5, rel=0.2)
    assert np.median(solution.field_std) < 0.25


def test_stated_errors_weigh_the_observations_and_threads_change_nothing(coarse_lattice):
    axes, rng = globe_axes(np.arange(4) / 4, step=6), np.random.default_rng(1)
    truth = sun_fixed(axes)
    truth = truth + smooth_noise(truth.shape, (2, 1.5, 1.5))
    errors = np.where(rng.random(truth.shape) < 0.5, 0.1, 2.0)
    given = hide(truth + errors * rng.normal(size=truth.shape), 0.4)
    plain = solve_auto(Problem(given, axes))
    one, three = (solve_auto(Problem(given, axes, errors=errors, threads=n)) for n in (1, 3))
    assert rmse(one.estimate, truth) < 0.7 * rmse(plain.estimate, truth)
    assert np.array_equal(one.estimate, three.estimate) and np.array_equal(one.std, three.std)


def test_the_gaps_do_not_depend_on_whether_observed_cells_are_estimated_too(coarse_lattice):
    axes, rng = globe_axes([0, 1], step=4), np.random.default_rng(2)
    given = hide(sun_fixed(axes) + smooth_noise(sun_fixed(axes).shape, 1), 0.5)
    given += rng.normal(0, 0.1, given.shape)
    gaps_only, everywhere = (
        solve_auto(Problem(given, axes, gaps_only=flag)) for flag in (True, False)
    )
    gaps = np.isnan(given)
    assert np.allclose(gaps_only.estimate[gaps], everywhere.estimate[gaps], atol=1e-4)
    assert np.allclose(gaps_only.std[gaps], everywhere.std[gaps], atol=1e-4)
