"""`complete`, `compare` and `plot` on points, as users run them."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import tecfill as api
from tests.runs import read_json, stored, tecfill, write_maps
from tests.scattered import START, field, network, seconds_of

GRID = ("--cell", 2, "--step", "1h", "--threads", 1)


def write(path, table):
    table.to_csv(path, index=False)
    return path


def test_auto_maps_the_field_and_not_the_offsets(tmp_path):
    table, _ = network(stations=20, rows=25)
    given, withheld = table[table.station < "S14"].copy(), table[table.station >= "S14"]
    given.loc[given.station == "S03", "tec"] += 15
    track = withheld.sample(100, random_state=0)[["time", "lat", "lon"]]
    track["vtec"] = field(seconds_of(track), track.lat, track.lon) - 6
    inputs = [write(tmp_path / "in.csv", given), write(tmp_path / "track.csv", track)]
    out, report = tmp_path / "out.nc", tmp_path / "out.json"
    done = tecfill(
        "complete", *inputs, "-o", out, "--report", report, *GRID, "--set", "effort=fast"
    )
    assert "S03 (offset +1" in done.stderr
    points = read_json(report)["points"]
    assert points["instruments"][1]["offset"] == pytest.approx(-6, abs=0.5)
    assert [each["name"] for each in points["stations"] if each["disagrees"]] == ["S03"]
    found = api.sample(out, withheld.time, withheld.lat, withheld.lon)
    truth = field(seconds_of(withheld), withheld.lat, withheld.lon)
    assert np.sqrt(np.mean((found.values - truth) ** 2)) < 0.5
    assert 0.75 < np.mean(np.abs(found.values - withheld.tec) < 1.645 * found.std) < 1
    assert stored(out, "tec_count").sum() == len(given) + len(track)


def test_python_makes_the_maps_that_the_shell_makes(tmp_path):
    source, out = write(tmp_path / "in.csv", network(stations=12, rows=15)[0]), tmp_path / "out.nc"
    tecfill("complete", source, "-o", out, *GRID, "--set", "effort=fast")
    table = pd.read_csv(source)
    columns = {key: table[key] for key in ("station", "satellite", "elevation") if key in table}
    maps = api.complete_points(
        table.time, table.lat, table.lon, table.tec, name="tec", cell=2, step="1h", effort="fast",
        **columns,
    )  # fmt: skip
    np.testing.assert_allclose(maps.values, stored(out), atol=1e-3)
    np.testing.assert_allclose(maps.std, stored(out, "tec_std"), atol=1e-3)
    assert len(maps.details["points"]["stations"]) == 12


def test_another_method_follows_binning_and_a_report_repeats_it(tmp_path):
    source = write(tmp_path / "in.csv", network()[0])
    a, b, c, d = (tmp_path / f"{name}.nc" for name in "abcd")
    tecfill("grid", source, "-o", a, *GRID[:4])
    tecfill("complete", a, "-o", b, "--method", "linear")
    tecfill("complete", source, "-o", c, "--method", "linear", *GRID, "--report", tmp_path / "r")
    tecfill("complete", source, "-o", d, "--params", tmp_path / "r")
    assert np.array_equal(stored(b), stored(c)) and np.array_equal(stored(c), stored(d))


def test_scattered_rows_need_no_option_and_can_be_ionex(tmp_path):
    source = write(tmp_path / "in.csv", network()[0])
    done = tecfill("complete", source, "-o", tmp_path / "a.inx", "--method", "nearest")
    maps = api.read(tmp_path / "a.inx")
    assert not done.stderr and not np.isnan(maps.values).any()
    assert np.array_equal(maps.axes[0].positions, START + 300 * np.arange(37))


def test_points_beside_maps_take_their_grid(tmp_path):
    maps = write_maps(tmp_path / "maps.nc")
    track = {"time": "2020-03-20T03:10", "lat": [14.123, 16.5], "lon": 31.0, "vtec": 20.0}
    source = write(tmp_path / "track.csv", pd.DataFrame(track))
    tecfill("complete", maps, source, "-o", tmp_path / "a.nc", "--method", "nearest")
    for own, given in zip(
        api.read(tmp_path / "a.nc").axes[1:], api.read(maps).axes[1:], strict=True
    ):
        assert np.array_equal(own.positions, given.positions)
    added = stored(tmp_path / "a.nc", "tec_count") - ~np.isnan(stored(maps))
    assert added[1, 3, 7] == added.sum() == 2


def test_compare_withholds_whole_stations(tmp_path):
    """Every station reads 100 more than the last, so only its own rows could predict it."""
    table = network(stations=10)[0]
    table["tec"] = 100.0 * pd.factorize(table.station)[0]
    table[["lat", "lon"]] = table.groupby("station")[["lat", "lon"]].transform("first")
    words = ["--method", "nearest", "--cell", 0.25, "--step", "1h", "--report", tmp_path / "r.json"]
    tecfill("compare", write(tmp_path / "in.csv", table), *words)
    report = read_json(tmp_path / "r.json")
    assert report["holdout"] == "stations" and [f["scored"] for f in report["folds"]] == [80] * 3
    assert report["results"][0]["overall"]["mae"] > 90


@pytest.mark.parametrize(("coordinates", "east"), [("geographic", True), ("local-time", False)])
def test_plot_draws_the_points_of_the_frame_where_they_are(tmp_path, coordinates, east):
    """At 18:00 UTC, 135 degrees east has 03:00, which is on the left of a map in local time."""
    maps = write_maps(tmp_path / "a.nc", np.zeros((8, 6, 12)))
    rows = {"time": ["2020-03-20 18:20", "2020-03-20 03:00"], "lat": 0.0, "lon": [135, -20.0]}
    points = write(tmp_path / "p.csv", pd.DataFrame(rows).assign(tec=1.0))
    words = ["--frame", "18:00", "--limits", 0, 1, "--colormap", "bwr", "--dpi", 100]
    tecfill(
        "plot",
        maps,
        "--points",
        points,
        "-o",
        tmp_path / "a.png",
        *words,
        "--coordinates",
        coordinates,
    )
    picture = np.asarray(Image.open(tmp_path / "a.png").convert("RGB"))
    upper = picture[: len(picture) * 2 // 3]
    columns = np.nonzero((upper == (255, 0, 0)).all(-1))[1] / upper.shape[1]
    assert np.ptp(columns) < 0.02 and (columns.min() > 0.8 if east else columns.max() < 0.25)
