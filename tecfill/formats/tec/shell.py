"""How vertical TEC was derived from lines of sight, as attributes that travel with the variable."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

USUAL_HEIGHT = 450.0  # km, that of the IGS maps
THIN_SHELL = "COSZ"  # IONEX's name for the mapping function of a thin shell
_HEIGHT, _CUTOFF, _MAPPING = "shell_height_km", "elevation_cutoff_degrees", "mapping_function"


@dataclass(frozen=True)
class Shell:
    """The shell's height in km, the lowest elevation used, and IONEX's name of the mapping.

    Each is None where it is not known.
    """

    height: float | None = None
    cutoff: float | None = None
    mapping: str | None = None

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> Shell:
        """Read a variable's attributes. One that makes no sense counts as absent."""
        mapping = str(attrs.get(_MAPPING, "")).strip().upper()
        return cls(
            _number(attrs.get(_HEIGHT), 9999) or None,
            _number(attrs.get(_CUTOFF), 90),
            mapping if mapping.isalnum() and len(mapping) <= 4 else None,
        )

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of what is known."""
        stated = {_HEIGHT: self.height, _CUTOFF: self.cutoff, _MAPPING: self.mapping}
        return {key: value for key, value in stated.items() if value is not None}


def _number(value: Any, most: float) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    return number if 0 <= number <= most else None
