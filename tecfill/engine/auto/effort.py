"""What `--set effort=` buys: every setting that trades time for accuracy, in one table."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

EFFORTS = ("fast", "normal", "best")


def _row(fast: float, normal: float, best: float) -> Any:
    return field(metadata=dict(zip(EFFORTS, (fast, normal, best), strict=True)))


@dataclass(frozen=True)
class Effort:
    """The settings of one effort. Each row gives the value for fast, normal and best."""

    name: str

    # Cross-validation. An array gets as many folds as fit in a budget of cells, up to a limit.
    # Series get more, because they are cheap to fill and one fold holds few of their long gaps.
    series_folds: int = _row(2, 8, 16)
    series_fold_cells: float = _row(2e5, 2.5e6, 2e7)
    field_folds: int = _row(1, 4, 6)
    field_fold_cells: float = _row(0, 4e5, 3e6)
    scattered_folds: int = _row(1, 4, 4)
    # No more folds are made once they hold this many withheld cells, in this many gaps.
    enough_cells: float = _row(1e4, 1e5, 5e5)
    enough_holes: float = _row(100, 250, 2500)

    # The pilot trial: its CPU seconds, and the share of the loss that a candidate must save
    # if it doubles the time of a run.
    pilot_seconds: float = _row(0.15, 0.75, 5)
    price: float = _row(0.25, 0.025, 0.001)
    highest_price: float = _row(0.25, 0.14, 0.14)  # a greater gain is worth any time

    # Kriging on a grid: boxes of observations that the covariance is fitted to, and the size of
    # the solver's last step, in standard deviations of the kriging error.
    kriging_boxes: int = _row(16, 56, 160)
    kriging_tolerance: float = _row(0.1, 0.02, 0.005)

    # Rounds of stochastic EM that learn a spectrum.
    series_spectrum_rounds: int = _row(4, 8, 20)
    field_spectrum_rounds: int = _row(4, 8, 12)
    pattern_spectrum_rounds: int = _row(4, 10, 20)
    multiway_rounds: int = _row(5, 10, 20)

    # The adaptive pass on pictures: rounds at most, the side of a region in patches, and how
    # densely the patches overlap.
    picture_rounds: int = _row(2, 11, 20)
    picture_region: float = _row(1.4, 1, 0.7)
    picture_overlap: float = _row(0.4, 0.75, 1.5)

    # The same on video and volumes: rounds at most, a factor on the side of a patch, the cells by
    # which a region exceeds it, patches over each cell, patches that give a covariance, and the
    # share of the mean roughness below which a region is passed over.
    video_rounds: int = _row(1, 5, 10)
    video_patch: float = _row(0.8, 1, 1)
    video_margin: int = _row(5, 2, 2)
    video_overlap: float = _row(6, 9, 20)
    video_samples: int = _row(128, 256, 512)
    video_calm: float = _row(0.15, 0.15, 0)

    # Boosted trees: examples at most (three times as many gain under 1%), stages of the robust
    # fit, trees in a stage, their leaves, and the learning rate.
    tree_examples: int = _row(10_000, 45_000, 150_000)
    tree_stages: int = _row(1, 2, 3)
    trees: int = _row(35, 35, 70)
    tree_leaves: int = _row(31, 31, 31)
    tree_rate: float = _row(0.25, 0.12, 0.06)

    @classmethod
    def named(cls, name: str) -> Effort:
        """Return the column of the table for one of `EFFORTS`."""
        return cls(name, *(row.metadata[name] for row in fields(cls)[1:]))
