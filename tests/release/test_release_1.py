"""Two promises: a program written for release 1 keeps working, and what it stored opens whole.

Later releases may add to anything here. record.py says how stored/ was made.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import tecfill
from tests import runs
from tests.release.comparing import assert_holds, kinds
from tests.release.record import REPORTS

STORED = Path(__file__).parent / "stored"
PROMISED = runs.read_json(STORED / "interface.json")
DESCRIPTIONS = runs.read_json(STORED / "descriptions.json")
GAPPY, TRUTH = (runs.stored(STORED / name) for name in ("gappy.nc", "truth.nc"))
GAPS = np.isnan(GAPPY)
# How far a fill may move, as a share of its own error: rounding steers where an iteration stops.
DRIFT = 0.1


@pytest.fixture
def among_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def assert_same_fill(values, name):
    with np.load(STORED / "fills.npz") as fills:
        before = fills[name]
    assert np.linalg.norm(values[GAPS] - before) <= DRIFT * np.linalg.norm(before - TRUTH[GAPS])


# Programs


@pytest.mark.parametrize(
    "line, status",
    [
        ("info gappy.nc", 0),
        ("info nowhere.nc", 1),
        ("info gappy.nc --var other", 1),
        ("complete gappy.nc -o gappy.nc", 2),
        ("complete gappy.nc -o out.nc --method linear --set rank=2", 2),
        ("evaluate filled.npy --truth truth.nc --masked gappy.nc --var tec", 0),
    ],
)
def test_exit_statuses(among_the_files, line, status):
    runs.tecfill(*line.split(), status=status)


@pytest.mark.parametrize("name", REPORTS)
def test_a_report_has_every_key_with_its_type(among_the_files, name):
    shutil.rmtree("batch")
    runs.tecfill(*REPORTS[name].split(), "--report", "new.json")
    new, old = (runs.read_json(Path(path)) for path in ("new.json", f"reports/{name}.json"))
    if name == "auto":  # what it tries is its own affair, but not where it says so
        assert old["solves"][0].pop("details").keys() <= new["solves"][0]["details"].keys()
    promised = {path: kind for path, kind in kinds(old).items() if kind != "NoneType"}
    assert {path: kinds(new).get(path) for path in promised} == promised
    assert old.keys() <= new.keys() and new["schema_version"] == old["schema_version"]


@pytest.mark.filterwarnings("ignore::tecfill.TecfillWarning")
@pytest.mark.parametrize("method", sorted(PROMISED["methods"].keys() - {"auto"}))
def test_a_published_method_gives_the_numbers_that_it_gave(method):
    result = tecfill.complete(tecfill.read(STORED / "gappy.nc"), method, threads=1)
    assert_same_fill(result.values, method)


# Files


@pytest.mark.parametrize("name", DESCRIPTIONS)
def test_a_stored_file_has_the_same_cells_and_axes(name):
    with np.load(STORED / "values.npz") as values:
        np.testing.assert_array_equal(tecfill.read(STORED / name).values, values[name])
    found = json.loads(runs.tecfill("info", STORED / name, "--json").stdout)["variables"]
    assert_holds(found, DESCRIPTIONS[name])


@pytest.mark.parametrize("extension", ["nc", "h5", "npz", "mat"])
def test_a_stored_fill_scores_the_same_with_its_deviations(among_the_files, extension):
    line = REPORTS["evaluate"].replace("filled.nc", f"filled.{extension}")
    runs.tecfill(*line.split(), "--report", "new.json")
    new, old = (runs.read_json(Path(path)) for path in ("new.json", "reports/evaluate.json"))
    assert_holds(new["overall"], old["overall"])
    np.testing.assert_array_equal(tecfill.read(f"filled.{extension}", "tec_flag").values == 1, GAPS)


def test_a_stored_report_repeats_its_run(among_the_files):
    runs.tecfill("complete", "gappy.nc", "-o", "out.nc", "--params", "reports/complete.json")
    assert_same_fill(runs.stored("out.nc"), "complete report")


def test_a_stored_seed_gives_the_same_mask_and_a_fit_the_same_map(among_the_files):
    runs.tecfill(*REPORTS["mask"].split())
    np.testing.assert_array_equal(runs.stored("out.nc"), GAPPY)
    runs.tecfill(*REPORTS["sh-fit"].split())
    assert_same_fill(runs.stored("out.nc"), "sh-fit report")


def test_a_stored_batch_is_taken_up(among_the_files):
    """Another version may fill the file again, but then no more."""
    for _ in range(2):
        runs.tecfill(*REPORTS["batch"].split())
    assert runs.read_json(Path("batch/summary.json"))["counts"]["skipped"] == 1
    assert_same_fill(runs.stored("batch/gappy.nc"), "linear")
