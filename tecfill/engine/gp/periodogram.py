"""From a periodogram to a spectrum: smooth where it is noise, and sharp where it has lines.

Each value of a periodogram scatters by as much as its mean, so it has to be averaged. The window
grows with the frequency, since spectra of nature change by octaves.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

_BAND = 0.1  # half the window along one axis, as a share of the frequency
_BLUR = 0.15  # the same in several dimensions: about 24 directions
_LEAST_BLUR = 0.6  # in steps of frequency
_SIGNIFICANCE = 4.0  # standard deviations that a line stands above the background
_LINE_WIDTHS = (1, 5, 21)  # a cycle whose size or phase wanders makes a wider line
_DYNAMIC_RANGE = 1e-8  # about what single precision can solve with


class Frequencies:
    """The orthonormal real Fourier transform of (variable, *shape) arrays."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.axes = shape, tuple(range(1, len(shape) + 1))
        self.step = float(math.prod(shape) ** (-1 / len(shape)))  # between frequencies, on average

    def forward(self, fields: np.ndarray) -> np.ndarray:
        """The coefficients, with half of the last axis."""
        return fft.rfftn(fields, axes=self.axes, norm="ortho")

    def backward(self, waves: np.ndarray) -> np.ndarray:
        """The inverse of `forward`."""
        return fft.irfftn(waves, self.shape, self.axes, norm="ortho")

    @cached_property
    def log_radius(self) -> np.ndarray:
        """The logarithm of the size of each frequency, in cycles per cell, which is kept from 0."""
        return np.log(self._squared_radius() + self.step**2) / 2

    @cached_property
    def octaves(self) -> np.ndarray:
        """How often the least blur is doubled at each frequency."""
        widths = self._squared_radius() * (_BLUR / (_LEAST_BLUR * self.step)) ** 2
        return np.log2(np.maximum(widths, 1)) / 2

    def _squared_radius(self) -> np.ndarray:
        ticks = [*map(fft.fftfreq, self.shape[:-1]), fft.rfftfreq(self.shape[-1])]
        return np.asarray(sum(tick.astype(np.float32) ** 2 for tick in np.ix_(*ticks)))


def smooth_periodogram(periodogram: np.ndarray, frequencies: Frequencies) -> np.ndarray:
    """The spectrum of each of (variable, *frequencies), which is positive everywhere."""
    periodogram = periodogram.astype(np.float64)
    means = periodogram.mean(frequencies.axes, keepdims=True)
    periodogram += _DYNAMIC_RANGE * np.maximum(means, 1e-3 * means.max() + 1e-6)
    if len(frequencies.shape) > 1:
        return _blurred(periodogram, frequencies)
    half = np.maximum(_BAND * np.arange(periodogram.shape[1]), 2)
    # The mean logarithm is hardly raised by lines, and lies below the mean by Euler's constant.
    rough = np.exp(_band_mean(np.log(periodogram), 1.5 * half) + np.euler_gamma)
    spectrum = _band_mean(_band_mean(np.minimum(periodogram, 5 * rough), half), half / 2)
    if len(periodogram) > 1:  # a line too weak for any one series may show in all together
        spectrum *= _lines(np.mean(periodogram / spectrum, 0, keepdims=True), len(periodogram))
    return spectrum * _lines(periodogram / spectrum, 1)


def _lines(ratio: np.ndarray, pooled: int) -> np.ndarray:
    """The ratio to the background where chance cannot explain it, else 1; narrow lines first."""
    factor, ratio = np.ones_like(ratio), ratio.copy()
    for width in _LINE_WIDTHS:
        mean = ndimage.uniform_filter1d(ratio, width, mode="mirror")
        spread = (width * pooled) ** -0.5
        is_line = mean > (1 - spread**2 / 9 + _SIGNIFICANCE * spread / 3) ** 3  # Wilson-Hilferty
        factor[is_line] = np.maximum(factor[is_line], mean[is_line])
        ratio[is_line] = np.minimum(ratio[is_line], 1 + 2 * spread)
    return factor


def _band_mean(values: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Means over bins within `half` of each; summed from the top, where the values are small."""
    bins, half = np.arange(values.shape[1]), np.rint(half).astype(int)
    low, high = np.maximum(bins - half, 0), np.minimum(bins + half + 1, len(bins))
    above = np.zeros((len(values), len(bins) + 1))
    np.cumsum(values[:, ::-1], 1, out=above[:, -2::-1])
    return (above.take(low, 1) - above.take(high, 1)) / (high - low)


def _blurred(periodogram: np.ndarray, frequencies: Frequencies) -> np.ndarray:
    """The ratio to a smooth function of the radius, blurred by a Gaussian that widens with it."""
    logs, octaves = frequencies.log_radius, frequencies.octaves
    sample = slice(None, None, logs.size // 20_000 * 2 + 1)
    known = logs.ravel()[sample].astype(np.float64)
    weight = np.exp(-len(frequencies.shape) * known / 2)  # so that every octave counts the same
    fits = [np.polyfit(known, np.log(each.ravel()[sample]), 2, w=weight) for each in periodogram]
    trend = np.exp([(a * logs + b) * logs + c for a, b, c in np.array(fits, np.float32)])
    lagged = frequencies.backward((periodogram / trend).astype(np.float32))
    ratio = np.zeros(periodogram.shape, np.float32)
    lags = np.ix_(*(fft.fftfreq(n, 1 / n).astype(np.float32) for n in frequencies.shape))
    for number in range(int(octaves.max()) + 2):
        rate = 2 * (np.pi * _LEAST_BLUR * frequencies.step * 2**number) ** 2
        taper = math.prod(np.exp(-np.minimum(rate * lag**2, 20)) for lag in lags)
        blurred = frequencies.forward(lagged * taper).real
        ratio += np.maximum(1 - np.abs(octaves - number), 0) * blurred
    return trend * np.maximum(ratio, 1e-4 * ratio.mean())
