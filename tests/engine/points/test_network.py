"""Offsets, noise and places, on simulated networks whose truth is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse

from tecfill.engine.gp.covariance import Pairs
from tecfill.engine.points.measurements import Root, Scattered
from tecfill.engine.points.network import Network
from tecfill.engine.points.offsets import solve_offsets
from tecfill.engine.points.validation import cross_validate
from tecfill.formats.tec.maps import map_axes
from tests.scattered import START, field, network, seconds_of, slant_network

AXES = map_axes(START + 1800.0 * np.arange(7), np.arange(38.0, 53), np.arange(3.0, 18))
FAULTY, NOISY, SPIKE = 3, 7, 0


@pytest.fixture(scope="module")
def fitted():
    table, offsets = network()
    station, none = pd.factorize(table.station)[0], np.full(len(table), -1)
    offsets[FAULTY] += 12
    value = table.tec.to_numpy() + 12 * (station == FAULTY)
    value += np.random.default_rng(1).normal(0, 3, len(value)) * (station == NOISY)
    value[SPIKE] += 30
    places = (seconds_of(table), table.lat.to_numpy(), table.lon.to_numpy())
    points = Scattered(
        *places, value, none * np.nan, table.elevation.to_numpy(), station, none, none + 1
    )
    return Network.fit(points, AXES, START, 0, 1), offsets


def test_offsets_are_found_and_faulty_stations_flagged(fitted):
    stations, offsets = fitted[0].stations, fitted[1]
    errors = stations.offset - (offsets - np.delete(offsets, FAULTY).mean())
    assert np.abs(np.delete(errors, NOISY)).max() < 0.3
    assert np.flatnonzero(stations.disagrees).tolist() == [FAULTY, NOISY]


def test_noise_grows_towards_the_horizon_and_a_spike_is_distrusted(fitted):
    points = fitted[0].points
    deviation = np.sqrt(fitted[0].correct(points, own=True)[1])
    assert 0.12 < np.median(deviation[points.elevation > 70]) < 0.3
    assert 0.55 < np.median(deviation[points.elevation < 15]) < 1.1
    assert deviation[SPIKE] > 15


def test_a_value_is_moved_along_the_field(fitted):
    rng = np.random.default_rng(0)
    start = tuple(rng.uniform([START + 2000, 43, 8], [START + 8000, 47, 12], (50, 3)).T)
    end = (start[0] + 600, start[1] + 0.5, start[2] + 0.5)
    moved = fitted[0].move(field(*start), start, end)[0]
    assert np.abs(moved - field(*end)).mean() < 0.2 * np.abs(field(*start) - field(*end)).mean()


def test_withheld_stations_ask_for_true_offsets_to_go(fitted):
    check = cross_validate(fitted[0], np.random.default_rng(0))
    assert check.share > 0.6  # 14 stations tell it to about 0.3
    assert 0.5 < check.new_station**0.5 / fitted[0].components.usual_slope < 1


def test_offsets_solve_the_dense_equations(fitted):
    """Without a root, they are the textbook's: G Z' (K + Z G Z')^-1 y, up to a constant."""
    whole = fitted[0]
    points = whole.points.take(
        np.flatnonzero(~np.isin(whole.points.station, [FAULTY, NOISY]))[1::3]
    )
    root = Root(None, 30.0, 1 / whole.components.usual_slope)
    design = replace(whole.offsets.design, components=replace(whole.components, root=root))
    features = whole.components.geometry.features(points.time, points.lat, points.lon)
    covariance = whole.components.field.covariance(Pairs.among(features)) + 0.01 * np.eye(
        len(points)
    )
    whitener = sparse.csr_array(linalg.inv(linalg.cholesky(covariance, lower=True)))
    matrix = design.matrix(points).toarray()
    shared = matrix @ np.diag(design.prior) @ matrix.T
    expected = shared @ linalg.solve(covariance * root.spread**2 + shared, points.value - 30)
    assert np.ptp(solve_offsets(design, points, whitener).at(points) - expected) < 1e-3


def test_the_root_is_undone_and_has_its_slope():
    root, values = Root.fit(np.arange(50.0)), np.array([-3, 0.5, 40])
    assert np.allclose(root.inverse(root.forward(values)), values)
    steps = root.forward(values + 1e-6) - root.forward(values)
    assert np.allclose(steps / 1e-6, root.slope(values), rtol=1e-4)


def test_drift_along_tracks_is_not_taken_for_the_field():
    table, rng = slant_network(), np.random.default_rng(0)
    station, satellite = (pd.factorize(table[name])[0] for name in ("station", "satellite"))
    places = (seconds_of(table), table.lat.to_numpy(), table.lon.to_numpy())
    drift = np.sin(places[0] / 2000 + rng.uniform(0, 7, (6, 6))[station, satellite])
    value = table.vertical.to_numpy() + drift + rng.normal(0, 0.05, len(table))
    columns = (np.nan * value, table.elevation.to_numpy(), station, satellite, 0 * station)
    found = Network.fit(Scattered(*places, value, *columns), AXES, START, 0, 1)
    assert np.std(found.correct(found.points, own=True)[0] - table.vertical) < 0.7 * drift.std()
