"""One field filled in memory: the method's estimate laid into the gaps, with flags and errors."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tecfill.engine.problem import Progress, Solution, no_progress
from tecfill.errors import DataError, warn
from tecfill.field import Field, Flag, Kind, Layout
from tecfill.formats.product import Layer
from tecfill.steps.fill.assembling import assemble, confined
from tecfill.steps.fill.filled import Filled
from tecfill.steps.fill.limits import Limits
from tecfill.steps.fill.quantities import Arithmetic, Quantity, quantities_of
from tecfill.steps.fill.solving import Job, solve_given
from tecfill.steps.grid import land
from tecfill.steps.io.inputs import TileInputs, read_parameter_files, within
from tecfill.steps.io.reports import Stopwatch
from tecfill.steps.io.settings import Recipe

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Completion:
    """A filled field, with arrays in the input's own orientation.

    values      observations where there were some, and the estimate in the gaps
    estimate    the model's value at every cell
    flags       a `Flag` for every cell
    std         of each filled value; 0 where an observation was kept; None if the method has none
    parts       the method's by-products, if they were asked for
    parameters  every parameter, with the values that the method chose for those left to it
    details     what the method learnt or measured
    draws       equally likely fills on a new first axis, each with the observations; if asked for
    field_std   of the estimate from the noise-free field, at observed cells too; if asked for
    """

    layout: Layout
    values: np.ndarray
    estimate: np.ndarray
    flags: np.ndarray
    std: np.ndarray | None
    parts: Mapping[str, Layer]
    iterations: int
    converged: bool
    parameters: Mapping[str, Any]
    details: Mapping[str, Any]
    draws: np.ndarray | None = None
    field_std: np.ndarray | None = None

    @property
    def field(self) -> Field:
        """The values with their axes, to write, score or fill further."""
        return Field(self.values, self.layout)

    @property
    def layers(self) -> dict[str, Layer]:
        """What is written beside the values: flags, standard deviations, draws and parts."""
        return {**filled_of(self).layers(self.layout), **self.parts}

    def to_xarray(self) -> xr.Dataset:
        """A Dataset of `<var>`, `<var>_flag` and `<var>_std`, with the input's coordinates."""
        from tecfill.steps.fill import dataarrays

        return dataarrays.to_xarray(self.layout, self.values, self.layers)

    def to_pandas(self, flags: bool = False) -> pd.Series | pd.DataFrame:
        """The Series or DataFrame, filled; with `flags`, also `<column>_flag` and `_std`."""
        from tecfill.steps.fill import dataframes

        added = {"flag": self.flags} | ({} if self.std is None else {"std": self.std})
        return dataframes.to_pandas(self.layout, self.values, added if flags else None)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)


class NothingObserved(DataError):
    """A variable has no observed cell at all, which is most often a wrong option."""

    def __init__(self, layout: Layout) -> None:
        place = "" if layout.origin is None else f"{layout.origin.path}: "
        super().__init__(
            f"{place}{layout.name} has no observed cell, so there is nothing to fill it from. "
            "Check --var, --missing-value, --observed, --where and --domain."
        )


def complete_field(
    field: Field,
    recipe: Recipe,
    *,
    domain: np.ndarray | None = None,
    arrays: Mapping[str, np.ndarray] | None = None,
    covariates: Mapping[str, np.ndarray] | None = None,
    start: np.ndarray | None = None,
    parts: bool = False,
    progress: Progress = no_progress,
) -> Completion:
    """Fill a whole field, which is left as it is, within the recipe's limits.

    `domain`, `covariates` and `start` broadcast to the field. `arrays` holds the content of file
    parameters; without it the recipe's files are read.
    """
    layout = field.layout
    recipe.method_parameters()
    limits = Limits.of(recipe, layout)
    arrays = read_parameter_files(recipe, layout) if arrays is None else arrays
    given = TileInputs(field, within(domain, land.uncoded(field)), {}, arrays, covariates or {})
    gaps, observed = gaps_and_observed(given)
    if not observed.any():
        raise NothingObserved(layout)
    beyond = None if limits is None else limits.beyond(gaps, observed, layout)
    del gaps, observed
    quantities = quantities_of(layout, recipe.kind, [given])
    result = complete_part(
        given, quantities, Job(recipe, parts, progress, Stopwatch(), {}, start), with_estimate=True
    )
    unfilled = within(result.flags == Flag.UNFILLED, None if beyond is None else ~beyond)
    warn_of_unfilled(int(np.count_nonzero(unfilled)), layout, recipe.method)  # type: ignore[arg-type]
    if beyond is not None:
        filled_of(result).leave_unfilled(beyond)
    return result


def complete_part(
    given: TileInputs, quantities: Sequence[Quantity], job: Job, with_estimate: bool = False
) -> Completion:
    """Fill a window or a tile. The caller sets the limits, and judges what is empty or unfilled.

    The estimate at every cell is left empty unless it is asked for, since no file holds it.
    """
    field, recipe = given.field, job.recipe
    solution, parts = solve_given(given, quantities, job)
    _warn_of_absent(solution, parts, quantities, field.name, job)
    with job.stopwatch.stage("assemble"):
        arithmetic, dtype = Arithmetic(field.layout, quantities), field.values.dtype
        filled = assemble(given, solution, arithmetic, recipe)
        estimate = confined(solution.estimate, dtype, arithmetic) if with_estimate else np.empty(0)
    if all(each.kind is Kind.CATEGORY for each in quantities):
        filled.errors.clear()
    return Completion(
        field.layout,
        filled.values,
        estimate,
        filled.flags,
        filled.errors.get("std"),
        parts,
        int(solution.iterations),
        bool(solution.converged),
        dataclasses.asdict(recipe.method_parameters()) | dict(solution.resolved),
        solution.details,
        filled.errors.get("draws"),
        filled.errors.get("field_std"),
    )


def filled_of(result: Completion) -> Filled:
    """The arrays of a completion that lie on its cells; not copies."""
    errors = {"std": result.std, "field_std": result.field_std, "draws": result.draws}
    present = {key: array for key, array in errors.items() if array is not None}
    return Filled(result.values, result.flags, present)


def gaps_and_observed(given: TileInputs) -> tuple[np.ndarray, np.ndarray]:
    """Two masks of the values' shape. A cell outside the domain is in neither."""
    gaps = np.isnan(given.field.values)
    return (gaps, ~gaps) if given.domain is None else (gaps & given.domain, ~gaps & given.domain)


def warn_of_unfilled(count: int, layout: Layout, method: str) -> None:
    """Of gaps that were to be filled and are not. Those that a limit leaves are no surprise."""
    if count:
        warn(
            f"{count} cells of {layout.name} stay missing (flag {Flag.UNFILLED:d}): {method} had "
            "nothing to fill them from."
        )


def _warn_of_absent(
    solution: Solution,
    parts: Mapping[str, Layer],
    quantities: Sequence[Quantity],
    name: str,
    job: Job,
) -> None:
    absent = {
        "parts": job.parts and not parts,
        "draws": job.recipe.draws and solution.draws is None,
        "errors of the noise-free field": job.recipe.field_std and solution.field_std is None,
    }
    kind = quantities[0].kind
    reason = "" if kind is Kind.PLAIN else f" (of the kind {kind})"
    for what in filter(absent.get, absent):
        warn(f"{job.recipe.method} gave no {what} for {name}{reason}, so none are written.")
