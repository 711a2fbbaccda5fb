"""Gaps filled under an autoregression that is fitted to the steps around each.

Fitting and filling alternate, as in Janssen, Veldhuis and Vries (1986). The fit is that of Yule
and Walker under a Hann window. It takes a tenth of the time of Burg's, and the window makes the
steps nearest to the gap count most.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, linalg

from tecfill.engine.numerics.gaps.runs import find_runs

ROUNDS = 3  # further ones change the error by under a percent
LONGEST = 8192  # steps of a gap, whose solve takes their square; no oscillation lasts so long
_FLANK = 8  # steps on each side that the fit sees, for each coefficient
_NOISE = 1e-9  # of the variance, which keeps the equations of a pure tone solvable
_FEW, _MOST = 256, 1536  # unknowns of several runs that are solved together
_TOUCHING = 16  # steps; runs that lie closer would converge slowly if solved in turns


def fill_by_autoregression(
    line: np.ndarray, missing: np.ndarray, needed: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a series with new values in its `needed` gaps, and their variances.

    `line` has a first guess where it is `missing`. The variance is NaN where that stays.
    """
    # Beyond each end the record goes on as a gap, so that a fill there is an extrapolation.
    filled = np.pad(line, order, "edge")
    inside = np.pad(missing, order)
    inside[:order], inside[-order:] = missing[0], missing[-1]
    variance, wanted = np.full(len(filled), np.nan), np.flatnonzero(needed) + order

    def matters(cells: np.ndarray) -> bool:
        """A rough guess in one gap spoils the fill of another, the further the longer it is."""
        reach = min(order, 4 * len(cells))
        first, last = np.searchsorted(wanted, (cells[0] - reach, cells[-1] + reach))
        return bool(last > first)

    groups = list(filter(matters, _groups(find_runs(inside[None]), order)))
    for number in range(ROUNDS):
        for cells in groups:
            flank = _FLANK * order + len(cells) // 2
            first, last = max(cells[0] - flank, order), min(cells[-1] + flank, len(line) + order)
            window = _hann(np.arange(first, last), first - 1, last)
            if number == 0:  # the guess must not teach the model that the signal is a line
                away = np.maximum(
                    cells[0] - np.arange(first, last), np.arange(first, last) - cells[-1]
                )
                ramp = _hann(away.clip(0, flank // 2), 0, flank // 2 * 2)
                window = window * (ramp if ramp.max() > 0.5 else 1)
            filled[cells], variance[cells] = _solve(filled, cells, first, window, order)
    return filled[order:-order], variance[order:-order]


def _hann(ticks: np.ndarray, first: int, last: int) -> np.ndarray:
    return np.sin((ticks - first).astype(np.float32) * np.float32(np.pi / (last - first))) ** 2


def _groups(runs: np.ndarray, order: int) -> list[np.ndarray]:
    """List the cells of each set of runs that are close enough to be solved together."""
    groups: list[np.ndarray] = []
    for _, start, stop in runs[runs[:, 2] - runs[:, 1] <= LONGEST].tolist():
        cells = np.arange(start, stop)
        if groups:
            apart, size = start - groups[-1][-1], len(groups[-1]) + len(cells)
            is_near = size <= _FEW and start - groups[-1][0] < 2 * order
            if is_near or (size <= _MOST and apart <= min(_TOUCHING, order)):
                cells = np.concatenate([groups.pop(), cells])
        groups.append(cells)
    return groups


def _solve(
    line: np.ndarray, cells: np.ndarray, first: int, window: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the model under a window that starts at `first`, and find the likeliest `cells`."""
    part = line[first : first + len(window)]
    weights = window.astype(np.float64)
    level = part @ weights / weights.sum()
    size = fft.next_fast_len(len(part) + order, True)
    spectrum = fft.rfft((part - level) * weights, size)
    lags = fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[: order + 1] / (weights @ weights)
    lags[0] = lags[0] * (1 + _NOISE) + _NOISE**2
    whitener = np.append(1, -linalg.solve_toeplitz(lags[:-1], lags[1:], check_finite=False))

    # The likeliest values have the least sum of squared innovations, a quadratic form in them.
    start, offsets = max(cells[0] - order, 0), cells - cells[0]
    known = line[start : cells[-1] + order + 1] - level
    known[cells - start] = 0
    size = fft.next_fast_len(len(known) + 2 * order, True)
    gain = np.abs(fft.rfft(whitener, size)) ** 2
    pull = -fft.irfft(gain * fft.rfft(known, size), size)[cells - start]
    column = fft.irfft(gain, size)[: offsets[-1] + 1]
    column[order + 1 :] = 0
    if len(column) == len(cells):
        sides = np.column_stack([pull, offsets == 0])
        mean, edge = linalg.solve_toeplitz(column, sides, check_finite=False).T
        # The diagonal of a Toeplitz inverse follows from its first column (Gohberg and Semencul).
        spread = np.cumsum(edge**2 - np.append(0, edge[:0:-1]) ** 2) / edge[0]
    else:
        matrix = column[np.abs(offsets - offsets[:, None])]
        matrix.flat[:: len(cells) + 1] *= 1 + 1e-13
        root = linalg.lapack.dtrtri(linalg.cholesky(matrix, check_finite=False))[0]
        mean, spread = root @ (pull @ root), np.einsum("ij,ij->i", root, root)
    return level + mean, np.abs(spread * (whitener @ lags))
