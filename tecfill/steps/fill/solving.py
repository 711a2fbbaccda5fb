"""One tile on its way to a method and back: scale, orient, transform, filter, fold, and solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg  # noqa: F401  (a BLAS that is loaded later would escape the limit on threads)
from threadpoolctl import threadpool_limits

from tecfill.axis import Axis, Role
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.problem import Part, Problem, Progress, Solution, no_progress
from tecfill.engine.registry import find_method
from tecfill.errors import warn
from tecfill.field import Flag, Kind, Layout
from tecfill.formats.product import LAYERS, Layer, requested_layers
from tecfill.formats.units import units_label
from tecfill.steps.fill import transforms
from tecfill.steps.fill.filled import Filled
from tecfill.steps.fill.folding import Folding, with_time_axis
from tecfill.steps.fill.quantities import Quantities
from tecfill.steps.grid.orientation import Orientation
from tecfill.steps.io.kinds import columns_of
from tecfill.steps.io.plane import TileInputs
from tecfill.steps.io.reports import Stopwatch
from tecfill.steps.io.settings import Recipe, declared

ESTIMATE = "estimate at every cell"  # its key among the parts, where a job asks for it
_CELLS_AT_ONCE = 2**17  # so that a dozen passes stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Job:
    """All that steers a solve besides its data. `memory` and `start` are as in `Problem`.

    `parts` asks for the method's by-products, and `estimate` for the model's value at every cell.
    Both need a variable that is not cut into tiles. `solver` runs in place of the recipe's method.
    """

    recipe: Recipe
    parts: bool = False
    progress: Progress = no_progress
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    memory: dict[str, Any] = field(default_factory=dict)
    start: np.ndarray | None = None
    estimate: bool = False
    solver: Callable[[Problem], Solution] | None = None


class SolvedTile(NamedTuple):
    """A filled tile, the parts that were asked for, and the solve's entry in the report."""

    filled: Filled
    parts: dict[str, Layer]
    entry: dict[str, Any]


def fill_tile(given: TileInputs, quantities: Quantities, job: Job) -> SolvedTile:
    """Run the method on one tile, and lay its estimate into the gaps.

    A table's columns of angles or classes are solved one by one, and the others together.
    """
    layout, kinds, recipe = given.field.layout, quantities.kinds, job.recipe
    parts: dict[str, Layer] = {}
    if len(kinds) > 1 and {Kind.ANGLE, Kind.CATEGORY} & set(kinds):
        solution = _solve_by_columns(given, quantities, job)
    else:
        solution, parts = _solve_as(kinds[0], given, quantities, job)
    absent = ["parts"] * (job.parts and not parts)
    absent += [LAYERS[key].plural for key in requested_layers(recipe) if key not in solution.layers]
    for what in absent:
        reason = "" if kinds[0] is Kind.PLAIN else f" (of the kind {kinds[0]})"
        warn(f"{recipe.method} gave no {what} for {layout.name}{reason}, so none are written.")
    with job.stopwatch.stage("assemble"):
        filled = _assemble(given, solution, quantities, recipe)
        if job.estimate:
            parts[ESTIMATE] = Layer(_confined(solution.estimate, filled.values.dtype, quantities))
    entry = {
        "iterations": int(solution.iterations),
        "converged": bool(solution.converged),
        "parameters": asdict(recipe.method_parameters()) | dict(solution.resolved),
        "details": solution.details,
    }
    return SolvedTile(filled, parts, entry)


def _solve_as(
    kind: Kind, given: TileInputs, quantities: Quantities, job: Job
) -> tuple[Solution, dict[str, Layer]]:
    """Solve values of one kind. The solution and its parts have the file's axes and units."""
    stored, recipe = given.field.values, job.recipe
    with job.stopwatch.stage("prepare"):
        view = _View(given.field.layout, quantities.scale, recipe.period)
        problem = _pose(given, quantities, view, job)
    with job.stopwatch.stage("solve"):
        solve = nearest = partial(_run_method, view=view, job=job)
        if kind is Kind.ANGLE:
            solution = transforms.solve_angles(problem, solve, quantities.turn.item())
        elif kind is Kind.CATEGORY:
            if recipe.method != "nearest":
                plain = Recipe(
                    "nearest", threads=recipe.threads, median_filter=recipe.median_filter
                )
                nearest = partial(solve, job=replace(job, recipe=plain, solver=None))
            solution = transforms.solve_classes(problem, solve, nearest)
        elif quantities.logarithm:
            solution = transforms.solve_logarithms(problem, solve)
        else:
            solution = solve(problem)
    with job.stopwatch.stage("assemble"):
        # The two copies of a seam column are one cell to the method. If one is observed, the
        # other takes that observation.
        has_twins = problem.values.size < stored.size and not recipe.denoise
        twins = view.unscaled(view.orientation.backward(problem.values)) if has_twins else None
        del problem

        def restored(array: np.ndarray, like_values: bool) -> np.ndarray:
            array = view.unscaled(view.backward(array))
            if twins is None or not like_values:
                return array
            return np.where(np.isnan(stored) & ~np.isnan(twins), twins, array)

        layers = {}
        for key, array in solution.layers.items():
            restore = partial(restored, like_values=LAYERS[key].like_values)
            layers[key] = np.stack([*map(restore, array)]) if LAYERS[key].axis else restore(array)
        distrusted = None if solution.distrusted is None else view.backward(solution.distrusted)
        parts = {key: view.layer_of(part) for key, part in solution.parts.items() if job.parts}
        estimate = restored(solution.estimate, like_values=True)
    return transforms.combined([solution], estimate, layers, distrusted), parts


def _solve_by_columns(given: TileInputs, quantities: Quantities, job: Job) -> Solution:
    layout, kinds = given.field.layout, quantities.kinds
    apart = [i for i, kind in enumerate(kinds) if kind in (Kind.ANGLE, Kind.CATEGORY)]
    rest = [i for i in range(len(kinds)) if i not in apart]
    groups = [rest] * bool(rest) + [[i] for i in apart]
    units = [column.units for column in columns_of(layout)]
    solutions = []
    for columns in groups:
        take = partial(np.take, indices=columns, axis=-1)
        axes = (*layout.axes[:-1], layout.axes[-1].take(np.array(columns)))
        attrs = {**layout.attrs, "column_units": [units[i] for i in columns]}
        start = None if job.start is None else take(job.start)
        solution, _ = _solve_as(
            kinds[columns[0]],
            given.changed(take, replace(layout, axes=axes, attrs=attrs)),
            quantities.crop((*[slice(None)] * (len(axes) - 1), columns)),
            replace(job, parts=False, start=start, memory=job.memory.setdefault(str(columns), {})),
        )
        solutions.append(solution)

    def side_by_side(arrays: Sequence[np.ndarray | None], absent: float) -> np.ndarray:
        like = next(array for array in arrays if array is not None)
        joined = np.full((*like.shape[:-1], len(kinds)), absent)
        for columns, array in zip(groups, arrays, strict=True):
            joined[..., columns] = absent if array is None else array
        return joined

    keys = dict.fromkeys(key for each in solutions for key in each.layers)
    marks = [each.distrusted for each in solutions]
    return transforms.combined(
        solutions,
        side_by_side([each.estimate for each in solutions], np.nan),
        {key: side_by_side([each.layers.get(key) for each in solutions], np.nan) for key in keys},
        None if all(each is None for each in marks) else side_by_side(marks, False),
    )


class _View:
    """How a method sees a field: columns scaled, axes in standard orientation, and time folded."""

    def __init__(self, layout: Layout, scale: np.ndarray, period: int | None) -> None:
        self._layout, self._scale = layout, scale
        self.orientation = Orientation(with_time_axis(layout.axes) if period else layout.axes)
        self.folding = Folding(self.orientation.axes, period)

    def scaled(self, array: np.ndarray) -> np.ndarray:
        return array / self._scale if self._scale.ndim else array

    def unscaled(self, array: np.ndarray) -> np.ndarray:
        return array * self._scale if self._scale.ndim else array

    def forward(self, array: np.ndarray) -> np.ndarray:
        return self.folding.fold(self.orientation.forward(array))

    def backward(self, array: np.ndarray) -> np.ndarray:
        return self.orientation.backward(self.folding.unfold(array))

    def bound(self, bound: np.ndarray) -> np.ndarray | float:
        """Convert a bound, which varies at most from series to series, for the method."""
        bound = self.scaled(bound)
        if bound.min() == bound.max():
            return float(bound.min())
        once = tuple(slice(1 if a.is_ordered else None) for a in self.orientation.axes)
        return self.orientation.forward(bound)[(None,) * self.folding.folds + once].copy()

    def layer_of(self, part: Part) -> Layer:
        """Convert a by-product back. A factor that runs along the columns takes their scales."""
        if part.axes is None:
            values = self.unscaled(self.backward(part.values))
            return Layer.in_units_of(self._layout, values, part.description)
        values, axes = part.values, []
        for along, runs in enumerate(part.axes):
            if isinstance(runs, str):
                axis = Axis(runs, Role.UNORDERED, values.shape[along])
            elif self.folding.folds and runs < 2:
                axis = self.folding.axes[runs]
            else:
                unfolded = runs - 1 if self.folding.folds else runs
                values, axis = self.orientation.backward_along(values, along, unfolded)
                if self._scale.ndim and axis is self.orientation.stored[-1]:
                    values = values * self._scale.reshape(-1, *[1] * (values.ndim - along - 1))
            axes.append(axis)
        return Layer(values, {"long_name": part.description}, tuple(axes))


def _pose(given: TileInputs, quantities: Quantities, view: _View, job: Job) -> Problem:
    """Pose the problem. Its values and errors are not folded yet, since the filter comes first."""
    values, errors, recipe = given.field.values, given.field.errors, job.recipe
    if errors is not None and (np.isnan(values) > np.isnan(errors)).any():
        errors = np.where(np.isnan(values), np.nan, errors)
    known = declared(recipe.method)
    arrays = {
        key: view.forward(array)
        if known[key].about.file == "field"
        else view.orientation.forward_square(array)
        for key, array in {**given.maps, **given.arrays}.items()
    }
    return Problem(
        view.orientation.forward(view.scaled(given.usable)),
        view.folding.axes,
        units_label(given.field.layout.units),
        None if given.domain is None else view.forward(given.domain),
        None if errors is None else view.orientation.forward(view.scaled(errors)),
        arrays,
        None if job.start is None else view.forward(view.scaled(job.start)),
        seed=recipe.seed,
        threads=recipe.threads,
        progress=job.progress,
        covariates={name: view.forward(each) for name, each in given.covariates.items()},
        backgrounds={name: view.forward(view.scaled(b)) for name, b in given.backgrounds.items()},
        draws=recipe.draws,
        field_std=recipe.field_std,
        memory=job.memory,
        gaps_only=not recipe.denoise,
        floor=view.bound(quantities.floor),
        ceiling=view.bound(quantities.ceiling),
        quantiles=recipe.quantiles,
    )


def _run_method(problem: Problem, view: _View, job: Job) -> Solution:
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
    job.progress(recipe.method, 0, 1)
    parameters = recipe.method_parameters()  # imports the method, and so its libraries
    with threadpool_limits(1):
        if job.solver is not None:
            solution = job.solver(problem)
        else:
            solution = find_method(recipe.method).solve(problem, parameters)
    for text in solution.warnings:
        warn(text)
    if not solution.converged:
        warn(
            f"{recipe.method} stopped after {solution.iterations} iterations without converging. "
            f"`tecfill methods {recipe.method}` lists the parameters that set its limits."
        )
    return solution


def _without_solving(problem: Problem, view: _View, job: Job) -> Solution | None:
    """Return the answer if it is obvious: no observed cell, one value throughout, or no gap."""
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
    estimate, layers = view.folding.fold(estimate), {}
    # One value says nothing of how far others may lie.
    spread = estimate.dtype.type(0 if seen > 1 else np.nan)
    if find_method(recipe.method).error_bars:
        if reason == "constant":
            replace(problem, values=view.folding.fold(values)).blank_unobserved_series(estimate)
        for key, leading in {"std": (), **requested_layers(recipe)}.items():
            shape = (*(axis.size for axis in leading), *estimate.shape)
            layers[key] = np.broadcast_to(estimate if LAYERS[key].like_values else spread, shape)
    return Solution(estimate, details={"not_solved": reason}, layers=layers)


def _confined(array: np.ndarray, dtype: np.dtype, quantities: Quantities) -> np.ndarray:
    """Return a C-contiguous copy within the bounds. A value that overflows becomes a gap."""
    with np.errstate(over="ignore"):
        array = np.array(array, dtype, order="C")
    array[np.isinf(array)] = np.nan
    return quantities.confine(array)


def _assemble(
    given: TileInputs, solution: Solution, quantities: Quantities, recipe: Recipe
) -> Filled:
    """Join observations and estimate, and flag each cell. Only the result takes much memory."""
    stored = given.field.values
    filled = Filled(
        np.empty(stored.shape, stored.dtype),
        np.empty(stored.shape, np.int8),
        {
            key: np.empty(np.shape(solution.layers[key]), stored.dtype)
            for key in LAYERS
            if key in solution.layers
        },
    )
    outside = None if given.domain is None else np.broadcast_to(~given.domain, stored.shape)

    def assemble_rows(rows: slice) -> None:
        box = (rows, *[slice(None)] * (stored.ndim - 1))[: stored.ndim]
        index: Any = (..., *box)
        part, bounds = filled.crop(box), quantities.crop(box)
        estimate = _confined(solution.estimate[index], stored.dtype, bounds)
        gaps, missing = np.isnan(stored[index]), np.isnan(estimate)
        kept = ~gaps & missing if recipe.denoise else ~gaps
        missing &= gaps
        part.flags[...] = gaps
        part.flags[missing] = Flag.UNFILLED
        if solution.distrusted is not None:
            part.flags[solution.distrusted[index] & ~gaps] = Flag.DISTRUSTED
        if outside is not None:
            part.flags[outside[index]] = Flag.OUTSIDE_DOMAIN
            kept, missing = kept | outside[index], missing | outside[index]
        part.values[...] = np.where(kept, stored[index], estimate)
        for key, array in part.layers.items():
            own = solution.layers[key][index]
            if LAYERS[key].like_values:
                own = _confined(own, stored.dtype, bounds)
                array[...] = np.where(kept | missing, stored[index], own)
            else:
                with np.errstate(over="ignore"):
                    array[...] = own if LAYERS[key].at_observations else np.where(kept, 0, own)
                np.copyto(array, np.nan, where=missing)

    length = stored.shape[0] if stored.ndim else 1
    count = max(_CELLS_AT_ONCE // math.prod(stored.shape[1:]), 1)
    thread_map(assemble_rows, chunks(length, count), recipe.threads)
    return filled
