"""Files that appear whole or not at all, and the clearing up after runs that were killed."""

from __future__ import annotations

import errno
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

from tecfill.errors import DataError
from tecfill.formats.registry import is_zarr_store
from tecfill.runtime.locks import locked
from tecfill.runtime.replacing import Replacements, all_or_nothing
from tecfill.steps.io.sidecars import outdated_by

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

    If the block fails, nothing moves, and earlier files of the same `all_or_nothing` block are
    taken back. A symbolic link is written through. A device or a pipe, such as /dev/stdout, is
    not replaced but gets the finished bytes. A folder that is written at the path replaces an
    older Zarr store as a whole. Side-cars of the older file are removed.
    """
    with all_or_nothing() as replacements:
        try:
            with _explained(destination):
                path = replacements.folders.enter_context(workspace(destination)) / destination.name
                yield path
                _publish(path, destination, replacements)
        except BaseException as error:
            if not isinstance(error, BrokenPipeError):  # the reader has all that it wants
                replacements.undo()
            raise


@contextmanager
def workspace(destination: Path) -> Iterator[Path]:
    """Yield an empty folder on the destination's disk, removed afterwards or by the next run."""
    if os.path.isdir(destination) and not _is_replaceable(destination):
        raise DataError(f"{destination} is a folder. Name a file to write.")
    parent = Path(tempfile.gettempdir()) if _is_stream(destination) else _real(destination).parent
    clear_abandoned(parent)
    root = parent / f".tecfill-{_HOST}-{os.getpid()}-{os.urandom(6).hex()}"
    try:
        with _explained(destination):
            for folder in (root, root / "files", root / "older"):
                folder.mkdir()
            with locked(root / "lock") as is_held:
                if is_held:
                    (root / "held").touch()
                try:
                    yield root / "files"
                finally:
                    (root / "held").unlink(missing_ok=True)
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
                if match and _seems_abandoned(folder / name, match[1], int(match[2])):
                    with locked(folder / name / "lock", wait=False):
                        _restore_older(folder / name)
                    shutil.rmtree(folder / name)
                elif _LOCK.fullmatch(name):
                    with locked(folder / name, wait=False):
                        pass  # releasing it removes it


@contextmanager
def exclusive(destination: Path) -> Iterator[None]:
    """Wait until no other run is making this file, where the filesystem has locks."""
    name = f".tecfill-{zlib.crc32(os.fsencode(destination.name)):08x}.lock"
    with locked(destination.with_name(name)):
        yield


def _seems_abandoned(root: Path, host: str, process: int) -> bool:
    """Whether a workspace may be removed, provided that its lock turns out to be free."""
    if host == _HOST:
        if (root / "held").exists():
            return True
        import psutil

        if not psutil.pid_exists(process):
            return True
    newest = max(path.lstat().st_mtime for path in (root, *root.rglob("*")))
    return time.time() - newest > _ABANDONED_AFTER


def _restore_older(root: Path) -> None:
    """Put back an output whose run was killed between moving it aside and moving the new one in."""
    for older in root.glob("older/*"):
        target = root.with_name(older.name)
        if (root / "files" / older.name).exists() and not os.path.lexists(target):
            older.replace(target)


def _publish(path: Path, destination: Path, replacements: Replacements) -> None:
    if _is_stream(destination):
        with path.open("rb") as source, destination.open("ab") as stream:
            shutil.copyfileobj(source, stream)
        return
    # A full disk may show only now, and must find nothing moved yet.
    for file in filter(Path.is_file, path.parent.rglob("*")):
        with file.open("r+b") as written:  # Windows flushes only what is open for writing
            os.fsync(written.fileno())
    files, older = sorted(path.parent.iterdir()), path.parent.with_name("older")
    names = {file.name for file in files}
    places = [destination.with_name(file.name) for file in files]
    if destination.is_symlink():
        places.append(_real(destination))
    stale = [each for place in places for each in outdated_by(place, names)]
    for number, sidecar in enumerate(stale):
        try:
            replacements.replace(sidecar, None, older / f".{number}")
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            sidecar.unlink()  # beside a link to another disk, so it cannot be kept
    for file in files:
        target = _real(destination) if file == path else destination.with_name(file.name)
        if target.is_dir() and not file.is_dir():
            raise IsADirectoryError(errno.EISDIR, f"{target} is a folder")
        with suppress(OSError):
            shutil.copymode(target, file)
        replacements.replace(target, file, older / file.name)


def _is_replaceable(folder: Path) -> bool:
    """Only a Zarr store gives way to a new one. Any other folder may hold somebody's work."""
    return folder.suffix.lower() == ".zarr" and (is_zarr_store(folder) or not os.listdir(folder))


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _is_stream(path: Path) -> bool:
    if re.fullmatch(r"/dev/(stdout|stderr|fd/\d+)", str(path)):
        return True
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


@contextmanager
def _explained(destination: Path) -> Iterator[None]:
    """Turn a failure to write into an error that names the destination and a remedy."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Choose a place that you can write to.")
        cause = error.strerror or error
        raise DataError(f"{destination} cannot be written: {cause}. {remedy}") from error
