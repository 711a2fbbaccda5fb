"""Reports: strict JSON, checksums of files, seconds per stage, and the warnings of a run."""

from __future__ import annotations

import hashlib
import json
import math
import os
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tecfill.errors import TecfillWarning
from tecfill.steps.io.atomic import staged
from tecfill.steps.io.output import files_of
from tecfill.version import SCHEMA_VERSION, __version__


def to_json(content: Mapping[str, Any]) -> str:
    """Return JSON that any parser reads: NaN and infinity become null."""
    return json.dumps(plain(content), indent=2, allow_nan=False)


def plain(value: Any) -> Any:
    """Convert a value to the types that JSON has."""
    if hasattr(value, "tolist"):  # an array or a scalar of numpy
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)


def write_report(path: Path, content: Mapping[str, Any]) -> None:
    """Write a report atomically, with the `schema_version` first."""
    text = to_json({"schema_version": SCHEMA_VERSION, **content})
    with staged(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def describe_input(path: Path) -> dict[str, Any]:
    """Return a file's path, size and SHA-256."""
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
        return {"path": str(path), "bytes": file.tell(), "sha256": digest}


def describe_file(path: Path) -> dict[str, Any]:
    """Describe a file with the time of its last change too, which saves `batch` a checksum."""
    if not path.is_file():  # the reader or writer says what is wrong, if anything is
        return {"path": str(path), "bytes": None, "sha256": None, "changed_ns": None}
    changed = last_change(path)
    return describe_input(path) | {"changed_ns": changed}


def last_change(path: Path) -> int:
    """Return when a file last changed, in nanoseconds. On Windows, ctime is when it was made."""
    status = path.stat()
    return status.st_mtime_ns if os.name == "nt" else status.st_ctime_ns


def describe_files(inputs: Iterable[Path | str | None]) -> list[dict[str, Any]]:
    """Describe each file once. An input given as text is a FILE[:VAR], and None is passed over."""
    files = dict.fromkeys(file for given in inputs if given for file in files_of(given))
    return [describe_input(file) for file in files]


def report_head(command: str, inputs: Iterable[Path | str | None]) -> dict[str, Any]:
    """Return the first keys of a report, by which a figure can be traced to its files."""
    return {"command": command, "version": __version__, "inputs": describe_files(inputs)}


class Stopwatch:
    """Seconds by stage. A stage inside another is not counted in the outer one."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = {}
        self._running: list[str] = []
        self._start = self._last = time.perf_counter()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book the time of a block under this name. Entering it again adds to it."""
        self._book()
        self._running.append(name)
        try:
            yield
        finally:
            self._book()
            self._running.pop()

    def seconds(self) -> dict[str, float]:
        """Return the wall time by stage so far, and the `total` since the watch was made."""
        stages = self._seconds | {"total": time.perf_counter() - self._start}
        return {name: round(seconds, 3) for name, seconds in stages.items()}

    def _book(self) -> None:
        now = time.perf_counter()
        if self._running:
            name = self._running[-1]
            self._seconds[name] = self._seconds.get(name, 0.0) + now - self._last
        self._last = now


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Yield a list that gains the text of each of tecfill's warnings, once. They still show."""
    texts: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", TecfillWarning)
        show = warnings.showwarning

        def record(message: Warning | str, category: type[Warning], *place: Any) -> None:
            if issubclass(category, TecfillWarning) and str(message) not in texts:
                texts.append(str(message))
            show(message, category, *place)

        warnings.showwarning = record  # type: ignore[assignment]
        yield texts
