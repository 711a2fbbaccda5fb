"""Scattered measurements as arrays, and the transform that stabilises their variance."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from tecfill.engine.points.shell import obliquity

# This only sets how offsets and noise vary with elevation, so the true height matters little.
_SHELL_HEIGHT = 450
_MOST_NEGATIVE = 0.05  # the share of values below zero that noise may give a positive quantity
_FLOOR = 0.2  # of the mean, added before the root so that its slope stays finite at zero


@dataclass(frozen=True, eq=False)
class Scattered:
    """Scattered measurements, as arrays with one entry for each measurement.

    time        seconds
    lat, lon    degrees
    error       the stated standard error, NaN where unknown
    elevation   degrees above the horizon, NaN where there is no line of sight
    station     a number from 0, or -1 for none; likewise `satellite`
    instrument  a number from 0. The offsets of the others are relative to the first
    """

    time: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    value: np.ndarray
    error: np.ndarray
    elevation: np.ndarray
    station: np.ndarray
    satellite: np.ndarray
    instrument: np.ndarray

    def take(self, index: np.ndarray | slice) -> Scattered:
        """Return the measurements that `index` selects."""
        return Scattered(*(getattr(self, each.name)[index] for each in fields(self)))

    def __len__(self) -> int:
        return len(self.value)

    @property
    def track(self) -> np.ndarray:
        """A number for each pair of a station and a satellite, or -1 if either is unknown."""
        pairs = self.station.astype(np.int64) * (self.satellite.max() + 1) + self.satellite
        return np.where((self.station < 0) | (self.satellite < 0), -1, pairs)

    @property
    def steepness(self) -> np.ndarray:
        """Vertical over slant TEC: 1 at the zenith or with no elevation, 0.36 at the horizon.

        A receiver's bias adds to slant TEC, so this share of it appears in the vertical value.
        """
        return 1 / obliquity(np.nan_to_num(self.elevation, nan=90.0), _SHELL_HEIGHT)


@dataclass(frozen=True)
class Root:
    """A transform to unit variance, which first takes a square root if the values are positive.

    TEC and rain vary most where they are high, and one covariance must serve all places.
    """

    floor: float | None
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def fit(cls, values: np.ndarray) -> Root:
        """Fit the transform to `values`, clipped at extreme quantiles to resist outliers."""
        clipped = np.clip(values, *np.quantile(values, [0.002, 0.998]))
        positive = np.mean(values < 0) <= _MOST_NEGATIVE and clipped.mean() > -10 * clipped.min()
        plain = cls(_FLOOR * float(clipped.mean()) if positive and clipped.mean() > 0 else None)
        rooted = plain.forward(clipped)
        return cls(plain.floor, float(rooted.mean()), float(rooted.std() or np.ptp(values) or 1))

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Transform `values`. Below zero the square root is continued as a straight line."""
        if self.floor is not None:
            below = np.minimum(values, 0) / (2 * self.floor**0.5)
            values = np.sqrt(np.maximum(values, 0) + self.floor) + below
        return (values - self.centre) / self.spread

    def inverse(self, rooted: np.ndarray) -> np.ndarray:
        """Transform back to the data's units."""
        rooted = rooted * self.spread + self.centre
        if self.floor is None:
            return rooted
        zero = self.floor**0.5
        return np.where(rooted > zero, rooted**2 - self.floor, (rooted - zero) * 2 * zero)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Return the derivative of `forward`, which converts small errors and offsets."""
        if self.floor is None:
            return np.full(np.shape(values), 1 / self.spread)
        return 0.5 / self.spread / np.sqrt(np.maximum(values, 0) + self.floor)
