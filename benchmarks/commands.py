"""Running and timing whole commands, each in its own process, as a user would."""

from __future__ import annotations

import subprocess
import sys
import time
from typing import Any


def timed(*command: Any) -> float:
    """Run a command, and return its wall-clock seconds."""
    start = time.perf_counter()
    subprocess.run([str(word) for word in command], check=True)
    return time.perf_counter() - start


def tecfill(*arguments: Any) -> float:
    """Run tecfill with this Python interpreter, and return its wall-clock seconds."""
    return timed(sys.executable, "-m", "tecfill", *arguments)
