"""From scattered measurements to maps, and from maps to any point."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from tecfill.api.keywords import recipe_of
from tecfill.engine.registry import DEFAULT_METHOD
from tecfill.errors import UsageError
from tecfill.formats.read_options import ReadOptions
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
    from tecfill.steps.sample.sampling import Sampler, Samples
    from tecfill.steps.sample.sights import SlantSamples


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
    station: ArrayLike | None = None,
    satellite: ArrayLike | None = None,
    elevation: ArrayLike | None = None,
    min_elevation: float | None = None,
    slant: bool = False,
    shell_height: float | None = None,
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
    station, satellite : array_like, optional
        The name or number of each measurement's station and satellite. A satellite's system is its
        name without the number, as in "G05".
    elevation : array_like, optional
        The elevation of each line of sight, in degrees.
    min_elevation : float, optional
        Leave out lines of sight that are lower than this.
    slant : bool
        The values are slant TEC at pierce points, with unknown biases of stations and satellites.
        These are estimated and taken off, and the result is `tec`, the vertical TEC.
    shell_height : float, optional
        The height of the pierce points, in km.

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

    return grid_arrays(
        time,
        lat,
        lon,
        values,
        cell=cell,
        step=step,
        region=region,
        name=name,
        min_elevation=min_elevation,
        slant=slant,
        shell_height=shell_height,
        station=station,
        satellite=satellite,
        elevation=elevation,
    )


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
    slant: bool = False,
    shell_height: float | None = None,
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
    error : array_like, optional
        The standard error of each measurement.
    station, satellite, elevation, cell, step, region, min_elevation, slant, shell_height, name
        As in `grid`.
    units : str
        The units of the values.
    threads : int, optional
        As in `complete`.
    **keywords
        Other keywords of `complete`, such as `background` or `draws`, and the method's parameters.

    Returns
    -------
    Completion
        The maps, with each cell's `count` among their `layers`. `details["points"]` has the
        stations' offsets and the biases of slant TEC, as in the command's report.

    Examples
    --------
    >>> maps = complete_points(None, [0, 0, 2, 2], [0, 2, 0, 2], [0, 0, 4, 4], "linear", cell=1)
    >>> sample(maps, None, [1], [1]).values.tolist()
    [2.0]
    """
    from tecfill.steps.points.filling import complete_measurements
    from tecfill.steps.points.gridding import gridding_of, measurements_of

    shared = Recipe.among(keywords)
    background = keywords.pop("background", ())
    parameters = {key: value for key, value in keywords.items() if key not in shared}
    recipe, arrays = recipe_of(shared | {"method": method, "threads": threads}, parameters)
    if arrays:
        raise UsageError(f"With points, {', '.join(arrays)} must be a file. Write the data to one.")
    columns = {"station": station, "satellite": satellite, "elevation": elevation, "error": error}
    points = measurements_of(time, lat, lon, values, name=name, units=units, **columns)
    gridding = gridding_of(cell, step, region, min_elevation, slant, shell_height)
    return complete_measurements([points], recipe, gridding, background)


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
    from tecfill.steps.sample.sampling import sample_points

    return sample_points(_sampler(data, var), time, lat, lon)


def sample_slant(
    data: Data | os.PathLike[str],
    time: ArrayLike | None,
    lat: ArrayLike,
    lon: ArrayLike,
    azimuth: ArrayLike,
    elevation: ArrayLike,
    *,
    shell_height: float | None = None,
    frequency: float | str | None = None,
    var: str | None = None,
) -> SlantSamples:
    """Read maps of TEC along lines of sight, as `tecfill sample --slant` does.

    Parameters
    ----------
    data, time, var
        As in `sample`.
    lat, lon : array_like
        The receiver's place, in degrees north and east.
    azimuth, elevation : array_like
        Degrees clockwise from north, and above the horizon.
    shell_height : float, optional
        The height of the ionosphere's thin shell, in km. By default the one that the maps state.
    frequency : float or str, optional
        The signal's frequency, in hertz or such as "1575.42MHz" or "L1", for its delay.

    Returns
    -------
    SlantSamples
        The pierce points, the slant TEC as `values` and `std`, and the `delay` in metres.

    Examples
    --------
    >>> maps = grid(None, [0, 0, 20, 20], [0, 20, 0, 20], 10, cell=20)
    >>> found = sample_slant(maps, None, 5, 5, 0, [90, 30], shell_height=450, frequency="L1")
    >>> found.pierce_lat.round(1).tolist(), found.delay.round(2).tolist()
    ([5.0, 11.0], [1.62, 2.76])
    """
    from tecfill.steps.sample.request import Sighting
    from tecfill.steps.sample.sights import sample_sights

    given: dict[str, Any] = {"shell_height": shell_height, "frequency": frequency}
    sighting = Sighting(slant=True, **given)
    return sample_sights(_sampler(data, var), sighting, time, lat, lon, azimuth, elevation)


def _sampler(data: Data | os.PathLike[str], var: str | None) -> Sampler:
    from tecfill.steps.sample.sampling import Sampler

    if isinstance(data, str | os.PathLike):
        return Sampler.of_files([Path(data)], ReadOptions(var))
    field, std = as_field(data, var=var), data.std if isinstance(data, Completion) else None
    if is_dataset(data) and f"{field.name}_std" in data:
        std = data[f"{field.name}_std"].transpose(*data[field.name].dims).to_numpy()
    return Sampler.of_field(field, std)
