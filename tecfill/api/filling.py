"""Fill data in memory, and list the methods that can do it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, overload

from tecfill.api.keywords import Backgrounds, Mask, recipe_of, threads_or_default
from tecfill.engine.registry import DEFAULT_METHOD, METHODS
from tecfill.errors import UsageError
from tecfill.steps.fill.arrays import (
    Data,
    Names,
    is_dataset,
    lists_names,
    planes_in_memory,
)
from tecfill.steps.fill.completion import Completion, complete_plane
from tecfill.steps.io.method_info import MethodInfo
from tecfill.steps.io.settings import (
    Recipe,
    check_parameters,
)
from tecfill.steps.sh_fit import HarmonicFit, Smoothing, fit_harmonics

if TYPE_CHECKING:
    import xarray as xr


class Completions(dict[str, Completion]):
    """The results of filling several variables of a Dataset: a `Completion` under each name."""

    def to_xarray(self) -> xr.Dataset:
        """Return the Dataset with all of them filled, and the flags and deviations of each."""
        merged = next(iter(self.values())).to_xarray()
        for name, completion in self.items():
            own = completion.to_xarray()
            merged.update(own[[name, *(f"{name}_{key}" for key in completion.layers)]])
        return merged


@overload
def complete(
    data: xr.Dataset, method: str = ..., *, var: list[str] | tuple[str, ...], **keywords: Any
) -> Completions: ...
@overload
def complete(
    data: Data,
    method: str = DEFAULT_METHOD,
    *,
    var: Names | None = None,
    axes: Names | None = None,
    observed: Mask | None = None,
    holes: Mask | None = None,
    domain: Mask | None = None,
    where: Names = (),
    covariates: Names | Mapping[str, Data] = (),
    background: Backgrounds = (),
    step: str | float | timedelta | None = None,
    forecast: str | int | timedelta | None = None,
    max_gap: str | int | timedelta | None = None,
    max_distance: float | None = None,
    inner_only: bool = False,
    kind: str | None = None,
    median_filter: int | None = None,
    denoise: bool = False,
    period: int | None = None,
    preset: str | None = None,
    draws: int = 0,
    quantiles: float | Sequence[float] = (),
    field_std: bool = False,
    parts: bool = False,
    seed: int = 0,
    threads: int | None = None,
    **parameters: Any,
) -> Completion: ...
def complete(
    data: Data,
    method: str = DEFAULT_METHOD,
    *,
    var: Names | None = None,
    axes: Names | None = None,
    observed: Mask | None = None,
    holes: Mask | None = None,
    domain: Mask | None = None,
    where: Names = (),
    covariates: Names | Mapping[str, Data] = (),
    background: Backgrounds = (),
    step: str | float | timedelta | None = None,
    forecast: str | int | timedelta | None = None,
    max_gap: str | int | timedelta | None = None,
    max_distance: float | None = None,
    inner_only: bool = False,
    kind: str | None = None,
    median_filter: int | None = None,
    denoise: bool = False,
    period: int | None = None,
    preset: str | None = None,
    draws: int = 0,
    quantiles: float | Sequence[float] = (),
    field_std: bool = False,
    parts: bool = False,
    seed: int = 0,
    threads: int | None = None,
    **parameters: Any,
) -> Completion | Completions:
    """Fill the cells that are NaN, infinite or masked.

    Parameters
    ----------
    data : DataArray, Dataset, Series, DataFrame, Field or array_like
        The data with gaps. Its coordinates and attributes are used. It is filled whole, in memory.
    method : str
        One of `methods()`. Parameters may follow its name, as in "tmac:kind=video".
    var : str or list of str, optional
        A variable of a Dataset, or columns of a DataFrame. Several are all filled, and each helps
        the others.
    axes : str or list of str, optional
        The role of each axis, such as "time,lat,lon", where the data does not say.
    observed, holes, domain : data, str or Path, optional
        Masks that are non-zero where a value is real, where it is to be replaced, and where the
        field exists. Each is data, the name of a variable, or a file. It may lack leading axes.
    where : str or list of str
        Conditions such as "quality<=1". Only cells that pass them all count as observed.
    covariates : str, list of str, or dict
        Related variables that help "auto" and are not filled: their names, or data by name.
    background : data, str or Path, or a list or dict of them
        Other estimates of the same field, on any grid, step and level: a model, a coarser product,
        or earlier days. "auto" learns how far to trust each, and "vista" takes them as auxiliary.
    step : str, float or timedelta, optional
        The true time step, such as "30min". Absent steps are inserted and filled.
    forecast : int, str or timedelta, optional
        Append this many time steps, or a duration such as "6h", and forecast them (flag 5).
    max_gap : int, str or timedelta, optional
        A run of missing steps that is longer than this, in frames or as a duration, stays missing.
    max_distance : float, optional
        Cells further than this many cells from an observation of their frame stay missing.
    inner_only : bool
        Leave the gaps that touch the edge of a map, or an end of a series.
    kind : {"plain", "positive", "angle", "category"}, optional
        What the numbers are. By default the units and other attributes say.
    median_filter : int, optional
        Fit to the median of the observed cells in squares of this odd size.
    denoise : bool
        Return the model's estimate at observed cells too.
    period : int, optional
        Fold time into time of day x day, with this many frames to a day.
    preset : str, optional
        "paper" runs a paper's method as printed, with its own settings.
    draws : int
        Also return this many equally likely fills, for the error of a sum.
    quantiles : float or list of float
        Also return the values that each gap stays below with these probabilities, in rising order.
    field_std : bool
        Also return the error of the field without its noise.
    parts : bool
        Also return the method's by-products, such as its global and local parts.
    seed : int
        The seed of every random choice.
    threads : int, optional
        By default TECFILL_THREADS, or else the CPUs that the process may use.
    **parameters
        Parameters of the method, which `methods(name)` lists. One that takes a file in the shell
        also takes data here.

    Returns
    -------
    Completion or Completions
        The filled `values`, with `flags` and `std`. `to_xarray()` and `to_pandas()` put them on the
        input's labels. A list of a Dataset's variables gives `Completions`, which has one for each.

    Raises
    ------
    UsageError, DataError
        If a keyword is wrong, or if the data cannot be used or lacks a variable that is named.

    Examples
    --------
    >>> complete([1.0, float("nan"), 3.0], "linear").values.tolist()
    [1.0, 2.0, 3.0]

    Uneven times count, and a quality flag can reject a value:

    >>> import pandas as pd
    >>> days = pd.to_datetime(["2021-03-01", "2021-03-02", "2021-03-05"])
    >>> river = pd.DataFrame({"flow": [0, 99, 8], "quality": [0, 2, 0]}, days)
    >>> complete(river, "linear", var="flow", where="quality<=1").to_pandas().flow.tolist()
    [0.0, 2.0, 8.0]
    """
    keywords = dict(locals())
    recipe, arrays = recipe_of(keywords, parameters)
    results = Completions()
    for plane in planes_in_memory(data, keywords, recipe, arrays):
        results[plane.layout.name] = complete_plane(plane, recipe, parts=parts)
    return results if is_dataset(data) and lists_names(var) else results.popitem()[1]


@overload
def methods() -> dict[str, str]: ...
@overload
def methods(name: str) -> MethodInfo: ...
def methods(name: str | None = None) -> dict[str, str] | MethodInfo:
    """List the methods, or describe one with its parameters, presets and citation.

    Parameters
    ----------
    name : str, optional
        The method to describe.

    Returns
    -------
    dict or MethodInfo
        Without a name, one line on each method under its name.

    Examples
    --------
    >>> "vista" in methods()
    True
    >>> methods("sh").parameters["degree"]
    11
    """
    if name is None:
        return {key: method.summary for key, method in METHODS.items()}
    return MethodInfo.of(name.lower())


def sh_fit(
    data: Data,
    degree: int = 11,
    damping: float = 0.1,
    *,
    non_negative: bool = False,
    var: str | None = None,
    axes: Names | None = None,
    observed: Mask | None = None,
    domain: Mask | None = None,
    median_filter: int | None = None,
    threads: int | None = None,
) -> HarmonicFit:
    """Fit spherical harmonics to each map, by damped least squares.

    Parameters
    ----------
    data : DataArray, Dataset or Field
        Maps with latitudes and longitudes in degrees. They may have gaps.
    degree : int
        The highest degree.
    damping : float
        The weight of (l (l + 1) c)^2 for each coefficient c of degree l.
    non_negative : bool
        Find the best fit among those with no negative cell.
    var, axes, observed, domain, median_filter, threads
        As in `complete`.

    Returns
    -------
    HarmonicFit
        The smooth `values`, and the coefficients `cosine` and `sine` as (..., degree, order).

    Examples
    --------
    >>> from tecfill import grid
    >>> flat = grid(None, [-60, 0, 60], [-120, 0, 120], 7.0, cell=60)
    >>> round(float(sh_fit(flat, degree=0).cosine.squeeze()), 3)
    7.0
    """
    keywords = dict(locals())
    checked = check_parameters("sh", {"degree": degree, "damping": damping})
    shared = Recipe(threads=threads_or_default(threads), median_filter=median_filter)
    smoothing = Smoothing(
        checked["degree"], checked["damping"], non_negative, shared.median_filter, shared.threads
    )
    if lists_names(var) and is_dataset(data):
        raise UsageError(f"var is {var!r}, but only one variable can be used here.")
    return fit_harmonics(planes_in_memory(data, keywords)[0].read(), smoothing)
