"""The interface of the models among which `auto` chooses."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tecfill.engine.auto.stacking import Blend
from tecfill.engine.auto.state import AutoState, Fold


@dataclass(frozen=True, eq=False)
class Fill:
    """A candidate's answer at every cell, in the problem's shape and units.

    mean       NaN where the candidate knows nothing
    std        the standard deviation from a new observation, uncalibrated; None if it has no model
    field_std  the same from the noise-free field; needed only if the problem asks for it
    sharp      the flat cells of narrow structures that it resolved, and a share for each. They are
               too rare to sway the blend's weights, so it keeps that share of them to itself
    """

    mean: np.ndarray
    std: np.ndarray | None = None
    field_std: np.ndarray | None = None
    iterations: int = 0
    converged: bool = True
    sharp: tuple[np.ndarray, np.ndarray] | None = None


class Prediction(NamedTuple):
    """A mean, and perhaps a standard deviation, for each scored cell of a fold."""

    mean: np.ndarray
    std: np.ndarray | None = None


class Candidate(ABC):
    """One model. It predicts each fold in turn, and fills the real gaps only if it is chosen.

    An instance serves one array, so it may fit once and start each solve from the one before. It
    may tune its own settings on the first fold. Whether it runs, its weight and the size of its
    error bars are decided for it.

    name                 its name in the report and in `--set candidates=`
    baseline             it is scored on every fold even if it is not chosen, for the report
    parallel             its folds share nothing, so they may run at the same time
    copies_observations  at an observed cell it gives the observation, and no estimate
    """

    name: ClassVar[str]
    baseline: ClassVar[bool] = False
    parallel: ClassVar[bool] = False
    copies_observations: ClassVar[bool] = False

    def __init__(self, state: AutoState) -> None:
        self.state = state
        self.rng = state.generator(self.name)
        self.details: dict[str, Any] = {}  # what it learnt, for the report
        self.predictions: list[Prediction] = []  # for the folds that it has been scored on

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Say why the model does not suit this array, for the report. None means that it does."""
        return None

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the CPU seconds of one fill, from sizes and never from a clock."""
        return 0.0

    @classmethod
    def least_gain(cls, state: AutoState) -> float:
        """Return the share of the loss that it must save beyond its price, if folds flatter it."""
        return 0.0

    @abstractmethod
    def fill(self, fold: Fold) -> Fill:
        """Estimate every cell from `fold.training`."""

    def predict(self, fold: Fold) -> Prediction:
        """Estimate the fold's scored cells. Override this where they cost less than all cells."""
        fill = self.fill(fold)
        return Prediction(
            fold.at_cells(fill.mean), None if fill.std is None else fold.at_cells(fill.std)
        )

    @cached_property
    def final(self) -> Fill:
        """The fill from all observations, which is computed once."""
        return self.fill(Fold(self.state.problem))


class Correction(Candidate):
    """A model of the errors that a blend of the other candidates makes, so it runs after them.

    It learns from a bounded sample of the withheld cells, and therefore needs no pilot trial.
    """

    def __init__(self, state: AutoState, blend: Blend, members: Mapping[str, Candidate]) -> None:
        super().__init__(state)
        self.blend, self.members = blend, members
