"""Running and timing whole commands, each in its own process, as a user would."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

TECFILL = (sys.executable, "-m", "tecfill")


def timed(
    *command: Any, folder: Path | None = None, variables: Mapping[str, str] | None = None
) -> float:
    """Run a command, in `folder` and with more environment `variables`, and return its seconds."""
    start = time.perf_counter()
    subprocess.run(
        [str(word) for word in command],
        check=True,
        cwd=folder,
        env={**os.environ, **(variables or {})},
    )
    return time.perf_counter() - start


def tecfill(*arguments: Any) -> float:
    """Run tecfill with this Python interpreter, and return its wall-clock seconds."""
    return timed(*TECFILL, *arguments)


def selected(names: Iterable[str], prefixes: Sequence[str]) -> list[str]:
    """Return the names that start with each prefix in turn, or all. Refuse one that fits none."""
    names = list(names)
    groups = {start: [name for name in names if name.startswith(start)] for start in prefixes}
    if unknown := [start for start, group in groups.items() if not group]:
        raise click.UsageError(f"None starts with {unknown[0]}. There are {', '.join(names)}.")
    return list(dict.fromkeys(name for group in groups.values() for name in group)) or names
