"""Import optional libraries, and turn failures of libraries or the disk into a `DataError`."""

from __future__ import annotations

import errno
import os
import shutil
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

from tecfill.errors import DataError, TecfillError

T = TypeVar("T")
_ALREADY_CLEAR = (TecfillError, Warning)
_ACCESS_ERRORS = (errno.ENOENT, errno.EACCES, errno.EPERM, errno.EISDIR, errno.ENOTDIR, errno.ELOOP)
_NEARLY_FULL_BYTES = 2**20


def installed(module: str) -> bool:
    """Return whether a library is installed, without importing it."""
    return find_spec(module) is not None


def install_line(extra: str) -> str:
    """Return the sentence that tells the user how to install an extra."""
    return f'Run `pip install "tecfill[{extra}]"`, or `pip install ".[{extra}]"` in a clone.'


def require(module: str, *, extra: str, purpose: str) -> Any:
    """Import an optional library, or raise an error that says how to install it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise DataError(f"{purpose} needs the {module} package. {install_line(extra)}") from error
    except Exception as error:
        _blame_library(error)
        raise


@contextmanager
def while_reading(path: Path) -> Iterator[None]:
    """Turn any failure in the block into a `DataError` that names the file and a remedy.

    Libraries raise nearly every type of exception on damaged bytes, so all types are caught.
    """
    try:
        yield
    except _ALREADY_CLEAR:
        raise
    except MemoryError as error:
        raise DataError(
            f"{path} does not fit in memory. Cut it into smaller files, or allow the job more."
        ) from error
    except Exception as error:
        _blame_library(error)
        if isinstance(error, OSError) and error.errno in _ACCESS_ERRORS:
            raise DataError(
                f"{path} cannot be read: {_cause(error)}. Check the path and its permissions."
            ) from error
        raise DataError(
            f"{path} cannot be read: {_cause(error)}. It is probably truncated or damaged; "
            "fetch or save it again."
        ) from error


class _UpstreamError(BaseException):
    """A wrapper that carries a solver's exception unchanged through `while_writing`."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def upstream(items: Iterable[T]) -> Iterator[T]:
    """Yield lazily computed items, so that `while_writing` does not report their failures."""
    try:
        yield from items
    except Exception as error:
        raise _UpstreamError(error) from None


@contextmanager
def while_writing(path: Path) -> Iterator[None]:
    """Turn any failure in the block into a `DataError` about the disk or its permissions.

    The message gives only the file's name, because `path` lies in a temporary folder.
    """
    try:
        yield
    except _UpstreamError as carrier:
        raise carrier.error from carrier.error.__cause__
    except (*_ALREADY_CLEAR, MemoryError):
        raise
    except Exception as error:
        _blame_library(error)
        cause = os.strerror(errno.ENOSPC).lower() if _is_full(path.parent) else _cause(error)
        raise DataError(
            f"{path.name} cannot be written: {cause}. Check the free space on the disk, your "
            "quota and the folder's permissions."
        ) from error


def _blame_library(error: Exception) -> None:
    """Raise an error about the installation if the failure arose while a library was imported."""
    importing = [
        str(frame.f_globals.get("__name__"))
        for frame, _ in traceback.walk_tb(error.__traceback__)
        if frame.f_code.co_name == "<module>"
    ]
    names = [*importing, *([error.name or "needed"] if isinstance(error, ImportError) else [])]
    if libraries := [name for name in names if not name.startswith("tecfill")]:
        raise DataError(
            f"The library {libraries[0].partition('.')[0]} cannot be imported: {_cause(error)}. "
            "The fault is in the installation; install tecfill again in a new environment."
        ) from error


def _is_full(folder: Path) -> bool:
    """Return whether the disk is full, which NetCDF reports only as "HDF error"."""
    return os.path.isdir(folder) and shutil.disk_usage(folder).free < _NEARLY_FULL_BYTES


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(text.split())[:200].rstrip(".")
