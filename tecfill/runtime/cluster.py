"""The connection to a dask.distributed scheduler, which `--scheduler` names."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tecfill.errors import DataError, warn
from tecfill.runtime.isolation import Answer
from tecfill.runtime.resources import usable_cpus


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Yield a `distributed.Client`. Leaving the block cancels any pending tasks."""
    try:
        import distributed
    except ImportError as error:
        raise DataError("--scheduler needs dask: pip install 'tecfill[cluster]'.") from error
    for name in ["tornado", "asyncio", *logging.root.manager.loggerDict]:
        if name.partition(".")[0] in ("distributed", "tornado", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)  # or they print tracebacks
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise DataError(
            f"No dask scheduler answers at {address} ({error}). Check the address, such as "
            "tcp://host:8786."
        ) from error
    try:
        yield client
    except Exception as error:
        if client.status == "running":
            raise
        raise DataError(
            f"The dask scheduler at {address} was lost. Start it, and run the command again."
        ) from error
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


def threads_for_this_task() -> int:
    """Return a task's share of its node's CPUs, among the tasks of all the workers there."""
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host as host

    here = host(get_worker().address)
    slots = sum(n for address, n in get_client().nthreads().items() if host(address) == here)
    return math.ceil(usable_cpus() / max(slots, slots_on_this_worker()))


def answer_of(future: Any) -> Answer:
    """Wait for a task that returns an `Answer`. dask itself reruns one whose worker is lost."""
    try:
        return future.result()
    except Exception as error:
        if future.cancelled():  # dask's own message would hold a traceback
            return Answer(error="The connection to the dask scheduler was lost. Run again.")
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        return Answer(error=f"The cluster lost it ({cause}). Run again.")
