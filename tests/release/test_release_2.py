"""What release 2 added keeps working, and what it stored opens whole.

record_2.py says how stored-2/ was made.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tecfill
from tests import runs
from tests.release.comparing import assert_holds, kinds
from tests.release.record_2 import INPUTS, OUTPUTS, SAMPLE
from tests.release.test_release_1 import DRIFT, GAPS, TRUTH

STORED = Path(__file__).parent / "stored-2"
VALUES, FILLS = (dict(np.load(STORED / name)) for name in ("values.npz", "fills.npz"))


@pytest.fixture(autouse=True)
def among_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    for name in INPUTS:
        shutil.copy(STORED.with_name("stored") / name, name)


@pytest.mark.parametrize("key", VALUES)
def test_a_stored_variable_has_the_same_cells(key):
    name, variable = key.split(" ")
    np.testing.assert_array_equal(tecfill.read(name, variable or None).values, VALUES[key])


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_command_writes_the_same_variables_and_report_keys(name):
    runs.tecfill(*OUTPUTS[name][0].split(), "-o", f"new-{name}", "--report", "new.json")
    new, old = (runs.read_json(Path(path)) for path in ("new.json", f"reports/{name}.json"))
    for new_solve, old_solve in zip(new.get("solves", ()), old.get("solves", ()), strict=True):
        assert old_solve.pop("details").keys() <= new_solve["details"].keys()
    old.pop("warnings", None)
    promised = {path: kind for path, kind in kinds(old).items() if kind != "NoneType"}
    assert {path: kinds(new).get(path) for path in promised} == promised
    if name.endswith(".csv"):
        assert list(pd.read_csv(f"new-{name}")) == list(pd.read_csv(name))
    if name.endswith(".nc"):
        now, before = xr.load_dataset(f"new-{name}"), xr.load_dataset(name)
        assert all(now[key].sizes == before[key].sizes for key in before.variables)


@pytest.mark.parametrize("name", ["limited.nc", "preset.nc", "table.csv"])
def test_a_stored_report_repeats_its_run(name):
    source, stored = OUTPUTS[name][0].split()[1], Path(f"reports/{name}.json")
    runs.tecfill(
        "complete", source, "-o", f"new-{name}", "--params", stored, "--report", "new.json"
    )
    new, old = runs.read_json(Path("new.json")), runs.read_json(stored)
    old["settings"].pop("threads", None)
    assert_holds(new, {key: old[key] for key in ("settings", "counts")})


def test_a_stored_map_is_sampled_as_before():
    runs.tecfill(*SAMPLE.split(), "-o", "new.csv")
    pd.testing.assert_frame_equal(pd.read_csv("new.csv"), pd.read_csv("sampled.csv"), atol=1e-3)


@pytest.mark.filterwarnings("ignore::tecfill.TecfillWarning")
@pytest.mark.parametrize("method", FILLS)
def test_a_published_method_gives_the_numbers_that_it_gave(method):
    values = tecfill.complete(tecfill.read("gappy.nc"), method, threads=1).values[GAPS]
    before = FILLS[method]
    assert np.linalg.norm(values - before) <= DRIFT * np.linalg.norm(before - TRUTH[GAPS])
