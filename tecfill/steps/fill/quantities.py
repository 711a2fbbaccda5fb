"""How a variable's values may be averaged, settled once for a whole record."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tecfill.errors import warn
from tecfill.field import Kind, Layout
from tecfill.steps.grid import land
from tecfill.steps.io.inputs import TileInputs
from tecfill.steps.io.kinds import columns_of, full_turn, is_direction, kind_of

_SLACK = 1.001  # 360 may be stored as 360.0001


@dataclass(frozen=True)
class Quantity:
    """A kind. Angles also have the range in which they are written: a `turn` on from `start`."""

    kind: Kind = Kind.PLAIN
    turn: float = 0.0
    start: float = 0.0


def quantities_of(
    layout: Layout, stated: str | None, parts: Iterable[TileInputs]
) -> list[Quantity]:
    """One for the variable, or one for each column of a table whose columns differ in kind.

    `stated` is --kind. The record's `parts` are read only where the metadata leave a doubt.
    """
    kinds, variables = [Kind(stated or kind_of(layout))], [layout]
    if not stated and kinds == [Kind.PLAIN]:
        columns = columns_of(layout)
        if any(kind_of(column) is not Kind.PLAIN for column in columns):
            kinds, variables = list(map(kind_of, columns)), columns
    may_be_classes = not stated and layout.kind is None and "flag_values" in layout.attrs
    if not may_be_classes and Kind.ANGLE not in kinds and (stated or Kind.CATEGORY not in kinds):
        return [Quantity(kind) for kind in kinds]
    low, high = np.full((2, len(kinds)), np.nan)
    whole = np.ones(len(kinds), bool)
    for part in parts:
        if may_be_classes and not np.isnan(part.field.values).all():
            may_be_classes = land.holds_classes(part.field)
        values = part.usable.reshape(-1, len(kinds))
        low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
        whole &= ~(values % 1 > 0).any(0)
    if may_be_classes:
        return [Quantity(Kind.CATEGORY)]
    quantities = []
    for index, (kind, variable) in enumerate(zip(kinds, variables, strict=True)):
        if kind is Kind.ANGLE:
            quantities.append(_angle(variable, bool(stated), low[index], high[index]))
        else:
            is_fraction = kind is Kind.CATEGORY and variable.kind is None and not whole[index]
            quantities.append(Quantity(Kind.PLAIN if is_fraction else kind))
    return quantities


def _angle(layout: Layout, stated: bool, low: float, high: float) -> Quantity:
    """Degrees alone do not make a direction: slopes stay in half a turn, and phases run on."""
    turn = full_turn(layout)
    if turn is None and stated and np.pi < high - low <= 2 * np.pi * _SLACK >= max(high, -low):
        warn(f"{layout.name} has no units of angle and stays within 2 pi: it is taken as radians.")
        turn = 2 * np.pi
    turn = turn or 360.0
    is_named = stated or is_direction(layout)
    if high - low > turn * _SLACK and is_named:
        warn(
            f"{layout.name} runs from {low:g} to {high:g}, which is more than a full turn. If one "
            "of these marks a gap, name it with --missing-value."
            + ("" if stated else " It is filled as a plain number; --kind angle says otherwise.")
        )
    if not stated and (high - low > turn * _SLACK or (high - low < turn / 2 and not is_named)):
        return Quantity()
    is_signed = low < 0 or (layout.valid_range is not None and -turn < layout.valid_range[0] < 0)
    return Quantity(
        Kind.ANGLE, turn, -turn / 2 if is_signed and not high > turn / 2 * _SLACK else 0.0
    )


class Arithmetic:
    """Differences and ranges that suit the quantities, which lie along the last axis if several."""

    def __init__(self, layout: Layout, quantities: Sequence[Quantity]) -> None:
        def each(values: Iterable[object]) -> np.ndarray:
            return np.array(list(values)).squeeze()

        self.is_discrete = each(q.kind is Kind.CATEGORY for q in quantities)
        self._is_angle = each(q.kind is Kind.ANGLE for q in quantities)
        self._turn = each(q.turn or 1.0 for q in quantities).astype(layout.dtype)
        self._start = each(q.start for q in quantities).astype(layout.dtype)
        self._ranges = [limits for limits in (layout.bounds, layout.valid_range) if limits]
        self._floor = each(0 if q.kind is Kind.POSITIVE else -np.inf for q in quantities)

    def difference(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`one - other`, the short way round for angles."""
        plain = one - other
        if not self._is_angle.any():
            return plain
        return np.where(self._is_angle, plain - self._turn * np.rint(plain / self._turn), plain)

    def confine(self, values: np.ndarray) -> np.ndarray:
        """The values, changed in place: angles within their turn, and all within their range."""
        if self._is_angle.any():
            turned = (values - self._start) % self._turn % self._turn + self._start  # -1e-9 is 0
            outside = (values < self._start) | (values >= self._start + self._turn)
            np.copyto(values, turned, where=outside & self._is_angle)
        if (self._floor == 0).any():
            np.maximum(values, self._floor.astype(values.dtype), out=values)
        for low, high in self._ranges:
            with np.errstate(over="ignore"):
                np.clip(values, low, high, out=values)
        return values
