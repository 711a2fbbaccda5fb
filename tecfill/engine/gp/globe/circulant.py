"""The covariance of a time x latitude x longitude lattice, stationary in time and longitude.

Such a covariance is a table over two latitudes and two lags. Fourier transforms along longitude and
(padded) time leave one small real matrix over latitudes per frequency, so its product with a
vector is exact and quick, whatever the model does on the sphere (Jun and Stein, 2008).
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from tecfill.engine.gp.covariance import Features, Model, Pairs
from tecfill.engine.gp.pairwise import PairwiseModel
from tecfill.engine.numerics.compiled import compiled
from tecfill.engine.numerics.parallel import chunks, thread_map

_BAND = 128  # frequencies that are mixed together: all their rows fit in the fastest cache
_CELLS_PER_TASK = 120_000


class LatticeCovariance:
    """`features` broadcast to (times, latitudes, longitudes, coordinates), evenly spaced.

    It stores 2 x times x latitudes^2 x longitudes bytes, and twice that where the latitudes are
    not symmetric about the equator. A product reads half of them.
    """

    def __init__(
        self, model: Model, features: Features, shape: tuple[int, ...], threads: int
    ) -> None:
        self.features, self.shape, self.threads = features, shape, threads
        self.variance = model.variance
        times, rows, columns = shape
        self._padded = fft.next_fast_len(max(2 * times - 1, 1), real=True)
        self._waves = (self._padded, columns // 2 + 1)
        pairs, self._pair_of = _distinct_pairs(features["latitude"].ravel())
        order = np.argsort(self._pair_of, axis=None, kind="stable")  # memory is read in one sweep
        self._entries = np.column_stack([self._pair_of.flat[order], *np.divmod(order, rows)])
        self._table = np.empty((len(pairs), times, columns), np.float32)
        bands = -(-self._padded * self._waves[1] // _BAND)
        self._spectrum = np.empty((bands, len(pairs), _BAND), np.float32)
        table = PairwiseModel(model)
        along = {name: np.moveaxis(f, 1, 0).astype(np.float32) for name, f in features.items()}

        def tabulate(part: slice) -> None:
            first, second = (
                {name: f[row] if len(f) > 1 else f for name, f in along.items()}
                for row in pairs[part].T
            )
            origin = {name: f[:, :1, :1] for name, f in first.items()}
            self._table[part] = block = table.covariance(table.inputs(Pairs(origin, second)))
            # The padding repeats the last lag. Zeros would put a jump, and with it large rounding
            # errors, into every frequency.
            lags = fft.rfft(block.astype(np.float64))
            lags = lags[:, np.minimum(np.arange(self._padded // 2 + 1), times - 1)]
            spectrum = fft.hfft(lags, self._padded, axis=1).reshape(len(block), -1)
            spectrum = np.pad(spectrum, ((0, 0), (0, -spectrum.shape[1] % _BAND)))
            self._spectrum[:, part] = spectrum.reshape(len(block), -1, _BAND).swapaxes(0, 1)

        thread_map(tabulate, chunks(len(pairs), _CELLS_PER_TASK // (times * columns)), threads)
        # Enough on each diagonal that rounding to float32 cannot leave a matrix indefinite.
        diagonal = np.diagonal(self._pair_of)
        trace = np.abs(self._spectrum[:, diagonal]).sum(1, keepdims=True)
        self._spectrum[:, np.unique(diagonal)] += 2e-7 * trace
        lag, turn = np.ogrid[1 - times : times, -columns:columns]
        lags = np.abs(lag) * columns + np.where(lag < 0, -turn, turn) % columns
        self._lags = lags.astype(np.uint32).ravel()
        time, row, column = np.indices(shape, np.int32).reshape(3, -1)
        self._places = row.astype(np.uint32), 2 * columns * time + column

    def triangles(self, sets: np.ndarray) -> np.ndarray:
        """For flat indices of shape (sets, size), the lower triangles as (entries, sets)."""
        (count, size), (times, _, columns) = sets.shape, self.shape
        row, code = (each.take(sets.T) for each in self._places)
        lower = np.empty((size * (size + 1) // 2, count), np.float32)
        table, centre = self._table.reshape(len(self._table), -1), (2 * times - 1) * columns
        _look_up(table, self._pair_of, self._lags, centre, row, code, lower)
        return lower

    def multiply(self, weights: np.ndarray) -> np.ndarray:
        """The covariance times float64 `weights`, both of the lattice's shape, in float32.

        The forward transform needs double precision: kriging weights are large and cancel, and
        the covariance would magnify the rounding errors in their longest waves.
        """
        times, rows, columns = self.shape
        count, parts = self._padded * self._waves[1], chunks(rows, -(-rows // 8))
        waves = np.zeros((rows, len(self._spectrum) * _BAND), np.complex64)
        result = np.empty(self.shape, np.float32)

        def forward(part: slice) -> None:
            spectrum = fft.fft(fft.rfft(weights[:, part].swapaxes(0, 1)), self._padded, axis=1)
            waves[part, :count] = spectrum.reshape(-1, count)

        def mix(part: slice) -> None:
            given, total = np.empty((2, rows, 2, _BAND), np.float32)
            floats = waves.view(np.float32)
            _mix(self._spectrum, self._entries, floats, part.start, part.stop, given, total)

        def backward(part: slice) -> None:
            lags = fft.ifft(waves[part, :count].reshape(-1, *self._waves), axis=1)[:, :times]
            result[:, part] = fft.irfft(lags, columns).swapaxes(0, 1)

        thread_map(forward, parts, self.threads)
        thread_map(mix, chunks(len(self._spectrum), 8), self.threads)
        thread_map(backward, parts, self.threads)
        return result


def _distinct_pairs(latitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of rows whose covariances differ, and for every pair which of them it equals."""
    rows = len(latitudes)
    code = np.arange(rows**2).reshape(rows, rows)
    code = np.minimum(code, code.T)
    if np.allclose(latitudes, -latitudes[::-1], rtol=0, atol=1e-7):
        code = np.minimum(code, code[::-1, ::-1])
    distinct, pair_of = np.unique(code.ravel(), return_inverse=True)
    return np.column_stack(np.divmod(distinct, rows)), pair_of.reshape(rows, rows).astype(np.uint32)


@compiled
def _look_up(
    table: np.ndarray,
    pair_of: np.ndarray,
    lags: np.ndarray,
    centre: int,
    row: np.ndarray,
    code: np.ndarray,
    lower: np.ndarray,
) -> None:
    """Fill `lower` for nodes (size, sets). A difference of their codes tells both their lags."""
    for i in range(len(row)):
        for j in range(i + 1):
            out = lower[i * (i + 1) // 2 + j]
            for s in range(len(out)):
                lag = lags[np.uint32(centre + code[i, s] - code[j, s])]
                out[s] = table[pair_of[row[i, s], row[j, s]], lag]


@compiled
def _mix(
    spectrum: np.ndarray,
    entries: np.ndarray,
    waves: np.ndarray,
    start: int,
    stop: int,
    given: np.ndarray,
    total: np.ndarray,
) -> None:
    """Multiply some bands of the `waves` (rows, real and imaginary parts in turn) in place.

    `given` and `total` are room to work in, of shape (rows, 2, frequencies in a band).
    """
    for band in range(start, stop):
        for i in range(len(waves)):
            row = waves[i, 2 * _BAND * band :]
            for n in range(_BAND):
                given[i, 0, n], given[i, 1, n] = row[2 * n], row[2 * n + 1]
                total[i, 0, n] = total[i, 1, n] = 0
        for e in range(len(entries)):
            pair, i, j = entries[e, 0], entries[e, 1], entries[e, 2]
            for part in range(2):
                for n in range(spectrum.shape[2]):
                    total[i, part, n] += spectrum[band, pair, n] * given[j, part, n]
        for i in range(len(waves)):
            row = waves[i, 2 * _BAND * band :]
            for n in range(_BAND):
                row[2 * n], row[2 * n + 1] = total[i, 0, n], total[i, 1, n]
