"""A field with some known cells hidden: how it is given to `tecfill`, and how a fill is scored."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tecfill import formats
from tecfill.axis import Axis, Role, find_axis
from tecfill.engine.numerics.standardised import Z90
from tecfill.errors import DataError
from tecfill.field import Field, Layout
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions
from tecfill.formats.units import TEC_UNITS
from tecfill.roles import make_axis
from tecfill.steps.io.output import write_products

NAME = "values"  # of the variable in every input
_PEAK = 255.0
_UNIT_NAMES = {TEC_UNITS: "TECU", "degree_Celsius": "K", "ug m-3": "µg/m3"}


class Unavailable(Exception):
    """Raised when a peer program or a data file is absent, so that a figure is skipped."""


@dataclass(frozen=True)
class Data:
    """The folder that `benchmarks.download` fills, if one was given."""

    folder: Path | None

    def path(self, name: str) -> Path:
        """Return the path of a file listed in `sources.SOURCES`, or raise `Unavailable`."""
        if self.folder is None or not (self.folder / name).is_file():
            raise Unavailable(f"it needs {name} in the folder --data; see benchmarks.download")
        return self.folder / name

    def read(self, name: str, var: str | None = None) -> Field:
        """Read a file of the data folder with tecfill's readers."""
        return formats.read(self.path(name), ReadOptions(var))


def named_axes(names: str, shape: Sequence[int]) -> tuple[Axis, ...]:
    """Build axes without coordinates, whose roles follow from their names."""
    return tuple(make_axis(*pair) for pair in zip(names.split(), shape, strict=True))


def interval_coverage(error: np.ndarray, std: np.ndarray) -> float:
    """Return the share of errors that lie inside the 90% interval."""
    return float(np.mean(np.abs(error) <= Z90 * std))


@dataclass(frozen=True, eq=False)
class Trial:
    """A test case: the `truth`, NaN where unknown, and the input `given`, NaN where hidden too.

    `metric` names one of `METRICS`. `domain` lacks the first axis; `covariates` have all.
    `has_total` says that users add the values up, as with rain, so that a bias in the sum matters.
    """

    truth: np.ndarray
    given: np.ndarray
    axes: tuple[Axis, ...]
    metric: str
    units: str = ""
    domain: np.ndarray | None = None
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    has_total: bool = False

    @classmethod
    def hiding(
        cls,
        hidden: np.ndarray | np.bool_,
        truth: np.ndarray,
        axes: Sequence[Axis],
        metric: str,
        units: str = "",
    ) -> Trial:
        """Build the trial in which the method sees all of `truth` but the `hidden` cells."""
        truth = np.ascontiguousarray(truth, np.float32)
        return cls(truth, np.where(hidden, np.nan, truth), tuple(axes), metric, units)

    def thinned(self, most: int) -> Trial:
        """Subsample to about `most` positions on each of three axes, or as many cells on fewer."""
        most = round(most ** max(3 / self.truth.ndim, 1))
        return self.part(tuple(slice(None, None, max(n // most, 1)) for n in self.truth.shape))

    def part(self, index: tuple[slice, ...]) -> Trial:
        """Return the trial on these positions of each axis."""
        return replace(
            self,
            truth=self.truth[index],
            given=self.given[index],
            axes=tuple(axis.take(part) for axis, part in zip(self.axes, index, strict=True)),
            domain=None if self.domain is None else self.domain[index[1:]],
            covariates={name: values[index] for name, values in self.covariates.items()},
        )

    def write(self, path: Path) -> list[str | Path]:
        """Write the input, without the truth, and return the arguments that name it."""
        units = {"units": self.units} if self.units else {}
        fields = [Field(self.given, Layout(NAME, self.axes, units))]
        arguments: list[str | Path] = [path, "--var", NAME]
        for name, values in self.covariates.items():
            fields.append(Field(values.astype(np.float32), Layout(name, self.axes)))
            arguments += ["--covariate", name]
        if self.domain is not None:
            fields.append(Field(self.domain.astype(np.float32), Layout("domain", self.axes[1:])))
            arguments += ["--domain", f"{path}:domain"]
        write_products(path, [Product.of(each) for each in fields])
        return arguments

    def score(self, output: Path) -> dict[str, float]:
        """Score the fill in a file, with its error bars if the method has them."""
        filled = formats.read(output, ReadOptions(NAME)).values
        try:
            std = formats.read(output, ReadOptions(f"{NAME}_std")).values
        except DataError:
            std = None
        return self.score_values(filled, std)

    def score_values(self, filled: np.ndarray, std: np.ndarray | None = None) -> dict[str, float]:
        """Score a fill at the hidden cells: the metric, the 90% coverage and the total's bias."""
        hidden = np.isnan(self.given) & ~np.isnan(self.truth)
        filled = filled.astype(np.float64)
        if self.metric == "PSNR":
            filled = filled.clip(0, _PEAK)
        error, truth = np.where(hidden, filled - self.truth, 0), np.where(hidden, self.truth, 0)
        scores = {"value": METRICS[self.metric](error, truth, self)}
        if std is not None:
            scores["coverage_90"] = interval_coverage(error[hidden], std[hidden])
        if self.has_total:
            scores["total_bias"] = float(error.sum() / truth.sum(dtype=np.float64))
        return scores

    @property
    def label(self) -> str:
        """The metric with its units, as the tables show it."""
        if self.metric in ("RMSE", "MAE") and self.units:
            return f"{self.metric}, {_UNIT_NAMES.get(self.units, self.units)}"
        return {"PSNR": "PSNR, dB", "RSE %": "RSE, %"}.get(self.metric, self.metric)

    @property
    def hidden_count(self) -> int:
        """The number of cells that are scored."""
        return int(np.count_nonzero(np.isnan(self.given) & ~np.isnan(self.truth)))


def _by_frame(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1)


def _relative_error(error: np.ndarray, truth: np.ndarray, trial: Trial) -> float:
    """Return the VISTA paper's RSE in percent: that of each frame's hidden cells, averaged."""
    norms = [np.linalg.norm(_by_frame(each), axis=1) for each in (error, truth)]
    return 100 * float(np.mean(norms[0] / norms[1]))


def _peak_ratio(error: np.ndarray, truth: np.ndarray, trial: Trial) -> float:
    """Return PSNR in dB over all pixels, averaged over frames, bands or a picture's channels."""
    is_picture = error.ndim == 3 and find_axis(trial.axes, Role.CHANNEL) == 2
    squares = np.mean(_by_frame(np.moveaxis(error, 2 * is_picture, 0)) ** 2, axis=1)
    return float(np.mean(20 * np.log10(_PEAK) - 10 * np.log10(squares)))


# Each takes the error and the truth, both zero but at the hidden cells.
METRICS: dict[str, Callable[[np.ndarray, np.ndarray, Trial], float]] = {
    "RSE %": _relative_error,
    "PSNR": _peak_ratio,
    "RMSE": lambda error, _, trial: float(np.linalg.norm(error) / trial.hidden_count**0.5),
    "MAE": lambda error, _, trial: float(np.abs(error).sum() / trial.hidden_count),
    "NMAE": lambda error, truth, _: float(np.abs(error).sum() / np.abs(truth).sum()),
}
