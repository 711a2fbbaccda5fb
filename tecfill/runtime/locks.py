"""Lock files, which the system releases when their process dies."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]


def locked(path: Path, wait: bool = True) -> AbstractContextManager[bool]:
    """Hold a lock file for a block, and remove it afterwards.

    The block is given False where the filesystem has no locks. Without `wait`, a lock that is
    held elsewhere raises BlockingIOError.

    filelock is used only where there is no `flock`. On a network disk without locks, it would
    wait for ever or fall back on a file that outlives a killed job.
    """
    return _with_filelock(path, wait) if fcntl is None else _with_flock(path, wait)


@contextmanager
def _with_flock(path: Path, wait: bool) -> Iterator[bool]:
    while True:
        with path.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                is_held = True
            except BlockingIOError:
                raise
            except OSError:
                is_held = False
            is_named = False  # a lock that its last holder has removed keeps nobody out
            with suppress(FileNotFoundError):
                is_named = os.path.samestat(os.fstat(file.fileno()), path.stat())
            if is_named:
                try:
                    yield is_held
                finally:
                    with suppress(OSError):
                        path.unlink()
                return


@contextmanager
def _with_filelock(path: Path, wait: bool) -> Iterator[bool]:
    import filelock

    lock = filelock.FileLock(path)
    try:
        lock.acquire(timeout=-1 if wait else 0)
    except filelock.Timeout as error:
        raise BlockingIOError(f"{path} is locked") from error
    try:
        yield True
    finally:
        lock.release()
