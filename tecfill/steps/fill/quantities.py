"""What is known of a variable's numbers: their kind, their bounds and their scale.

All of it is settled here, once for the whole variable, so that no two tiles, layers or steps can
disagree about it. The data is read for this only where the metadata leave something open.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from tecfill.errors import warn
from tecfill.field import Box, Kind, Layout
from tecfill.formats.units import in_tecu
from tecfill.steps.fill.statistics import Statistics
from tecfill.steps.io.kinds import columns_of, full_turn, is_direction, kind_of
from tecfill.steps.io.plane import TileInputs

_SLACK = 1.001  # 360 may be stored as 360.0001
_NOISY_TEC = 0.05  # the share of TEC values that noise and calibration may make negative
_FEWEST_FOR_A_SIGN = 100  # observations of a series; fewer may all be positive by chance


@dataclass(frozen=True, eq=False)
class Quantities:
    """The properties of a variable's numbers. Every array broadcasts to the values.

    kinds           one for the variable, or one for each column of a table whose columns differ
    is_discrete     true for classes
    turn, start     an angle is written from `start` to `start + turn`; `turn` is 0 for the rest
    floor, ceiling  the bounds of every value that is filled in, and of every draw
    sign_floor      0 where the observations show that values are not negative, and else -inf
    scale           what a column is divided by for the method, so that none swamps the others
    logarithm       whether the method is given the logarithm of the values
    """

    kinds: tuple[Kind, ...]
    is_discrete: np.ndarray
    turn: np.ndarray
    start: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    sign_floor: np.ndarray
    scale: np.ndarray
    logarithm: bool = False

    def crop(self, box: Box | tuple[slice | list[int], ...]) -> Quantities:
        """Return the properties of a part of the variable. `kinds` stay those of the whole."""
        cropped: dict[str, Any] = {}
        for each in fields(self):
            if isinstance(array := getattr(self, each.name), np.ndarray) and array.ndim:
                parts = zip(box, array.shape, strict=True)
                cropped[each.name] = array[tuple(p if n > 1 else slice(None) for p, n in parts)]
        return replace(self, **cropped)

    def difference(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return `one - other`, the short way round for angles."""
        plain = one - other
        if not self.turn.any():
            return plain
        return plain - self.turn * np.rint(plain / np.where(self.turn, self.turn, np.inf))

    def confine(self, values: np.ndarray) -> np.ndarray:
        """Bring angles within their turn and all values within the bounds, in place."""
        if self.turn.any():
            turn = np.where(self.turn, self.turn, 1)
            turned = (values - self.start) % turn % turn + self.start  # twice, so -1e-9 becomes 0
            outside = (values < self.start) | (values >= self.start + turn)
            np.copyto(values, turned, where=outside & (self.turn > 0))
        if np.isfinite(self.floor).any():
            np.maximum(values, self.floor, out=values)
        if np.isfinite(self.ceiling).any():
            np.minimum(values, self.ceiling, out=values)
        return values


def is_non_negative(negatives: int, count: int, units: str) -> bool:
    """Tell whether a quantity cannot be negative, from how many of its observations are.

    >>> is_non_negative(3, 100, "mm"), is_non_negative(3, 100, "TECU")
    (False, True)
    """
    return bool(negatives <= (0 if in_tecu(units) is None else _NOISY_TEC * count))


def quantities_of(
    layout: Layout,
    stated: str | None,
    parts: Iterable[TileInputs],
    *,
    finds_signs: bool = False,
    keeps_signs: bool = False,
) -> Quantities:
    """Settle the properties of the variable whose cells are in `parts`. `stated` is --kind.

    `finds_signs` asks for `sign_floor`, and `keeps_signs` also makes it a bound. The published
    methods do not keep signs, since their authors' results do not.
    """
    columns = columns_of(layout)
    kinds, variables = [Kind(stated or kind_of(layout))], [layout]
    if not stated and kinds == [Kind.PLAIN] and set(map(kind_of, columns)) - {Kind.PLAIN}:
        kinds, variables = list(map(kind_of, columns)), columns
    may_be_classes = not stated and layout.kind is None and "flag_values" in layout.attrs
    finds_signs = finds_signs or keeps_signs
    is_open = set(kinds) != {Kind.PLAIN} or may_be_classes or len({c.units for c in columns}) > 1
    seen = Statistics(layout, kinds, may_be_classes)
    for part in parts if is_open or finds_signs else ():
        seen.add(part)
        del part  # before the next is read

    def by_column(
        values: Sequence[object] | np.ndarray, dtype: object = layout.dtype
    ) -> np.ndarray:
        shape = (*[1] * (len(layout.axes) - 1), -1) if len(values) > 1 else ()
        return np.array(values, dtype).reshape(shape)  # type: ignore[call-overload]

    settled = [(Kind.CATEGORY, 0.0, 0.0)]
    if not (may_be_classes and seen.holds_classes):
        extremes = zip(kinds, variables, *seen.ranges(len(kinds)), strict=True)
        settled = [_checked(bool(stated), *each) for each in extremes]
    kinds, turns, starts = map(list, zip(*settled, strict=True))
    averaged = [kind in (Kind.PLAIN, Kind.POSITIVE) for kind in kinds]
    is_averaged = by_column(averaged, bool)

    limits = [each for each in (layout.bounds, layout.valid_range, (-np.inf, np.inf)) if each]
    floor = by_column([0 if kind is Kind.POSITIVE else -np.inf for kind in kinds])
    floor, scale = np.maximum(floor, np.float64(max(low for low, _ in limits))), by_column([1])
    logarithm = kinds == [Kind.POSITIVE] and seen.favours_logarithm()
    if kinds == [Kind.POSITIVE] and not logarithm:
        floor = np.fmax(floor, np.fmin.reduce(seen.low, None) / 2)
    together = np.broadcast_to(averaged, len(columns) or len(averaged))
    if len({column.units for column, kept in zip(columns, together, strict=False) if kept}) > 1:
        # Powers of two, by which dividing and multiplying again changes no bit.
        scale = by_column(np.where(together, np.ldexp(1.0, np.frexp(seen.spreads())[1]), 1))
        # A method cannot see that one column of several rests at exactly 0, as rain does.
        rests = by_column(together & seen.rests_at_zero(), bool)
        floor = np.maximum(floor, np.where(rests, 0, -np.inf))
    sign_floor = np.array(-np.inf)
    if finds_signs:
        sign_floor = np.where(_has_sign(seen, is_averaged, layout.units), 0, -np.inf)
    if keeps_signs:
        floor = np.maximum(floor, sign_floor)
    with np.errstate(over="ignore"):
        ceiling = min(high for _, high in limits)
        low, high, sign = (np.asarray(each, layout.dtype) for each in (floor, ceiling, sign_floor))
    is_discrete = by_column([kind is Kind.CATEGORY for kind in kinds], bool)
    turn, start = by_column(turns), by_column(starts)
    return Quantities(tuple(kinds), is_discrete, turn, start, low, high, sign, scale, logarithm)


def _has_sign(seen: Statistics, is_averaged: np.ndarray, units: str) -> np.ndarray:
    """Return where values are not negative: in the whole variable, or else in some long series."""
    negatives, count = ((each * is_averaged).sum() for each in (seen.negatives, seen.count))
    if is_non_negative(negatives, count, units):
        return is_averaged
    is_long = seen.has_series & (seen.count >= _FEWEST_FOR_A_SIGN)
    return is_averaged & is_long & (seen.negatives == 0)


def _checked(
    stated: bool, kind: Kind, layout: Layout, low: float, high: float, is_whole: bool
) -> tuple[Kind, float, float]:
    """Check a kind against the observed range, and return it with an angle's turn and start.

    Degrees alone do not make a direction: slopes stay in half a turn, and phases run on.
    """
    if kind is Kind.CATEGORY and not stated and layout.kind is None and not is_whole:
        return Kind.PLAIN, 0.0, 0.0
    if kind is not Kind.ANGLE:
        return kind, 0.0, 0.0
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
        return Kind.PLAIN, 0.0, 0.0
    is_signed = low < 0 or (layout.valid_range is not None and -turn < layout.valid_range[0] < 0)
    return Kind.ANGLE, turn, -turn / 2 if is_signed and not high > turn / 2 * _SLACK else 0.0
