"""Calling a function in a new process, so that a crash or an out-of-memory kill loses only it.

multiprocessing is unsuitable: dask's workers may not start its processes, and a pool of them
breaks as a whole when one dies. Only the pipes between the two processes carry pickles.
"""

from __future__ import annotations

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, NamedTuple

from tecfill.runtime.failures import ending_cleanly, explain

_START = "from tecfill.runtime.isolation import serve; serve()"


class Answer(NamedTuple):
    """The value that a call returned, or else its error message and traceback."""

    value: Any = None
    error: str | None = None
    traceback: str | None = None


def call_isolated(
    function: Callable[[Any], Any], argument: Any, folder: str, stop: threading.Event | None = None
) -> Answer:
    """Run `function(argument)` in a new process in `folder`, ending it if `stop` is set."""
    command = [sys.executable, "-P", "-c", _START]
    try:
        child = subprocess.Popen(command, 0, None, subprocess.PIPE, subprocess.PIPE, cwd=folder)
    except OSError as error:
        return Answer(error=f"No process could be started for it: {explain(error)}")
    with child, ThreadPoolExecutor(1) as reader:  # Windows cannot `select` on a pipe
        assert child.stdin and child.stdout
        reading = reader.submit(child.stdout.read)
        try:
            with suppress(OSError):  # it has died already
                pickle.dump((function, argument), child.stdin)
            while not (wait([reading], 0.1).done or (stop and stop.is_set())):
                pass
            if reading.done():
                child.wait()
        finally:
            child.stdin.close()  # which asks it to stop; `terminate` allows no clean-up on Windows
        reply, status = reading.result(), child.wait()
    return pickle.loads(reply) if status == 0 and reply else Answer(error=_describe_exit(status))


def serve() -> None:
    """Run in the child process: read one call from stdin, and write its `Answer` to stdout."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # a library's output must not corrupt the reply
    with ending_cleanly(), replies:
        warnings.showwarning = lambda *_, **__: None  # the report has those that matter
        function, argument = pickle.load(sys.stdin.buffer)
        threading.Thread(target=_end_with_the_caller, daemon=True).start()
        try:
            answer = Answer(function(argument))
        except Exception as error:
            answer = Answer(error=explain(error), traceback=traceback.format_exc())
        pickle.dump(answer, replies)


def _end_with_the_caller() -> None:
    """Stop this process when stdin closes, which means that the caller has died or given up."""
    with suppress(OSError):
        while _is_open(0):
            time.sleep(0.1)
    if hasattr(signal, "pthread_kill"):  # which also wakes the main thread if it is waiting
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    else:
        signal.raise_signal(signal.SIGTERM)


def _is_open(pipe: int) -> bool:
    if sys.platform == "win32":  # where a read that waits on stdin blocks the loading of libraries
        import _winapi
        import msvcrt

        _winapi.PeekNamedPipe(msvcrt.get_osfhandle(pipe))  # raises once the other end is closed
        return True
    return bool(os.read(pipe, 1))


def _describe_exit(status: int) -> str:
    if -status == getattr(signal, "SIGKILL", None):
        return (
            "Its process was killed, most often for lack of memory. Run again, if need be with "
            "fewer --jobs or a lower --max-memory."
        )
    cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return f"Its process died ({cause}). Try the file alone, with `tecfill complete -v`."
