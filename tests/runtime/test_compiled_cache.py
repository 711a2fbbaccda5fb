"""No state of numba's cache stops a run or changes its numbers."""

import errno
import runpy

import numba
import pytest
from numba.core.caching import IndexDataCacheFile


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """A function that defines the kernel anew, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def define(body=None):
        if body:
            head = "from tecfill.engine.numerics.compiled import compiled\n@compiled\n"
            (tmp_path / "loops.py").write_text(f"{head}def f(x):\n    return {body}\n")
        return runpy.run_path(str(tmp_path / "loops.py"), run_name=__name__)["f"]

    return define


def zeroed_in_the_middle(content):
    start = content.index(b"ELF") if b"ELF" in content else len(content) // 3
    return content[:start] + bytes(200) + content[start + 200 :]


@pytest.mark.parametrize(
    ("files", "damage"), [("*.nbi", lambda _: b""), ("*.nbc", zeroed_in_the_middle)]
)
def test_a_damaged_cache_is_repaired(kernel, tmp_path, files, damage):
    assert kernel("x + 1")(1) == 2
    (path,) = tmp_path.rglob(files)
    path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        function = kernel()
        assert function(1) == 2 and len(function.stats.cache_hits) == hits


def test_a_full_disk_neither_stops_a_run_nor_brings_back_older_code(kernel, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert kernel("x + 1")(1) == 2
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert kernel("x + 100")(1) == 101
    assert kernel()(1) == 101
