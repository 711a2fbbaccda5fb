"""The functions that `import tecfill` offers: what the commands do, on data in memory.

`data` may be an xarray or pandas object, whose coordinates are used; a `Field` from `read`; the
result of another function here; or a plain array. It is never changed.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tecfill import formats
from tecfill.engine.registry import DEFAULT_METHOD
from tecfill.errors import UsageError
from tecfill.field import Field, Kind, Layout
from tecfill.formats.product import Product
from tecfill.formats.source import ALL_FRAMES, ReadOptions, Source
from tecfill.runtime.resources import default_memory, default_threads
from tecfill.steps.fill.arrays import Data, Roles, as_field, in_type_of, is_dataset, role_words
from tecfill.steps.fill.completion import Completion, complete_field
from tecfill.steps.io.conditions import Condition
from tecfill.steps.io.inputs import TileInputs, given_in_memory, read_parameter_files
from tecfill.steps.io.output import refuse_overwriting, write_products
from tecfill.steps.io.settings import Recipe, check_parameters, declared
from tecfill.steps.io.side_arrays import loader
from tecfill.steps.mask.masking import mask_field
from tecfill.steps.mask.names import Pattern
from tecfill.steps.score.comparison import CrossValidation, compare_given
from tecfill.steps.sh_fit import HarmonicFit, Smoothing, fit_harmonics
from tecfill.version import __version__

if TYPE_CHECKING:
    import xarray as xr

    from tecfill.steps.points.gridding import Binned
    from tecfill.steps.sample.sampling import Samples

Names = str | Sequence[str]


class Completions(dict[str, Completion]):
    """The `Completion` of each of several variables of a Dataset, by name."""

    def to_xarray(self) -> xr.Dataset:
        """The Dataset with all of them filled, and the flags and deviations of each."""
        merged = next(iter(self.values())).to_xarray()
        for name, completion in self.items():
            own = completion.to_xarray()
            merged.update(own[[name, *(f"{name}_{key}" for key in completion.layers)]])
        return merged


def complete(
    data: Data,
    method: str = DEFAULT_METHOD,
    *,
    var: Names | None = None,
    axes: Roles = None,
    observed: Data = None,
    holes: Data = None,
    domain: Data = None,
    where: Names = (),
    covariates: Names | Mapping[str, Data] = (),
    step: str | None = None,
    max_gap: Any = None,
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
) -> Any:
    """Fill the NaN, infinite or masked cells, and return a `Completion`.

    The keywords mean what the options of `tecfill complete` mean. `var`, `covariates` and `where`
    name variables of a Dataset or columns of a DataFrame; `covariates` may also map names to
    data. Several variables of a Dataset give `Completions`. `parameters` are the method's, and
    one that takes a file there also takes an array here.

    >>> complete([1.0, float("nan"), 3.0], "linear").values.tolist()
    [1.0, 2.0, 3.0]
    >>> import pandas as pd
    >>> days = pd.to_datetime(["2021-03-01", "2021-03-02", "2021-03-05"])
    >>> complete(pd.Series([0, None, 8], days), "linear").to_pandas().tolist()
    [0.0, 2.0, 8.0]
    """
    if kind is not None and kind not in list(Kind) and "kind" in declared(method):
        parameters["kind"], kind = kind, None  # the tensor methods have a `kind` of their own
    files = {key for key, parameter in declared(method).items() if parameter.about.file}
    arrays = {
        key: value
        for key, value in parameters.items()
        if key in files and not isinstance(value, str | os.PathLike | None)
    }
    recipe = Recipe(
        method,
        {key: value for key, value in parameters.items() if key not in arrays},
        seed=seed,
        threads=_threads(threads),
        median_filter=median_filter,
        denoise=denoise,
        period=period,
        preset=preset,
        draws=draws,
        field_std=field_std,
        kind=kind,
        max_gap=max_gap,
        max_distance=max_distance,
        inner_only=inner_only,
    )

    def fill(name: Names | None, related: Mapping[str, Data]) -> Completion:
        given = _given(data, name, axes, observed, holes, domain, where, related, step)
        layout = given.field.layout
        read = {key: _parameter_array(each, key, method, layout) for key, each in arrays.items()}
        named = {**recipe.parameters, **dict.fromkeys(arrays, "(array)")}
        return complete_field(
            given.field,
            replace(recipe, parameters=named),
            domain=given.domain,
            arrays=read | read_parameter_files(recipe, layout),
            covariates=given.covariates,
            parts=parts,
        )

    related = _covariates(data, covariates)
    if var is None or isinstance(var, str) or not is_dataset(data):
        return fill(var, related)
    return Completions(
        (name, fill(name, related | _covariates(data, [other for other in var if other != name])))
        for name in var
    )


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
    axes: Roles = None,
    observed: Data = None,
    holes: Data = None,
    domain: Data = None,
    where: Names = (),
    covariates: Names | Mapping[str, Data] = (),
    step: str | None = None,
    threads: int | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Rank methods on withheld cells, and return the report of `tecfill compare`, best first.

    Each of `methods` is NAME[:KEY=VALUE]...; by default they are those that suit the axes.
    `settings` are other keywords of `complete`, and parameters for every method that has them.

    >>> report = compare(np.arange(60.0) ** 2, ["nearest", "linear"], folds=1)
    >>> [result["label"] for result in report["results"]]
    ['linear', 'nearest']
    """
    keys = ("seed", "median_filter", "period", "max_gap", "max_distance", "inner_only")
    shared = {key: settings.pop(key) for key in keys if key in settings}
    if settings.get("kind") in list(Kind):
        shared["kind"] = settings.pop("kind")
    base = Recipe(threads=_threads(threads), **shared)
    preset = settings.pop("preset", None)
    validation = CrossValidation(
        _listed(methods), settings, base, holdout, share, folds, metric, tune, preset
    )
    related = _covariates(data, covariates)
    given = _given(data, var, axes, observed, holes, domain, where, related, step)
    return compare_given(given, validation)


def mask(
    data: Data,
    pattern: str,
    *,
    var: Names | None = None,
    axes: Roles = None,
    domain: Data = None,
    noise: float = 0.0,
    seed: int = 0,
    **options: Any,
) -> Data:
    """A copy of `data`, of its own type, with NaN where the pattern removes cells.

    `options` are the pattern's, as in `tecfill mask`. `like` takes a path or data with gaps.

    >>> gappy = mask(np.ones((10, 4, 5)), "frames", share=0.2)
    >>> int(np.isnan(gappy).all((1, 2)).sum())
    2
    """
    like = options.get("like")
    if like is not None:
        is_path = isinstance(like, str | os.PathLike)
        like = formats.read_array(os.fspath(like)) if is_path else as_field(like)
        options["like"] = like.name
    given = _given(data, var, axes, domain=domain)
    chosen = Pattern.checked(pattern, **options)
    return in_type_of(data, mask_field(given, chosen, seed=seed, noise=noise, like=like))


def sh_fit(
    data: Data,
    degree: int = 11,
    damping: float = 0.1,
    *,
    non_negative: bool = False,
    var: str | None = None,
    axes: Roles = None,
    observed: Data = None,
    domain: Data = None,
    median_filter: int | None = None,
    threads: int | None = None,
) -> HarmonicFit:
    """Fit spherical harmonics to each map, which needs latitudes and longitudes in degrees.

    >>> flat = grid(None, [-60, 0, 60], [-120, 0, 120], 7.0, cell=60)
    >>> round(float(sh_fit(flat, degree=0).cosine.squeeze()), 3)
    7.0
    """
    checked = check_parameters("sh", {"degree": degree, "damping": damping})
    shared = Recipe(threads=_threads(threads), median_filter=median_filter)
    smoothing = Smoothing(
        checked["degree"], checked["damping"], non_negative, shared.median_filter, shared.threads
    )
    return fit_harmonics(_given(data, var, axes, observed, domain=domain), smoothing)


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
    """Bin scattered measurements into maps, as `tecfill grid` does. `complete` takes the result.

    `time` holds dates, their ISO text or Unix seconds. The arrays must broadcast together.

    >>> grid(None, [0.1, 0.2, 1.0], 7, [1, 3, 5], cell=1).counts.sum().item()
    3
    """
    from tecfill.steps.points.gridding import grid_arrays

    return grid_arrays(time, lat, lon, values, cell=cell, step=step, region=region, name=name)


def sample(
    data: Data, time: ArrayLike | None, lat: ArrayLike, lon: ArrayLike, var: str | None = None
) -> Samples:
    """The maps' `values` and `std` at points, as `tecfill sample` gives them; NaN outside.

    `data` may also be the path of a file, of which only the needed part is read.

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


def read(
    path: str | os.PathLike[str],
    var: str | None = None,
    *,
    axes: Roles = None,
    missing_value: float | str | Sequence[float | str] = (),
    size: tuple[int, int] | None = None,
    pix_fmt: str = "yuv420p",
    decimal: str | None = None,
    date_order: str | None = None,
) -> Field:
    """Read one array from a file of any format, with NaN in its gaps.

    The keywords mean what the options of those names mean; `size` is (width, height).
    """
    numbers, words = [], []
    for marker in np.atleast_1d(np.array(missing_value, object)):
        try:
            numbers.append(float(marker))
        except ValueError:
            words.append(marker)
    if date_order not in (None, "dmy", "mdy", "ymd"):
        raise UsageError(f"date_order is {date_order!r}. Use dmy, mdy or ymd.")
    options = ReadOptions(
        var,
        role_words(axes),
        tuple(numbers),
        size,
        pix_fmt,
        decimal,
        max_bytes=default_memory(),
        missing_words=tuple(words),
        date_order=date_order,
    )
    return formats.read(Path(path), options)


def write(path: str | os.PathLike[str], data: Data) -> None:
    """Write atomically, in the format that the extension names, but never over the data's source.

    A result brings its flags, standard deviations and the like, where the format holds them.
    """
    products = []
    for each in data.values() if isinstance(data, Completions) else [data]:
        field = as_field(each)
        origin = field.layout.origin
        refuse_overwriting([Path(path)], [origin.path if origin else None])
        is_result = isinstance(getattr(each, "field", None), Field)
        history = f"written by tecfill {__version__}"
        products.append(Product.of(field, each.layers if is_result else None, history))
    write_products(Path(path), products)


def _given(
    data: Data,
    var: Names | None,
    axes: Roles,
    observed: Data = None,
    holes: Data = None,
    domain: Data = None,
    where: Names = (),
    covariates: Mapping[str, Data] | None = None,
    step: str | None = None,
) -> TileInputs:
    """The field with its masks and covariates laid on it. A mask may be a variable's name."""
    field = as_field(data, axes, var)
    masks = {
        key: as_field(data, var=each) if isinstance(each, str) else as_field(each)
        for key, each in {"observed": observed, "holes": holes, "domain": domain}.items()
        if each is not None
    }
    related = {name: as_field(each) for name, each in (covariates or {}).items()}
    tested = {Condition.parse(text).variable for text in _listed(where)} - {field.name, *related}
    variables = {name: as_field(data, var=name) for name in tested}
    return given_in_memory(
        field, where=_listed(where), variables=variables, covariates=related, step=step, **masks
    )


def _covariates(data: Data, covariates: Names | Mapping[str, Data]) -> dict[str, Data]:
    if isinstance(covariates, Mapping):
        return dict(covariates)
    names = _listed(covariates) if isinstance(covariates, str | list | tuple) else [covariates]
    if not all(isinstance(name, str) for name in names):
        raise UsageError("covariates takes names of variables, or a dict such as {'sun': array}.")
    return {str(name): as_field(data, var=name) for name in names}


def _parameter_array(data: Data, key: str, method: str, layout: Layout) -> np.ndarray:
    source = Source.of(as_field(data))
    if declared(method)[key].about.file == "field":
        return loader(source, layout, key)(ALL_FRAMES)
    return source.read().values


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _threads(threads: int | None) -> int:
    return default_threads() if threads is None else threads
