"""The scores of one fill on its withheld cells, by frame and by column.

`evaluate` and `compare` both score here, so they give one answer for the same fill.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tecfill.axis import Role
from tecfill.field import Field, Layout
from tecfill.steps.fill.completion import Completion
from tecfill.steps.fill.quantities import Quantities
from tecfill.steps.score.error_bars import ErrorBars
from tecfill.steps.score.metrics import ErrorSums, FrameAxis, ScoredCells, positions_along


@dataclass(frozen=True, eq=False)
class Layers:
    """The error bars of a whole fill. Each quantile comes with its level.

    The quantiles and the draws may be generators, so that one of them is in memory at a time.
    """

    std: np.ndarray | None = None
    quantiles: Iterable[tuple[float, np.ndarray]] = ()
    draws: Iterable[np.ndarray] = ()

    @classmethod
    def of(cls, fill: Completion) -> Layers:
        """Take the layers of a fill in memory."""
        quantiles: Iterable[tuple[float, np.ndarray]] = ()
        if fill.quantiles is not None:
            quantiles = zip(fill.layer_axes["quantiles"][0].positions, fill.quantiles, strict=True)
        return cls(fill.std, quantiles, () if fill.draws is None else fill.draws)

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> Layers:
        """Return a copy with `change` applied to every array, once that is needed."""
        quantiles = ((level, change(values)) for level, values in self.quantiles)
        return Layers(
            None if self.std is None else change(self.std), quantiles, map(change, self.draws)
        )


@dataclass(frozen=True, eq=False)
class Scorecard:
    """The sums by frame and, if there are columns, by column, and the `ErrorBars.sources`."""

    frames: ErrorSums
    columns: ErrorSums | None
    sources: dict[str, str | None]

    @classmethod
    def of(
        cls,
        estimate: np.ndarray,
        layers: Layers,
        truth: Field,
        scored: np.ndarray,
        quantities: Quantities,
        classes: bool = True,
    ) -> Scorecard:
        """Score the cells `scored`. All arrays lie on the truth's axes.

        An angle errs the short way round, and with `classes` a wrong class errs by 1.
        """
        shifted = as_scored(estimate, truth.values, quantities, classes)

        def gathered(values: np.ndarray) -> np.ndarray:
            if quantities.turn.any():  # it stays on its own side of the fill
                values = shifted + quantities.difference(values, estimate)
            return np.asarray(values[scored])

        bars = ErrorBars(
            None if layers.std is None else layers.std[scored],
            {round(float(level), 6): gathered(values) for level, values in layers.quantiles},
            [gathered(values) for values in layers.draws],
        )
        has_total = np.broadcast_to((quantities.turn == 0) & ~quantities.is_discrete, scored.shape)
        cells = ScoredCells(shifted[scored], truth.values[scored], has_total[scored], bars)
        across = column_axis(truth.layout)
        axes = [FrameAxis(truth.layout).axis, *([] if across is None else [across])]
        frames, *columns = cells.sums([positions_along(axis, scored) for axis in axes])
        return cls(frames, columns[0] if columns else None, bars.sources)

    @classmethod
    def of_frames(cls, sums: ErrorSums) -> Scorecard:
        """Wrap sums that were made with standard deviations at most, and without columns."""
        return cls(sums, None, ErrorBars(sums.sums.get("with_std")).sources)

    def __add__(self, other: Scorecard) -> Scorecard:
        """Pool two fills of one field."""
        columns = self.columns + other.columns if self.columns and other.columns else None
        return Scorecard(self.frames + other.frames, columns, self.sources)

    def describe(self, layout: Layout) -> dict[str, Any]:
        """Return the keys of a report on the columns and on the error bars."""
        per_column, across = None, column_axis(layout)
        if self.columns is not None and across is not None:
            axis = layout.axes[across]
            names = axis.labels or [f"{place:.10g}" for place in axis.positions]
            per_column = {
                "name": list(names),
                "cells": self.columns.sums["cells"].astype(int).tolist(),
            }
            per_column |= {key: row.tolist() for key, row in self.columns.per_frame().items()}
        return {
            "per_column": per_column,
            "per_quantile": self.frames.per_quantile(),
            "error_bars": self.sources,
        }


def column_axis(layout: Layout) -> int | None:
    """Return the axis of a table's columns or a network's stations: the last unordered one."""
    real = [i for i, axis in enumerate(layout.axes) if axis.size > 1]
    found = [i for i in real if layout.axes[i].role is Role.UNORDERED]
    return found[-1] if found and len(real) > 1 else None


def as_scored(
    estimate: np.ndarray, truth: np.ndarray, quantities: Quantities, classes: bool = True
) -> np.ndarray:
    """Shift the estimate so that its plain difference from the truth is its error."""
    if not (quantities.turn.any() or (classes and quantities.is_discrete.any())):
        return estimate
    error = quantities.difference(estimate, truth)
    error = np.where(quantities.is_discrete & classes, np.abs(np.sign(error)), error)
    return np.where(np.isnan(truth), estimate, truth + error)
