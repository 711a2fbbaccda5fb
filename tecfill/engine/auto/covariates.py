"""The covariates as a fold may see them."""

from __future__ import annotations

import numpy as np

from tecfill.engine.auto.state import Fold, wanted_cells

_USELESS = 0.98  # a covariate that is missing in this share of the gaps cannot help in them
_STRETCHES = 24


def covariates_of(fold: Fold) -> dict[str, np.ndarray]:
    """Return the useful covariates, each missing in withheld cells as often as in real gaps.

    One cloud hides two channels and one power cut stops two sensors. A fold that kept the
    covariate there would promise more than the real run can keep.
    """
    problem, usable = fold.whole, {}
    gaps = wanted_cells(problem)
    for name, covariate in problem.covariates.items():
        missing = np.isnan(covariate)
        in_gaps = np.count_nonzero(missing & gaps) / (np.count_nonzero(gaps) or 1)
        if in_gaps > _USELESS or not np.nanmin(covariate) < np.nanmax(covariate):
            continue
        if fold.hidden is not None:
            elsewhere = np.count_nonzero(missing & fold.hidden) / np.count_nonzero(fold.hidden)
            chance = (in_gaps - elsewhere) / (1 - elsewhere + 1e-9)
            stretch = np.arange(len(gaps)) * _STRETCHES // len(gaps)
            lots = np.random.default_rng([problem.seed, fold.number]).random(_STRETCHES)
            lost = (lots[stretch] < chance).reshape(-1, *[1] * (gaps.ndim - 1))
            covariate = np.where(fold.hidden & lost, np.nan, covariate)
        usable[name] = covariate
    return usable
