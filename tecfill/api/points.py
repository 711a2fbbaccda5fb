"""From scattered measurements to maps, and from maps to any point."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from tecfill.api.keywords import recipe_of
from tecfill.engine.registry import DEFAULT_METHOD
from tecfill.errors import UsageError
from tecfill.steps.fill.arrays import (
    Data,
    as_field,
    is_dataset,
)
from tecfill.steps.fill.completion import Completion
from tecfill.steps.io.settings import (
    Recipe,
)

if TYPE_CHECKING:
    from tecfill.steps.points.gridding import Binned
    from tecfill.steps.sample.sampling import Samples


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


def complete_points(
    time: ArrayLike | None,
    lat: ArrayLike,
    lon: ArrayLike,
    values: ArrayLike,
    method: str = DEFAULT_METHOD,
    *,
    station: ArrayLike | None = None,
    satellite: ArrayLike | None = None,
    elevation: ArrayLike | None = None,
    error: ArrayLike | None = None,
    cell: float | tuple[float, float] | None = None,
    step: str | float | None = None,
    region: Sequence[float] | None = None,
    min_elevation: float | None = None,
    name: str = "value",
    units: str = "",
    threads: int | None = None,
    **keywords: Any,
) -> Completion:
    """Make complete maps from scattered measurements, as `tecfill complete` does from a table.

    Unlike `grid` followed by `complete`, "auto" also learns each station's offset and noise, and
    uses where in its cell each measurement lies.

    Parameters
    ----------
    time, lat, lon, values : array_like
        As in `grid`.
    method : str
        One of `methods()`.
    station, satellite : array_like, optional
        The name or number of each measurement's station and satellite.
    elevation : array_like, optional
        The elevation of each line of sight, in degrees.
    error : array_like, optional
        The standard error of each measurement.
    cell, step, region, name
        As in `grid`.
    min_elevation : float, optional
        Leave out lines of sight that are lower than this.
    units : str
        The units of the values.
    threads : int, optional
        As in `complete`.
    **keywords
        Other keywords of `complete`, such as `seed` or `draws`, and parameters of the method.

    Returns
    -------
    Completion
        The maps, with each cell's `count` among their `layers`. `details["points"]` has the
        stations' offsets, as in the command's report.

    Examples
    --------
    >>> maps = complete_points(None, [0, 0, 2, 2], [0, 2, 0, 2], [0, 0, 4, 4], "linear", cell=1)
    >>> sample(maps, None, [1], [1]).values.tolist()
    [2.0]
    """
    from tecfill.steps.points.filling import complete_measurements
    from tecfill.steps.points.gridding import gridding_of, measurements_of

    shared = Recipe.among(keywords)
    parameters = {key: value for key, value in keywords.items() if key not in shared}
    recipe, arrays = recipe_of(shared | {"method": method, "threads": threads}, parameters)
    if arrays:
        raise UsageError(f"With points, {', '.join(arrays)} must be a file. Write the data to one.")
    columns = {"station": station, "satellite": satellite, "elevation": elevation, "error": error}
    points = measurements_of(time, lat, lon, values, name=name, units=units, **columns)
    return complete_measurements([points], recipe, gridding_of(cell, step, region, min_elevation))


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
