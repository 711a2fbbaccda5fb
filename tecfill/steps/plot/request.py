"""The arguments of `tecfill plot`. The command imports this, so it loads no numerical library."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tecfill.errors import UsageError

if TYPE_CHECKING:
    from tecfill.formats.source import ReadOptions

PANELS = ("observed", "filled", "truth", "std", "error", "reference", "difference")
VIEWS = ("north", "south")
COORDINATES = ("geographic", "local-time", "magnetic")
STILLS, ANIMATIONS = (".png", ".pdf", ".svg"), (".gif", ".mp4")
_EXCLUSIVE = (("view", "keogram", "at"), ("at", "region"))
_POLAR_EDGE = 30.0  # a storm's plume of plasma starts at middle latitudes


@dataclass(frozen=True)
class PlotRequest:
    """What to plot, and how.

    `truth`, `observed` and `minus` are FILE[:VAR]. `frame` is a number from 0, or a time. `points`
    are tables to draw over a map, which `read_options` and `min_elevation` describe. `view` is one
    of VIEWS, `region` is (south, north, west, east), and `at` is (latitude, longitude).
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
    view: str | None = None
    region: tuple[float, ...] | None = None
    keogram: float | None = None
    at: tuple[float, ...] | None = None
    minus: str | None = None

    def __post_init__(self) -> None:
        for names in _EXCLUSIVE:
            given = [f"--{name}" for name in names if getattr(self, name) is not None]
            if len(given) > 1:
                raise UsageError(f"{' and '.join(given)} make different figures. Give one of them.")
        if self.view is not None and not 0 <= self.polar_edge < 90:
            raise UsageError(
                f"With --view {self.view}, --region must lie in that hemisphere, as in "
                f"{'50,90' if self.view == 'north' else '-90,-50'},-180,180."
            )

    @property
    def polar_edge(self) -> float:
        """The degrees from the equator at which a polar view ends."""
        if self.region is None:
            return _POLAR_EDGE
        return self.region[0] if self.view == "north" else -self.region[1]

    @property
    def animated(self) -> bool:
        """Whether the output shows every frame."""
        return self.output.suffix.lower() in ANIMATIONS
