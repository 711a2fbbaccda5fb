"""Optical flow and advection on textures whose motion is known."""

import numpy as np
from scipy import ndimage

from tecfill.engine.numerics.motion import advect, displacement, warp

TEXTURE = 6 * ndimage.gaussian_filter(
    np.random.default_rng(0).normal(size=(64, 64)), 2, mode="wrap"
)


def shifted(down, across):
    return ndimage.shift(TEXTURE, (down, across), mode="grid-wrap").astype("f4")[None]


def test_warping_agrees_with_scipy_s_splines():
    moved = np.broadcast_to(np.float32([-0.4, 1.7])[:, None, None], (2, 64, 64))
    assert np.abs(warp(shifted(0, 0), moved) - shifted(0.4, -1.7))[:, 3:-3, 3:-3].max() < 0.02


def test_a_shift_is_found_also_inside_a_hole_with_a_smooth_guess():
    first, second = (
        np.vstack([shifted(*by), np.ones((1, 64, 64), "f4")]) for by in ((0, 0), (2, -3))
    )
    for frame in (first, second):
        frame[0, 24:36, 24:36] = ndimage.gaussian_filter(frame[0], 2)[24:36, 24:36]
        frame[1, 24:36, 24:36] = 0
    errors = np.abs(displacement(first, second) - np.reshape([2, -3], (2, 1, 1)))[:, 8:-8, 8:-8]
    assert np.median(errors) < 0.05 and errors.max() < 1


def test_without_texture_lost_frames_are_linear_in_uneven_time():
    times = np.array([0, 1, 2, 4, 5.0])
    known = np.ones((5, 16, 16), bool)
    known[2] = False
    frames = np.float32(times[:, None, None] * known)[:, None]
    assert np.allclose(advect(frames, known, ~known[:, 0, 0], times)[2], 2, atol=0.06)


def test_acceleration_is_followed_across_lost_frames():
    truth = np.array([shifted(0, 0.25 * t**2 - t) for t in range(7)])
    known = np.ones((7, 64, 64), bool)
    known[2:5] = False
    found = advect(truth * known[:, None], known, ~known[:, 0, 0], np.arange(7.0))
    steady = shifted(0, 0.25)  # halfway between the frames on either side
    assert np.std((found[3] - truth[3])[..., 8:-8]) < 0.35 * np.std(steady - truth[3])
