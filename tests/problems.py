"""Small problems for the tests of the engine."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from tecfill.axis import Axis, Role
from tecfill.engine import auto
from tecfill.engine.problem import Problem
from tecfill.roles import make_axis


def problem_of(values, names, **more):
    """A problem whose axes have no coordinates; `names` is like "time y x"."""
    axes = tuple(make_axis(n, size) for n, size in zip(names.split(), values.shape, strict=True))
    return Problem(np.ascontiguousarray(values), axes, **more)


def globe_axes(hours, step=10.0):
    """Time, cell-centred latitudes, and longitudes from -180."""
    hours = np.asarray(hours, float)
    latitudes, longitudes = np.arange(-90 + step / 2, 90, step), np.arange(-180.0, 180, step)
    return (
        Axis("time", Role.TIME, len(hours), hours, {"units": "hours since 2020-03-20"}),
        Axis("lat", Role.LATITUDE, len(latitudes), latitudes, {"units": "degrees_north"}),
        Axis("lon", Role.LONGITUDE, len(longitudes), longitudes, {"units": "degrees_east"}),
    )


def hide(truth, share, seed=0):
    """`truth` with a random `share` of its cells missing."""
    return np.where(np.random.default_rng(seed).random(truth.shape) < share, np.nan, truth)


def outages(truth, length, count, seed=0):
    """`truth` with `count` runs of `length` time steps missing, none at the ends."""
    given = np.array(truth, float)
    for start in np.random.default_rng(seed).integers(length, len(given) - 2 * length, count):
        given[start : start + length] = np.nan
    return given


def rmse(estimate, truth, where=...):
    return float(np.sqrt(np.mean((estimate - truth)[where] ** 2)))


def smooth_noise(shape, widths, seed=0):
    """A random field of unit variance."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), widths)
    return field / field.std()


def solve_auto(problem, **parameters):
    """With a memory of its own, so that no run starts from what an earlier one learnt."""
    floor = -np.inf if (problem.values < 0).any() else 0.0
    return auto.solve(replace(problem, memory={}, floor=floor), auto.Parameters(**parameters))


def coverage(solution, truth, where):
    """The share of cells inside the 90% interval."""
    return np.mean((np.abs(solution.estimate - truth) <= 1.645 * solution.std)[where])
