"""MF-TV: TMac with total variation on the pictures of one factor (Ji et al., 2016).

It is SMF-LRTC with the isotropic total variation of the rows of X_3 in place of both of its
smoothness terms. Written from the SMF-LRTC paper's equation (5) and Table 1, and run on that
method's code, so it has the same start, ranks and stopping rule.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from tecfill.engine.papers import smf_lrtc
from tecfill.engine.papers.smf_lrtc.unfoldings import Pictures
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

_GRADIENT_NORM = math.sqrt(8)  # the norm of the gradient of a picture, as an operator


@dataclass(frozen=True)
class Parameters(smf_lrtc.TmacParameters):
    """The settings of MF-TV: those of `tmac`, and the weight of the total variation."""

    variation_weight: float = parameter(
        0.1,
        "weight of the pictures' total variation, for data scaled to a deviation of 0.2",
        symbol="lambda",
        minimum=0,
        search=(0.01, 0.03, 0.1, 0.3),
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fill with MF-TV. An iteration costs a little less than one of `smf-lrtc`."""
    settings = replace(
        smf_lrtc.Parameters(**asdict(parameters)),
        framelet_weight=_GRADIENT_NORM * parameters.variation_weight,
        variation_weight=0.0,
    )
    return smf_lrtc.solve(problem, settings, GradientPictures)


class GradientPictures(Pictures):
    """Isotropic total variation as the penalty, with the gradient operator scaled to norm 1."""

    def _prepare(self) -> int:
        return len(self._wraps)

    def _advance(self, pictures: np.ndarray, threshold: float) -> np.ndarray:
        bands = self._multipliers.reshape(-1, *pictures.shape)
        for band, (axis, wraps) in zip(bands, self._wraps.items(), strict=True):
            band += (np.roll(pictures, -1, axis) - pictures) / _GRADIENT_NORM
            if not wraps:
                band.swapaxes(0, axis)[-1] = 0
        bands /= np.maximum(np.linalg.norm(bands, axis=0) / threshold, 1)
        pulls = [
            np.roll(band, 1, axis) - band for band, axis in zip(bands, self._wraps, strict=True)
        ]
        return np.sum(pulls, axis=0) / _GRADIENT_NORM
