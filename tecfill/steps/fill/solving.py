"""From a field to a method and back: orient, filter, fold, solve, and undo it all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (a BLAS that is loaded later would escape the limit on threads)
from threadpoolctl import threadpool_limits

from tecfill.axis import Axis, Role
from tecfill.engine.problem import Part, Problem, Progress, Solution
from tecfill.engine.registry import DEFAULT_METHOD, find_method
from tecfill.errors import warn
from tecfill.field import Kind, Layout
from tecfill.formats.product import Layer
from tecfill.formats.units import in_tecu, units_label
from tecfill.steps.fill.folding import Folding, with_time_axis
from tecfill.steps.fill.quantities import Quantity
from tecfill.steps.fill.transforms import solve_as
from tecfill.steps.grid.orientation import Orientation
from tecfill.steps.io.inputs import TileInputs
from tecfill.steps.io.kinds import columns_of
from tecfill.steps.io.reports import Stopwatch
from tecfill.steps.io.settings import Recipe, declared

_ON_THE_CELLS = ("estimate", "std", "field_std", "distrusted", "draws")  # of a Solution


@dataclass(frozen=True, eq=False)
class Job:
    """What steers a solve besides its data. `memory` and `start` are as in `Problem`."""

    recipe: Recipe
    parts: bool
    progress: Progress
    stopwatch: Stopwatch
    memory: dict[str, Any]
    start: np.ndarray | None = None


def solve_given(
    given: TileInputs, quantities: Sequence[Quantity], job: Job
) -> tuple[Solution, dict[str, Layer]]:
    """The solution in the field's own orientation, and the method's parts if they are wanted.

    A table's columns of angles or classes are solved one by one, and the others together.
    """
    if len(quantities) == 1:
        return _solve_variable(given, quantities[0], job)
    apart = [i for i, each in enumerate(quantities) if each.kind in (Kind.ANGLE, Kind.CATEGORY)]
    if not apart:
        return _solve_variable(given, Quantity(), job)
    rest = [i for i in range(len(quantities)) if i not in apart]
    groups = [(rest, Quantity())] * bool(rest) + [([i], quantities[i]) for i in apart]
    solutions = []
    for columns, quantity in groups:
        take = partial(np.take, indices=columns, axis=-1)
        start = None if job.start is None else take(job.start)
        own = replace(job, parts=False, start=start, memory=job.memory.setdefault(str(columns), {}))
        layout = _with_columns(given.field.layout, columns)
        solutions.append(_solve_variable(given.changed(take, layout), quantity, own)[0])
    order = np.argsort([i for columns, _ in groups for i in columns])
    return _side_by_side(solutions, order), {}


def _with_columns(layout: Layout, columns: list[int]) -> Layout:
    units = [column.units for column in columns_of(layout)]
    attrs = {**layout.attrs, "column_units": [units[i] for i in columns]}
    return replace(
        layout, axes=(*layout.axes[:-1], layout.axes[-1].take(np.array(columns))), attrs=attrs
    )


def _side_by_side(solutions: Sequence[Solution], order: np.ndarray) -> Solution:
    joined: dict[str, Any] = {}
    for name in _ON_THE_CELLS:
        arrays = [getattr(each, name) for each in solutions]
        if (like := next((array for array in arrays if array is not None), None)) is not None:
            absent = False if like.dtype == bool else np.nan
            for index, each in enumerate(solutions):
                if arrays[index] is None:
                    arrays[index] = np.full((*like.shape[:-1], each.estimate.shape[-1]), absent)
            joined[name] = np.concatenate(arrays, -1).take(order, -1)
    return replace(
        solutions[0],
        iterations=max(each.iterations for each in solutions),
        converged=all(each.converged for each in solutions),
        layers={},
        **joined,
    )


class _View:
    """The solver's view of a field: standard orientation, and then folded."""

    def __init__(self, axes: tuple[Axis, ...], period: int | None) -> None:
        self.orientation = Orientation(with_time_axis(axes) if period else axes)
        self.folding = Folding(self.orientation.axes, period)

    def forward(self, array: np.ndarray) -> np.ndarray:
        return self.folding.fold(self.orientation.forward(array))

    def backward(self, array: np.ndarray) -> np.ndarray:
        return self.orientation.backward(self.folding.unfold(array))

    def part_layer(self, part: Part, layout: Layout) -> Layer:
        if part.axes is None:
            return Layer.in_units_of(layout, self.backward(part.values), part.description)
        values, axes = part.values, []
        for along, runs in enumerate(part.axes):
            if isinstance(runs, str):
                axis = Axis(runs, Role.UNORDERED, values.shape[along])
            elif self.folding.folds and runs < 2:
                axis = self.folding.axes[runs]
            else:
                unfolded = runs - 1 if self.folding.folds else runs
                values, axis = self.orientation.backward_along(values, along, unfolded)
            axes.append(axis)
        return Layer(values, {"long_name": part.description}, tuple(axes))


def _solve_variable(
    given: TileInputs, quantity: Quantity, job: Job
) -> tuple[Solution, dict[str, Layer]]:
    field, recipe = given.field, job.recipe
    with job.stopwatch.stage("prepare"):
        view = _View(field.axes, recipe.period)
        scales = None if job.parts else _column_scales(given)
        problem = _pose(given, scales, view, job)
    with job.stopwatch.stage("solve"):
        solve = partial(_solve, view=view, job=job)
        plainly = replace(
            job,
            recipe=replace(
                recipe, method="nearest", parameters={}, preset=None, draws=0, field_std=False
            ),
        )
        nearest = solve if recipe.method == "nearest" else partial(_solve, view=view, job=plainly)
        solution = solve_as(quantity, problem, solve, nearest)
    with job.stopwatch.stage("assemble"):
        has_twins = problem.values.size < field.values.size and not recipe.denoise
        twins = view.orientation.backward(problem.values) if has_twins else None
        del problem
        arrays: dict[str, Any] = {}
        for name in _ON_THE_CELLS:
            if (array := getattr(solution, name)) is not None:
                array = (
                    np.stack([*map(view.backward, array)])
                    if name == "draws"
                    else view.backward(array)
                )
                if twins is not None and name in ("estimate", "draws"):
                    array = np.where(np.isnan(field.values) & ~np.isnan(twins), twins, array)
                arrays[name] = array if scales is None or array.dtype == bool else array * scales
        if scales is not None:
            floors = _column_floors(given)
            for name in arrays.keys() & {"estimate", "draws"}:
                np.maximum(arrays[name], floors, out=arrays[name])
        wanted = solution.parts if job.parts else {}
        layers = {key: view.part_layer(part, field.layout) for key, part in wanted.items()}
    return replace(solution, parts={}, layers={}, **arrays), layers


def _column_scales(given: TileInputs) -> np.ndarray | None:
    """A size for each column where their units differ, so that none swamps the others.

    Powers of two, by which dividing and multiplying again changes no bit.
    """
    if len({column.units for column in columns_of(given.field.layout)}) < 2:
        return None
    values = given.field.values
    columns = (column[~np.isnan(column)] for column in np.moveaxis(values, -1, 0))
    spreads = [seen.std(dtype=np.float64) if seen.size else 0.0 for seen in columns]
    return np.ldexp(1.0, np.frexp(spreads)[1]).astype(values.dtype)


def _column_floors(given: TileInputs) -> np.ndarray:
    """0 for a column that comes to rest at exactly 0 and is never below, as rain and sunshine do.

    A method cannot see that where it is given several quantities as one array.
    """
    rows = given.usable.reshape(-1, given.field.values.shape[-1])
    rests = ((rows == 0).sum(0) > 1) & ~(rows < 0).any(0)
    return np.where(rests, 0, -np.inf).astype(rows.dtype)


def _pose(given: TileInputs, scales: np.ndarray | None, view: _View, job: Job) -> Problem:
    """The problem with its values and errors oriented, and all else folded as well."""

    def scaled(array: np.ndarray) -> np.ndarray:
        return array if scales is None else array / scales

    field, domain, recipe = given.field, given.domain, job.recipe
    errors = field.errors
    if errors is not None and (np.isnan(field.values) > np.isnan(errors)).any():
        errors = np.where(np.isnan(field.values), np.nan, errors)
    known = declared(recipe.method)
    arrays: Mapping[str, np.ndarray] = {
        key: view.forward(array)
        if known[key].about.file == "field"
        else view.orientation.forward_square(array)
        for key, array in {**given.maps, **given.arrays}.items()
    }
    return Problem(
        view.orientation.forward(scaled(given.usable)),
        view.folding.axes,
        units_label(field.layout.units),
        None if domain is None else view.forward(domain),
        None if errors is None else view.orientation.forward(scaled(errors)),
        arrays,
        None if job.start is None else view.forward(scaled(job.start)),
        seed=recipe.seed,
        threads=recipe.threads,
        progress=job.progress,
        covariates={name: view.forward(each) for name, each in given.covariates.items()},
        draws=recipe.draws,
        field_std=recipe.field_std,
        memory=job.memory,
        gaps_only=not (recipe.denoise or recipe.field_std),
    )


def _solve(problem: Problem, view: _View, job: Job) -> Solution:
    """Filter and fold the values, which may by now be a sine or a logarithm, and run the method."""
    recipe, values = job.recipe, problem.values
    if (answer := _without_solving(problem, view, job)) is not None:
        return answer
    if (size := recipe.median_filter or 1) > 1:
        from tecfill.engine.numerics.median import median_filter

        with job.stopwatch.stage("median_filter"):
            values = median_filter(values, view.orientation.axes, size, recipe.threads)
            if problem.domain is not None:
                values[~view.folding.unfold(problem.domain)] = np.nan
    errors = None if problem.errors is None else view.folding.fold(problem.errors)
    problem = replace(problem, values=view.folding.fold(values), errors=errors)
    if recipe.method == DEFAULT_METHOD:
        problem = replace(problem, floor=_floor(problem))
    job.progress(recipe.method, 0, 1)
    parameters = recipe.method_parameters()  # imports the method, and so its libraries
    with threadpool_limits(1):
        solution = find_method(recipe.method).solve(problem, parameters)
    if np.max(problem.floor) == 0:
        for array in (solution.estimate, solution.draws):
            if array is not None:
                np.maximum(array, problem.floor, out=array)
    for text in solution.warnings:
        warn(text)
    if not solution.converged:
        warn(
            f"{recipe.method} stopped after {solution.iterations} iterations without converging. "
            f"`tecfill methods {recipe.method}` lists the parameters that set its limits."
        )
    return solution


def _floor(problem: Problem) -> np.ndarray | float:
    """0 for a variable, or a long series in it, that was never seen below 0."""
    negative = problem.values < 0
    allowed = 0.0 if in_tecu(problem.units) is None else 0.05
    if np.count_nonzero(negative) <= allowed * np.count_nonzero(problem.observed):
        return 0.0
    within = tuple(i for i, axis in enumerate(problem.axes) if axis.is_ordered)
    if not 0 < len(within) < len(problem.axes):
        return -np.inf
    is_long = problem.observed.sum(within, keepdims=True) >= 100
    return np.where(is_long & ~negative.any(within, keepdims=True), 0, -np.inf)


def _without_solving(problem: Problem, view: _View, job: Job) -> Solution | None:
    """The answer where it is plain: no observed cell, one value throughout, or no gap."""
    values, recipe = problem.values, job.recipe
    least, most = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    seen = values.size - np.count_nonzero(np.isnan(values))
    domain = None if problem.domain is None else view.folding.unfold(problem.domain)
    wanted = values.size if domain is None else np.count_nonzero(domain)
    if not least < most:
        estimate, reason = np.full_like(values, least), "constant" if seen else "empty"
    elif seen == wanted and not (recipe.denoise or job.parts or problem.field_std):
        estimate, reason = values, "no gaps"
    else:
        return None
    estimate = view.folding.fold(estimate)
    spread = 0.0 if seen > 1 else np.nan  # one value says nothing of how far others may lie
    std = np.full_like(estimate, spread) if find_method(recipe.method).error_bars else None
    return Solution(
        estimate,
        std=std,
        details={"not_solved": reason},
        draws=np.broadcast_to(estimate, (problem.draws, *estimate.shape))
        if problem.draws
        else None,
        field_std=std if problem.field_std else None,
    )
