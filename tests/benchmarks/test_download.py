"""Against a server of the test's own, on the loopback address."""

import gzip
import hashlib
import json
import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import ncompress
import pytest
from click.testing import CliRunner

from benchmarks import download
from benchmarks.sources import SOURCES, DataFile, altimeter_table
from reproduce.datasets import DATASETS

CONTENT = b"the maps of one day\n"
SHA256 = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    (folder / "day.gz").write_bytes(gzip.compress(CONTENT))
    (folder / "cut.gz").write_bytes(gzip.compress(CONTENT)[:-9])
    (folder / "page").write_text("Please log in")
    with zipfile.ZipFile(folder / "all.zip", "w") as archive:
        archive.writestr("a/other.bmp", b"other")
        archive.writestr("../renamed.bmp", CONTENT)
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    ) as served:
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{served.server_port}"
        served.shutdown()


@pytest.fixture
def fetch(server, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def run(name, *paths, flags=()):
        source = DataFile(name, "a producer", SHA256, tuple(f"{server}/{path}" for path in paths))
        monkeypatch.setattr(download, "SOURCES", [source])
        return CliRunner().invoke(download.main, ["--data", str(tmp_path), *flags])

    return run


def test_the_first_address_with_the_right_content_is_used_and_packed_as_named(fetch, tmp_path):
    assert fetch("maps/day.Z", "absent", "page", "cut.gz", "day.gz").output.startswith("fetched")
    assert ncompress.decompress((tmp_path / "maps/day.Z").read_bytes()) == CONTENT
    assert fetch("maps/day.Z", "absent").output.startswith("verified")


def test_a_member_of_an_archive_is_found_by_its_checksum(fetch, tmp_path):
    assert fetch("picture.bmp", "all.zip").exit_code == 0
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("picture.bmp", CONTENT)]


def test_nothing_wrong_is_written_and_nothing_there_is_replaced(fetch, tmp_path):
    result = fetch("day", "page", "absent")
    assert (result.exit_code, list(tmp_path.iterdir())) == (1, [])
    assert "checksum" in result.output
    assert "404" in result.output
    assert fetch("day", "day.gz", flags=["--check"]).exit_code == 1
    (tmp_path / "day").write_text("mine")
    assert fetch("day", "day.gz").output.startswith("differs")
    assert (tmp_path / "day").read_text() == "mine"


def test_a_range_correction_of_7_mm_is_3_2_tecu():
    passes = [[0, 1], [86400] * 10], [[1, 2], [3] * 10], [[0, 359.5], [7] * 10]
    metres = [[float("nan"), -0.007], [-0.015] * 10]
    table = altimeter_table([json.dumps(each).encode() for each in (*passes, metres)])
    assert table.decode().split()[1:] == [
        "1985-01-01T00:00:01Z,2,-0.5,3.2",
        "1985-01-02T00:00:00Z,3,7.0,6.86",
    ]


def test_every_file_that_the_papers_experiments_need_has_a_source():
    names = {source.name for source in SOURCES}
    assert all(names & set(dataset.files) for dataset in DATASETS.values() if dataset.files)
