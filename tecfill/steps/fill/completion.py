"""The result of a fill in Python, and the functions that fill a variable held in memory."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tecfill.axis import Axis
from tecfill.engine.problem import Progress, no_progress
from tecfill.errors import UsageError, shape_text
from tecfill.field import Field, Flag, Layout
from tecfill.formats.product import LAYERS, Layer, Piece, Product, describe_layers, requested_layers
from tecfill.steps.fill.driver import FillSummary, fill
from tecfill.steps.fill.forecasting import Forecaster
from tecfill.steps.fill.solving import ESTIMATE, Job
from tecfill.steps.grid import land
from tecfill.steps.io.inputs import read_parameter_files, within
from tecfill.steps.io.plane import Plane, TileInputs
from tecfill.steps.io.settings import Recipe

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Completion:
    """A filled variable. Its arrays have the axes of the input, in the input's order.

    Attributes
    ----------
    values : ndarray
        The observations where there were some, and the estimate in the gaps.
    estimate : ndarray
        The model's value at every cell.
    flags : ndarray
        A `Flag` for every cell.
    std : ndarray or None
        The standard deviation of each filled value, and 0 where an observation was kept. None if
        the method has no error bars.
    parts : mapping
        The method's by-products, if they were asked for.
    parameters : mapping
        Every parameter, with the values that the method chose for those left to it.
    details : mapping
        What the method learnt or measured, as in the report.
    draws : ndarray or None
        Equally likely fills on a new first axis, each with the observations, if asked for.
    field_std : ndarray or None
        The estimate's standard deviation from the noise-free field, if asked for.
    other_layers : mapping
        Any further layers by name, such as the `count` of points in each cell.
    quantiles : ndarray or None
        The quantiles that were asked for, on a new first axis.
    layer_axes : mapping
        The first axis of `draws` and of `quantiles`. The latter's coordinates are its levels.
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
    other_layers: Mapping[str, Layer] = dataclasses.field(default_factory=dict)
    quantiles: np.ndarray | None = None
    layer_axes: Mapping[str, tuple[Axis, ...]] = dataclasses.field(default_factory=dict)

    @property
    def field(self) -> Field:
        """The values with their axes, to write, score or fill further."""
        return Field(self.values, self.layout)

    @property
    def layers(self) -> dict[str, Layer]:
        """What is written beside the values: flags, standard deviations, draws and parts."""
        named = {key: getattr(self, key) for key in LAYERS if getattr(self, key) is not None}
        return {
            **describe_layers(self.layout, self.flags, named, self.layer_axes),
            **self.other_layers,
            **self.parts,
        }

    def to_xarray(self) -> xr.Dataset:
        """Return a Dataset of `<var>`, `<var>_flag` and `<var>_std`, on the input's coordinates."""
        from tecfill.steps.fill import dataarrays

        return dataarrays.to_xarray(self.layout, self.values, self.layers)

    def to_pandas(self, flags: bool = False) -> pd.Series | pd.DataFrame:
        """Return the filled Series or DataFrame; with `flags`, also `<column>_flag` and `_std`."""
        from tecfill.steps.fill import dataframes

        added = {"flag": self.flags} | ({} if self.std is None else {"std": self.std})
        return dataframes.to_pandas(self.layout, self.values, added if flags else None)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __repr__(self) -> str:
        counts = {flag: np.count_nonzero(self.flags == np.int8(flag)) for flag in Flag}
        cells = ", ".join(f"{n:,} {flag.name.lower()}" for flag, n in counts.items() if n)
        return (
            f"<Completion of {self.layout.name} ({shape_text(self.values.shape)}): {cells}; "
            f"layers: {', '.join(self.layers)}{'' if self.converged else '; not converged'}>"
        )


def complete_plane(
    plane: Plane,
    recipe: Recipe,
    *,
    parts: bool = False,
    start: np.ndarray | None = None,
    progress: Progress = no_progress,
    finish: Callable[[Piece, float], Piece] | None = None,
) -> Completion:
    """Fill a variable as one tile, and return it in memory.

    `start` is an earlier estimate to start from. `finish` is a last stage for the filled piece,
    which is also given the summary's `background_share`.
    """
    recipe.method_parameters()  # a wrong parameter is refused before any work
    summary = FillSummary(plane.layout)
    job = Job(recipe, parts, progress, start=start, estimate=True)
    if parts and recipe.forecast:
        raise UsageError("parts describes the fill alone. Leave out forecast.")
    forecaster = Forecaster(plane, job) if recipe.forecast else None
    (piece,) = fill(plane, job, summary)
    estimate = piece.layers[ESTIMATE].values
    by_products = {k: v for k, v in piece.layers.items() if k not in (ESTIMATE, "flag", *LAYERS)}
    if finish is not None:
        piece = finish(piece, summary.background_share)
        estimate = piece.values if recipe.denoise else estimate
    (solve,) = summary.solves
    if forecaster is not None:
        piece = replace(piece, layers={**piece.layers, ESTIMATE: Layer(estimate)})
        piece = forecaster.appended(Product(plane.layout, [piece]), summary).whole()
        is_new = piece.layers["flag"].values == Flag.FORECAST
        estimate = np.where(is_new, piece.values, piece.layers[ESTIMATE].values)
        solve["details"] = {**solve["details"], "forecast": summary.forecast}
    others = {k: v for k, v in piece.layers.items() if k not in (ESTIMATE, *by_products)}
    named: dict[str, Any] = {
        key: others.pop(key).values if key in others else None for key in LAYERS
    }
    return Completion(
        summary.layout,
        piece.values,
        estimate,
        flags=others.pop("flag").values,
        parts=by_products,
        **{key: solve[key] for key in ("iterations", "converged", "parameters", "details")},
        **named,
        other_layers=others,
        layer_axes=requested_layers(recipe),
    )


def complete_field(
    field: Field,
    recipe: Recipe,
    *,
    domain: np.ndarray | None = None,
    arrays: Mapping[str, np.ndarray] | None = None,
    covariates: Mapping[str, np.ndarray] | None = None,
    backgrounds: Mapping[str, np.ndarray] | None = None,
    start: np.ndarray | None = None,
    progress: Progress = no_progress,
) -> Completion:
    """Fill a field. `domain`, `covariates`, `backgrounds` and `start` broadcast to it.

    `arrays` holds the content of file parameters. Without it the recipe's files are read.
    """
    arrays = read_parameter_files(recipe, field.layout) if arrays is None else arrays
    domain = within(domain, land.measured_cells(field))
    given = TileInputs(field, domain, {}, arrays, covariates or {}, backgrounds or {})
    whole = Plane(field.layout, lambda _: given)
    return complete_plane(whole, recipe, start=start, progress=progress)
