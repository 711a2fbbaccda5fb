"""The patterns of gaps by name, and their options. Listing them imports no numerical library."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from tecfill.errors import UsageError
from tecfill.options import Options, option

# name: (what is removed, the options that it takes)
PATTERNS: dict[str, tuple[str, tuple[str, ...]]] = {
    "random": ("scattered cells", ("share", "per_pixel")),
    "drifting": ("scattered cells that move east", ("share", "speed", "per_pixel")),
    "random-patch": ("a square somewhere on the edge of the dayside box", ("width",)),
    "drifting-patch": ("a square that circles the dayside box", ("width", "speed")),
    "blocks": ("tiles of the grid", ("share", "width", "duration")),
    "frames": ("whole frames", ("share",)),
    "time-loss": ("scattered cells in some frames", ("share", "loss", "per_pixel")),
    "space-loss": ("scattered cells at some places", ("share", "loss", "per_pixel")),
    "days": ("whole days", ("days", "period")),
    "ocean": ("cells far from land", ("distance",)),
    "like": ("the gaps of another file", ("like",)),
}
_LARGEST = 10**9  # cells or frames


@dataclass(frozen=True)
class Pattern(Options):
    """A pattern of gaps and its options, named as `tecfill mask` names them."""

    name: str
    share: float = option(
        0.5,
        "The share of cells, blocks, frames or places to choose.",
        metavar="P",
        minimum=0,
        maximum=1,
        expects="a number from 0 to 1",
    )
    width: int | None = option(
        None,
        "The side of a block (10), or of a patch (a quarter of the frame).",
        metavar="CELLS",
        minimum=1,
        maximum=_LARGEST,
    )
    speed: int = option(
        6, "The drift per frame.", metavar="CELLS", minimum=-_LARGEST, maximum=_LARGEST
    )
    duration: int = option(
        1, "How long a block lasts.", metavar="FRAMES", minimum=1, maximum=_LARGEST
    )
    loss: float = option(
        0.6,
        "The chance of losing a cell of a chosen frame or place.",
        metavar="P",
        minimum=0,
        maximum=1,
    )
    days: tuple[int, ...] = option(
        (), "The days to remove; the first is 1.", metavar="N,...", minimum=1, maximum=_LARGEST
    )
    period: int | None = option(
        None, "The frames in a day, for times without dates.", minimum=1, maximum=_LARGEST
    )
    distance: float = option(300.0, "How far from land the ocean begins.", metavar="KM", minimum=0)
    like: str | None = option(None, "The file whose gaps are copied.", file="array")
    per_pixel: bool = option(
        False, "Remove all channels of a pixel together, not each apart.", saved=False
    )

    @classmethod
    def checked(cls, name: str, **given: Any) -> Pattern:
        """Build a pattern, refusing options that it would ignore. None counts as not given."""
        given = {key: value for key, value in given.items() if value is not None}
        if name not in PATTERNS:
            raise UsageError(f"There is no pattern {name!r}. Use one of {', '.join(PATTERNS)}.")
        takes = PATTERNS[name][1]
        for key in given:
            if key not in takes:
                raise UsageError(
                    f"The pattern {name} does not take {_flag(key)}. It takes "
                    f"{', '.join(map(_flag, takes))}."
                )
        if name in ("days", "like") and name not in given:
            raise UsageError(f"The pattern {name} needs {_flag(name)}.")
        return cls(name, **given)

    def options(self) -> dict[str, Any]:
        """Return the options that this pattern takes, with their values."""
        return {key: getattr(self, key) for key in PATTERNS[self.name][1]}


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")
