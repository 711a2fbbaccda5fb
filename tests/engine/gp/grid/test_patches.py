"""The compiled loops of patch kriging against plain numpy, and a round as a whole."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from tecfill.engine.gp.grid import patches
from tecfill.engine.gp.grid.patches import Patching, refine

OFFSETS = np.arange(11, dtype=np.uint32)


def test_patches_are_kriged_as_one_by_one():
    rng = np.random.default_rng(0)
    guide, observed = rng.standard_normal(440, "f4"), rng.random(440) < 0.6
    observed[:11], observed[11:22] = False, True
    covariance = np.cov(rng.normal(size=(11, 30))).astype("f4")
    mean, origins = rng.standard_normal(11, "f4"), np.arange(0, 440, 11)
    (found,), (trust,) = patches.krige_patches(
        guide, observed, OFFSETS, origins[None], mean[None], covariance[None], np.float32([0.1])
    )
    assert not trust[:2].any() and trust[2:].all()
    for k in range(2, 40):
        patch, seen = guide.reshape(40, 11)[k] - mean, observed.reshape(40, 11)[k]
        system = covariance[seen][:, seen] + 0.1 * np.eye(seen.sum())
        expected = mean + np.linalg.solve(system, patch[seen]) @ covariance[seen]
        assert np.allclose(found[k], expected, atol=1e-4)


def test_the_most_similar_patches_are_found_in_order():
    guide, found = np.random.default_rng(0).standard_normal(200, "f4"), np.zeros((1, 20), np.int64)
    patches.most_similar(guide, OFFSETS, np.array([70]), np.array([[0, 50, 100]]), 50, found)
    distances = np.square(sliding_window_view(guide, 11)[:150] - guide[70:81]).sum(1)
    assert np.array_equal(found[0], np.argsort(distances)[:20])


def test_means_are_taken_over_each_region_s_cells():
    patching, rng = Patching((3, 4), (5, 6), 9, 30, 0.01, 0.0), np.random.default_rng(0)
    array = rng.random((30, 31))
    assert patching.means(array, np.array([[4, 7], [-2, 28]])) == pytest.approx(
        [array[4:11, 7:16].mean(), array[:7, -9:].mean()]
    )


@pytest.mark.parametrize("search", [None, (12, 12)])
def test_a_round_mends_stripes_up_to_the_borders_on_any_number_of_threads(search, monkeypatch):
    monkeypatch.setattr(patches, "_NUMBERS_PER_TASK", 10_000)
    rng, (y, x) = np.random.default_rng(0), np.indices((37, 41))
    truth, observed = np.sin(0.9 * x + 0.5 * y).astype("f4"), rng.random((37, 41)) < 0.6
    guide = truth + 0.3 * rng.standard_normal(truth.shape, "f4") * ~observed
    patching = Patching((5, 5), (8, 8), 12, 60, 0.02, 1e-4, search)
    regions = patching.regions(truth.shape, rng)
    one, three = (refine(guide, observed, patching, regions, threads) for threads in (1, 3))
    assert np.array_equal(one, three) and np.array_equal(one[observed], truth[observed])
    border = (y % 36 == 0) | (x % 40 == 0)
    for where in (border, ~border):
        assert np.std((one - truth)[where]) < 0.7 * np.std((guide - truth)[where])
