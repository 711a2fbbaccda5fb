"""The options of lines of sight through a map. This module loads no numerical library."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from tecfill.errors import UsageError
from tecfill.options import Options, option

LOWEST_SHELL, HIGHEST_SHELL = 50, 2000  # km
_CARRIERS = {"l1": 1575.42e6, "l2": 1227.60e6, "l5": 1176.45e6}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
# Lower waves do not pass through the ionosphere. This also catches megahertz without their unit.
_LOWEST_FREQUENCY = 1e7


def _hertz(value: Any) -> float:
    text = "".join(str(value).lower().split())
    if text in _CARRIERS:
        return _CARRIERS[text]
    number, prefix = re.split(r"([kmg]?)hz$", text)[:2] if text.endswith("hz") else (text, "")
    hertz = float(number) * _PREFIXES[prefix]
    if not _LOWEST_FREQUENCY <= hertz < 1e15:
        raise ValueError(value)
    return hertz


@dataclass(frozen=True)
class Sighting(Options):
    """What is wanted of a map of TEC besides its own values."""

    slant: bool = option(
        False,
        "Rows are lines of sight, with a receiver's place, an azimuth and an elevation. They gain "
        "pierce_lat, pierce_lon, slant_<var> and its _std.",
        saved=False,
    )
    shell_height: float | None = option(
        None,
        "The height at which those lines pierce the ionosphere. By default the map's own.",
        metavar="KM",
        minimum=LOWEST_SHELL,
        maximum=HIGHEST_SHELL,
    )
    frequency: float | None = option(
        None,
        "Add the group delay at this frequency, in metres, as delay and delay_std. Without "
        "--slant it is the delay at the zenith.",
        metavar="HZ",
        parse=_hertz,
        expects="10 MHz or more, such as 1575.42MHz, 13.575GHz or 1.5e9, or else L1, L2 or L5",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shell_height is not None and not self.slant:
            raise UsageError("--shell-height is for lines of sight. Add --slant, or leave it out.")
