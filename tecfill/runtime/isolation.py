"""Calling a function in a new process, so that a crash or an out-of-memory kill loses only it.

multiprocessing is unsuitable: dask's workers may not start its processes, and a pool of them
breaks as a whole when one dies. Only the pipes between the two processes carry pickles.
"""

from __future__ import annotations

import os
import pickle
import selectors
import signal
import subprocess
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, NamedTuple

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
    with child:
        assert child.stdin and child.stdout
        with suppress(BrokenPipeError):
            pickle.dump((function, argument), child.stdin)
        if stop is not None and not _wait_for_reply(child.stdout, stop):
            child.terminate()
        reply = child.stdout.read()
        status = child.wait()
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


def _wait_for_reply(pipe: IO[bytes], stop: threading.Event) -> bool:
    with selectors.DefaultSelector() as selector:
        selector.register(pipe, selectors.EVENT_READ)
        while not stop.is_set():
            if selector.select(0.1):
                return True
    return False


def _end_with_the_caller() -> None:
    """Terminate this process when stdin closes, which means that the caller has died."""
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


def _describe_exit(status: int) -> str:
    if status == -signal.SIGKILL:
        return (
            "Its process was killed, most often for lack of memory. Run again, if need be with "
            "fewer --jobs or a lower --max-memory."
        )
    cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return f"Its process died ({cause}). Try the file alone, with `tecfill complete -v`."
