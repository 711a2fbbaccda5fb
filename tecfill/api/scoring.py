"""Cut gaps into data, and rank methods by cross-validation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np

from tecfill.api.keywords import Backgrounds, Mask, threads_or_default
from tecfill.field import Field
from tecfill.steps.fill.arrays import (
    Data,
    Names,
    field_or_file,
    in_type_of,
    is_dataset,
    lists_names,
    planes_in_memory,
)
from tecfill.steps.fill.completion import Completion
from tecfill.steps.io.settings import (
    KINDS,
    Recipe,
)
from tecfill.steps.mask.masking import mask_field
from tecfill.steps.mask.names import Pattern
from tecfill.steps.score.comparison import compare_given, first_plane
from tecfill.steps.score.method_choice import SHARED_OPTIONS, ValidationOptions
from tecfill.steps.sh_fit import HarmonicFit

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from tecfill.steps.points.gridding import Binned

Labelled = TypeVar("Labelled", "xr.DataArray", "xr.Dataset")
Tabular = TypeVar("Tabular", "pd.Series", "pd.DataFrame")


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
    background: Backgrounds = (),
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
    metric : {"rse", "nmae", "crps"}
        Rank and tune by squared errors, by absolute ones, or by the whole distribution.
    tune : bool
        Also search each method's main weights, on withheld cells of their own.
    var : str or list of str, optional
        As in `complete`. Of several variables of a Dataset, the first is scored and the rest help.
    axes, observed, holes, domain, where, covariates, background, step, threads
        As in `complete`.
    **settings
        Other keywords of `complete`, such as `seed` or `max_gap`, and parameters for every method
        that has them.

    Returns
    -------
    dict
        The report of `tecfill compare`. `["results"]` has the `label` and the `overall` scores of
        each method, best first, with those of a table's columns in `per_column`. `["settings"]` has
        the winner's method and parameters.

    Examples
    --------
    >>> report = compare(np.arange(60.0) ** 2, ["nearest", "linear"], folds=1)
    >>> [result["label"] for result in report["results"]]
    ['linear', 'nearest']
    """
    keywords = dict(locals()) | {"preset": settings.pop("preset", None)}
    own = {"kind": settings.pop("kind")} if settings.get("kind") not in (None, *KINDS) else {}
    shared = {key: settings.pop(key) for key in SHARED_OPTIONS if key in settings}
    base = Recipe(**shared, threads=threads_or_default(threads))
    chosen = ValidationOptions.among(keywords)
    validation = ValidationOptions(parameters=settings | own, base=base, **chosen)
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
