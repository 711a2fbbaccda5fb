"""Whatever goes wrong, the old output survives or there is none, and nothing is left lying."""

import errno
import os
import pty
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from tecfill.steps.io.atomic import clear_abandoned, staged
from tests.runs import names_in, replace_solver, start, stored, tecfill, wait_for, write_maps

FILL = ("complete", "in.nc", "-o", "out.nc", "--method", "linear")
HALT_WHILE_WRITING = """
import time
from tecfill.steps.io.output import Spool
pieces = Spool.__iter__
def halting(spool):
    yield next(pieces(spool))
    print("writing", flush=True)
    time.sleep(300)
Spool.__iter__ = halting
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_maps("in.nc")
    (tmp_path / "out.nc").write_text("old")
    return tmp_path


def assert_untouched(folder):
    assert names_in(folder) == ["in.nc", "out.nc"] and (folder / "out.nc").read_text() == "old"


def halted():
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    process = start(*FILL, "--window", 6, before=restore + HALT_WHILE_WRITING)
    assert process.stdout.readline() == "writing\n", process.stderr.read()
    return process


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_while_writing(folder, number):
    with halted() as process:
        partial = list(folder.glob(".tecfill-*/files/out.nc"))
        process.send_signal(number)
        assert (process.communicate()[1], process.returncode) == ("", -number)
    assert partial
    assert_untouched(folder)


def test_the_next_run_clears_up_after_a_kill_but_not_before(folder):
    with halted() as process:
        clear_abandoned(folder)
        process.kill()
    assert (folder / "out.nc").read_text() == "old" and len(names_in(folder)) == 4
    tecfill(*FILL)
    assert names_in(folder) == ["in.nc", "out.nc"] and np.isfinite(stored("out.nc")).all()


def test_a_workspace_of_another_host_is_left_for_a_day(folder):
    foreign = folder / ".tecfill-00000000-999999999-abc"
    foreign.mkdir()
    clear_abandoned(folder)
    assert foreign.exists()
    os.utime(foreign, (time.time() - 90000,) * 2)
    clear_abandoned(folder)
    assert not foreign.exists()


@pytest.mark.parametrize("name", ["out.nc", "out.h5"])
def test_a_disk_that_fills_up_midway(folder, name):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))"
    process = start(*FILL[:3], name, *FILL[4:], before=limit)
    message = process.communicate()[1]
    assert process.returncode == 1 and f"{name} cannot be written" in message
    assert len(message.splitlines()) == 1
    assert_untouched(folder)


def test_a_full_disk_that_shows_only_on_flushing(folder, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in tecfill(*FILL, status=1).stderr
    assert_untouched(folder)


def test_an_unwritable_folder_is_found_before_solving(folder, monkeypatch):
    def denied(path, *_):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    posed = replace_solver(monkeypatch)
    if os.geteuid() == 0:  # whom permissions do not stop
        monkeypatch.setattr(os, "mkdir", denied)
    folder.chmod(0o500)
    try:
        assert "Permission denied" in tecfill(*FILL, status=1).stderr and not posed
    finally:
        folder.chmod(0o700)
    assert_untouched(folder)


def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    return os.fdopen(writer, "w")


def test_a_closed_stdout_ends_quietly():
    with closed_pipe() as pipe:
        process = start("methods", stdout=pipe)
    assert (process.communicate()[1], process.returncode) == ("", 1)


def test_a_closed_stderr_does_not_stop_the_work():
    with closed_pipe() as pipe:
        process = start(*FILL, "--period", 99, stderr=pipe)
    process.communicate()
    assert process.returncode == 0 and np.isfinite(stored("out.nc")).all()


def test_no_home_and_no_terminal_as_under_cron():
    process = start(*FILL, env={}, stdin=subprocess.DEVNULL, start_new_session=True)
    assert (process.communicate(), process.returncode) == (("", ""), 0)
    assert np.isfinite(stored("out.nc")).all()


def test_a_terminal_gets_a_progress_bar():
    screen, terminal = pty.openpty()
    size = "import termios; termios.tcsetwinsize(2, (24, 80))"
    with start(*FILL, before=size, stderr=terminal) as process:
        os.set_blocking(screen, False)
        assert process.wait() == 0 and b"%|" in os.read(screen, 4096)
    os.close(screen), os.close(terminal)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
def test_a_memory_cap_refuses_a_huge_file_from_its_header(folder):
    import netCDF4

    with netCDF4.Dataset("in.nc", "w") as file:
        for name in ("y", "x"):
            file.createDimension(name, 9000)
        file.createVariable("v", "f4", ("y", "x"), zlib=True)[0, :2] = [1, 2]
    cap = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))"
    process = start(*FILL, "--tile", 0, before=cap, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    assert "Raise --max-memory" in process.communicate()[1] and process.returncode == 1
    assert_untouched(folder)


def test_a_map_that_no_disk_could_hold_is_refused_at_once(folder):
    import netCDF4

    with netCDF4.Dataset("in.nc", "w") as file:
        for name in ("y", "x"):
            file.createDimension(name, 10**8)
        file.createVariable("v", "f4", ("y", "x"), chunksizes=(10, 10))[0, :2] = [1, 2]
    assert "GB free" in tecfill(*FILL, status=1).stderr
    assert_untouched(folder)


def test_links_and_pipes_are_written_through(folder):
    os.symlink("out.nc", "link.nc")
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    for name in ("link.nc", "pipe"):
        with staged(folder / name) as path:
            path.write_text("new")
    assert (folder / "link.nc").is_symlink() and (folder / "out.nc").read_text() == "new"
    assert (folder / "pipe").is_fifo() and wait_for(lambda: os.read(reader, 9)) == b"new"
    os.close(reader)
