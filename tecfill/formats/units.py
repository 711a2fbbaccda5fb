"""Compare spellings of units, and recognise the units of total electron content."""

from __future__ import annotations

import math
import re

TEC_UNITS = "1e16 m-2"  # one TECU, which UDUNITS does not know by that name
TEC_ATTRS = {"long_name": "vertical total electron content", "units": TEC_UNITS}
_TECU = 1e16  # electrons per square metre
_POWER_OF_TEN = r"(?:(?P<mantissa>[\d.]+)[x*])?10(?:\^|\*\*)\+?(?P<power>-?\d+)"
_FACTOR = rf"(?:{_POWER_OF_TEN}|(?P<number>[\d.]+(?:e[-+]?\d+)?))"
_PER_AREA = r"(?:electrons?|el?|#|1)?[.*]?(?:(?P<a>c?m)(?:\^|\*\*)?-2|/(?P<b>c?m)(?:\^|\*\*)?2)"
_COLUMN = re.compile(rf"{_FACTOR}?[.*]?(?:(?P<tecu>tecu(?:nits?)?)|{_PER_AREA})")
_SYMBOLS = {
    name: symbol
    for symbol, names in {
        "k": "kelvin kelvins degk deg_k degrees_k degree_kelvin degrees_kelvin",
        "degc": "celsius deg_c degree_c degrees_c degree_celsius degrees_celsius °c",
        "m": "meter meters metre metres",
        "s": "sec second seconds",
        "%": "percent",
        "degree": "deg degrees °",
    }.items()
    for name in names.split()
}


def in_tecu(units: str) -> float | None:
    """Return how many TECU one of these units is, or None if they are not electrons per area.

    >>> in_tecu("10^16 el/m^2"), in_tecu("0.1 TECU"), in_tecu("m-2"), in_tecu("K")
    (1.0, 0.1, 1e-16, None)
    """
    found = _COLUMN.fullmatch("".join(units.lower().split()))
    if found is None:
        return None
    try:
        factor = float(found["number"] or f"{found['mantissa'] or 1}e{found['power'] or 0}")
    except ValueError:
        return None
    if found["tecu"]:
        return factor
    return factor * (1e4 if "cm" in (found["a"], found["b"]) else 1.0) / _TECU


def same_units(one: str, other: str) -> bool:
    """Return whether two spellings name one unit. Nothing is converted: K and degC differ.

    >>> same_units("TECU", "1e16 m-2"), same_units("m/s", "m s**-1"), same_units("K", "degC")
    (True, True, False)
    """
    factors = in_tecu(one), in_tecu(other)
    if factors[0] is not None and factors[1] is not None:
        return math.isclose(factors[0], factors[1])
    return _spelled_plainly(one) == _spelled_plainly(other)


def units_label(units: str) -> str:
    """Return units as plots and reports show them: TECU in place of the files' 1e16 m-2."""
    return "TECU" if units == TEC_UNITS else units


def _spelled_plainly(units: str) -> list[str]:
    text = re.sub(r"\*\*|\^", "", units.lower())
    text = re.sub(r"\s*/\s*([a-z]+)(\d?)", lambda per: f" {per[1]}-{per[2] or 1}", text)
    text = re.sub(r"[a-z_°]+", lambda word: _SYMBOLS.get(word[0], word[0]), text)
    return sorted(text.split())
