"""The process's environment: its CPUs and memory, signals, subprocesses and dask clusters."""
