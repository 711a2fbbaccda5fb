"""The part of `--background` that each file of a batch may see: what is dated up to its day.

So a rerun over an archive gives what a daily run gave at the time, and a day that is added to the
background later outdates no earlier output.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from tecfill import formats
from tecfill.formats.reading import files_in
from tecfill.formats.registry import is_zarr_store
from tecfill.formats.source import ReadOptions
from tecfill.steps.fill.context import Span, span_of
from tecfill.steps.fill.request import Request
from tecfill.steps.grid.resampling import DAY, EARLIER_DAYS


def with_dated_backgrounds(
    requests: Sequence[Request], spans: Mapping[int, Span | None]
) -> list[Request]:
    """Give each request the background's files up to its day. `spans` has the inputs' times."""
    options = requests[0].read_options
    given = [_dated_files(spec, options) for spec in requests[0].background]
    dated = []
    for index, request in enumerate(requests):
        if span := spans.get(index):
            first, last = span
            midnight = DAY * ((last - (last > first)) // DAY + 1)  # a day may end at 24:00
            specs = [
                spec
                for files in given
                for spec in _up_to(files, first, min(last, midnight - 1))
                if not os.path.samefile(formats.split_spec(spec)[0], request.inputs[0])
            ]
            request = replace(request, up_to_day=(tuple(specs), max(last, midnight - 1)))
        dated.append(request)
    return dated


def _dated_files(spec: str, options: ReadOptions) -> dict[str, Span | None]:
    """Return the times of a FILE[:VAR], or of each file of a folder if all of those have dates."""
    path, var = formats.split_spec(spec)

    def span(file: Path) -> Span | None:
        return span_of(formats.open_sources([file], options.for_another_file(var))[0].layout)

    files = files_in(path) if path.is_dir() and not is_zarr_store(path) else []
    if files and all(file.parent == path for file in files):
        spans = {f"{file}:{var}" if var else str(file): span(file) for file in files}
        if None not in spans.values():
            return spans
    return {spec: span(path)}


def _up_to(files: Mapping[str, Span | None], first: float, last: float) -> list[str]:
    """Choose the files that have begun by `last`, but for those too old to count at `first`."""
    begun = {spec: span for spec, span in files.items() if span is None or span[0] <= last}
    latest = max((span[1] for span in begun.values() if span), default=first)
    oldest = min(first, latest) - EARLIER_DAYS * DAY
    return [spec for spec, span in begun.items() if span is None or span[1] >= oldest]
