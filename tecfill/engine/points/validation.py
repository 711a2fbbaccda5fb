"""Cross-validation by whole stations: what the map is worth where there is none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tecfill.engine.numerics.standardised import Z90
from tecfill.engine.points.network import Network

_FOLDS = 5
_CHECKED_ROWS = 20_000
_SHARE_SPREAD = 0.4  # how far from 1, where the model puts it, the best share may be expected


class Check(NamedTuple):
    """What withheld stations showed.

    rmse         of their values from the kriging of the others', in the data's units
    new_station  the variance, of rooted values, to add to the field's for the 90% interval to
                 hold 90% of them
    share        how much of the others' offsets is best taken off. Where the field is rougher
                 than the model allows, part of a lone station's offset is really the field
    """

    rmse: float
    new_station: float
    share: float


def cross_validate(network: Network, rng: np.random.Generator) -> Check:
    """Offsets are found anew in each fold, or they would carry the withheld values.

    Points without a station are withheld by their place. Only the first instrument is scored, and
    no faulty station.
    """
    points, components, root = network.points, network.components, network.components.root
    places = np.unique(points.lat + 1j * points.lon, return_inverse=True)[1]
    groups = np.where(points.station < 0, -1 - places, points.station)
    own = points.instrument == 0
    if len(np.unique(groups[own])) < 3:
        groups = np.arange(len(points))
    fold, members = np.full(len(points), -1), np.unique(groups[own], return_inverse=True)[1]
    fold[own] = rng.permutation(members.max() + 1)[members] % _FOLDS
    sound = ~np.isin(points.station, np.flatnonzero(network.stations.disagrees))
    scored = own & (rng.random(len(points)) * own.sum() < _CHECKED_ROWS)
    scored &= sound if (scored & sound).any() else True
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
    share = _share(root.forward(truth) - field, change * trusted, group)
    field += share * change
    needed = np.quantile(np.square((field - root.forward(truth)) / Z90) - variance, 0.9)
    checked = points.take(scored)
    usual = np.median(components.noise(checked) + components.variance_of_offsets(checked))
    rmse = np.sqrt(np.mean(np.square(root.inverse(field) - truth)))
    return Check(float(rmse), float(max(needed, usual)), share)


def _share(errors: np.ndarray, changes: np.ndarray, groups: np.ndarray) -> float:
    """The regression of errors on changes, drawn towards 1 as far as it is uncertain.

    A station's errors rise and fall together, so the uncertainty counts stations and not rows.
    """
    size = float(changes @ changes)
    if not size:
        return 1.0
    best = float(errors @ changes) / size
    by_station = np.bincount(
        np.unique(groups, return_inverse=True)[1], (errors - changes) * changes
    )
    doubt = float(by_station @ by_station) / size**2
    return float(np.clip(1 + (best - 1) * _SHARE_SPREAD**2 / (_SHARE_SPREAD**2 + doubt), 0, 1))
