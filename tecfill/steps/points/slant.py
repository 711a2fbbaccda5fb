"""`--slant`: rows of slant TEC lose their biases and become vertical TEC, or are refused."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tecfill.engine.points.biases import Biases, change_of_obliquity, solve_biases
from tecfill.engine.points.measurements import Scattered
from tecfill.engine.points.model import FieldGeometry
from tecfill.engine.points.network import FEWEST_POINTS
from tecfill.engine.points.shell import obliquity
from tecfill.engine.problem import Progress, no_progress
from tecfill.errors import DataError, warn
from tecfill.formats.tables.points import Measurements, Rows
from tecfill.formats.units import TEC_ATTRS, in_tecu
from tecfill.steps.points.cells import plan_cells
from tecfill.steps.points.inputs import Instrument, Survey, survey
from tecfill.steps.points.request import Gridding

# The obliquity's deviation within passes, below which the biases are not even sought. Five minutes
# of GPS give about this much, an hour 0.16 and a day 0.37.
_LEAST_CHANGE = 0.02
# The greatest standard error of the level that is accepted: TECU, or else a share of the level.
_WORST_LEVEL, _WORST_SHARE = 1.5, 0.1
_WORST_OF_ROW = 4  # times that, for the biases of a single row
_REMEDY = "Give some hours of data, with elevations in degrees from low to high."


def survey_vertical(
    inputs: Sequence[Measurements],
    gridding: Gridding,
    seed: int,
    threads: int = 1,
    progress: Progress = no_progress,
) -> Survey:
    """Survey the inputs. With `gridding.slant`, all rows come out as calibrated vertical TEC."""
    found = survey(inputs, gridding, seed, progress)
    if not gridding.slant:
        return found
    network, height = _only_network(found), found.shell.height
    assert height is not None
    factor = _tecu_per_unit(found.first)
    systems, codes = np.unique(_systems(network), return_inverse=True)
    sample = _sights(found.samples[0], found.first)
    sample = sample.take(_are_lines_of_sight(sample))
    columns = {each.name: getattr(sample, each.name) for each in fields(Rows)}
    columns["value"] = sample.value * factor
    points = Scattered(**columns, instrument=np.zeros(len(sample), int))
    _check_geometry(points, codes, height, network.label)
    progress("biases", 0, 1)
    axes = plan_cells(found, Gridding(), 1, None).axes  # so that --cell and --step change no bias
    with threadpool_limits(1):
        geometry = FieldGeometry.of(axes, float(points.time.min()))
        biases = solve_biases(points, codes, height, geometry, seed, threads)
    worst = _WORST_OF_ROW * _checked_level(biases, network.label)
    lost: Counter[str] = Counter()

    def vertical(rows: Rows, counts: Counter[str]) -> Rows:
        sights = _sights(rows, found.first)
        bias, error = biases.at(sights.station, sights.satellite, sights.time)
        kept = _are_lines_of_sight(sights) & (error <= worst)
        counts["unknown_bias"] += int(np.count_nonzero(~kept))
        scale = 1 / obliquity(rows.elevation, height)
        values, errors = (rows.value * factor - bias) * scale, rows.error * factor * scale
        return replace(rows, value=values, error=errors).take(kept)

    parts = [replace(part, name="tec", attrs=TEC_ATTRS) for part in network.parts]
    calibrated = replace(
        found,
        instruments=[replace(network, parts=parts)],
        samples=[vertical(found.samples[0], lost)],
        keeps=lambda rows, counts: vertical(found.keeps(rows, counts), counts),
        details={"biases": _describe(biases, network, systems.tolist(), points)},
        level_errors=(biases.level_std, biases.level_std_with_height),
    )
    rows = len(calibrated.samples[0])
    if not found.is_in_memory:
        rows = sum(len(vertical(block, Counter())) for _, block in found.blocks(progress))
    _report_lost(found.extent.rows - rows, found.extent.rows, network.label)
    counts = found.counts + Counter(unknown_bias=found.extent.rows - rows)
    return replace(calibrated, extent=replace(found.extent, rows=rows), counts=counts)


def _only_network(found: Survey) -> Instrument:
    first, *others = found.instruments
    if others:
        raise DataError(
            f"--slant calibrates one network, but {first.label} and {others[0].label} differ in "
            "their columns or name no stations. Give files of one kind, or join them first."
        )
    return first


def _tecu_per_unit(part: Measurements) -> float:
    units = str(part.attrs.get("units", "")) or "TECU"
    if (factor := in_tecu(units)) is None:
        raise DataError(
            f"{part.path}: {part.name} is in {units!r}, and --slant needs TEC. Convert it to TECU, "
            "or choose another --var."
        )
    return factor


def _systems(network: Instrument) -> list[str]:
    """Return each satellite's system, which is its name without the number: G of G05."""
    return [re.sub(r"[\W_]*\d+$", "", name) for name in network.satellites.numbers] or [""]


def _sights(rows: Rows, part: Measurements) -> Rows:
    """Where a table has no column of stations or of satellites, all its rows have the same one."""
    absent = [role for role in ("station", "satellite") if role not in part.roles]
    return replace(rows, **{role: np.zeros(len(rows), np.int32) for role in absent})


def _are_lines_of_sight(rows: Rows) -> np.ndarray:
    return (rows.station >= 0) & (rows.satellite >= 0) & (rows.elevation >= 0)


def _check_geometry(points: Scattered, systems: np.ndarray, height: float, where: str) -> None:
    if len(points) < FEWEST_POINTS:
        raise DataError(
            f"{where} has {len(points)} rows with a station, a satellite and an elevation, and "
            f"{FEWEST_POINTS} are the fewest that can tell biases from the ionosphere. {_REMEDY}"
        )
    if change_of_obliquity(points, systems, height) < _LEAST_CHANGE:
        raise DataError(
            f"{where}: the biases cannot be told from the ionosphere, since the elevation of each "
            "line of sight hardly changes. Only the ionosphere's part of slant TEC grows as a "
            f"satellite sinks. The rows span {np.ptp(points.time) / 60:,.0f} minutes, and "
            f"elevations of {points.elevation.min():.3g} to {points.elevation.max():.3g}. {_REMEDY}"
        )
    places = np.unique(np.column_stack([points.station, points.lat, points.lon]), axis=0)
    if len(places) == len(np.unique(points.station)):
        raise DataError(
            f"{where}: all rows of a station have one place, which must be the receiver's, and "
            "--slant needs pierce points. Name them with --column lat=NAME --column lon=NAME."
        )


def _checked_level(biases: Biases, where: str) -> float:
    """Refuse a level that is too uncertain or impossible, and return the error that is accepted."""
    worst = max(_WORST_LEVEL, _WORST_SHARE * biases.level)
    if not biases.level_std <= worst:
        raise DataError(
            f"{where}: the biases cannot be told from the ionosphere. These elevations and this "
            f"noise leave the mean vertical TEC at {biases.level:.3g} +- {biases.level_std:.2g} "
            f"TECU. {_REMEDY}"
        )
    if biases.level <= 0:
        raise DataError(
            f"{where}: the values do not grow towards the horizon as slant TEC does, and give a "
            f"mean vertical TEC of {biases.level:.3g} TECU. Check their sign and --var."
        )
    return worst


def _report_lost(lost: int, total: int, where: str) -> None:
    if 2 * lost > total:
        raise DataError(
            f"{where}: for {lost:,} of {total:,} rows the biases cannot be told from the "
            f"ionosphere, or a station, satellite or elevation is missing. {_REMEDY}"
        )
    if lost:
        warn(
            f"{where}: {lost:,} of {total:,} rows are left out, since their biases are not known "
            "well enough, or they have no station, satellite or elevation."
        )


def _describe(
    biases: Biases, network: Instrument, systems: list[str], points: Scattered
) -> dict[str, Any]:
    """Return the report's `points.biases`."""
    stations, satellites = (
        [*each.numbers] or [""] for each in (network.stations, network.satellites)
    )

    def entries(codes: np.ndarray, found: np.ndarray, names: list[tuple[str, str]]) -> list[Any]:
        return [
            {"name": names[code][0], "system": names[code][1], "rows": int(rows)}
            | {"bias": float(found[code, 0]), "bias_std": float(found[code, 1])}
            for code, rows in zip(*np.unique(codes, return_counts=True), strict=True)
        ]

    return {
        "shell_height": biases.height,
        "level": biases.level,
        "level_std": biases.level_std_with_height,
        "level_std_from_noise": biases.level_std,
        "pass_std": dict(zip(systems, biases.pass_std.tolist(), strict=True)),
        "receivers": entries(
            biases.passes.receivers(points.station, points.satellite),
            biases.receiver,
            [(station, system) for station in stations for system in systems],
        ),
        "satellites": entries(
            points.satellite,
            biases.satellite,
            list(zip(satellites, _systems(network), strict=True)),
        ),
    }
