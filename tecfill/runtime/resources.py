"""The processors and memory that this job may use, which can be fewer than the machine has."""

from __future__ import annotations

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from tecfill.errors import UsageError, warn

try:
    import resource
except ImportError:  # Windows
    resource = None  # type: ignore[assignment]

_CGROUPS = Path("/sys/fs/cgroup")
_PROCESS = Path("/proc/self")
_MACHINE = Path("/proc/meminfo")
PROGRAM_BYTES = 120_000_000  # Python and the libraries, before any data


def default_threads() -> int:
    """Return TECFILL_THREADS, or else the CPUs that affinity, cgroups, Slurm and dask allow."""
    return usable_cpus(*(worker.state.nthreads for worker in _dask_worker()))


def usable_cpus(*limits: int) -> int:
    """Return TECFILL_THREADS, or else the least of `limits`, affinity, cgroups and Slurm."""
    text = os.environ.get("TECFILL_THREADS", "").strip()
    if text:
        if not text.isdecimal() or int(text) < 1:
            raise UsageError(f"TECFILL_THREADS is {text!r}. Set it to a whole number from 1 up.")
        return int(text)
    affinity = getattr(os, "sched_getaffinity", None)
    counts = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    counts += [*_slurm_cpus(), *limits]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:
            counts.append(math.ceil(quota[0] / quota[1]))
    return max(min(counts), 1)


def default_memory() -> int:
    """Return the lowest memory limit, in bytes, of the machine, cgroups, Slurm, dask and ulimit.

    Slurm and dask often enforce their limits only by killing the job, so they have to be looked up.
    """
    limits = [_kilobytes(_MACHINE, "MemTotal") or _psutil().virtual_memory().total]
    limits += _slurm_memory()
    limits += [int(w.memory_manager.memory_limit or limits[0]) for w in _dask_worker()]
    for folder in _cgroup_folders("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits + _ulimits())


def peak_memory() -> int:
    """Return this process's peak resident memory in bytes.

    /proc is preferred, because on Linux `getrusage` also counts the parent process.
    """
    if peak := _kilobytes(_PROCESS / "status", "VmHWM"):
        return peak
    if resource is None:
        memory = _psutil().Process().memory_info()
        return getattr(memory, "peak_wset", memory.rss)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def warn_if_over_memory(limit: int | None, remedy: str = "use a smaller input") -> None:
    """Tell the user if this process took more memory than allowed, since jobs are sized by it."""
    if limit is not None and (peak := peak_memory()) > limit:
        warn(
            f"The run took {peak / 1e6:,.0f} MB of memory, over the limit of {limit / 1e6:,.0f} "
            f"MB. Allow that much next time, or {remedy}."
        )


def release_memory() -> None:
    """Hand freed memory back to the system, which glibc does not do by itself."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def _psutil() -> Any:
    """Import psutil, which is needed only where there is no /proc."""
    import psutil

    return psutil


def _ulimits() -> list[int]:
    """Return what is left under the limits on address space and on data."""
    if resource is None:
        return []
    return [
        max(limit - _kilobytes(_PROCESS / "status", used), 1)
        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"))
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]


def _slurm_cpus() -> list[int]:
    """Return Slurm's CPUs per task if set, and otherwise this task's share of the node's."""
    on_node = [max(cpus // _slurm_tasks(), 1) for cpus in _variable("SLURM_CPUS_ON_NODE")]
    return _variable("SLURM_CPUS_PER_TASK") or on_node


def _slurm_tasks() -> int:
    """Count the tasks on this node. Only `srun` starts several; a batch script is alone."""
    counts = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    return max([1, *map(int, counts)])


def _slurm_memory() -> list[int]:
    """Return Slurm's memory limits in bytes. It states them in MiB, and 0 means no limit."""
    per_node = [size // _slurm_tasks() for size in _variable("SLURM_MEM_PER_NODE")]
    cpus = (_slurm_cpus() or [1])[0]
    per_cpu = [size * cpus for size in _variable("SLURM_MEM_PER_CPU")]
    return [size * 2**20 for size in per_node + per_cpu]


def _dask_worker() -> list[Any]:
    """List the dask worker that runs this task, if any. Its limits cover all its tasks."""
    with suppress(KeyError, ValueError):
        return [sys.modules["distributed"].get_worker()]
    return []


def _variable(name: str) -> list[int]:
    """List the environment variable's value if it is a positive whole number."""
    text = os.environ.get(name, "").strip()
    return [int(text)] if text.isdecimal() and int(text) > 0 else []


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield this process's cgroup (version 1 or 2) and its parents, which can all set limits."""
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            root = _CGROUPS / controller if controllers else _CGROUPS
            yield from (root / level for level in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    """Read the whole numbers in a file, skipping "max" and -1, which mean no limit."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _kilobytes(path: Path, key: str) -> int:
    """Read an entry in kB from a file of /proc, as bytes. It is 0 if there is none."""
    for line in _text(path).splitlines():
        if line.startswith(f"{key}:"):
            return int(line.split()[1]) * 1024
    return 0


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
