"""The options that put points on a grid. This module loads no numerical library."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from tecfill.options import Options, option, words_in
from tecfill.steps.sample.request import HIGHEST_SHELL, LOWEST_SHELL


def _cell(value: Any) -> tuple[float, float]:
    text = value.lower() if isinstance(value, str) else value
    sizes = [float(word) for word in words_in(text, "x")]
    if len(sizes) not in (1, 2) or not all(1e-7 <= size <= 90 for size in sizes):
        raise ValueError(value)
    return sizes[0], sizes[-1]


def _region(value: Any) -> tuple[float, ...]:
    words = words_in(value)
    south, north, west, east = map(float, (-90, 90, -180, 180) if words == ("globe",) else words)
    if not (-90 <= south < north <= 90 and west != east and math.isfinite(west + east)):
        raise ValueError(value)
    return south, north, west, east


@dataclass(frozen=True)
class Gridding(Options):
    """What the user said of the grid. None leaves a choice to the data.

    `step` is such as "15min". Each command declares that option itself, since grids have it too.
    """

    cell: tuple[float, float] | None = option(
        None,
        "Put points on a grid with cells of this size, or of LATxLON. By default 1, or less in a "
        "small region.",
        metavar="DEGREES",
        parse=_cell,
        expects="a size of up to 90 degrees, such as 1 or 2.5x5",
    )
    region: tuple[float, ...] | None = option(
        None,
        "The edges of that grid in degrees, or `globe`. By default it covers the points.",
        metavar="S,N,W,E",
        parse=_region,
        expects="globe, or edges such as 20,50,120,150",
    )
    min_elevation: float | None = option(
        None,
        "Leave out lines of sight that are lower than this.",
        metavar="DEGREES",
        minimum=0,
        below=90,
    )
    slant: bool = option(
        False,
        "The points are slant TEC at pierce points, with unknown biases of receivers and "
        "satellites. The biases are estimated, and the map is of vertical TEC.",
    )
    shell_height: float | None = option(
        None,
        "The height of the ionosphere's thin shell, for --slant and for the output to state. By "
        "default the input's own.",
        metavar="KM",
        minimum=LOWEST_SHELL,
        maximum=HIGHEST_SHELL,
    )
    step: str | None = None

    @property
    def asks_for_points(self) -> bool:
        """Whether an option was given that only points have."""
        return bool(self.cell or self.region or self.slant or self.min_elevation is not None)

    def as_settings(self) -> dict[str, Any]:
        """Return the entries of a parameter file, the step included."""
        return super().as_settings() | {"step": self.step}
