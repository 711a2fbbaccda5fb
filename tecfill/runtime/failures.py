"""How a run ends early: the message for an exception, and a clean exit on a signal."""

from __future__ import annotations

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from tecfill.errors import TecfillError

_STOPPING = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # Windows has the last in place of SIGHUP


def explain(error: BaseException) -> str:
    """Describe an exception to the user in a sentence or two, with a remedy if there is one."""
    if isinstance(error, TecfillError):
        return str(error)
    if isinstance(error, MemoryError):
        return (
            "The memory ran out. Give --max-memory a lower value or --window fewer frames, so "
            "that less is solved at once."
        )
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror or error}."
    return (
        f"Unexpected {type(error).__name__}: {error}. This is a fault of tecfill; -v shows where "
        "it arose."
    )


class Stopped(BaseException):
    """Raised when a signal asks the program to stop. The argument is the signal's number."""


@contextmanager
def ending_cleanly() -> Iterator[None]:
    """Turn a stopping signal into an exception, so that temporary files are removed.

    The process then dies of the same signal, which is how make and shells know to stop too.
    """
    for number in (getattr(signal, name) for name in _STOPPING if hasattr(signal, name)):
        if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
            signal.signal(number, _stop)
    try:
        yield
    except Stopped as stop:
        signal.signal(stop.args[0], signal.SIG_DFL)
        signal.raise_signal(stop.args[0])
        raise SystemExit(128 + stop.args[0]) from None  # process 1 of a container does not die


def _stop(number: int, frame: FrameType | None) -> None:
    if not isinstance(sys.exception(), Stopped):  # a second signal must not interrupt the clean-up
        raise Stopped(number)
