"""The commands work with the modules and calls that Windows lacks taken away."""

import os

import numpy as np

from tests.runs import names_in, start, stored, write_maps

# psutil and subprocess choose their own calls by the platform, so they are loaded first. As
# sitecustomize, this also holds in the processes that a batch starts.
TAKE_AWAY = """
import os, select, selectors, signal, subprocess, sys, warnings
import psutil
sys.modules.update(fcntl=None, resource=None, termios=None)
for name in ("sysconf", "sched_getaffinity", "fork", "register_at_fork"):
    delattr(os, name)
del signal.SIGHUP, signal.SIGKILL, signal.pthread_kill, selectors.DefaultSelector
kill, unlink = os.kill, os.unlink

def kill_without_probing(process, number):
    assert number or sys._getframe(1).f_globals["__name__"].split(".")[0] != "tecfill"
    kill(process, number)

def unlink_unless_open(path, **options):
    if os.path.abspath(path) in [file.path for file in psutil.Process().open_files()]:
        raise PermissionError(13, "The file is in use")
    unlink(path, **options)

os.kill, os.unlink = kill_without_probing, unlink_unless_open
from tecfill.runtime import resources
resources._PROCESS = resources._MACHINE = resources.Path("absent")
print("taken away", file=sys.stderr)
"""


def test_a_batch_in_windows_of_time_after_a_killed_run(tmp_path):
    from tecfill.steps.io.atomic import _HOST

    (tmp_path / "sitecustomize.py").write_text(TAKE_AWAY)
    (tmp_path / "out" / f".tecfill-{_HOST}-999999999-abc").mkdir(parents=True)
    write_maps(tmp_path / "a.nc")
    paths = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    flags = "--out-dir", tmp_path / "out", "--method", "linear", "--window", 6
    process = start("batch", tmp_path / "a.nc", *flags, env=os.environ | {"PYTHONPATH": paths})
    assert (process.communicate()[1], process.returncode) == ("taken away\n" * 2, 0)
    assert names_in(tmp_path / "out") == ["a.json", "a.nc", "summary.json"]
    assert np.isfinite(stored(tmp_path / "out/a.nc")).all()
