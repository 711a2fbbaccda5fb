"""What tables of TEC say of their lines of sight: which values are slant, and on which shell."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.formats.libraries import while_reading
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables.columns import chosen, is_tec, key_of, usual
from tecfill.formats.tables.points import Measurements, from_table
from tecfill.formats.tables.table import Table
from tecfill.formats.tec.shell import THIN_SHELL, Shell
from tecfill.formats.units import in_tecu
from tecfill.steps.points.request import Gridding
from tecfill.steps.sample.request import HIGHEST_SHELL, LOWEST_SHELL
from tecfill.steps.sample.sights import shell_height

_WITHOUT = {
    "station": "all rows are of one receiver",
    "satellite": "the satellites' biases are already taken off",
}


def read_points(
    table: Table,
    options: ReadOptions,
    choices: Mapping[str, str],
    tests: Sequence[tuple[str, Callable[[np.ndarray], np.ndarray]]],
    slant: bool,
) -> Measurements:
    """Describe a table's measurements, with the height of their shell if the table states it."""
    of_slant = usual(table.columns, "slant_tec")
    if slant:
        options = replace(options, var=options.var or (of_slant.name if of_slant else None))
        if elevation := chosen(table.columns, "elevation", choices):
            choices = {**choices, "elevation": elevation.name}  # it cannot be a height here
    found = from_table(table, options, choices, tests)
    is_slant = of_slant is not None and found.roles["value"] == of_slant.name
    if slant:
        _check_slant(found, choices, is_vertical=key_of(found.name) == "vtec" or bool(of_slant))
    elif is_slant:
        warn(
            f"{table.path}: {found.name} is named as slant TEC, and mapped as it is. Give --slant."
        )
    return replace(found, attrs={**found.attrs, **Shell(_stated_height(table)).attrs})


def _check_slant(found: Measurements, choices: Mapping[str, str], is_vertical: bool) -> None:
    if is_vertical and is_tec(found.name):
        raise DataError(
            f"{found.path}: {found.name} is named as vertical TEC. Choose the slant TEC with "
            "--var, or leave out --slant."
        )
    for role in ("elevation", "time", *_WITHOUT):
        if role not in found.roles and not (role in _WITHOUT and choices.get(role) == ""):
            otherwise = (
                f", or give --column {role}= if {_WITHOUT[role]}" if role in _WITHOUT else ""
            )
            raise DataError(
                f"{found.path} has no column that is known as the {role}, without which biases "
                f"cannot be told from the ionosphere. Name it with --column {role}=NAME{otherwise}."
            )


def _stated_height(table: Table) -> float | None:
    """Read the height from the first rows. Heights that vary, or are not in km, state no shell."""
    column = usual(table.columns, "shell_height")
    if column is None or not column.is_numeric:
        return None
    with while_reading(table.path):
        first = [block[column.name] for block in table.blocks([column.name], only=[0])]
    heights = np.concatenate([np.zeros(0), *first])
    heights = heights[(heights >= LOWEST_SHELL) & (heights <= HIGHEST_SHELL)]
    return float(heights[0]) if heights.size and np.ptp(heights) < 1 else None


def shell_of(inputs: Sequence[Measurements], gridding: Gridding, lowest: float) -> Shell:
    """Say how the map's TEC was made vertical. `lowest` is the least elevation, if it is finite."""
    first, height = inputs[0], gridding.shell_height
    if not (gridding.slant or height or in_tecu(str(first.attrs.get("units", "")))):
        return Shell()
    shells = [(Shell.of((each.grid or each).attrs), each.path) for each in inputs]
    (stated, where), *others = [each for each in shells if each[0].height] or shells[:1]
    if other := next((each for each in others if each[0].height != stated.height), None):
        warn(
            f"{where} has its shell at {stated.height:g} km and {other[1]} at {other[0].height:g} "
            "km. They are mapped as if both had the first."
        )
    if gridding.slant or height:
        stated = replace(stated, height=shell_height(height, stated.height, where))
    if math.isinf(lowest):
        return stated
    cutoff = gridding.min_elevation or max(math.floor(lowest * 10) / 10, 0.0)
    return Shell(stated.height, cutoff, THIN_SHELL)
