"""A run's files replace the older ones together, side-cars included, or not at all."""

import errno
import os
import signal
from itertools import count
from pathlib import Path

import pytest

from tecfill.errors import TecfillWarning, UsageError
from tecfill.runtime.failures import Stopped
from tecfill.runtime.replacing import all_or_nothing
from tecfill.steps.io.atomic import _HOST, clear_abandoned, staged
from tecfill.steps.io.output import check_destinations
from tests.runs import names_in, tecfill, write_maps


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def put(text, *names):
    for name in map(Path, names):
        name.parent.mkdir(parents=True, exist_ok=True)
        name.write_text(text)


def contents():
    return {path.as_posix(): path.read_text() for path in Path().rglob("*") if path.is_file()}


def write(name, inside=""):
    with staged(Path(name)) as path:
        put("new", path / inside)


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("after", [True, False])
def test_a_signal_at_any_rename_leaves_the_older_files(monkeypatch, has_links, after):
    def unsupported(*_):
        raise OSError(errno.EPERM, "no hard links")

    def interrupted(source, target):
        is_due = next(renames) == due
        if after or not is_due:
            replace(source, target)
        if is_due:
            raise Stopped(signal.SIGTERM)

    put("old", "a.tif", "a.tif.ovr", "b.zarr/zarr.json")
    before, replace = contents(), os.replace
    monkeypatch.setattr(os, "replace", interrupted)
    if not has_links:
        monkeypatch.setattr(os, "link", unsupported)
    for due in range(5 if has_links else 6):  # noqa: B007
        renames = count()
        with pytest.raises(Stopped), all_or_nothing():
            write("a.tif"), write("b.zarr", "zarr.json"), write("c.json")
        assert contents() == before


def test_a_store_that_a_killed_run_had_moved_aside_is_put_back(folder):
    root = f".tecfill-{_HOST}-999999999-abc"
    put("old", f"{root}/older/b.zarr/zarr.json")
    put("new", f"{root}/files/b.zarr/zarr.json")
    clear_abandoned(folder)
    assert contents() == {"b.zarr/zarr.json": "old"}


@pytest.mark.parametrize(
    "command", [("complete", "--method", "nearest"), ("mask", "--pattern", "random")]
)
def test_a_report_that_finds_no_room_leaves_the_older_output(folder, monkeypatch, command):
    def full(source, target):
        if target.name == "out.json":
            raise OSError(errno.ENOSPC, "No space left")
        replace(source, target)

    write_maps("in.nc")
    put("old", "out.nc")
    replace = os.replace
    monkeypatch.setattr(os, "replace", full)
    done = tecfill(*command, "in.nc", "-o", "out.nc", "--report", "out.json", status=1)
    assert "No space left" in done.stderr
    assert names_in(folder) == ["in.nc", "out.nc"] and Path("out.nc").read_text() == "old"


def test_sidecars_go_with_their_raster_and_other_files_stay():
    put("old", "a.tif", "a.tif.ovr", "a.tif.aux.xml", "a.tif.msk", "a.TFW", "a.asc", "a.prj")
    write("a.tif")
    assert contents() == {"a.tif": "new", "a.asc": "old", "a.prj": "old"}
    write("a.asc")
    assert contents() == {"a.tif": "new", "a.asc": "new"}


def test_a_sidecar_that_may_be_anothers_is_kept_with_a_warning():
    put("old", "roads.asc", "roads.shp", "roads.prj")
    with pytest.warns(TecfillWarning, match="roads.prj was there before"):
        write("roads.asc")
    assert contents()["roads.prj"] == "old"


def test_an_input_is_never_removed_as_a_sidecar():
    put("old", "a.tif.msk")
    with pytest.raises(UsageError, match="would remove the input"):
        check_destinations([Path("a.tif")], ["a.tif.msk"])
