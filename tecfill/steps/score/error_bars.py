"""What a fill says of its own errors, and how the truth fell in that distribution."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from tecfill.steps.score.crps import crps_of_draws, crps_of_normal, crps_of_quantiles

INTERVAL_90 = NormalDist().inv_cdf(0.95)  # half the width of a 90% interval, in deviations
TAILS = (0.05, 0.95)
_WIDEST_STEP = 0.25 + 1e-9  # between the levels of quantiles that describe a whole distribution


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """Standard deviations, quantiles by their levels, and draws, all of one shape."""

    std: np.ndarray | None = None
    quantiles: Mapping[float, np.ndarray] = field(default_factory=dict)
    draws: Sequence[np.ndarray] = ()

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> ErrorBars:
        """Return a copy with `change` applied to every array."""
        return ErrorBars(
            None if self.std is None else change(self.std),
            {level: change(values) for level, values in self.quantiles.items()},
            [change(values) for values in self.draws],
        )

    @property
    def sources(self) -> dict[str, str | None]:
        """The layer from which CRPS comes, and that from which the tails do; None for none."""
        normal = None if self.std is None else "std"
        is_dense = np.diff([0, *sorted(self.quantiles), 1]).max() <= _WIDEST_STEP
        return {
            "crps": "draws" if len(self.draws) > 1 else "quantiles" if is_dense else normal,
            "tails": "quantiles" if set(TAILS) <= set(self.quantiles) else normal,
        }

    def terms(self, error: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
        """Return each cell's part in the sums. `error` is the fill less the truth, in float64.

        The truth must lie strictly beyond a quantile to miss it, since dry days lie on theirs.
        """
        terms: dict[str, np.ndarray] = {}
        sources, crps = self.sources, np.abs(error)
        apart = {level: values - truth for level, values in self.quantiles.items()}
        low, high = (apart.get(level, error) for level in TAILS)
        if self.std is not None:
            stated = np.isfinite(self.std)
            std = np.where(stated, self.std, 0).astype(np.float64)
            half = INTERVAL_90 * std
            terms |= {"with_std": stated, "covered": stated & (crps <= half), "width": 2 * half}
            crps = crps_of_normal(error, std)
            if sources["tails"] == "std":
                low, high = (np.where(stated, error + side * half, np.nan) for side in (-1, 1))
        if sources["tails"] is not None:
            terms |= {"with_tails": np.isfinite(low + high), "below": low > 0, "above": high < 0}
        for level, each in apart.items():
            counts = {"with": np.isfinite(each), "below": each > 0, "above": each < 0}
            terms |= {f"{key} {level}": cells for key, cells in counts.items()}
        if sources["crps"] in ("draws", "quantiles"):
            is_drawn = sources["crps"] == "draws"
            own = crps_of_draws(self.draws - truth) if is_drawn else crps_of_quantiles(apart)
            crps = np.where(np.isnan(own), crps, own)
        return terms | {"crps": crps}
