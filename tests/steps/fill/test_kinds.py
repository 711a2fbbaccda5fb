"""Angles, classes and positive quantities are filled as what they are."""

import numpy as np
import pytest

from tecfill import complete
from tecfill.axis import Axis, Role
from tecfill.engine.problem import Solution
from tecfill.errors import TecfillWarning
from tecfill.field import Field, Kind, Layout
from tecfill.roles import make_axis
from tecfill.steps.fill.completion import complete_field
from tecfill.steps.io.kinds import as_quantities, kind_of
from tecfill.steps.io.settings import Recipe
from tests.runs import replace_solver, stored, tecfill, write_maps

GAP = np.nan


def series(values, name="v", **attrs):
    values = np.array(values, "f8")
    return Field(values, Layout(name, (make_axis("time", len(values)),), attrs, values.dtype))


def filled(field, method="linear", **recipe):
    return complete_field(field, Recipe(method, **recipe))


@pytest.mark.parametrize(
    "name, attrs, kind",
    [
        ("WD_1_1_1", {}, "angle"),
        ("v", {"standard_name": "sea_surface_wave_from_direction", "units": "degree"}, "angle"),
        ("wd", {"units": "m"}, "plain"),
        ("temp", {"units": "degrees"}, "plain"),
        ("t", {"units": "degC"}, "plain"),
        ("chl", {"units": "mg m^-3"}, "positive"),
        ("chl_anomaly", {"units": "mg m^-3"}, "plain"),
        ("quality_level", {}, "category"),
        ("v", {"standard_name": "sea_water_temperature status_flag"}, "category"),
        ("tec", {"units": "TECU"}, "plain"),
    ],
)
def test_the_kind_is_read_from_the_metadata(name, attrs, kind):
    assert kind_of(Layout(name, (), attrs)) == Kind(kind)


@pytest.mark.parametrize(
    "values, units, expected",
    [
        ([340, GAP, 10], "degree", 355),
        ([170, GAP, -160], "degrees", -175),
        ([6.0, GAP, 0.5], "rad", 3.25 - np.pi),
        ([0, GAP, 900], "degree", 450),  # a phase that runs on
    ],
)
def test_angles_go_the_short_way_and_keep_their_range(values, units, expected):
    assert filled(series(values, units=units)).values[1] == pytest.approx(expected)


def test_the_stated_kind_wins_and_radians_are_guessed_aloud():
    assert filled(series([340, GAP, 10], "wd"), kind="plain").values[1] == pytest.approx(175)
    with pytest.warns(TecfillWarning, match="radians"):
        assert filled(series([6, GAP, 0.5]), kind="angle").values[1] == pytest.approx(3.25 - np.pi)


def test_an_angles_error_is_the_spread_of_its_draws(monkeypatch):
    def noisy(problem):
        mean = np.full(3, np.nanmean(problem.values))
        draws = np.random.default_rng(problem.seed).normal(mean, 0.05, (problem.draws, 3))
        return Solution(mean, std=np.full(3, 0.05), draws=draws)

    replace_solver(monkeypatch, noisy)
    result = filled(series([20, GAP, 70], "wd"), "auto", draws=2000)
    assert result.std[1] == pytest.approx(result.draws[:, 1].std(), rel=0.05)
    assert (result.draws[:, [0, 2]] == [20, 70]).all()


def test_a_concentration_is_filled_by_factors_and_rain_is_floored(monkeypatch):
    chlorophyll = series([0.01, GAP, 1, 0.1, 0.3, 30], units="mg m-3")
    assert filled(chlorophyll).values[1] == pytest.approx(0.1)
    replace_solver(monkeypatch, lambda problem: Solution(np.full(4, -1.0)))
    assert filled(series([0, GAP, 5, 80]), kind="positive").values[1] == 0
    assert filled(series([4, GAP, 5, 6]), kind="positive").values[1] > 0


@pytest.mark.parametrize("method", ["linear", "nearest"])
@pytest.mark.parametrize("more", [[], [30]])
def test_a_gap_takes_a_class_that_is_next_to_it(method, more):
    field = series([10, GAP, GAP, 80, *more], flag_values=np.array([10, 30, 80]))
    assert filled(field, method).values.tolist() == [10, 10, 80, 80, *more]


def test_codes_among_measurements_are_left_and_not_used():
    field = series([10, GAP, 254, 40], units="%", flag_values=np.array([254]))
    result = filled(field)
    assert result.values.tolist() == [10, 20, 254, 40] and result.flags.tolist() == [0, 1, 2, 0]


def test_each_column_of_a_table_has_its_own_kind():
    values = np.array([[340, 340, 1000], [GAP] * 3, [10, 10, 3000]])
    columns = Axis("column", Role.UNORDERED, 3, labels=("Rg", "from", "p"))
    attrs = {"column_units": ("W m-2", "deg", "Pa")}
    field = Field(values, Layout("v", (make_axis("time", 3), columns), attrs, values.dtype))
    assert filled(field).values[1] == pytest.approx([175, 355, 2000])


def test_columns_in_other_units_are_scaled_and_keep_their_floor(monkeypatch):
    posed = replace_solver(monkeypatch, lambda problem: Solution(np.full((4, 2), -1.0)))
    values = np.array([[0, 1], [0, 2], [GAP] * 2, [900, 3]])
    axes = (make_axis("time", 4), Axis("column", Role.UNORDERED, 2, labels=("Rg", "Tair")))
    field = Field(values, Layout("v", axes, {"column_units": ("W m-2", "degC")}, values.dtype))
    assert filled(field).values[2].tolist() == [0, -1]
    assert np.nanstd(posed[0].values, 0) == pytest.approx([0.75, 0.75], abs=0.25)


def test_a_direction_or_a_class_helps_as_quantities():
    turned = as_quantities("wd", np.array([359.0, 1]), Layout("wd", ()))
    assert np.ptp(list(turned.values()), axis=1).max() < 0.04
    cover = as_quantities("c", np.array([7, 3, GAP, 7]), Layout("c", (), kind=Kind.CATEGORY))
    assert np.array_equal(cover["c==7"], [1, 0, GAP, 1], equal_nan=True) and len(cover) == 2


@pytest.mark.parametrize("kind", ["angle", "category"])
def test_windows_are_blended_as_the_kind_demands(tmp_path, kind):
    values = np.full((24, 6, 12), GAP)
    values[:6], values[18:] = 350, 10
    values[[9, 15], 0, 0] = 350, 10
    source, target = write_maps(tmp_path / "in.nc", values), tmp_path / "out.nc"
    tecfill("complete", source, "-o", target, "--method", "nearest", "--kind", kind, "--window", 14)
    result = stored(target)
    assert np.abs(result - 180).min() > 169.99 and 0 <= result.min() < result.max() <= 360
    assert (set(result.flat) == {10, 350}) == (kind == "category")


@pytest.mark.parametrize("grows_in_proportion", [True, False])
def test_the_logarithm_is_taken_only_where_the_noise_grows_in_proportion(grows_in_proportion):
    rng = np.random.default_rng(0)
    level = 100 * np.exp(2 * np.sin(np.arange(2000) / 100))
    noise = rng.normal(size=2000) * (0.1 * level if grows_in_proportion else level**0.5 / 2)
    values = np.append(level + noise, [100, GAP, 400])
    middle = filled(series(values), kind="positive").values[-2]
    assert middle == pytest.approx(200 if grows_in_proportion else 250)


def test_a_series_that_is_never_negative_stays_so_beside_one_that_is():
    hours, noise = np.arange(600.0), np.random.default_rng(0).normal(size=(2, 600))
    warmth = np.sin(2 * np.pi * hours / 24) + 0.3 * noise[0]
    truth = np.column_stack([np.maximum(warmth + 0.3 * noise[1], 0), warmth])
    gappy = np.where(np.random.default_rng(0).random(truth.shape) < 0.3, np.nan, truth)
    result = complete(gappy, axes="time,station", effort="fast", draws=3)
    for filled in (result.estimate, *result.draws):
        assert filled[:, 0].min() == 0 and filled[:, 1].min() < -1
