"""Cross-validation by whole stations, which measures a map's error away from any station.

Withholding single rows would be too easy, since a station's other rows share its place and offset.
Rows with no station and no fixed place are withheld in blocks, for the same reason.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from tecfill.engine.numerics.standardised import Z90
from tecfill.engine.points.network import Network

_FOLDS = 5
_CHECKED_ROWS = 20_000
_FEWEST_BEYOND = 3  # errors beyond a quantile, at which they count as much as the normal shape
_BLOCKS, _FEWEST_ROWS_A_BLOCK = 300, 5  # enough blocks for a 90% quantile, if the rows allow it
_SHARE_SPREAD = 0.4  # prior deviation of the share of offsets to remove, around 1


class StationValidation(NamedTuple):
    """The results of cross-validation by stations.

    rmse         of withheld values against the kriging of the others, in the data's units
    new_station  the variance, of transformed values, to add to the field's so that the 90%
                 interval covers 90% of withheld values
    share        the fraction of the offsets that is best removed. Where the field is rougher
                 than the model allows, part of a lone station's offset is really the field
    sizes        the sizes of the errors in standard deviations, in order
    """

    rmse: float
    new_station: float
    share: float
    sizes: np.ndarray

    def deviates(self, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles of an error of unit deviation, with the tails of the withheld ones.

        They are symmetric, and keep the 90% interval. Where few errors lie beyond a level, they
        are drawn towards those of the normal distribution.
        """
        inside, normal = np.abs(2 * levels - 1), ndtri(levels)
        usual = np.quantile(self.sizes, 0.9)
        if not usual:
            return normal
        found = np.sign(normal) * np.quantile(self.sizes, inside) * Z90 / usual
        beyond = len(self.sizes) * (1 - inside)
        drawn = normal + (found - normal) * beyond / (beyond + _FEWEST_BEYOND)
        return np.sort(drawn)[np.argsort(np.argsort(levels))]


def station_groups(station: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Label the rows that must be withheld together: by station, or by place if they have none."""
    places = np.unique(lat + 1j * lon, return_inverse=True)[1]
    return np.where(station < 0, -1 - places, station)


def _blocks(lat: np.ndarray, lon: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Label squares, halving their side until the `counted` rows occupy enough of them."""
    wanted = min(_BLOCKS, counted.sum() / _FEWEST_ROWS_A_BLOCK)
    for side in 90 / 2 ** np.arange(32):
        labels = np.unique(lat // side + 1j * (lon % 360 // side), return_inverse=True)[1]
        if len(np.unique(labels[counted])) >= wanted:
            break
    return labels


def cross_validate(network: Network, rng: np.random.Generator) -> StationValidation:
    """Withhold each fifth of the stations in turn, and score the kriging of the others there.

    Offsets are estimated again in each fold, so that withheld values cannot leak through them. Only
    the first instrument is scored, and no faulty station.
    """
    points, components, root = network.points, network.components, network.components.root
    groups = station_groups(points.station, points.lat, points.lon)
    own = points.instrument == 0
    if 2 * len(np.unique(groups[own])) > own.sum():
        groups = _blocks(points.lat, points.lon, own)
    if len(np.unique(groups[own])) < 3:
        groups = np.arange(len(points))
    fold, members = np.full(len(points), -1), np.unique(groups[own], return_inverse=True)[1]
    fold[own] = rng.permutation(members.max() + 1)[members] % _FOLDS
    healthy = ~np.isin(points.station, np.flatnonzero(network.stations.disagrees))
    scored = own & (rng.random(len(points)) * own.sum() < _CHECKED_ROWS)
    scored &= healthy if (scored & healthy).any() else True
    found = []
    for number in np.unique(fold[scored]):
        rest = network.without(fold == number, rng)
        chosen = scored & (fold == number)
        withheld = points.take(chosen)
        near, weights, variance = rest.kriging_weights((withheld.time, withheld.lat, withheld.lon))
        kept, removed = (
            np.einsum("ij,ij->i", weights, root.forward(rest.points.value - offsets)[near])
            for offsets in (rest.offsets.gross(rest.points), rest.offsets.at(rest.points))
        )
        trusted = ~network.outlying[chosen]
        found.append((withheld.value, kept, removed - kept, variance, trusted, groups[chosen]))
    truth, field, change, variance, trusted, group = map(np.concatenate, zip(*found, strict=True))
    share = _offset_share(root.forward(truth) - field, change * trusted, group)
    field += share * change
    needed = np.quantile(np.square((field - root.forward(truth)) / Z90) - variance, 0.9)
    checked = points.take(scored)
    usual = np.median(components.noise(checked) + network.variance_of_offsets(checked))
    new_station = float(max(needed, usual + components.variance_of_drift))
    sizes = np.abs(field - root.forward(truth)) / np.sqrt(variance + new_station)
    rmse = np.sqrt(np.mean(np.square(root.inverse(field) - truth)))
    return StationValidation(float(rmse), new_station, share, np.sort(sizes))


def _offset_share(errors: np.ndarray, changes: np.ndarray, groups: np.ndarray) -> float:
    """Regress errors on changes, and shrink the slope towards 1 according to its uncertainty.

    A station's errors are correlated, so the uncertainty counts stations and not rows.
    """
    size = float(changes @ changes)
    if not size:
        return 1.0
    best = float(errors @ changes) / size
    by_station = np.bincount(
        np.unique(groups, return_inverse=True)[1], (errors - changes) * changes
    )
    variance = float(by_station @ by_station) / size**2
    return float(np.clip(1 + (best - 1) * _SHARE_SPREAD**2 / (_SHARE_SPREAD**2 + variance), 0, 1))
