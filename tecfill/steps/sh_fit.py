"""`tecfill sh-fit`: spherical harmonics fitted to each map of a file.

This is the fit that makes VISTA's auxiliary maps (Sun et al., 2022): least squares with a penalty
on high degrees, which keeps the maps smooth where there is no data. The maps keep the input's
shape, and the coefficients replace latitude and longitude by (degree, order).
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from tecfill import formats
from tecfill.axis import Axis, Role
from tecfill.engine.numerics.globe.harmonics import Harmonics
from tecfill.engine.numerics.median import median_filter
from tecfill.errors import DataError, warn
from tecfill.field import Field, Layout
from tecfill.formats.product import Layer, Product
from tecfill.formats.source import ReadOptions
from tecfill.steps.fill.dataarrays import to_xarray
from tecfill.steps.fill.driver import NothingObserved
from tecfill.steps.grid.alignment import name_of
from tecfill.steps.grid.orientation import Orientation
from tecfill.steps.io.inputs import TileInputs, open_planes
from tecfill.steps.io.output import check_destinations, write_products
from tecfill.steps.io.reports import recorded_warnings, report_head, write_report
from tecfill.version import __version__

if TYPE_CHECKING:
    import xarray as xr

_CONVENTION = (
    "map = sum over degree l and order m of P_lm(sin latitude) (cosine cos(m longitude) + sine "
    "sin(m longitude)); P_lm is 4-pi normalised, without the Condon-Shortley phase"
)


@dataclass(frozen=True)
class Smoothing:
    """The settings of the fit. `damping` weighs (l (l + 1) c)^2 for a coefficient c of degree l."""

    degree: int
    damping: float
    non_negative: bool
    median_filter: int | None
    threads: int


@dataclass(frozen=True, eq=False)
class HarmonicFit:
    """A fit of spherical harmonics: the smooth maps, and `layers` with their coefficients.

    The maps replace observed cells too. `empty_maps` counts those without any observation, which
    stay missing. `rms_residual` is taken over the observed cells.
    """

    field: Field
    layers: dict[str, Layer]
    empty_maps: int
    rms_residual: float

    @property
    def values(self) -> np.ndarray:
        """The fitted maps, in the input's orientation."""
        return self.field.values

    @property
    def cosine(self) -> np.ndarray:
        """The cosine coefficients, of shape (..., degree, order).

        They are 4-pi normalised, without the Condon-Shortley phase.
        """
        return self.layers["cosine"].values

    @property
    def sine(self) -> np.ndarray:
        """The sine coefficients, with the same shape and normalisation as `cosine`."""
        return self.layers["sine"].values

    def to_xarray(self) -> xr.Dataset:
        """Return a Dataset with the maps, `<var>_cosine` and `<var>_sine`."""
        return to_xarray(self.field.layout, self.values, self.layers)


@dataclass(frozen=True)
class FitRequest:
    """The arguments of `tecfill sh-fit`. `observed` and `domain` are FILE[:VAR]."""

    inputs: tuple[Path, ...]
    output: Path
    read_options: ReadOptions
    smoothing: Smoothing
    observed: str | None
    domain: str | None
    report: Path | None


def fit_file(request: FitRequest, command_line: str) -> None:
    """Fit and write the maps, with `<var>_cosine` and `<var>_sine` if the format holds them."""
    read = [*request.inputs, request.observed, request.domain]
    writer = formats.writer_for(request.output)
    check_destinations([request.output, request.report], read)
    with recorded_warnings() as warned:
        planes = open_planes(
            request.inputs, request.read_options, observed=request.observed, domain=request.domain
        )
        writer.check([plane.layout for plane in planes])
        fits = [fit_harmonics(plane.read(), request.smoothing) for plane in planes]
        if not writer.holds_layers:
            warn(f"{request.output} can hold only the maps. For the coefficients, write to .nc.")
        history = f"{command_line} (tecfill {__version__})"
        products = [
            Product.of(fit.field, fit.layers if writer.holds_layers else {}, history)
            for fit in fits
        ]
        write_products(request.output, products)
    if request.report is not None:
        report = report_head("sh-fit", read)
        report["output"] = request.output
        for key in ("degree", "damping", "non_negative", "median_filter"):
            report[key] = getattr(request.smoothing, key)
        report |= {"planes": list(map(_summary, fits)), "warnings": warned}
        write_report(request.report, report)


def _summary(fit: HarmonicFit) -> dict[str, Any]:
    counts = {"maps": fit.cosine[..., 0, 0].size, "empty_maps": fit.empty_maps}
    return {"variable": fit.field.name, **counts, "rms_residual": fit.rms_residual}


def fit_harmonics(given: TileInputs, smoothing: Smoothing) -> HarmonicFit:
    """Fit each map separately by damped least squares, with (degree + 1)^2 unknowns."""
    field, layout = given.field, given.field.layout
    orientation = Orientation(field.axes)
    plane = _find_plane(orientation.axes, layout)
    usable = field.values if given.domain is None else np.where(given.domain, field.values, np.nan)
    values = orientation.forward(usable)
    if np.isnan(values).all():
        raise NothingObserved(layout)
    if smoothing.median_filter:
        values = median_filter(values, orientation.axes, smoothing.median_filter, smoothing.threads)
        if given.domain is not None:
            values[~orientation.forward(given.domain)] = np.nan
    latitudes, longitudes = (orientation.axes[i].positions for i in plane)
    harmonics = Harmonics(latitudes, longitudes, smoothing.degree)
    with threadpool_limits(1):
        maps, coefficients = harmonics.fit_frames(
            np.moveaxis(values, plane, (-2, -1)),
            smoothing.damping,
            smoothing.non_negative,
            smoothing.threads,
        )
    fitted = orientation.backward(np.moveaxis(maps, (-2, -1), plane))
    if empty := int(np.isnan(coefficients[..., 0]).sum()):
        warn(f"{empty} maps of {layout.name} have no observed cell, and stay missing.")
    residuals = (usable - fitted)[~np.isnan(usable)]
    rms_residual = float(np.sqrt(np.mean(np.square(residuals, dtype=np.float64))))
    if given.domain is not None:
        fitted = np.where(given.domain, fitted, field.values)
    layers = {
        name: _layer(name, table, orientation, plane, layout)
        for name, table in zip(("cosine", "sine"), harmonics.as_tables(coefficients), strict=True)
    }
    return HarmonicFit(Field(fitted, layout), layers, empty, rms_residual)


def _find_plane(axes: tuple[Axis, ...], layout: Layout) -> list[int]:
    plane = [
        index
        for index, axis in enumerate(axes)
        if axis.role in (Role.LATITUDE, Role.LONGITUDE) and axis.coords is not None
    ]
    if len(plane) < 2:
        raise DataError(
            f"{name_of(layout, layout.name)} has the axes {', '.join(a.name for a in layout.axes)}"
            ", but spherical harmonics need a latitude and a longitude with coordinates in "
            "degrees. If it has them under other names, give their roles with --axes."
        )
    return plane


def _layer(
    name: str, table: np.ndarray, orientation: Orientation, plane: list[int], layout: Layout
) -> Layer:
    """Wrap coefficients as a layer whose other axes are ordered as in the input."""
    axes = []
    for along, axis in enumerate(i for i in range(len(orientation.axes)) if i not in plane):
        table, stored = orientation.backward_along(table, along, axis)
        axes.append(stored)
    ticks = np.arange(table.shape[-1], dtype=np.int32)
    axes += [Axis(own, Role.UNORDERED, len(ticks), ticks) for own in ("degree", "order")]
    attrs = {"long_name": f"{name} coefficients of spherical harmonics", "comment": _CONVENTION}
    return Layer(table, attrs | ({"units": layout.units} if layout.units else {}), tuple(axes))
