"""Writing results: checked before any solving, and atomically."""

from __future__ import annotations

import mmap
import os
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tecfill import formats
from tecfill.engine.problem import Progress
from tecfill.errors import DataError, UsageError, warn
from tecfill.field import Box
from tecfill.formats.product import Piece, Product
from tecfill.formats.raster.sequence import numbered_files
from tecfill.formats.reading import files_in, split_spec
from tecfill.formats.registry import is_zarr_store
from tecfill.steps.io.atomic import check_writable, staged
from tecfill.steps.io.sidecars import sidecars_of


class SavedArray(NamedTuple):
    """An array on disk as bare bytes, since parsing a header would cost more than a small read."""

    path: Path
    dtype: np.dtype
    shape: tuple[int, ...]

    @classmethod
    def of(cls, array: np.ndarray, path: Path) -> SavedArray:
        """Save an array at this path."""
        with path.open("wb") as file:
            file.write(np.ascontiguousarray(array).data)
        return cls(path, array.dtype, array.shape)

    def read(self, part: Box | None = None) -> np.ndarray:
        """Read the array, or a box of its last axes."""
        if part is None:
            return np.fromfile(self.path, self.dtype).reshape(self.shape)
        with self.path.open("rb") as file:
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        index: Any = (..., *part)
        return np.frombuffer(content, self.dtype).reshape(self.shape)[index].copy()


class Spool:
    """The pieces of a result while they wait for the writers: in a `folder`, or else in memory.

    It can be iterated `uses` times. The last time, each piece is freed as it is handed over, so
    the spool and the output together take little more room than either.
    """

    def __init__(self, folder: Path | None, uses: int, progress: Progress) -> None:
        self._folder, self._uses, self._progress = folder, uses, progress
        self._waiting: deque[tuple[Piece, list[SavedArray]]] = deque()

    def append(self, piece: Piece) -> None:
        """Keep the next piece."""
        saved = []
        if self._folder is not None:
            arrays = [piece.values, *(layer.values for layer in piece.layers.values())]
            name = f"piece-{len(self._waiting)}"
            saved = [SavedArray.of(a, self._folder / f"{name}-{i}") for i, a in enumerate(arrays)]
            piece = _with_arrays(piece, [np.empty(0)] * len(arrays))
        self._waiting.append((piece, saved))

    def __iter__(self) -> Iterator[Piece]:
        self._uses -= 1
        count = len(self._waiting)
        for number in range(count):
            self._progress("writing", number, count)
            yield self._next()

    def _next(self) -> Piece:
        piece, saved = self._waiting.popleft()
        whole = _with_arrays(piece, [each.read() for each in saved]) if saved else piece
        if self._uses:
            self._waiting.append((piece, saved))
        else:
            for each in saved:
                each.path.unlink()
        return whole


def _with_arrays(piece: Piece, arrays: Sequence[np.ndarray]) -> Piece:
    pairs = zip(piece.layers.items(), arrays[1:], strict=True)
    layers = {key: replace(layer, values=array) for (key, layer), array in pairs}
    return replace(piece, values=arrays[0], layers=layers)


def write_products(path: Path, products: Sequence[Product]) -> None:
    """Write the planes of one file, in the format that its extension names."""
    formats.writer_for(path).check([product.layout for product in products])
    write_together([path], products)


def write_together(paths: Sequence[Path], products: Sequence[Product]) -> None:
    """Write all of these files, or none. The products' pieces are iterated once for each."""
    with ExitStack() as stack:
        for path in paths:
            _write(path, stack.enter_context(staged(path)), products)


def _write(path: Path, temporary: Path, products: Sequence[Product]) -> None:
    formats.writer_for(path).write(temporary, products)
    older = numbered_files(path)
    stale = sorted(older.keys() - numbered_files(temporary).keys())
    if stale:
        warn(
            f"{len(stale)} older pictures that also fit {path} are not part of this result, the "
            f"first being {older[stale[0]]}. Delete them before you read the sequence."
        )


def check_destinations(outputs: Iterable[Path | None], inputs: Iterable[Path | str | None]) -> None:
    """Refuse outputs that are an input, each other, or not writable. None is passed over.

    An input given as text is a FILE[:VAR].
    """
    destinations = [path for path in outputs if path is not None]
    refuse_overwriting(destinations, inputs)
    for path in destinations:
        check_writable(path)


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path | str | None]) -> None:
    """Refuse outputs that are an input or each other. Links are seen through."""
    given = [split_spec(each)[0] if isinstance(each, str) else each for each in inputs if each]
    read = {_identity(file): file for path in given for file in (path, *files_of(path))}
    stores = {Path(os.path.realpath(path)): path for path in given if is_zarr_store(path)}
    written: dict[object, Path] = {}
    for output in outputs:
        for folder in stores.keys() & set(Path(os.path.realpath(output)).parents):
            raise UsageError(f"{output} is inside the input {stores[folder]}. Write it elsewhere.")
        for file in sidecars_of(output):
            if _identity(file) in read:
                raise UsageError(
                    f"Writing {output} would remove the input {file}. Choose another name."
                )
        for file in dict.fromkeys((output, *files_of(output))):
            identity = _identity(file)
            if identity in read:
                raise UsageError(
                    f"{file} would overwrite the input {read[identity]}. Choose another name."
                )
            if identity in written:
                raise UsageError(f"{written[identity]} and {file} are one file. Name two.")
            written[identity] = file


def files_of(given: Path | str) -> list[Path]:
    """List the files behind a path, a FILE[:VAR], a folder, or a numbered sequence's pattern."""
    path = split_spec(given)[0] if isinstance(given, str) else given
    if os.path.isdir(path):
        with suppress(DataError, OSError):  # the reader or the writer says what is wrong
            return files_in(path)
    return [path] if os.path.exists(path) else [*numbered_files(path).values()] or [path]


def _identity(path: Path) -> object:
    if not os.path.isfile(path):
        return os.path.realpath(path)
    status = path.stat()
    return status.st_dev, status.st_ino
