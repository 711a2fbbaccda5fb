"""Where the tiles are solved: in this process, or on the workers of a dask cluster."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any

from tecfill.engine.problem import no_progress
from tecfill.errors import DataError, warn
from tecfill.runtime.cluster import answer_of, connected, count_slots, threads_for_this_task
from tecfill.runtime.isolation import Answer, call_isolated
from tecfill.steps.fill.quantities import Quantities
from tecfill.steps.fill.solving import Job, SolvedTile, fill_tile
from tecfill.steps.io.plane import TileInputs
from tecfill.steps.io.reports import Stopwatch, recorded_warnings

Task = tuple[TileInputs, Quantities, Job]  # the arguments of `fill_tile`
Workers = Callable[[Iterable[Task]], Iterator[SolvedTile]]  # results in the order of the tasks

in_this_process: Workers = partial(starmap, fill_tile)


@contextmanager
def workers_at(scheduler: str | None) -> Iterator[Workers]:
    """Yield a function that solves tiles: on dask if `scheduler` is given, else in this process."""
    if scheduler is None:
        yield in_this_process
    else:
        with connected(scheduler) as client:
            yield partial(_on_cluster, client)


def _on_cluster(client: Any, tasks: Iterable[Task]) -> Iterator[SolvedTile]:
    """Send the tiles' cells to the workers, which read no file.

    Tasks go out singly until one has been solved, so that the rest start from what it learnt.
    """
    running: deque[tuple[Any, Job]] = deque()
    has_learnt = False
    for task in tasks:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            running.append((client.submit(_on_worker, *_portable(*task), pure=False), task[2]))
        del task
        slots = count_slots(client)
        while len(running) > (slots if has_learnt else 0):
            result = _collect(*running.popleft())
            has_learnt = has_learnt or "not_solved" not in result.entry["details"]
            yield result
    while running:
        yield _collect(*running.popleft())


def _portable(given: TileInputs, quantities: Quantities, job: Job) -> Task:
    """Remove what belongs to this process: the file's details, the bar and the stopwatch."""
    field = replace(given.field, layout=replace(given.field.layout, origin=None))
    job = replace(job, progress=no_progress, stopwatch=Stopwatch())
    return replace(given, field=field), quantities, job


def _on_worker(given: TileInputs, quantities: Quantities, job: Job) -> Answer:
    recipe = replace(job.recipe, threads=threads_for_this_task())
    return call_isolated(_fill_and_tell, (given, quantities, replace(job, recipe=recipe)), ".")


def _fill_and_tell(task: Task) -> tuple[SolvedTile, list[str], dict[str, Any]]:
    with recorded_warnings() as texts:
        return fill_tile(*task), texts, task[2].memory


def _collect(future: Any, job: Job) -> SolvedTile:
    with job.stopwatch.stage("solve"):
        answer = answer_of(future)
    if answer.error is not None:
        raise DataError(f"A window or tile failed on the cluster. {answer.error}")
    result, texts, memory = answer.value
    for text in texts:
        warn(text)
    job.memory.update(memory)
    return result
