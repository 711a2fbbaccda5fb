"""The arguments of `tecfill plot`. The command imports this, so it loads no numerical library."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tecfill.formats.source import ReadOptions

PANELS = ("observed", "filled", "truth", "std", "error")
COORDINATES = ("geographic", "local-time", "magnetic")
STILLS, ANIMATIONS = (".png", ".pdf", ".svg"), (".gif", ".mp4")


@dataclass(frozen=True)
class PlotRequest:
    """What to plot, and how.

    `truth` and `observed` are FILE[:VAR]. `frame` is a number from 0, or a time. `points` are
    tables to draw over a map, which `read_options` and `min_elevation` describe.
    """

    inputs: tuple[Path, ...]
    output: Path
    read_options: ReadOptions
    truth: str | None = None
    observed: str | None = None
    frame: str | None = None
    coordinates: str = "geographic"
    panels: tuple[str, ...] | None = None
    metrics: tuple[str, ...] = ()
    limits: tuple[float, float] | None = None
    colormap: str | None = None
    title: str | None = None
    dpi: int | None = None
    fps: int = 10
    points: tuple[Path, ...] = ()
    min_elevation: float | None = None

    @property
    def animated(self) -> bool:
        """Whether the output shows every frame."""
        return self.output.suffix.lower() in ANIMATIONS
