"""Records brought together by cell and sorted by value, however many there are.

A median needs all of a cell's values at once. Where they do not fit in memory, the records are
dealt by cell into files on disk, and each file is sorted by itself: an external bucket sort.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from tecfill.engine.points.bins import Groups
from tecfill.formats.libraries import upstream, while_writing

RECORDS_AT_ONCE = 4_000_000  # sorting them takes about 400 MB
_MOST_FILES = 500  # half the usual limit of open files
_PRIME = 1_000_003  # so that no row or column of the grid keeps landing in one file


def grouped(
    blocks: Iterable[np.ndarray], count: int, folder: Path | None
) -> Iterator[tuple[np.ndarray, Groups]]:
    """Sorted records and their runs, in parts that share no cell.

    `blocks` are `count` records in all, with the fields "cell" and "value" among others. Without
    a `folder` they stay in memory.
    """
    files = min(math.ceil(count / RECORDS_AT_ONCE), _MOST_FILES)
    parts: Iterable[np.ndarray]
    if folder is None or files <= 1:
        parts = [np.concatenate(list(blocks))]
    else:
        parts = _through_disk(blocks, [folder / f"{number}.cells" for number in range(files)])
    for records in parts:
        if len(records):
            order, groups = Groups.sort(records["cell"], records["value"])
            yield records.take(order), groups


def _through_disk(blocks: Iterable[np.ndarray], paths: list[Path]) -> Iterator[np.ndarray]:
    with while_writing(paths[0]), ExitStack() as stack:
        files = [stack.enter_context(path.open("wb")) for path in paths]
        for records in upstream(blocks):
            bucket = (records["cell"] % _PRIME % len(files)).astype(np.uint16)
            ends = np.cumsum(np.bincount(bucket, minlength=len(files)))[:-1]
            dealt = np.split(records.take(np.argsort(bucket, kind="stable")), ends)
            for file, share in zip(files, dealt, strict=True):
                file.write(share.tobytes())
    for path in paths:
        yield np.fromfile(path, records.dtype)
        path.unlink()
