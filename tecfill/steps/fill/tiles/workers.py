"""Who solves the windows and tiles: this process, or the workers of a dask cluster."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

from tecfill.engine.problem import no_progress
from tecfill.errors import DataError, warn
from tecfill.runtime.cluster import answer_of, connected, count_slots, slots_on_this_worker
from tecfill.runtime.isolation import Answer, call_isolated
from tecfill.runtime.resources import default_threads
from tecfill.steps.fill.completion import Completion, complete_part
from tecfill.steps.fill.quantities import Quantity
from tecfill.steps.fill.solving import Job
from tecfill.steps.io.inputs import TileInputs
from tecfill.steps.io.reports import Stopwatch, recorded_warnings


@dataclass(frozen=True, eq=False)
class Task:
    """One window or tile, with all that it takes to fill it."""

    given: TileInputs
    quantities: Sequence[Quantity]
    job: Job


Workers = Callable[[Iterable[Task]], Iterator[Completion]]  # in the order of the tasks


def solve_task(task: Task) -> Completion:
    """Fill it, wherever this runs."""
    return complete_part(task.given, task.quantities, task.job)


def in_this_process(tasks: Iterable[Task]) -> Iterator[Completion]:
    """One after another, each when it is asked for.

    All start from what the first solve learnt, and not each from the one before it. So they do
    not depend on each other, and a cluster gives the same numbers.
    """
    has_learnt = False

    def solve(task: Task) -> Completion:
        nonlocal has_learnt
        if has_learnt:
            task = replace(task, job=replace(task.job, memory=deepcopy(task.job.memory)))
        result = solve_task(task)
        has_learnt = has_learnt or "not_solved" not in result.details
        return result

    return map(solve, tasks)


@contextmanager
def workers_at(scheduler: str | None) -> Iterator[Workers]:
    """Those of the scheduler, if one is named. They get their cells from here, and read no file.

    Tasks go out singly until one has been solved, so that the rest start from what it learnt.
    """
    if scheduler is None:
        yield in_this_process
        return
    with connected(scheduler) as client:

        def on_cluster(tasks: Iterable[Task]) -> Iterator[Completion]:
            running: deque[tuple[Any, Job]] = deque()
            has_learnt = False
            for task in tasks:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    running.append(
                        (client.submit(_on_worker, _portable(task), pure=False), task.job)
                    )
                del task
                slots = count_slots(client)
                while len(running) > (slots if has_learnt else 0):
                    result = _collect(*running.popleft(), learn=not has_learnt)
                    has_learnt = has_learnt or "not_solved" not in result.details
                    yield result
            while running:
                yield _collect(*running.popleft(), learn=False)

        yield on_cluster


def _portable(task: Task) -> Task:
    """Without what belongs to this process: the file's details, the bar and the stopwatch."""
    field = task.given.field
    field = replace(field, layout=replace(field.layout, origin=None))
    job = replace(task.job, progress=no_progress, stopwatch=Stopwatch())
    return replace(task, given=replace(task.given, field=field), job=job)


def _on_worker(task: Task) -> Answer:
    recipe = replace(task.job.recipe, threads=max(default_threads() // slots_on_this_worker(), 1))
    return call_isolated(_solve_and_tell, replace(task, job=replace(task.job, recipe=recipe)), ".")


def _solve_and_tell(task: Task) -> tuple[Completion, list[str], dict[str, Any]]:
    with recorded_warnings() as texts:
        return solve_task(task), texts, task.job.memory


def _collect(future: Any, job: Job, learn: bool) -> Completion:
    with job.stopwatch.stage("solve"):
        answer = answer_of(future)
    if answer.error is not None:
        raise DataError(f"A window or tile failed on the cluster. {answer.error}")
    result, texts, memory = answer.value
    for text in texts:
        warn(text)
    if learn:
        job.memory.update(memory)
    return result
