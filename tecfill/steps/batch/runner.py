"""Running a batch: name the outputs, skip those that are up to date, and fill the rest."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tecfill import formats
from tecfill.engine.problem import Progress
from tecfill.errors import DataError, UsageError
from tecfill.runtime.isolation import Answer
from tecfill.steps.batch.backgrounds import with_dated_backgrounds
from tecfill.steps.batch.executors import Executor
from tecfill.steps.batch.neighbours import Calendar
from tecfill.steps.batch.resuming import finished, recorded_span
from tecfill.steps.fill.context import Context, Span, span_of
from tecfill.steps.fill.filling import Request, run
from tecfill.steps.io.atomic import check_writable, clear_abandoned, exclusive
from tecfill.steps.io.output import refuse_overwriting
from tecfill.steps.io.reports import Stopwatch, write_report
from tecfill.version import __version__

STATUSES = ("filled", "skipped", "failed")
Listener = Callable[[dict[str, Any], str | None], None]  # a file's entry, and any traceback


@dataclass(frozen=True)
class Batch:
    """The files and settings of one `tecfill batch` command.

    `shared` is a request with all the inputs, the folder as its output, and the summary as its
    report.
    """

    shared: Request
    extension: str = ".nc"
    context_hours: float | None = None

    @property
    def summary(self) -> Path:
        """The path of the summary, which lists each file's status."""
        return self.shared.report or self.shared.output / "summary.json"

    def requests(self) -> list[Request]:
        """Build one request for each input, and refuse inputs whose outputs would collide."""
        folder, owners, requests = self.shared.output, dict[str, Path](), []
        context = Context(self.context_hours) if self.context_hours else None
        for path in self.shared.inputs:
            stem = output_stem(path)
            output = folder / f"{stem}.{self.extension.removeprefix('.')}"
            if stem.casefold() in owners:
                raise UsageError(
                    f"{owners[stem.casefold()]} and {path} collide: both would be written as "
                    f"{output}. Rename one, or give it another --out-dir."
                )
            owners[stem.casefold()] = path
            own = {"inputs": (path,), "output": output, "report": folder / f"{stem}.json"}
            requests.append(replace(self.shared, context=context, **own))  # type: ignore[arg-type]
        return requests


def output_stem(path: Path) -> str:
    """Strip the extension from a name, unless it starts with a digit, as IONEX's year does."""
    name = re.sub(r"(?<=.)\.(gz|z)$", "", path.name, flags=re.IGNORECASE)
    return re.sub(r"(?<=.)\.[A-Za-z]\w*$", "", name)


def run_batch(
    batch: Batch, executor: AbstractContextManager[Executor], listen: Listener, progress: Progress
) -> dict[str, Any]:
    """Fill the files, then write and return the summary. One failure does not stop the rest."""
    stopwatch = Stopwatch()
    requests = _checked(batch)
    entries: dict[int, dict[str, Any]] = {}

    def record(index: int, answer: Answer) -> None:
        entries[index] = _entry(requests[index], answer)
        listen(entries[index], answer.traceback)
        progress("files", len(entries), len(requests))

    progress("files", 0, len(requests))
    with executor as execute:
        if batch.shared.background:
            requests = with_dated_backgrounds(requests, _spans(requests, execute))
        done = {index: each for index, each in enumerate(map(finished, requests)) if each}
        due = {index: request for index, request in enumerate(requests) if index not in done}
        calendar, unjoined = None, []
        if batch.context_hours:
            spans = {index: answer.value for index, answer in execute(survey, due)}
            calendar = Calendar(requests, done, spans, batch.context_hours)
            unjoined = calendar.reopen_unjoined()
        for index in unjoined:
            (requests[index].report or batch.summary).unlink(missing_ok=True)
        for index in sorted(done.keys() - set(unjoined)):
            record(index, Answer())
        for wave in calendar.waves([*due, *unjoined]) if calendar else [list(due)]:
            ready = {index: calendar.request(index) if calendar else due[index] for index in wave}
            for index, answer in execute(fill, ready):
                record(index, answer)
                if calendar and not answer.error:
                    calendar.mark_filled(index)
    clear_abandoned(batch.shared.output)
    files = [entries[index] for index in range(len(requests))]
    summary = {
        "version": __version__,
        "command": batch.shared.command,
        "settings": batch.shared.settings,
        "context_hours": batch.context_hours or None,
        "counts": {status: sum(file["status"] == status for file in files) for status in STATUSES},
        "seconds": stopwatch.seconds(),
        "files": files,
    }
    write_report(batch.summary, summary)
    return summary


def fill(request: Request) -> dict[str, Any] | None:
    """Fill one file and return its seconds and warnings, or None if another run just did."""
    with exclusive(request.output):
        if finished(request):
            return None
        report = run(request)
    return {"seconds": report["seconds"]["total"], "warnings": report["warnings"]}


def survey(request: Request) -> Span | None:
    """Return the span of time that an input covers, reading only its header."""
    return span_of(formats.open_sources(request.inputs, request.read_options)[0].layout)


def _spans(requests: list[Request], execute: Executor) -> dict[int, Span | None]:
    """Find each input's times: in an earlier report if it is unchanged, which is quicker."""
    known = {index: span for index, each in enumerate(requests) if (span := recorded_span(each))}
    unknown = {index: each for index, each in enumerate(requests) if index not in known}
    return {index: answer.value for index, answer in execute(survey, unknown)} | known


def _checked(batch: Batch) -> list[Request]:
    """Build the requests and the output folder, refusing bad ones before any work starts."""
    requests, folder = batch.requests(), batch.shared.output
    requests[0].check()
    outputs = [path for request in requests for path in request.destinations]
    refuse_overwriting([*outputs, batch.summary], batch.shared.protected)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(
            f"The folder {folder} cannot be made: {error.strerror}. Choose another --out-dir."
        ) from error
    check_writable(folder / "summary.json")
    check_writable(batch.summary)
    return requests


def _entry(request: Request, answer: Answer) -> dict[str, Any]:
    return {
        "input": str(request.inputs[0]),
        "output": str(request.output),
        "report": str(request.report),
        "status": "failed" if answer.error else "filled" if answer.value else "skipped",
        "error": answer.error,
        "seconds": None,
        "warnings": [],
        **(answer.value or {}),
    }
