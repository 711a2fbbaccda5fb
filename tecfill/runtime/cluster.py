"""The connection to a dask.distributed scheduler, which `--scheduler` names."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tecfill.errors import DataError, warn
from tecfill.runtime.isolation import Answer


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Yield a `distributed.Client`. Leaving the block cancels any pending tasks."""
    try:
        import distributed
    except ImportError as error:
        raise DataError("--scheduler needs dask: pip install 'tecfill[cluster]'.") from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # or it prints tracebacks
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise DataError(
            f"No dask scheduler answers at {address} ({error}). Check the address, such as "
            "tcp://host:8786."
        ) from error
    try:
        yield client
    finally:
        client.close()


def count_slots(client: Any) -> int:
    """Return how many tasks the cluster runs at once, and warn if it has no workers yet."""
    slots = sum(client.nthreads().values())
    if not slots:
        warn(f"The scheduler at {client.scheduler.address} has no workers yet. Waiting for one.")
    return slots


def slots_on_this_worker() -> int:
    """Return how many tasks share this worker's CPUs and memory. Call it inside a task."""
    from distributed import get_worker

    return get_worker().state.nthreads


def answer_of(future: Any) -> Answer:
    """Wait for a task that returns an `Answer`. dask itself reruns one whose worker is lost."""
    try:
        return future.result()
    except Exception as error:
        return Answer(error=f"The cluster lost it ({type(error).__name__}: {error}). Run again.")
