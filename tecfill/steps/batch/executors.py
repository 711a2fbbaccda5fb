"""The executors of a batch: processes on this machine, or the workers of a dask scheduler."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from tecfill.runtime.cluster import (
    answer_of,
    connected,
    count_slots,
    slots_on_this_worker,
    threads_for_this_task,
)
from tecfill.runtime.isolation import Answer, call_isolated
from tecfill.runtime.resources import default_memory
from tecfill.steps.fill.request import Request

Task = Callable[[Request], Any]
Answers = Generator[tuple[int, Answer], None, None]  # by the requests' keys, as they finish
Executor = Callable[[Task, Mapping[int, Request]], Answers]


@contextmanager
def this_machine(jobs: int) -> Iterator[Executor]:
    """Yield an executor that runs `jobs` files at once, dividing threads and memory among them."""
    stop = threading.Event()
    pool = ThreadPoolExecutor(jobs)

    def execute(task: Task, requests: Mapping[int, Request]) -> Answers:
        together = min(jobs, len(requests))
        keys = {
            pool.submit(call_isolated, task, _share(request, together), os.getcwd(), stop): key
            for key, request in requests.items()
        }
        for future in as_completed(keys):
            yield keys[future], future.result()

    try:
        yield execute
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        stop.set()
        pool.shutdown()


@contextmanager
def cluster(address: str, *, own_threads: bool, own_memory: bool) -> Iterator[Executor]:
    """Yield an executor that runs one file on each thread of each dask worker.

    Workers must see the same paths as this process. With `own_threads` or `own_memory`, a worker
    divides its own CPUs or memory among its files and ignores the request's.
    """
    with connected(address) as client:

        def execute(task: Task, requests: Mapping[int, Request]) -> Answers:
            from distributed import as_completed

            if requests:
                count_slots(client)
            worker_settings = (os.getcwd(), own_threads, own_memory)
            keys = {
                client.submit(_on_worker, task, request, *worker_settings, pure=False): key
                for key, request in requests.items()
            }
            for future in as_completed(keys, loop=client.loop):
                yield keys[future], answer_of(future)

        yield execute


def _on_worker(
    task: Task, request: Request, folder: str, own_threads: bool, own_memory: bool
) -> Answer:
    slots = slots_on_this_worker()
    threads = threads_for_this_task() if own_threads else request.recipe.threads
    memory = default_memory() // slots if own_memory else request.read_options.max_bytes
    return call_isolated(task, _with_limits(request, threads, memory), folder)


def _share(request: Request, jobs: int) -> Request:
    memory = request.read_options.max_bytes
    return _with_limits(request, request.recipe.threads // jobs, memory and memory // jobs)


def _with_limits(request: Request, threads: int, memory: int | None) -> Request:
    return replace(
        request,
        recipe=replace(request.recipe, threads=max(threads, 1)),
        read_options=replace(request.read_options, max_bytes=memory),
    )
