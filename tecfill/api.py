"""The functions that `import tecfill` offers, which do on data in memory what the commands do.

`data` may be an xarray or pandas object, whose coordinates are used; a `Field` from `read`; the
result of another function here; or a plain array. It is never changed.

A keyword that is also an option of a command is declared once, as a field of `Recipe`, `Selection`,
`ReadOptions` or `Gridding`. Each function hands its `locals()` to those classes, which pick their
own keywords and check them.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from tecfill import formats
from tecfill.engine.registry import DEFAULT_METHOD, METHODS
from tecfill.errors import UsageError
from tecfill.field import Field
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions
from tecfill.options import settings_of
from tecfill.runtime.resources import default_memory, default_threads
from tecfill.steps.fill.arrays import (
    Data,
    Names,
    as_field,
    field_or_file,
    in_type_of,
    is_dataset,
    lists_names,
    planes_in_memory,
)
from tecfill.steps.fill.completion import Completion, complete_plane
from tecfill.steps.io.method_info import MethodInfo
from tecfill.steps.io.output import refuse_overwriting, write_products
from tecfill.steps.io.settings import (
    KINDS,
    Recipe,
    RunOptions,
    check_parameters,
    declared,
    parse_method,
)
from tecfill.steps.mask.masking import mask_field
from tecfill.steps.mask.names import Pattern
from tecfill.steps.score.comparison import compare_given, first_plane
from tecfill.steps.score.method_choice import SHARED_OPTIONS, CrossValidation
from tecfill.steps.sh_fit import HarmonicFit, Smoothing, fit_harmonics
from tecfill.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from tecfill.steps.points.gridding import Binned
    from tecfill.steps.sample.sampling import Samples

Mask: TypeAlias = "Data | str | os.PathLike[str]"  # data, a variable's name, or a file's Path
Labelled = TypeVar("Labelled", "xr.DataArray", "xr.Dataset")
Tabular = TypeVar("Tabular", "pd.Series", "pd.DataFrame")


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
    step: str | float | timedelta | None = None,
    max_gap: str | int | timedelta | None = None,
    max_distance: float | None = None,
    inner_only: bool = False,
    kind: str | None = None,
    median_filter: int | None = None,
    denoise: bool = False,
    period: int | None = None,
    preset: str | None = None,
    draws: int = 0,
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
    step: str | float | timedelta | None = None,
    max_gap: str | int | timedelta | None = None,
    max_distance: float | None = None,
    inner_only: bool = False,
    kind: str | None = None,
    median_filter: int | None = None,
    denoise: bool = False,
    period: int | None = None,
    preset: str | None = None,
    draws: int = 0,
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
    step : str, float or timedelta, optional
        The true time step, such as "30min". Absent steps are inserted and filled.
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
    recipe, arrays = _recipe(keywords, parameters)
    results = Completions()
    for plane in planes_in_memory(data, keywords, recipe, arrays):
        results[plane.layout.name] = complete_plane(plane, recipe, parts=parts)
    return results if is_dataset(data) and lists_names(var) else results.popitem()[1]


def compare(
    data: Data,
    methods: Names = (),
    *,
    holdout: str = "gaps",
    share: float = 0.2,
    folds: int = 3,
    metric: str = "rse",
    tune: bool = False,
    var: Names | None = None,
    axes: Names | None = None,
    observed: Mask | None = None,
    holes: Mask | None = None,
    domain: Mask | None = None,
    where: Names = (),
    covariates: Names | Mapping[str, Data] = (),
    step: str | float | timedelta | None = None,
    threads: int | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Rank methods by cross-validation, which needs no truth. Each fills the same withheld cells.

    Parameters
    ----------
    data : DataArray, Dataset, Series, DataFrame, Field or array_like
        The data with gaps.
    methods : str or list of str
        Each is NAME[:KEY=VALUE]..., such as "sh:degree=6". By default, those that suit the axes.
    holdout : {"gaps", "blocks", "random"}
        Withhold cells in the shapes of the real gaps, in blocks, or scattered.
    share : float
        The share of the observed cells that a fold withholds.
    folds : int
        How many times to withhold and fill.
    metric : {"rse", "nmae"}
        Rank and tune by squared errors, or by absolute ones.
    tune : bool
        Also search each method's main weights, on withheld cells of their own.
    var : str or list of str, optional
        As in `complete`. Of several variables of a Dataset, the first is scored and the rest help.
    axes, observed, holes, domain, where, covariates, step, threads
        As in `complete`.
    **settings
        Other keywords of `complete`, such as `seed` or `max_gap`, and parameters for every method
        that has them.

    Returns
    -------
    dict
        The report of `tecfill compare`. `["results"]` has the `label` and the `overall` scores of
        each method, best first, and `["settings"]` has the winner's method and parameters.

    Examples
    --------
    >>> report = compare(np.arange(60.0) ** 2, ["nearest", "linear"], folds=1)
    >>> [result["label"] for result in report["results"]]
    ['linear', 'nearest']
    """
    keywords = dict(locals()) | {"preset": settings.pop("preset", None)}
    own = {"kind": settings.pop("kind")} if settings.get("kind") not in (None, *KINDS) else {}
    shared = {key: settings.pop(key) for key in SHARED_OPTIONS if key in settings}
    base = Recipe(**shared, threads=_threads(threads))
    chosen = CrossValidation.among(keywords)
    validation = CrossValidation(parameters=settings | own, base=base, **chosen)
    return compare_given(first_plane(planes_in_memory(data, keywords)), validation)


@overload
def mask(
    data: Field | Completion | HarmonicFit | Binned, pattern: str, **keywords: Any
) -> Field: ...
@overload
def mask(data: np.ndarray | Sequence[Any], pattern: str, **keywords: Any) -> np.ndarray: ...
@overload
def mask(data: Labelled, pattern: str, **keywords: Any) -> Labelled: ...
@overload
def mask(data: Tabular, pattern: str, **keywords: Any) -> Tabular: ...
def mask(
    data: Data,
    pattern: str,
    *,
    var: Names | None = None,
    axes: Names | None = None,
    domain: Mask | None = None,
    noise: float = 0.0,
    seed: int = 0,
    **options: Any,
) -> Data:
    """Remove cells in a pattern, so that a fill can be scored against the data.

    Parameters
    ----------
    data : DataArray, Dataset, Series, DataFrame, Field or array_like
        The data to cut gaps into.
    pattern : str
        One of the patterns of `tecfill mask`, such as "random", "blocks", "frames" or "like".
    var : str or list of str, optional
        As in `complete`. Each of several variables of a Dataset gets gaps of its own.
    axes, domain
        As in `complete`.
    noise : float
        The standard deviation of Gaussian noise that is added to the cells that stay.
    seed : int
        The seed of the pattern and the noise.
    **options
        The pattern's options, such as `share` or `width`. `like` takes a path, or data with gaps.

    Returns
    -------
    data
        A copy of the same type, with NaN where the pattern removes cells.

    Examples
    --------
    >>> gappy = mask(np.ones((10, 4, 5)), "frames", share=0.2)
    >>> int(np.isnan(gappy).all((1, 2)).sum())
    2
    """
    like = None if options.get("like") is None else field_or_file(options["like"])
    chosen = Pattern.checked(pattern, **options | {"like": like and like.name})
    masked, seed = data, Recipe(seed=seed).seed
    for index, name in enumerate(var if is_dataset(data) and lists_names(var) else [var]):
        (plane,) = planes_in_memory(masked, {"var": name, "axes": axes, "domain": domain})
        field = mask_field(plane.read(), chosen, seed=seed + index, noise=noise, like=like)
        masked = in_type_of(masked, field)
    return masked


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
    >>> flat = grid(None, [-60, 0, 60], [-120, 0, 120], 7.0, cell=60)
    >>> round(float(sh_fit(flat, degree=0).cosine.squeeze()), 3)
    7.0
    """
    keywords = dict(locals())
    checked = check_parameters("sh", {"degree": degree, "damping": damping})
    shared = Recipe(threads=_threads(threads), median_filter=median_filter)
    smoothing = Smoothing(
        checked["degree"], checked["damping"], non_negative, shared.median_filter, shared.threads
    )
    if lists_names(var) and is_dataset(data):
        raise UsageError(f"var is {var!r}, but only one variable can be used here.")
    return fit_harmonics(planes_in_memory(data, keywords)[0].read(), smoothing)


def grid(
    time: ArrayLike | None,
    lat: ArrayLike,
    lon: ArrayLike,
    values: ArrayLike,
    *,
    cell: float | tuple[float, float] | None = None,
    step: str | float | None = None,
    region: Sequence[float] | None = None,
    name: str = "value",
) -> Binned:
    """Bin scattered measurements into maps. Cells with no measurement stay empty.

    Parameters
    ----------
    time : array_like or None
        Dates, their ISO text, or Unix seconds. None gives one map.
    lat, lon, values : array_like
        Degrees north, degrees east, and the measurements. All four must broadcast together.
    cell : float or (float, float), optional
        The size of a cell in degrees, or its height and width. By default 1, or less in a small
        region.
    step : str or float, optional
        The time between maps, such as "15min", or in seconds.
    region : (south, north, west, east), optional
        The edges of the grid in degrees. By default it covers the points.
    name : str
        The name of the variable.

    Returns
    -------
    Binned
        The `field` of each cell's median with its standard error, and the `counts` of points.

    Examples
    --------
    >>> grid(None, [0.1, 0.2, 1.0], 7, [1, 3, 5], cell=1).counts.sum().item()
    3
    """
    from tecfill.steps.points.gridding import grid_arrays

    return grid_arrays(time, lat, lon, values, cell=cell, step=step, region=region, name=name)


def sample(
    data: Data | os.PathLike[str],
    time: ArrayLike | None,
    lat: ArrayLike,
    lon: ArrayLike,
    var: str | None = None,
) -> Samples:
    """Read maps at given times and places, linearly between their times and cells.

    Parameters
    ----------
    data : Completion, DataArray, Dataset, Field or path
        The maps. Of a file, only the part that is needed is read.
    time : array_like or None
        Dates, their ISO text, or Unix seconds. A single map needs none.
    lat, lon : array_like
        Degrees north and east.
    var : str, optional
        The variable of a Dataset or a file.

    Returns
    -------
    Samples
        The `values` at the points, NaN outside the maps, and their `std` if the maps have one.

    Examples
    --------
    >>> maps = grid(None, [0, 0, 1, 1], [0, 1, 0, 1], [0, 0, 4, 4], cell=1)
    >>> sample(maps, None, [0.25], [0.5]).values.tolist()
    [1.0]
    """
    from tecfill.steps.sample.sampling import sample_field, sample_file

    if isinstance(data, str | os.PathLike):
        return sample_file(data, time, lat, lon, var)
    field, std = as_field(data, var=var), data.std if isinstance(data, Completion) else None
    if is_dataset(data) and f"{field.name}_std" in data:
        std = data[f"{field.name}_std"].transpose(*data[field.name].dims).to_numpy()
    return sample_field(field, time, lat, lon, std)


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


def read(
    path: str | os.PathLike[str],
    var: str | None = None,
    *,
    axes: Names | None = None,
    missing_value: float | str | Sequence[float | str] = (),
    size: tuple[int, int] | None = None,
    pix_fmt: str = "yuv420p",
    decimal: str | None = None,
    date_order: str | None = None,
) -> Field:
    """Read one array from a file of any format.

    Parameters
    ----------
    path : str or Path
        The file, or a folder of files that are joined along time.
    var : str, optional
        The variable, dataset, column or plane, where the file has several.
    axes : str or list of str, optional
        The role of each axis, such as "time,lat,lon", where the file does not say.
    missing_value : float, str or a list of them
        More numbers that mark a gap, or words in a table.
    size : (width, height), optional
        The frame size of raw YUV.
    pix_fmt : str
        The pixel format of raw YUV, as ffmpeg names it.
    decimal : {".", ","}, optional
        The decimal mark of a text file that could have either.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in a text file whose dates leave it open.

    Returns
    -------
    Field
        Float `values` with NaN in the gaps, and their `axes`.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/level.npy", [1, -999, 3])
    ...     read(f"{folder}/level.npy", missing_value=-999).values.tolist()
    [1.0, nan, 3.0]
    """
    given = ReadOptions.among(locals())
    options = ReadOptions(**given, missing_values=missing_value, max_bytes=default_memory())  # type: ignore[arg-type]
    return formats.read(Path(path), options)


def write(path: str | os.PathLike[str], data: Data | Completions) -> None:
    """Write data in the format that the extension names. The file appears whole or not at all.

    Parameters
    ----------
    path : str or Path
        The file to write. It must not be the one that the data was read from.
    data : Completion, Completions or other data
        A result brings its flags, standard deviations and the like, where the format holds them.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write(f"{folder}/filled.nc", complete([1, np.nan, 3], "linear"))
    ...     read(f"{folder}/filled.nc", "data_flag").values.tolist()
    [0.0, 1.0, 0.0]
    """
    products = []
    for each in data.values() if isinstance(data, Completions) else [data]:
        field = as_field(each)
        origin = field.layout.origin
        refuse_overwriting([Path(path)], [origin.path if origin else None])
        is_result = isinstance(getattr(each, "field", None), Field)
        layers = getattr(each, "layers", None) if is_result else None
        products.append(Product.of(field, layers, f"written by tecfill {__version__}"))
    write_products(Path(path), products)


def _recipe(
    keywords: Mapping[str, Any], parameters: Mapping[str, Any]
) -> tuple[Recipe, dict[str, Data]]:
    """Build the recipe of a call, and set aside the parameters that were given data for a file."""
    method, in_name = parse_method(str(keywords["method"]))
    known, parameters = declared(method), {**in_name, **parameters}
    chosen = Recipe.among(keywords)
    chosen.update(method=method, threads=_threads(keywords["threads"]))
    if "kind" in known and chosen.get("kind") not in (None, *KINDS):
        parameters["kind"] = chosen.pop("kind")  # release 1's spelling of "tmac:kind=video"
    for key in parameters:
        if key in settings_of(RunOptions) and key not in known:
            raise UsageError(
                f"{key} is an option for files, and Python fills data whole, in memory. Leave it "
                f"out, or run `tecfill complete {settings_of(RunOptions)[key].flag}`."
            )
    arrays = {}
    for key, value in parameters.items():
        if (
            key in known
            and known[key].about.file
            and not isinstance(value, str | os.PathLike | None)
        ):
            parameters[key], arrays[f"<{key}>"] = f"<{key}>", value
    return Recipe(parameters=check_parameters(method, parameters), **chosen), arrays


def _threads(threads: int | None) -> int:
    return default_threads() if threads is None else threads
