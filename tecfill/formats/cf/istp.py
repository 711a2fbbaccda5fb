"""Translate the space physicists' conventions, ISTP's, into CF's.

They come with NASA CDF, and survive its conversion to NetCDF or HDF5. `packing` knows their
attributes for gaps: FILLVAL, VALIDMIN and VALIDMAX.
"""

from __future__ import annotations

import posixpath
from dataclasses import replace
from typing import Any

from tecfill.calendars import names_an_epoch, unit_seconds
from tecfill.formats.cf.catalogue import ROLES_ATTR, Variable, Variables

_NOT_DATA = ("support_data", "metadata", "ignore_data")
_SYNONYMS = {"units": ("units", "unit"), "long_name": ("catdesc", "fieldnam")}


def in_cf_terms(variables: Variables) -> dict[str, Variable]:
    """Give each variable the units, coordinates and roles that its ISTP attributes state."""
    return {key: _translated(item, variables) for key, item in variables.items()}


def is_support(variable: Variable) -> bool:
    """Return whether the variable is declared to describe others, and not to be data."""
    return _stated(variable).get("var_type", "").lower() in _NOT_DATA


def _stated(variable: Variable) -> dict[str, str]:
    texts = {key: value for key, value in variable.attrs.items() if isinstance(value, str)}
    return {key.lower(): text.strip() for key, text in texts.items() if text.strip()}


def _translated(variable: Variable, variables: Variables) -> Variable:
    stated = _stated(variable)
    attrs: dict[str, Any] = {
        name: stated[word]
        for name, words in _SYNONYMS.items()
        for word in reversed(words)
        if word in stated
    }
    attrs |= variable.attrs
    units = str(attrs.get("units", ""))
    if "1970" in stated.get("time_base", "") and unit_seconds(units) and not names_an_epoch(units):
        attrs["units"] = f"{units} since 1970-01-01"

    def pointed(name: str, size: int) -> Variable | None:
        found = variables.get(posixpath.join(variable.group, stated.get(name, "")))
        return found if found and found.is_vector and found.shape[0] == size else None

    # A variable that does not vary by record has no DEPEND_0, and its first axis is number 1.
    first = int("depend_0" not in stated)
    is_series = stated.get("display_type", "").lower().startswith(("time_series", "stack_plot"))
    scales = list(variable.scales)
    for index, size in enumerate(variable.shape):
        depend, labels = (pointed(f"{n}_{index + first}", size) for n in ("depend", "labl_ptr"))
        # Components have labels and perhaps an index. A spectrum's bins have units.
        is_measured = depend is not None and "units" in _stated(depend) and not is_series
        if found := (depend if is_measured else labels or depend):
            scales[index] = found.key
    if is_series and not first and len(variable.shape) == 2:
        attrs.setdefault(ROLES_ATTR, "time unordered")
    return replace(variable, attrs=attrs, scales=tuple(scales))
