import json
import os
import subprocess
import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from statistics import NormalDist

import imageio_ffmpeg
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.dates import date2num
from PIL import Image

from tecfill.axis import Axis, Role
from tecfill.cli import program
from tecfill.field import Field, Layout
from tecfill.formats.source import ReadOptions
from tecfill.steps.plot import figures
from tecfill.steps.plot.plotting import draw
from tecfill.steps.plot.request import PlotRequest
from tests.media import field, noise, write

same = np.testing.assert_array_equal
HOURS, NORTH, EAST = np.arange(4) * 6.0, np.arange(85.0, -90, -10), np.arange(5.0, 360, 10)
AXES = (
    Axis("time", Role.TIME, 4, HOURS, {"units": "hours since 2020-03-20"}),
    Axis("lat", Role.LATITUDE, 18, NORTH),
    Axis("lon", Role.LONGITUDE, 36, EAST),
)
_t, _y, _x = np.meshgrid(HOURS, NORTH, EAST, indexing="ij")
# Highest at 15 degrees north, where it is 14:00 local time.
TRUTH = np.float32(20 + 9 * np.cos(np.radians(_x + 15 * _t - 210)) * np.cos(np.radians(_y - 15)))
GAPS = (_x < 60) & (_y < 0)
HOSTILE = r"$\frac{a$ _x"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    layout = Layout("tec", AXES, {"units": HOSTILE})
    write(Path("truth.nc"), Field(TRUTH, layout))
    write(Path("filled.nc"), Field(TRUTH + 2 * GAPS, layout), flag=np.int8(GAPS), std=1.0 * GAPS)


def drawn(*inputs, **settings):
    with figures.style():
        request = PlotRequest(tuple(map(Path, inputs)), Path("a.png"), ReadOptions(), **settings)
        return draw(request).figure


def images(figure):
    return {axes.get_title("left")[4:]: axes.images[0] for axes in figure.axes if axes.images}


def at(image, x, y):
    left, right, bottom, top = image.get_extent()
    pixels = np.ma.filled(image.get_array(), np.nan)
    row, column = (top - y) / (top - bottom), (x - left) / (right - left)
    return pixels[int(row * pixels.shape[0]), int(column * pixels.shape[1])]


def plot(*arguments):
    return CliRunner().invoke(program, ["plot", *arguments])


def test_each_panel_shows_the_right_value_at_the_right_place():
    figure = drawn("filled.nc", truth="truth.nc", frame="06:10")
    observed, filled, truth, std, error = shown = images(figure).values()
    assert figure.get_suptitle() == "2020-03-20 06:00 UTC"
    assert observed.norm is filled.norm is truth.norm
    for east, north in ((25, -45), (-95, 35)):
        cell = (1, list(NORTH).index(north), list(EAST).index(east % 360))
        value, gap = TRUTH[cell], GAPS[cell]
        expected = [np.nan if gap else value, value + 2 * gap, value, gap, 2 * gap]
        np.testing.assert_allclose([at(i, east, north) for i in shown], expected, atol=1e-5)
    assert std.norm.vmin == 0 and error.norm.vmin == -error.norm.vmax


@pytest.mark.parametrize("coordinates, slack", [("local-time", 0.7), ("magnetic", 1.2)])
def test_the_afternoon_peak_and_the_coasts_follow_local_time(coordinates, slack):
    (image,) = images(drawn("truth.nc", frame="3", coordinates=coordinates)).values()
    hours = np.arange(0, 24, 0.1)
    peak = hours[np.nanargmax([at(image, 15 * hour, 15) for hour in hours])]
    assert peak == pytest.approx(14, abs=slack)
    # At 18:00 UTC, Cape York (142.5 E, 11 S) has 03:30, and lies near 20 S magnetic.
    cape = (52.5, -11 if coordinates == "local-time" else -20)
    assert np.nanmin(np.hypot(*(image.axes.lines[0].get_xydata() - cape).T)) < 5


def on_disc(image, colatitude, angle, rim=60):
    """The pixel at `angle` anticlockwise from the bottom."""
    radius = colatitude / rim
    return at(image, radius * np.sin(np.radians(angle)), -radius * np.cos(np.radians(angle)))


@pytest.mark.parametrize(
    "view, coordinates, angle",
    [("north", "geographic", 95), ("south", "geographic", 85), ("south", "local-time", 185)],
)
def test_a_polar_view_has_each_cell_where_custom_puts_it(view, coordinates, angle):
    """The cell is at 95 E and 06:00 UTC, where it is 12:20."""
    (image,) = images(drawn("truth.nc", frame="1", view=view, coordinates=coordinates)).values()
    rows = (NORTH > 30) if view == "north" else (NORTH < -30)
    assert on_disc(image, 35, angle) == TRUTH[1, rows & (abs(NORTH) == 55), EAST == 95]
    assert image.norm.vmax == pytest.approx(TRUTH[1, rows].max(), abs=0.1)


def test_magnetic_views_agree_with_aacgm():
    import aacgmv2

    when = datetime(2020, 3, 20, 6)
    settings = {"coordinates": "magnetic"}
    (polar,) = images(drawn("truth.nc", frame="1", view="north", **settings)).values()
    (part,) = images(drawn("truth.nc", frame="1", region=(40, 80, -130, 30), **settings)).values()
    (keogram,) = images(drawn("truth.nc", keogram=-75, **settings)).values()
    for north, east in ((45, 285), (75, 15), (65, 235)):
        latitude, _, hours = aacgmv2.get_aacgm_coord(north, east, 0, when)
        (value,) = TRUTH[1, north == NORTH, east == EAST]
        left = part.get_extent()[0]
        assert on_disc(polar, 90 - latitude, 15 * hours) == value
        assert at(part, left + (15 * hours - left) % 360, latitude) == value
        assert east != 285 or at(keogram, date2num(when), latitude) == value


def test_a_region_may_cross_the_date_line():
    (image,) = images(drawn("truth.nc", frame="0", region=(-20, 30, 150, -120))).values()
    assert image.get_extent() == pytest.approx([150, 240, -20, 30])
    same(image.get_array(), TRUTH[0, 6:11, 15:24])


def test_a_keogram_leaves_lost_frames_empty_and_serves_any_grid():
    axes = (AXES[0].take(np.array([0, 1, 2, 3, 3])), *AXES[1:])
    axes = (replace(axes[0], coords=np.array([0, 6, 12, 18, 42.0])), *axes[1:])
    write(Path("holed.nc"), Field(TRUTH[[0, 1, 2, 3, 0]], Layout("tec", axes)))
    (image,) = images(drawn("holed.nc", keogram=-12)).values()
    day = date2num(datetime(2020, 3, 20))
    same([at(image, day + hours / 24, 25) for hours in (7, 30)], [TRUTH[1, 6, 34], np.nan])
    np.save("cube.npy", TRUTH)
    (image,) = images(drawn("cube.npy", keogram=7, region=(2, 9, 0, 35))).values()
    same(image.get_array(), TRUTH[:, 2:10, 7].T)


def test_a_series_has_the_stored_quantiles_and_a_dashed_forecast():
    dataset = xr.load_dataset("filled.nc")
    dataset["tec_flag"][3] = 5
    levels = xr.DataArray([0.1, 0.9], coords={"quantile": [0.1, 0.9]})
    dataset["tec_quantiles"] = (levels + 0.5) * dataset.tec
    dataset.tec.attrs["ancillary_variables"] = "tec_flag tec_std tec_quantiles"
    dataset.to_netcdf("ahead.nc")
    figure = drawn("ahead.nc", at=(-43, 28))
    values, (axes,) = TRUTH[:, 13, 2] + 2, figure.axes
    assert figure.get_suptitle() == "45°S, 25°E"
    assert " 80% interval" in [text.get_text() for text in figure.legends[0].texts]
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], [0.6 * values.min(), 1.4 * values.max()])
    (dashed,) = (line for line in axes.lines if line.is_dashed())
    same(dashed.get_ydata(), values[2:])
    assert "Forecast" in images(drawn("ahead.nc", frame="3"))


@pytest.mark.parametrize("first, days", [("2020-03-10", 1), ("2021-01-01", 3)])
def test_minus_takes_the_mean_of_other_days_at_the_time_of_day(first, days):
    """The other days have another grid and step, and the mean of their offsets is 4."""
    hours, north = np.arange(1, 24.0 * days, 2), np.arange(-90.0, 91, 30)
    axes = (
        Axis("time", Role.TIME, len(hours), hours, {"units": f"hours since {first}"}),
        Axis("lat", Role.LATITUDE, 7, north),
        AXES[2],
    )
    quiet = (hours % 24 + 4 + 3 * (hours // 24 - days // 2))[:, None, None] + north[:, None] / 10
    write(Path("quiet.nc"), Field(quiet + 0 * EAST, Layout("tec", axes)))
    image = images(drawn("truth.nc", minus="quiet.nc", frame="12:00"))["Difference"]
    assert at(image, 25, 35) == pytest.approx(TRUTH[2, 5, 2] - (12 + 4 + 3.5), abs=1e-4)


def test_at_takes_the_nearest_station_of_a_network():
    places = {"lat": ("station", [46.0, 47, 45]), "lon": ("station", [11.0, 12, 10])}
    coords = {"time": np.arange("2020-01", "2020-05", dtype="M8[M]").astype("M8[ns]"), **places}
    xr.Dataset({"rain": (("time", "station"), TRUTH[:, 0, :3])}, coords).to_netcdf("net.nc")
    same(drawn("net.nc", at=(46.8, 11.9)).axes[0].lines[0].get_ydata(), TRUTH[:, 0, 1])
    assert "latitude first" in plot("net.nc", "--at", "12,47", "-o", "a.png").stderr


def test_directions_differ_the_short_way_round():
    for name, angle in (("a.nc", 5.0), ("b.nc", 350.0)):
        layout = Layout("wind_direction", AXES, {"units": "degrees"})
        write(Path(name), Field(np.full(TRUTH.shape, angle), layout))
    assert at(images(drawn("a.nc", minus="b.nc"))["Difference"], 0, 0) == 15


def test_a_picture_is_drawn_as_it_is():
    picture, seen = noise((6, 8, 3), "u1"), noise((6, 8), "u1", 1)
    Image.fromarray(picture).save("p.png")
    np.save("seen.npy", seen)
    shown = images(drawn("p.png", observed="seen.npy"))
    same(np.rint(shown["Filled"].get_array() * 255), picture)
    same(np.rint(shown["Observed"].get_array() * 255), picture * seen[..., None])


def test_video_planes_become_one_colour_picture():
    red = bytes([81] * 4 + [90, 240])
    Path("v.y4m").write_bytes(b"YUV4MPEG2 W2 H2 C420\n" + (b"FRAME\n" + red) * 2)
    (image,) = images(drawn("v.y4m")).values()
    np.testing.assert_allclose(image.get_array()[1, 1], [1, 0, 0], atol=0.01)


def test_a_table_is_a_matrix_or_one_column_with_its_band():
    table = noise((9, 8), "f4", 50)
    write(Path("t.nc"), field(table, "time sensor"), flag=np.int8(table > 40), std=table / 10)
    same(images(drawn("t.nc"))["Filled"].get_array(), table.T)
    (axes,) = drawn("t.nc", frame="2").axes
    same(axes.lines[0].get_ydata(), np.where(table > 40, np.nan, table)[:, 2])
    same(axes.lines[1].get_ydata(), table[:, 2])
    top = axes.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((1 + 0.1 * NormalDist().inv_cdf(0.95)) * table[:, 2].max())


def test_scores_of_a_real_report():
    np.save("seen.npy", ~GAPS)
    arguments = "evaluate filled.nc --truth truth.nc --masked seen.npy --report e.json"
    assert CliRunner().invoke(program, arguments.split()).exit_code == 0
    scores = json.loads(Path("e.json").read_text())["per_frame"]
    rse, rmse, _ = drawn("e.json").axes
    np.testing.assert_allclose(rse.lines[0].get_ydata(), 100 * np.array(scores["rse"]))
    np.testing.assert_allclose(rmse.lines[0].get_ydata(), 2, rtol=1e-5)


def test_a_comparison_names_the_methods_that_ran():
    results = [
        {"label": "_a", "per_frame": {"nmae": [0.1, None]}},
        {"label": "b", "per_frame": None},
    ]
    Path("c.json").write_text(json.dumps({"metric": "nmae", "results": results * 2}))
    assert [text.get_text().strip() for text in drawn("c.json").legends[0].texts] == ["_a"]


def test_a_pdf_needs_no_home_and_text_stays_text():
    arguments = ["plot", "filled.nc", "--title", HOSTILE, "--dpi", "50", "-o"]
    environment = {"PATH": os.environ["PATH"], "HOME": "/dev/null/none"}
    command = [sys.executable, "-m", "tecfill", *arguments, "a.pdf"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr, done.stdout) == (0, "", "")
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")


def test_animations_hold_every_frame():
    for name in ("a.gif", "a.mp4"):
        assert plot("truth.nc", "--dpi", "35", "-o", name).exit_code == 0
    with Image.open("a.gif") as gif:
        assert gif.n_frames == 4
    assert imageio_ffmpeg.count_frames_and_secs("a.mp4")[0] == 4


@pytest.mark.parametrize(
    "arguments, status, cause",
    [
        ("filled.nc -o a.jpg", 2, ".pdf"),
        ("filled.nc -o a.png --frame 4", 2, "0 to 3"),
        ("filled.nc -o a.png --frame 2021-01-01T00:00", 2, "2020-03-20 18:00"),
        ("filled.nc -o a.gif --frame 1", 2, "every frame"),
        ("filled.nc -o a.png --panels error", 1, "--truth"),
        ("filled.nc -o a.png --colormap virids", 2, "viridis"),
        ("filled.nc -o a.png --truth p.png", 1, "do not match"),
        ("p.png -o a.png --coordinates local-time", 1, "latitudes"),
        ("filled.nc -o a.png --at 95,0", 1, "from 85 to -85"),
        ("filled.nc -o a.png --at 10", 2, "LAT,LON"),
        ("filled.nc -o a.png --at 0,0 --keogram 0", 2, "one of them"),
        ("filled.nc -o a.png --keogram 0 --frame 1", 2, "all frames"),
        ("filled.nc -o a.png --region 1,2,0,90", 1, "two cells"),
        ("filled.nc -o a.png --view south --region 50,90,0,360", 2, "hemisphere"),
        ("p.png -o a.png --view north", 1, "latitudes"),
        ("p.png -o a.png --keogram 1", 1, "frames"),
        ("p.png -o a.gif", 2, "one figure"),
        ("p.png -o p.png", 2, "overwrite"),
        ("bad.json -o a.png", 1, "per-frame"),
    ],
)
def test_refusals(arguments, status, cause):
    Image.fromarray(noise((6, 8), "u1")).save("p.png")
    Path("bad.json").write_text('{"per_frame": 3}')
    result = plot(*arguments.split())
    assert result.exit_code == status and cause in result.stderr
    assert not list(Path().glob("a.*"))
