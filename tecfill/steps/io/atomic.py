"""Files that appear whole or not at all, and the clearing up after runs that were killed."""

from __future__ import annotations

import errno
import fcntl
import os
import re
import shutil
import socket
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from tecfill.errors import DataError
from tecfill.formats.registry import is_zarr_store

_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
_WORKSPACE = re.compile(r"\.tecfill-([0-9a-f]{8})-(\d{1,9})-\w+")
_LOCK = re.compile(r"\.tecfill-[0-9a-f]{8}\.lock")
_ABANDONED_AFTER = 86400  # seconds, for a process that cannot be seen from this host
_REMEDIES = {
    errno.ENOSPC: "Free some space, or write to another disk.",
    errno.EDQUOT: "Free some space, or write to another disk.",
    errno.EFBIG: "Raise `ulimit -f`, or write to another disk.",
    errno.ENOENT: "Make its folder first.",
}


@contextmanager
def staged(destination: Path) -> Iterator[Path]:
    """Yield a path of the same name in a private folder, whose files then move into place.

    Nothing moves if the block fails. A symbolic link is written through. A device or a pipe,
    such as /dev/stdout, is not replaced but gets the finished bytes. A folder that is written at
    the path replaces an older Zarr store as a whole.
    """
    with workspace(destination) as folder:
        path = folder / destination.name
        yield path
        _publish(path, destination)


@contextmanager
def workspace(destination: Path) -> Iterator[Path]:
    """Yield an empty folder on the destination's disk, removed afterwards or by the next run."""
    if os.path.isdir(destination) and not _is_replaceable(destination):
        raise DataError(f"{destination} is a folder. Name a file to write.")
    parent = Path(tempfile.gettempdir()) if _is_stream(destination) else _real(destination).parent
    clear_abandoned(parent)
    root = parent / f".tecfill-{_HOST}-{os.getpid()}-{os.urandom(6).hex()}"
    try:
        root.mkdir()
        (root / "files").mkdir()
        with (root / "lock").open("wb", buffering=0) as lock:
            with suppress(OSError):  # some filesystems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
                lock.write(b"held")
            yield root / "files"
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _cannot_write(destination, error) from error
    finally:
        shutil.rmtree(root, ignore_errors=True)


def check_writable(destination: Path) -> None:
    """Try a small write, so that a bad destination fails now and not after an hour of solving."""
    with workspace(destination) as folder:
        (folder / destination.name).write_bytes(bytes(4096))


def free_space(destination: Path) -> int:
    """Return the free bytes on the destination's disk."""
    with workspace(destination) as folder:
        return shutil.disk_usage(folder).free


def clear_abandoned(folder: Path) -> None:
    """Remove the workspaces and locks of runs that were killed, and none that is in use."""
    with suppress(OSError):
        for name in os.listdir(folder):
            match = _WORKSPACE.fullmatch(name)
            with suppress(OSError):
                if match and _is_abandoned(folder / name, match[1], int(match[2])):
                    shutil.rmtree(folder / name)
                elif _LOCK.fullmatch(name):
                    with (folder / name).open("r+b") as lock:
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        if _still_named(lock, folder / name):
                            (folder / name).unlink()


@contextmanager
def exclusive(destination: Path) -> Iterator[None]:
    """Wait until no other run is making this file, where the filesystem has locks."""
    path = destination.with_name(f".tecfill-{zlib.crc32(os.fsencode(destination.name)):08x}.lock")
    while True:
        with path.open("ab") as lock:
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            if _still_named(lock, path):
                try:
                    yield
                finally:
                    path.unlink(missing_ok=True)
                return


def _still_named(lock: BinaryIO, path: Path) -> bool:
    """A lock that its last holder has removed keeps nobody out."""
    try:
        return os.path.samestat(os.fstat(lock.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _is_abandoned(root: Path, host: str, process: int) -> bool:
    with suppress(OSError), (root / "lock").open("r+b") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        if host == _HOST and lock.read():  # it was held, and is no longer
            return True
    if host == _HOST:
        try:
            os.kill(process, 0)
        except ProcessLookupError:
            return True
    newest = max(path.lstat().st_mtime for path in (root, *root.rglob("*")))
    return time.time() - newest > _ABANDONED_AFTER


def _publish(path: Path, destination: Path) -> None:
    if _is_stream(destination):
        with path.open("rb") as source, destination.open("ab") as stream:
            shutil.copyfileobj(source, stream)
        return
    files = sorted(path.parent.iterdir())
    # A full disk may show only now, and must find nothing moved yet.
    for file in filter(Path.is_file, path.parent.rglob("*")):
        with file.open("rb") as written:
            os.fsync(written.fileno())
    for file in files:
        target = _real(destination) if file == path else destination.with_name(file.name)
        with suppress(OSError):
            shutil.copymode(target, file)
        if not (file.is_dir() and target.exists()):
            file.replace(target)
            continue
        older = target.replace(path.parent.with_name("older"))  # no rename replaces a folder
        try:
            file.replace(target)
        except BaseException:
            older.replace(target)
            raise


def _is_replaceable(folder: Path) -> bool:
    """Only a Zarr store gives way to a new one. Any other folder may hold somebody's work."""
    return folder.suffix.lower() == ".zarr" and (is_zarr_store(folder) or not os.listdir(folder))


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _is_stream(path: Path) -> bool:
    if re.fullmatch(r"/dev/(stdout|stderr|fd/\d+)", str(path)):
        return True
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def _cannot_write(destination: Path, error: OSError) -> DataError:
    remedy = _REMEDIES.get(error.errno or 0, "Choose a place that you can write to.")
    return DataError(f"{destination} cannot be written: {error.strerror or error}. {remedy}")
