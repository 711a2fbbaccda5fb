"""Convert pandas objects to fields, and back with their own index, columns and order of rows."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from tecfill.axis import Axis, Role
from tecfill.errors import DataError
from tecfill.field import Field, Layout, Origin
from tecfill.formats.dates import dates_at
from tecfill.formats.tables.arrangement import (
    Arrangement,
    absent_rows,
    arrange,
    labelled_axis,
    merged_order,
    positions_of,
    steps_on,
)
from tecfill.formats.tables.columns import choose_column
from tecfill.formats.tables.times import find_times
from tecfill.roles import make_axis, settle_roles

FORMAT = "pandas"


@dataclass(frozen=True, eq=False)
class _Frame:
    """What rebuilds the caller's object: an empty copy, and its rows with the index as columns."""

    given: pd.DataFrame | pd.Series
    flat: pd.DataFrame
    arrangement: Arrangement
    columns: tuple[str, ...]


def from_pandas(data: pd.DataFrame | pd.Series, var: str | Sequence[str] | None = None) -> Field:
    """Read a wide or long frame as a file with these columns is read. The index counts as columns.

    A wide frame of numbers alone keeps its shape, even if some of its columns are the time.
    """
    source = type(data).__name__
    if data.empty:
        raise DataError(f"The {source} is empty. Give one with numbers, and NaN in its gaps.")
    flat, levels = _flattened(data), data.index.nlevels
    own = list(flat.columns[levels:])
    numeric = [column for column in own if flat[column].dtype.kind in "biuf"]
    labels = [column for column in flat if column not in numeric]
    is_plain = levels == 1 and data.index.dtype.kind in "iuf"
    is_unnamed = is_plain and data.index.name is None
    shown = flat[own] if is_unnamed else flat
    arrangement = arrange(_without_periods(shown), [c for c in labels if c in shown], source)
    if var is not None:
        wanted = [var] if isinstance(var, str) else var
        columns = [str(choose_column(own, name, source)) for name in wanted]
    elif numeric == own and len(arrangement.axes) == 1:
        columns = own
    else:
        columns = [str(c) for c in arrangement.variables if flat[c].dtype.kind != "b"]
    if not columns or not set(columns) <= set(numeric):
        raise DataError(
            f"The {source} holds no numbers in {', '.join(columns or own)}. Convert them with "
            "pandas.to_numeric(..., errors='coerce')."
        )
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in flat[columns].dtypes]
    stored = np.result_type(*dtypes)
    values = flat[columns].to_numpy(np.result_type(stored, np.float32), na_value=np.nan)
    values, axes = arrangement.spread(values), list(arrangement.axes)
    is_sorted = data.index.is_monotonic_increasing and data.index.is_unique
    if is_plain and is_sorted and arrangement.times is None and axes[0].places is None:
        axes[0] = make_axis(axes[0].name, len(data), data.index.to_numpy(np.float64))
    is_one = isinstance(var, str) or (len(columns) == 1 and (data.ndim == 1 or len(axes) > 1))
    if is_one:
        name, values = _variable_name(columns[0]), values[..., 0]
    else:
        name = "data"
        axes.append(_column_axis(data, columns, len(axes), arrangement))
    frame = _Frame(data.iloc[:0].copy(), flat, arrangement, tuple(columns))
    origin = Origin(Path(source), FORMAT, {"frame": frame})
    return Field(values, Layout(name, settle_roles(axes), {}, stored, origin=origin))


def to_pandas(
    layout: Layout, values: np.ndarray, added: Mapping[str, np.ndarray] | None = None
) -> pd.DataFrame | pd.Series:
    """Put the values in the object that the layout came from, or else index them by its axes.

    Each of `added` lies on the same axes, and gives a column `<column>_<key>` for each column.
    """
    if layout.origin is not None and layout.origin.format == FORMAT:
        return _refilled(layout.origin, layout.axes[0], values, added or {})
    indexes = [_index_of(axis) for axis in layout.axes]
    if values.ndim == 2 and not added:
        return pd.DataFrame(values, *indexes)
    index = pd.MultiIndex.from_product(indexes) if values.ndim > 1 else indexes[0]
    columns = {f"{layout.name}_{key}": array.ravel() for key, array in (added or {}).items()}
    frame = pd.DataFrame({layout.name: values.ravel(), **columns}, index)
    return frame if added else frame[layout.name]


def _flattened(data: pd.DataFrame | pd.Series) -> pd.DataFrame:
    frame = data.to_frame(data.name or "") if isinstance(data, pd.Series) else data
    given = ["" if name is None else str(name) for name in (*data.index.names, *frame.columns)]
    index = data.index.to_frame(index=False)
    flat = pd.concat([index, frame.reset_index(drop=True).infer_objects()], axis=1)
    repeated = pd.Index(given).duplicated(keep=False)
    flat.columns = [
        f"{name} ({position + 1})".lstrip() if repeated[position] or not name else name
        for position, name in enumerate(given)
    ]
    return flat.copy()


def _variable_name(column: str) -> str:
    """Name an unnamed Series "data". Its flattened column is called by its position."""
    return "data" if re.fullmatch(r"\(\d+\)", column) else column


def _without_periods(frame: pd.DataFrame) -> pd.DataFrame:
    periods = [name for name in frame if isinstance(frame[name].dtype, pd.PeriodDtype)]
    return frame.assign(**{name: frame[name].dt.to_timestamp() for name in periods})


def _column_axis(
    data: pd.DataFrame, columns: Sequence[str], position: int, arrangement: Arrangement
) -> Axis:
    name = str(data.columns.name or f"dim_{position}")
    if arrangement.times is None and len(columns) == data.shape[1] and data.columns.nlevels == 1:
        times = find_times(_without_periods(pd.DataFrame({name: data.columns})), "DataFrame")
        if times is not None:
            return times.axis(times.values)
    axis = labelled_axis(name, columns)
    return replace(axis, role=Role.UNORDERED) if axis.guessed and arrangement.times else axis


def _index_of(axis: Axis) -> pd.Index:
    if (seconds := axis.unix_seconds()) is not None:
        return pd.DatetimeIndex(dates_at(seconds), name=axis.name)
    ticks = axis.labels if axis.coords is None else axis.coords
    return pd.Index(range(axis.size) if ticks is None else ticks, name=axis.name)


def _refilled(
    origin: Origin, time: Axis, values: np.ndarray, added: Mapping[str, np.ndarray]
) -> pd.DataFrame | pd.Series:
    frame: _Frame = origin.details["frame"]
    given, flat, arrangement = frame.given, frame.flat.copy(), frame.arrangement
    steps, series = arrangement.index[0], arrangement.series
    if arrangement.times is not None and time.coords is not None:
        steps = steps_on(arrangement.axes[0], time)[steps]
        absent = absent_rows(time, steps, series, "step" in origin.details)
        if absent.size:
            order = merged_order(steps, series, absent, time.positions)
            new = _new_rows(frame, absent[:, 1], positions_of(time)[absent[:, 0]])
            flat = pd.concat([flat, new], ignore_index=True).iloc[order]
            steps, series = np.r_[steps, absent[:, 0]][order], np.r_[series, absent[:, 1]][order]

    def by_row(array: np.ndarray) -> np.ndarray:
        return array.reshape(len(array), -1, len(frame.columns))[steps, series]

    for column, filled in zip(frame.columns, by_row(values).T, strict=True):
        if not np.array_equal(flat[column].to_numpy(float, na_value=np.nan), filled):
            flat[column] = filled  # so columns with no gap keep their type
    levels = list(flat.columns[: given.index.nlevels])
    result = flat.set_index(levels).rename_axis(given.index.names)
    if len(flat) > len(frame.flat) and isinstance(given.index, pd.RangeIndex):
        result = result if given.index.name else result.reset_index(drop=True)
    if given.ndim == 1 and not added:
        return result.iloc[:, 0].rename(given.name)
    names = list(map(_variable_name, frame.columns))
    result.columns = names if given.ndim == 1 else given.columns
    new_columns = {
        f"{name}_{key}": by_row(array)[:, index]
        for index, name in enumerate(names)
        for key, array in added.items()
    }
    return pd.concat([result, pd.DataFrame(new_columns, result.index)], axis=1) if added else result


def _new_rows(frame: _Frame, series: np.ndarray, times: np.ndarray) -> pd.DataFrame:
    """Build the rows of inserted steps, with their times and each station's constant columns."""
    flat, found = frame.flat, frame.arrangement.times
    assert found is not None
    stations = flat.groupby(frame.arrangement.series)
    fixed = (stations.nunique(dropna=False) == 1).all()
    new = stations.first().loc[series, fixed].reset_index(drop=True)
    for column, spell in found.spellers.items():
        texts, dtype = pd.Series(spell(times)), flat[column].dtype
        if isinstance(dtype, pd.DatetimeTZDtype):
            texts = pd.to_datetime(texts, utc=True)
        elif dtype.kind in "iuf":
            texts = pd.to_numeric(texts)
            dtype = np.result_type(texts.dtype, getattr(dtype, "numpy_dtype", dtype))
        new[column] = texts.astype(dtype)
    return new
