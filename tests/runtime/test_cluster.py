import sys
from types import SimpleNamespace

import pytest

from tecfill.runtime import cluster


@pytest.mark.parametrize(("others", "threads"), [([], 16), ([1], 8), ([1, 1], 6), ([31], 1)])
def test_the_tasks_on_a_node_share_all_its_cpus(monkeypatch, others, threads):
    slots = {("here", 0): 1, ("there", 0): 4} | {("here", 1 + i): n for i, n in enumerate(others)}
    worker = SimpleNamespace(address=("here", 0), state=SimpleNamespace(nthreads=1))
    client = SimpleNamespace(nthreads=lambda: slots)
    dask = SimpleNamespace(get_worker=lambda: worker, get_client=lambda: client)
    monkeypatch.setitem(sys.modules, "distributed", dask)
    comm = SimpleNamespace(get_address_host=lambda address: address[0])
    monkeypatch.setitem(sys.modules, "distributed.comm", comm)
    monkeypatch.setenv("TECFILL_THREADS", "16")
    assert cluster.threads_for_this_task() == threads
