"""Lengths of time as people write them: 30min, 3h, 1.5 days."""

from __future__ import annotations

import re
from dataclasses import dataclass

from tecfill.errors import UsageError

MONTH = 365.2425 * 86400 / 12  # seconds, on average
_SECONDS = {
    name: seconds
    for names, seconds in {
        "ms millisecond": 1e-3,
        "s sec second": 1.0,
        "min minute": 60.0,
        "h hr hour": 3600.0,
        "d day": 86400.0,
        "w week": 7 * 86400.0,
        "mo month": MONTH,
        "y yr year": 12 * MONTH,
    }.items()
    for name in names.split()
}


@dataclass(frozen=True)
class Duration:
    """A `number` of units of `unit` seconds each. A bare number has no unit."""

    number: float
    unit: float | None = None

    @classmethod
    def parse(cls, text: object, option: str) -> Duration:
        """Parse text, a number or a timedelta. A lone "m" is refused: minutes, or months?

        >>> Duration.parse("1.5 h", "--step").seconds
        5400.0
        """
        if hasattr(text, "total_seconds"):
            text = f"{text.total_seconds():f}s"
        match = re.fullmatch(r"(\d{1,15}\.?\d*|\.\d+) ?([a-z]*)", str(text).strip().lower())
        word = match[2] if match else ""
        unit = _SECONDS.get(word, _SECONDS.get(word.removesuffix("s")))
        if match is None or (word and unit is None):
            raise UsageError(
                f"{option} is {str(text)!r}. Give a number, or a length of time such as 90s, "
                "30min, 3h, 2d or 1month."
            )
        return cls(float(match[1]), unit)

    @property
    def seconds(self) -> float | None:
        """The length in seconds, or None for a bare number."""
        return None if self.unit is None else self.number * self.unit

    @property
    def months(self) -> int | None:
        """The number of calendar months, if it was given in whole months or years."""
        if self.unit is None or self.unit < MONTH:
            return None
        months = self.number * round(self.unit / MONTH)
        return int(months) if months.is_integer() else None


def duration_text(value: object, option: str) -> str:
    """Check a length of time, and return it as text that a parameter file can hold."""
    duration = Duration.parse(value, option)
    if isinstance(value, str):
        return value
    return f"{duration.number:f}".rstrip("0").rstrip(".") + ("s" if duration.unit else "")


def seconds_in(text: str, option: str = "--step") -> float:
    """Parse a length of time into seconds. It must have a unit and be above zero."""
    seconds = Duration.parse(text, option).seconds
    if not seconds:
        raise UsageError(f"{option} is {text!r}. Give a length of time with its unit, as in 5min.")
    return seconds
