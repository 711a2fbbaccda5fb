"""Convert what a Python caller holds to fields and planes, and a field back to its type."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Number
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from tecfill import formats
from tecfill.errors import DataError, UsageError
from tecfill.field import Field, Layout
from tecfill.formats.source import Source
from tecfill.options import settings_of, words_in
from tecfill.roles import bare_axes, settle_roles
from tecfill.steps.io.inputs import Plane, planes_of
from tecfill.steps.io.settings import Recipe, Selection
from tecfill.steps.io.side_arrays import Resolver

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class HasField(Protocol):
    """The result of `complete`, `grid` or `sh_fit`, which other functions take as data."""

    @property
    def field(self) -> Field:
        """The values with their axes."""


Names: TypeAlias = str | Sequence[str]
Data: TypeAlias = (
    "xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame | Field | HasField | ArrayLike"
)


def planes_in_memory(
    data: Data,
    keywords: Mapping[str, Any],
    recipe: Recipe | None = None,
    arrays: Mapping[str, Data] | None = None,
) -> list[Plane]:
    """Do for data in memory what `open_planes` does for files.

    `keywords` may hold `var`, `axes` and the options of `Selection`. A mask there is a variable's
    name, a Path, or data. `arrays` are data under the names that the recipe's parameters give.
    There is one plane, or one for each name if `var` lists variables of a Dataset.
    """
    var, chosen = keywords.get("var"), Selection.among(keywords)
    supplied = dict(arrays or {})
    chosen["background"] = _named_backgrounds(chosen.get("background"), supplied)
    for key, value in chosen.items():
        about = settings_of(Selection)[key].about
        if about.file and not about.repeated and not isinstance(value, str | None):
            chosen[key], supplied[f"<{key}>"] = f"<{key}>", value
    if isinstance(covariates := chosen.get("covariates", ()), Mapping):
        supplied |= {str(name): each for name, each in covariates.items()}
        chosen["covariates"] = list(map(str, covariates))
    elif not isinstance(covariates, str | list | tuple | None) or not all(
        isinstance(name, str) for name in covariates or ()
    ):
        raise UsageError("covariates takes names of variables, or a dict such as {'sun': array}.")
    wanted = list(var) if is_dataset(data) and lists_names(var) else [var]
    if not wanted:
        raise UsageError("var is empty. Name the variables to fill.")
    fields = [as_field(data, keywords.get("axes"), name) for name in wanted]
    filled = {field.name: [Source.of(field)] for field in fields}

    def variable(name: str | None) -> list[Source]:
        return filled.get(name or "") or [Source.of(as_field(data, var=name))]

    resolver = Resolver(
        variable, {name: Source.of(field_or_file(x)) for name, x in supplied.items()}
    )
    return planes_of(filled, resolver, Selection(**chosen), recipe)


def _named_backgrounds(given: Any, supplied: dict[str, Data]) -> list[str]:
    """Name each background, and put those that are data or paths into `supplied`.

    A list holds several backgrounds, unless it is a plain list of numbers and so one array.
    """
    if isinstance(given, Mapping) and not is_dataset(given):
        supplied |= {str(name): each for name, each in given.items()}
        return list(map(str, given))
    is_several = isinstance(given, list | tuple) and not any(
        isinstance(each, Number | list | tuple) for each in given
    )
    names = []
    for number, each in enumerate(given if is_several else [] if given is None else [given], 1):
        names.append(str(each) if isinstance(each, str | os.PathLike) else f"<background {number}>")
        if not isinstance(each, str) or os.path.exists(formats.split_spec(each)[0]):
            supplied[names[-1]] = each
    return names


def field_or_file(data: Data | os.PathLike[str]) -> Field:
    """Read a FILE[:VAR] if the argument is text or a path, and otherwise convert it."""
    is_path = isinstance(data, str | os.PathLike)
    return formats.read_array(str(data)) if is_path else as_field(data)


def as_field(data: Any, axes: Names | None = None, var: Names | None = None) -> Field:
    """Convert `Data` to a field whose gaps are the NaN, infinite and masked cells.

    `var` names a variable of a Dataset, or columns of a DataFrame. `data` is never changed.
    """
    if _is_instance(data, "xarray", "DataArray", "Dataset"):
        from tecfill.steps.fill.dataarrays import from_xarray

        if lists_names(var) and len(var) != 1:
            raise UsageError(f"var is {var!r}, but only one variable can be used here.")
        data = from_xarray(data, var[0] if lists_names(var) else var)  # type: ignore[arg-type]
    elif _is_instance(data, "pandas", "Series", "DataFrame"):
        from tecfill.steps.fill.dataframes import from_pandas

        data = from_pandas(data, var)
    else:
        data = data.field if isinstance(getattr(data, "field", None), Field) else data
        if var is not None and not (isinstance(data, Field) and var == data.name):
            raise UsageError(f"{var!r} names a variable, which only a Dataset or a DataFrame has.")
    if isinstance(data, Field):
        given, layout, errors = np.ma.asarray(data.values), data.layout, data.errors
    else:
        given, errors = np.ma.asarray(data), None
        layout = Layout("data", settle_roles(bare_axes(given.shape)), stored_dtype=given.dtype)
    if given.dtype.kind not in "biuf" or given.size == 0:
        raise DataError(
            f"Got {given.dtype} values of shape {given.shape}. Give an array of real numbers with "
            "NaN in its gaps; tecfill.read gives one for a file."
        )
    if axes is not None:
        layout = replace(layout, axes=settle_roles(layout.axes, words_in(axes)))
    dtype = np.float32 if np.can_cast(given.dtype, np.float32) else np.float64
    values = np.asarray(np.ma.filled(given.astype(dtype, copy=False), np.nan))
    infinite = np.isinf(values)
    return Field(np.where(infinite, np.nan, values) if infinite.any() else values, layout, errors)


def in_type_of(data: Any, field: Field) -> Any:
    """Convert a field that was made from `data` back to the type of `data`."""
    if _is_instance(data, "xarray", "DataArray", "Dataset"):
        from tecfill.steps.fill.dataarrays import to_xarray

        dataset = to_xarray(field.layout, field.values)
        return dataset if is_dataset(data) else dataset[field.name].rename(data.name)
    if _is_instance(data, "pandas", "Series", "DataFrame"):
        from tecfill.steps.fill.dataframes import to_pandas

        return to_pandas(field.layout, field.values)
    return field if has_axes(data) else field.values


def has_axes(data: Data) -> bool:
    """Whether `data` describes its axes, as a plain array does not."""
    return (
        _is_instance(data, "xarray", "DataArray", "Dataset")
        or _is_instance(data, "pandas", "Series", "DataFrame")
        or isinstance(getattr(data, "field", data), Field)
    )


def has_variables(data: Data) -> bool:
    """Whether `data` holds several named things, of which `var` chooses."""
    return is_dataset(data) or _is_instance(data, "pandas", "DataFrame")


def is_dataset(data: object) -> TypeGuard[xr.Dataset]:
    """Whether `data` is an xarray Dataset, whose variables may each have their own axes."""
    return _is_instance(data, "xarray", "Dataset")


def lists_names(var: Names | None) -> TypeGuard[Sequence[str]]:
    """Whether `var` is a list of names, and not one name or none."""
    return var is not None and not isinstance(var, str)


def _is_instance(data: object, library: str, *classes: str) -> bool:
    """Test the type without importing the library, as whoever holds its objects has done that."""
    module = sys.modules.get(library)
    return module is not None and isinstance(data, tuple(getattr(module, name) for name in classes))
