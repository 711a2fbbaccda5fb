"""Maps from points: bin them, fill the bins as any grid is filled, and finish the map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tecfill import formats
from tecfill.engine.points.network import FEWEST_POINTS
from tecfill.engine.problem import Progress, no_progress
from tecfill.engine.registry import DEFAULT_METHOD
from tecfill.errors import UsageError, warn
from tecfill.field import Flag
from tecfill.formats.product import LAYERS, Layer, Piece
from tecfill.formats.source import Source
from tecfill.formats.tables.points import Measurements
from tecfill.formats.tec.shell import Shell
from tecfill.runtime.resources import default_memory
from tecfill.steps.fill.arrays import planes_in_memory
from tecfill.steps.fill.completion import Completion, complete_plane
from tecfill.steps.fill.filling import OpenedInput, run
from tecfill.steps.fill.request import Request
from tecfill.steps.fill.solving import Job
from tecfill.steps.io.atomic import workspace
from tecfill.steps.io.output import files_of
from tecfill.steps.io.settings import Recipe
from tecfill.steps.io.side_arrays import file_of
from tecfill.steps.points.calibrated import Calibrated
from tecfill.steps.points.cells import Cells, plan_cells
from tecfill.steps.points.gridding import Binned, bin_medians, layout_of, refuse_angles_and_classes
from tecfill.steps.points.inputs import Survey, open_measurements
from tecfill.steps.points.request import Gridding
from tecfill.steps.points.slant import survey_vertical
from tecfill.steps.sample.sights import shell_height

_BYTES_PER_CELL = 60  # the bins and the result, which are held whole; a method can take windows


def complete_points(
    request: Request, gridding: Gridding, progress: Progress = no_progress
) -> dict[str, Any]:
    """Run `tecfill complete` on points. The report is that of a grid, with `points` added."""
    files = tuple(file for spec in request.inputs for file in files_of(str(spec)))
    return run(replace(request, inputs=files), progress, partial(_open, request.inputs, gridding))


def complete_on_shell(
    request: Request, height: float, progress: Progress = no_progress
) -> dict[str, Any]:
    """Run `tecfill complete` on maps, and have the output state their shell's height."""

    def open_maps(request: Request, job: Job) -> OpenedInput:
        with job.stopwatch.stage("read"):
            planes = request.open(*request.inputs)
        shell_height(height, Shell.of(planes[0].layout.attrs).height, request.inputs[0])
        layouts = [
            replace(p.layout, attrs={**p.layout.attrs, **Shell(height).attrs}) for p in planes
        ]
        planes = [replace(p, layout=layout) for p, layout in zip(planes, layouts, strict=True)]
        return OpenedInput(planes, request.recipe, settings={"shell_height": height})

    return run(request, progress, open_maps)


def complete_measurements(
    inputs: Sequence[Measurements], recipe: Recipe, gridding: Gridding, background: Any = ()
) -> Completion:
    """Make a map in memory from points, exactly as `tecfill complete` makes it from files.

    The result's `details["points"]` is the `points` entry of the command's report.
    """
    found = survey_vertical(inputs, gridding, recipe.seed, recipe.threads)
    cells = plan_cells(found, gridding, _BYTES_PER_CELL, default_memory())
    return complete_survey(found, cells, recipe, warns=True, background=background)


def complete_survey(
    found: Survey,
    cells: Cells,
    recipe: Recipe,
    progress: Progress = no_progress,
    warns: bool = False,
    background: Any = (),
) -> Completion:
    """Bin and fill surveyed points in memory. With `warns`, faulty stations are named."""
    bins = _Bins.of(found, cells, recipe, None, progress)
    if warns and bins.calibrated:
        bins.calibrated.warn_of_stations()
    (plane,) = planes_in_memory(bins.binned.field, {"background": background}, bins.recipe)
    result = complete_plane(plane, bins.recipe, progress=progress, finish=bins.finish)
    return replace(result, details={**result.details, "points": bins.described})


def _open(specs: Sequence[Path], gridding: Gridding, request: Request, job: Job) -> OpenedInput:
    """Read and bin the points, and present the bins as the variable to fill."""
    if request.other_vars or not all(map(file_of, request.covariates)):
        raise UsageError(
            "Points are mapped one variable at a time. Give one --var, and each --covariate as "
            "FILE:VAR on the grid of the map."
        )
    with job.stopwatch.stage("read"):
        inputs = open_measurements(specs, request.read_options, gridding, request.where)
        found = survey_vertical(inputs, gridding, job.recipe.seed, job.recipe.threads, job.progress)
    cells = plan_cells(found, gridding, _BYTES_PER_CELL, request.read_options.max_bytes)
    writers = [formats.writer_for(path) for path in request.outputs]
    for writer in writers:
        writer.check([layout_of(found, cells)])
    with job.stopwatch.stage("bin"), workspace(request.output) as folder:
        bins = _Bins.of(found, cells, request.recipe, folder, job.progress)
    if bins.calibrated:
        bins.calibrated.warn_of_stations()
    of_bins = replace(request, step=None, where=())  # these two have been applied to the rows
    return OpenedInput(
        of_bins.open(*request.inputs, source=Source.of(bins.binned.field)),
        bins.recipe,
        partial(bins.finish, has_flags=any(writer.holds_layers for writer in writers)),
        report={"points": bins.described},
        settings=gridding.as_settings(),
    )


@dataclass(frozen=True, eq=False)
class _Bins:
    """Binned points, the user's recipe, and what the report says of the points.

    `auto` gets means that are `calibrated` for the stations' offsets and noise. Other methods get
    plain medians, and `calibrated` is None.
    """

    binned: Binned
    asked: Recipe
    described: dict[str, Any]
    calibrated: Calibrated | None = None

    @classmethod
    def of(
        cls, found: Survey, cells: Cells, recipe: Recipe, folder: Path | None, progress: Progress
    ) -> _Bins:
        refuse_angles_and_classes(layout_of(found, cells), recipe.kind)
        described = found.describe() | cells.describe()
        varies = np.ptp(np.concatenate([rows.value for rows in found.samples])) > 0
        if recipe.method != DEFAULT_METHOD or found.extent.rows < FEWEST_POINTS or not varies:
            if len(found.instruments) > 1:
                warn("The inputs are binned as they are. Only auto, on enough rows, finds offsets.")
            return cls(bin_medians(found, cells, folder, progress), recipe, described)
        progress("offsets and noise", 0, 1)
        with threadpool_limits(1):  # BLAS's threads would fight the engine's own
            calibrated = Calibrated.fit(found, cells, recipe.seed, recipe.threads)
            binned = calibrated.bin(folder, progress)
        return cls(binned, recipe, described | calibrated.describe(), calibrated)

    @property
    def recipe(self) -> Recipe:
        """How to fill the bins. Calibrated means are noisy, so the estimate replaces them."""
        return replace(self.asked, denoise=True, field_std=True) if self.calibrated else self.asked

    def finish(self, piece: Piece, background_share: float, has_flags: bool = True) -> Piece:
        """Turn the filled bins into the map, with each cell's count.

        `auto` saw cell means without offsets, so its `std` is not that of a measurement. The one
        here is the field's error and a new station's own, added as variances. The kriged points
        know of no background, so the share of the fill that came from one is not blended with them.
        """
        values, layers = piece.values, {**piece.layers, **self.binned.layers}
        if not has_flags:  # or IONEX would warn of rounding measurements, and these are none
            flags = np.maximum(layers["flag"].values, np.int8(Flag.FILLED))
            layers["flag"] = replace(layers["flag"], values=flags)
        if self.calibrated is not None and "std" in layers:
            of_field, layout = layers.pop("field_std", layers["std"]), self.binned.field.layout
            with threadpool_limits(1):
                values, error = self.calibrated.blended(values, of_field.values)
            values = values + background_share * (piece.values - values)
            error = error + background_share * (of_field.values - error)
            for key in [key for key in layers if key in LAYERS and LAYERS[key].like_values]:
                moved = layers[key].values + (values - piece.values)
                layers[key] = replace(layers[key], values=np.maximum(moved, self.calibrated.floor))
            std = np.hypot(error, self.calibrated.deviation_of_new(values))
            about = f"standard deviation of a new measurement of {layout.name} from the map"
            layers["std"] = Layer.in_units_of(layout, std, about)
            if "quantiles" in layers:
                quantiles = self.calibrated.quantiles(values, std, self.asked.quantiles)
                layers["quantiles"] = replace(layers["quantiles"], values=quantiles)
            if self.asked.field_std:
                widened = np.hypot(error, self.calibrated.error_of_offsets)
                layers["field_std"] = replace(of_field, values=widened)
        return replace(piece, values=values, layers=layers)
