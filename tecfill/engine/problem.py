"""What a method is given and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role

Progress = Callable[[str, int, int], None]  # stage, steps done, steps at most


def no_progress(stage: str, done: int, total: int) -> None:
    """Ignore the news. This is the callback of callers that show no progress."""


@dataclass(frozen=True, eq=False)
class Problem:
    """An array to fill, in standard orientation, with at least one observed cell.

    Axes come in the order of `Role`, with ascending coordinates. Longitudes that wrap start at
    or just east of -180 and have no seam column; regional ones ascend without a jump. Axes of
    length 1 are gone, except time. Methods must not change any array here.

    values    C-contiguous float32 or float64; NaN in gaps and outside the domain
    domain    where the field exists, of the values' shape; None for everywhere
    errors    standard errors of the observations, NaN where unknown
    arrays    the content of the file parameters that were given, by parameter name
    start     an earlier estimate to start from, which methods may ignore

    A method may also ignore what follows.

    covariates  related variables by name, of the values' shape, with NaN in their own gaps
    backgrounds other estimates of the same field, likewise, and perhaps on another level
    draws       how many equally likely fills are wanted
    quantiles   the probabilities whose quantiles are wanted
    field_std   whether the error of the noise-free field is wanted
    gaps_only   whether the estimate at observed cells will go unused
    memory      where a method may leave what it learnt, for the next window of the same variable
    floor       the least value that a cell may hold; it broadcasts to the values
    ceiling     the greatest
    logarithm   whether the values are logarithms, whose exponential the caller will write. The
                estimate should then be the logarithm of the mean, if a mean is wanted

    The caller applies `floor` and `ceiling` to the estimate and the draws. A method may use them
    to choose its model, and must not guess them from the units.
    """

    values: np.ndarray
    axes: tuple[Axis, ...]
    units: str = ""
    domain: np.ndarray | None = None
    errors: np.ndarray | None = None
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    start: np.ndarray | None = None
    seed: int = 0
    threads: int = 1
    progress: Progress = no_progress
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    draws: int = 0
    field_std: bool = False
    memory: dict[str, Any] = field(default_factory=dict)
    gaps_only: bool = False
    floor: np.ndarray | float = -np.inf
    ceiling: np.ndarray | float = np.inf
    backgrounds: Mapping[str, np.ndarray] = field(default_factory=dict)
    quantiles: tuple[float, ...] = ()
    logarithm: bool = False

    @cached_property
    def observed(self) -> np.ndarray:
        """True where there is a value."""
        return ~np.isnan(self.values)

    @property
    def roles(self) -> tuple[Role, ...]:
        """The role of each axis, in order."""
        return tuple(axis.role for axis in self.axes)

    def blank_unobserved_series(self, estimate: np.ndarray) -> None:
        """Set an estimate to NaN at every sensor or channel that was never observed, in place."""
        for position, axis in enumerate(self.axes):
            if not axis.is_ordered and estimate.ndim > 1:
                others = tuple(i for i in range(estimate.ndim) if i != position)
                np.moveaxis(estimate, position, 0)[~self.observed.any(others)] = np.nan


@dataclass(frozen=True, eq=False)
class Part:
    """A by-product of a method, in the data's units.

    `axes` is None for an array shaped like the values. Otherwise it has, for each axis of the
    part, the index of the problem's axis that it runs along, or the name of an axis of its own.
    """

    values: np.ndarray
    description: str
    axes: tuple[int | str, ...] | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """A method's answer, in the problem's orientation and units.

    estimate    the model's value at every cell, observed ones too; NaN where it has none
    distrusted  observed cells that were left out of the fit
    resolved    the values that parameters left to the method (None) were given
    details     what was learnt or measured, as plain JSON values, for the report
    layers      further arrays on the same cells, by name (`formats.product.LAYERS` lists them):
                "std", the standard deviation of the estimate's error; "field_std", that from the
                noise-free field; "draws", equally likely fills, and "quantiles", each on a new
                first axis

    `std`, `draws` and `field_std` are short for the layers of those names, in the constructor and
    as attributes. To change one afterwards, replace it in `layers`.
    """

    estimate: np.ndarray
    iterations: int = 0
    converged: bool = True
    std: np.ndarray | None = None
    distrusted: np.ndarray | None = None
    parts: Mapping[str, Part] = field(default_factory=dict)
    resolved: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    draws: np.ndarray | None = None
    field_std: np.ndarray | None = None
    layers: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        layers = dict(self.layers)
        for name in ("std", "field_std", "draws"):
            if getattr(self, name) is not None:
                layers.setdefault(name, getattr(self, name))
            object.__setattr__(self, name, layers.get(name))
        object.__setattr__(self, "layers", layers)
