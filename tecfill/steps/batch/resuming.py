"""Deciding from an output's report whether it is up to date, so that a batch can resume."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from tecfill.steps.fill.context import Span
from tecfill.steps.fill.request import Request
from tecfill.steps.io.output import files_of
from tecfill.steps.io.reports import describe_input, last_change, plain
from tecfill.version import __version__

_UNUSABLE = (OSError, ValueError, LookupError, TypeError, RecursionError)  # no or a bad report


@dataclass(frozen=True)
class Finished:
    """An up-to-date earlier fill. Its `input` is None if that has since moved or changed.

    `continued` has the names of the neighbours' outputs that it was adjusted to join.
    """

    input: Path | None
    output: Path
    span: Span | None
    continued: frozenset[str]


def finished(request: Request) -> Finished | None:
    """Return the fill that the request asks for, if it exists and is up to date.

    The version, settings and inputs must be the same as before, and the output unchanged since. A
    new neighbour in time does not outdate it, because the neighbour is joined to this output.
    """
    try:
        report = _report(request.report)
        own = [each for each in report["inputs"] if each["role"] not in ("context", "continued")]
        borrowed = [each for each in report["inputs"] if each["role"] == "context"]
        if (
            _has_settings_of(request, report)
            and _unchanged([file for _, file in request.own_sources], own)
            and all(_is_as_recorded(each) for each in borrowed if os.path.exists(each["path"]))
            and _unchanged(files_of(request.output), report["outputs"])
        ):
            return _finished(report, request.inputs[0], request.output)
    except _UNUSABLE:
        pass
    return None


def recorded_span(request: Request) -> Span | None:
    """Return the input's times from the last report, if input and settings are the same still."""
    try:
        report = _report(request.report)
        data = [each for each in report["inputs"] if each["role"] == "data"]
        if _has_settings_of(request, report) and _unchanged(files_of(request.inputs[0]), data):
            return _finished(report, None, request.output).span
    except _UNUSABLE:
        pass
    return None


def finished_besides(requests: Sequence[Request]) -> Iterator[Finished]:
    """Yield other fills in the output folder with the same settings, such as yesterday's."""
    first, own = requests[0], {request.report for request in requests}
    for path in sorted(set(first.output.parent.glob("*.json")) - own):
        output = path.with_name(
            path.stem + first.output.name[len(first.report.stem if first.report else "") :]
        )
        try:
            report = _report(path) if output.exists() else {}
            if _has_settings_of(first, report) and _unchanged(files_of(output), report["outputs"]):
                given, *more = (each for each in report["inputs"] if each["role"] == "data")
                is_there = not more and os.path.exists(given["path"]) and _is_as_recorded(given)
                yield _finished(report, Path(given["path"]) if is_there else None, output)
        except _UNUSABLE:
            continue


def _finished(report: Mapping[str, Any], given: Path | None, output: Path) -> Finished:
    """Read a fill's span of time, and the outputs that it joins, from its report."""
    try:
        (time,) = (axis for axis in report["variables"][0]["axes"] if axis["role"] == "time")
        start, end = sorted(datetime.fromisoformat(time[k]).timestamp() for k in ("start", "end"))
        span = start, end
    except _UNUSABLE:
        span = None
    continued = [Path(each["path"]) for each in report["inputs"] if each["role"] == "continued"]
    return Finished(
        given, output, span, frozenset(part for path in continued for part in path.parts)
    )


def _has_settings_of(request: Request, report: Mapping[str, Any]) -> bool:
    """Compare version and settings, ignoring windows and tiles chosen only to fit the memory."""
    asked, earlier = plain(request.settings), report["settings"]
    if report["windowed_for_memory"]:
        earlier = earlier | {key: None for key in ("window", "tile") if asked[key] is None}
    hours = request.context.hours if request.context else None
    return (report["version"], earlier, report["context_hours"]) == (__version__, asked, hours)


def _report(path: Path | None) -> dict[str, Any]:
    return json.loads(path.read_bytes()) if path else {}


def _is_as_recorded(record: Mapping[str, Any]) -> bool:
    return _unchanged([Path(record["path"])], [record])


def _unchanged(files: Sequence[Path], records: Sequence[Mapping[str, Any]]) -> bool:
    """Test files against their records. Only files touched since are hashed, to save time."""
    return len(files) == len(records) and all(
        file.stat().st_size == record["bytes"]
        and (
            (str(file), last_change(file)) == (record["path"], record["changed_ns"])
            or describe_input(file)["sha256"] == record["sha256"]
        )
        for file, record in zip(files, records, strict=True)
    )
