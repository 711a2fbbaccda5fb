"""Open files of any format. NumPy is loaded by the first call, and not by the import."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tecfill.errors import DataError, warn
from tecfill.formats.libraries import while_reading
from tecfill.formats.registry import is_zarr_store, reader_for

if TYPE_CHECKING:
    from tecfill.field import Field
    from tecfill.formats.source import ReadOptions, Source

# Extensions of files that accompany data, such as notes and checksums. 0 stands for any digit.
_SIDE_FILES = (
    *("", ".md", ".md0", ".sha0", ".sha000", ".json", ".xml", ".html", ".log", ".idx"),
    *(".prj", ".tfw", ".pgw", ".jgw", ".ovr", ".msk"),
)


def open_sources(paths: Sequence[Path], options: ReadOptions | None = None) -> list[Source]:
    """Open the inputs as one source per plane. Several files, or a folder, join along time."""
    from tecfill.formats.joining import join

    files = [file for path in map(Path, paths) for file in _inputs_at(path)]
    planes = [_open(path, _or_default(options)) for path in files]
    if len(files) == 1:
        return planes[0]
    for path, sources in zip(files, planes, strict=True):
        if len(sources) != len(planes[0]):
            raise DataError(
                f"{path} has {len(sources)} planes and {files[0]} has {len(planes[0])}, so they "
                "cannot be joined. Fill them one at a time."
            )
    return [join(files, sources, _or_default(options)) for sources in zip(*planes, strict=True)]


def files_in(folder: Path) -> list[Path]:
    """List the files that a folder contributes as input, including those inside Zarr stores."""
    stores = _inputs_at(folder)
    return [file for path in stores for file in ([path] if path.is_file() else _below(path))]


def _below(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def _inputs_at(path: Path) -> list[Path]:
    """Expand a folder to its files of the commonest extension; keep a file or a Zarr store.

    This keeps a README, checksums and the sidecar files of GIS rasters from being read as data.
    """
    if not path.is_dir() or is_zarr_store(path):
        return [path]
    kinds: dict[str, list[Path]] = {}
    for entry in sorted(path.iterdir(), key=_in_natural_order):
        if not entry.name.startswith(".") and (entry.is_file() or is_zarr_store(entry)):
            kinds.setdefault(re.sub(r"\d", "0", entry.suffix.lower()), []).append(entry)
    data = [files for suffix, files in kinds.items() if suffix not in _SIDE_FILES]
    if not data:
        raise DataError(f"{path} is a folder with no data files in it. Give the files themselves.")
    *others, most = sorted(data, key=len)
    if others and len(others[-1]) == len(most):
        raise DataError(
            f"{path} holds as many {others[-1][0].suffix} files as {most[0].suffix} files. Give "
            f"those that you mean, as in {path / '*'}{most[0].suffix}."
        )
    if others:
        warn(
            f"Of {path}, only the {len(most)} files like {most[0].name} are read, and not "
            f"{others[-1][0].name}. Name the files themselves to choose others."
        )
    return most


def _in_natural_order(path: Path) -> list[str]:
    """Return a sort key that puts day_2 before day_10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


def read(path: Path | str, options: ReadOptions | None = None) -> Field:
    """Read a file's only array, or the one that `options.var` names, into memory."""
    sources = open_sources([Path(path)], options)
    if len(sources) > 1:
        names = ", ".join(source.layout.name for source in sources)
        raise DataError(f"{path} holds the planes {names}. Choose one with --var or {path}:NAME.")
    return sources[0].read()


def read_array(spec: str, options: ReadOptions | None = None) -> Field:
    """Read the array named by FILE[:VAR], ignoring options that describe the main variable."""
    path, var = split_spec(spec)
    return read(path, _or_default(options).for_another_file(var))


def split_spec(spec: str) -> tuple[Path, str | None]:
    """Split FILE[:VAR] into a path and a name.

    Both may contain colons, so the split is made where the first part is an existing file.
    """
    cuts = [] if os.path.exists(spec) else [i for i, letter in enumerate(spec) if letter == ":"]
    for cut in reversed(cuts):
        if os.path.exists(spec[:cut]):
            return Path(spec[:cut]), spec[cut + 1 :] or None
    return Path(spec), None


def _or_default(options: ReadOptions | None) -> ReadOptions:
    from tecfill.formats.source import ReadOptions

    return options or ReadOptions()


def _open(path: Path, options: ReadOptions) -> list[Source]:
    format = reader_for(path)
    with while_reading(path):
        sources = format.module.open_sources(path, options)
    for source in sources:
        if 0 in source.layout.shape:
            raise DataError(
                f"{path}: {source.layout.name} has the shape {source.layout.shape}, so it has no "
                "observed cell. Check the step that wrote it."
            )
    guard = while_reading(path)
    return [
        replace(each, load=guard(each.load), load_box=each.load_box and guard(each.load_box))
        for each in sources
    ]
