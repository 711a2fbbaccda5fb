"""Cell means for `auto` that keep what plain binning throws away.

Each row loses its offsets and is weighted by its own noise, and each mean is moved from where its
rows really lie to the centre of its cell.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.engine.points.bins import Groups
from tecfill.engine.points.blending import towards_kriging
from tecfill.engine.points.measurements import Scattered
from tecfill.engine.points.network import Network
from tecfill.engine.points.validation import StationValidation, cross_validate
from tecfill.engine.problem import Progress, no_progress
from tecfill.errors import warn
from tecfill.field import Field
from tecfill.formats.tables.points import Rows
from tecfill.steps.fill.quantities import is_non_negative
from tecfill.steps.points.cells import Cells
from tecfill.steps.points.gridding import Binned, layout_of
from tecfill.steps.points.grouping import grouped
from tecfill.steps.points.inputs import Survey

# Cells whose means are moved, at about 50 microseconds each. Where there are more, those furthest
# from their centres go first: in the others the rows lie all around it.
_MOST_MOVED = 400_000
_CLIPPED = 4.0  # deviations from a cell's median at which a value is cut off
_FEWEST_TO_CLIP = 5
_MOST_NAMED = 10  # stations in a warning
_AWAY = ("later", "north", "east")  # from the centre of the cell, in seconds and degrees


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The network behind a survey. `check` is what its withheld stations showed."""

    survey: Survey
    cells: Cells
    network: Network
    check: StationValidation

    @classmethod
    def fit(cls, found: Survey, cells: Cells, seed: int, threads: int) -> Calibrated:
        """Fit the network to the survey's sample of rows, and cross-validate it by station."""
        parts = [_scattered(found, number, rows) for number, rows in enumerate(found.samples)]
        columns = ([getattr(part, each.name) for part in parts] for each in fields(Scattered))
        points = Scattered(*map(np.concatenate, columns))
        start = 0.0 if cells.seconds is None else float(cells.seconds[0])
        network = Network.fit(points, cells.axes, start, seed, threads)
        check = cross_validate(network, np.random.default_rng(seed))
        return cls(found, cells, replace(network, share=check.share), check)

    def bin(self, folder: Path | None, progress: Progress = no_progress) -> Binned:
        """Bin the corrected rows. `folder` takes 28 bytes a row, where they are millions."""
        cells, total = self.cells, self.survey.extent.rows
        layout, size = layout_of(self.survey, cells), math.prod(cells.shape)
        means, errors = np.full(size, np.nan, layout.dtype), np.full(size, np.nan, layout.dtype)
        counts = np.zeros(size, np.int32)
        for records, groups in grouped(self._records(progress), total, folder):
            at, weights = records["cell"][groups.starts], groups.total(records["weight"])
            values, *away = (
                groups.total(column * records["weight"]) / weights
                for column in (
                    _clipped(records, groups, self._usual_variance),
                    *(records[key] for key in _AWAY),
                )
            )
            variance = self._usual_variance / weights
            moved = self._furthest(away, _MOST_MOVED * len(records) // total)
            if len(moved):
                end = cells.centres(at[moved])
                time, lat, lon = (centre + by[moved] for centre, by in zip(end, away, strict=True))
                values[moved], added = self.network.move(values[moved], (time, lat, lon), end)
                variance[moved] += added
            means[at], errors[at], counts[at] = values, np.sqrt(variance), groups.counts
        np.maximum(means, self.floor, out=means)
        field = Field(means.reshape(cells.shape), layout, errors.reshape(cells.shape))
        return Binned(field, counts.reshape(cells.shape))

    def blended(self, values: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Blend a map and its error with the kriged points, if the network has them all."""
        if not self.survey.is_in_memory:
            return values, std
        seconds = np.zeros(1) if self.cells.seconds is None else self.cells.seconds
        ticks = (seconds, self.cells.rows.nodes, self.cells.columns.nodes)
        shape = (len(seconds), *values.shape[-2:])
        maps, std = towards_kriging(values.reshape(shape), std.reshape(shape), ticks, self.network)
        return np.maximum(maps, self.floor).reshape(values.shape), std.reshape(values.shape)

    def deviation_of_new(self, values: np.ndarray) -> np.ndarray:
        """Return the standard deviation of a new station's measurements around these values."""
        slope = self.network.components.root.slope(values)
        own = math.sqrt(self.check.new_station) / slope
        return np.hypot(own, self.survey.level_errors[0]).astype(values.dtype)

    def quantiles(self, values: np.ndarray, std: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """Return the quantiles of a new measurement, which are skewed as the network's root is."""
        root, deviates = self.network.components.root, self.check.deviates(np.array(levels))
        centre, spread = root.forward(values.astype(float)), std * root.slope(values.astype(float))
        found = (np.maximum(root.inverse(centre + each * spread), self.floor) for each in deviates)
        return np.stack([each.astype(values.dtype) for each in found])

    @property
    def error_of_offsets(self) -> float:
        """The systematic error, which no averaging helps: of a typical offset, and of the level."""
        error = self.network.stations.error
        return math.hypot(np.median(error) if error.size else 0.0, self.survey.level_errors[1])

    def describe(self) -> dict[str, Any]:
        """Return the offsets and the cross-validation for the report, in the data's units."""
        network, instruments = self.network, self.survey.instruments
        offset, error, _ = network.offsets.means(network.points, "instrument")
        usual = np.array([np.median(network.points.value)])
        described = {
            "rows_learnt_from": len(network.points),
            "rows_distrusted": int(np.count_nonzero(network.outlying)),
            "withheld_stations_rmse": self.check.rmse,
            "share_of_offsets_removed": network.share,
            "new_station_std": float(self.deviation_of_new(usual)[0]),
            "instruments": [
                {"paths": [str(part.path) for part in each.parts], "offset": b, "offset_std": e}
                for each, b, e in zip(instruments, offset, error, strict=True)
            ],
            "stations": self._members("station", network.stations._asdict()),
        }
        offset, error, rows = network.offsets.means(network.points, "satellite")
        found = {"offset": offset, "error": error, "rows": rows}
        return described | {"satellites": self._members("satellite", found)}

    def warn_of_stations(self) -> None:
        """Warn of the stations that disagree with their neighbours."""
        faulty = self._members("station", self.network.stations._asdict())
        faulty = sorted((s for s in faulty if s["disagrees"]), key=lambda s: -abs(s["offset"]))
        named = [
            f"{each['name'][:40]} (offset {each['offset']:+.3g}, {each['scatter']:.1f} times the "
            "usual scatter)"
            for each in faulty[:_MOST_NAMED]
        ]
        if named:
            more = f" and {len(faulty) - len(named)} more" if len(faulty) > len(named) else ""
            warn(
                f"These stations disagree with their neighbours: {', '.join(named)}{more}. The map "
                "is corrected for that; check their calibration and their coordinates."
            )

    @property
    def floor(self) -> float:
        """The floor of the map: 0 for a quantity that cannot be negative, whatever the offsets."""
        values, units = self.network.points.value, str(self.survey.first.attrs.get("units", ""))
        return 0.0 if is_non_negative(int((values < 0).sum()), len(values), units) else -np.inf

    @property
    def _usual_variance(self) -> float:
        """The variance that has the weight 1, so that weights fit float32 in any units."""
        return self.network.components.usual_slope**-2

    def _members(self, group: str, columns: dict[str, np.ndarray]) -> list[dict[str, Any]]:
        columns = {"offset_std" if key == "error" else key: c for key, c in columns.items()}
        names = [
            (name, number)
            for number, each in enumerate(self.survey.instruments)
            for name in getattr(each, f"{group}s").numbers
        ]
        return [
            {"name": name, "instrument": number} | {key: c[i].item() for key, c in columns.items()}
            for i, (name, number) in enumerate(names[: len(columns["rows"])])
            if columns["rows"][i]
        ]

    def _records(self, progress: Progress) -> Iterator[np.ndarray]:
        found, cells = self.survey, self.cells
        index = np.min_scalar_type(max(math.prod(cells.shape), 2**16))
        kind = [("cell", index), ("value", "f8"), *((key, "f4") for key in ("weight", *_AWAY))]
        parts = (_scattered(found, number, rows) for number, rows in found.blocks(progress))
        for points in [self.network.points] if found.is_in_memory else parts:
            block = np.empty(len(points), kind)
            block["cell"] = at = cells.locate(points.time, points.lat, points.lon)
            block["value"], variance = self.network.correct(points, found.is_in_memory)
            time, lat, lon = cells.centres(at)
            block["weight"], block["later"] = self._usual_variance / variance, points.time - time
            block["north"], block["east"] = points.lat - lat, (points.lon - lon + 180) % 360 - 180
            yield block

    def _furthest(self, away: list[np.ndarray], most: int) -> np.ndarray:
        seconds = self.cells.seconds
        step = 1.0 if seconds is None or len(seconds) < 2 else np.diff(seconds).min()
        sizes = (step, self.cells.rows.step, self.cells.columns.step)
        distance = np.square(np.column_stack(away) / sizes).sum(1)
        order = np.argsort(-distance)[:most]
        return np.sort(order[distance[order] > 1e-4])


def _scattered(found: Survey, number: int, rows: Rows) -> Scattered:
    """Stations and satellites are numbered on from those of the instruments before."""
    columns = {each.name: getattr(rows, each.name) for each in fields(Rows)}
    for group in ("station", "satellite"):
        before = sum(len(getattr(each, f"{group}s").numbers) for each in found.instruments[:number])
        columns[group] = np.where(columns[group] < 0, -1, columns[group] + before)
    return Scattered(**columns, instrument=np.full(len(rows), number))


def _clipped(records: np.ndarray, groups: Groups, usual: float) -> np.ndarray:
    """Clip values around their cell's median, so that one wild row cannot carry the mean."""
    values = records["value"]
    reach = np.where(groups.counts >= _FEWEST_TO_CLIP, _CLIPPED * groups.spread(values), np.inf)
    reach = np.maximum(
        groups.spread_out(reach), _CLIPPED * usual**0.5 / np.sqrt(records["weight"], dtype=float)
    )
    median = groups.spread_out(groups.quantile(values, 0.5))
    return np.clip(values, median - reach, median + reach)
