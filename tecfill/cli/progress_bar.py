"""One line on the terminal that says what is being done, how far it is, and how long is left."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TextIO

from tqdm import tqdm

_WHOLE_RUN = ("files", "windows", "tiles")  # stages within which the others start over and over
_INTERVAL = 0.25  # seconds between two drawings
_LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"


@dataclass
class _Stage:
    name: str
    began: float
    first: int
    done: int = 0
    total: int = 1


class ProgressBar:
    """A `Progress` callback. A thread draws it, so the clock runs on through a long step."""

    def __init__(self, stream: TextIO, clock: Callable[[], float] = time.monotonic) -> None:
        self._stream, self._clock = stream, clock
        self._stage = _Stage("starting", clock(), 0)
        self._run: _Stage | None = None
        self._closed = threading.Event()
        self._painter = threading.Thread(target=self._paint, daemon=True)

    def __enter__(self) -> ProgressBar:
        self._painter.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._painter.join()
        self._show("")

    def __call__(self, name: str, done: int, total: int) -> None:
        """Record that a stage has done this much of its total."""
        stage = self._run if name in _WHOLE_RUN else self._stage
        if stage is None or stage.name != name or done < stage.done:
            stage = _Stage(name, self._clock(), done)
        stage.done, stage.total = done, max(total, done, 1)
        if name in _WHOLE_RUN:
            self._run = stage
        else:
            self._stage = stage

    def line(self, width: int) -> str:
        """Describe the whole run, if it has parts, and the stage of the present part."""
        stage, run = self._stage, self._run
        shown, text = stage, stage.name
        if run is not None and run.done < run.total:
            shown, text = run, f"{run.name} {run.done}/{run.total}"
            if stage.total > 1:
                text += f" ({stage.name} {stage.done / stage.total:.0%})"
        elapsed = self._clock() - shown.began
        return tqdm.format_meter(
            shown.done, shown.total, elapsed, width, text, bar_format=_LAYOUT, initial=shown.first,
            ascii=not (self._stream.encoding or "").lower().startswith("utf"),
        )  # fmt: skip

    def _paint(self) -> None:
        while True:
            with suppress(OSError, ValueError):
                columns = os.get_terminal_size(self._stream.fileno()).columns or 80
                self._show(self.line(columns - 1))
            if self._closed.wait(_INTERVAL):
                return

    def _show(self, text: str) -> None:
        with suppress(OSError):
            self._stream.write(f"\r{text}\x1b[K")
            self._stream.flush()
