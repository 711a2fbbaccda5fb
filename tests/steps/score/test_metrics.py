import numpy as np
import pytest
from scipy import ndimage, stats
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from tecfill.steps.score import metrics
from tecfill.steps.score.metrics import ErrorSums, frame_mean, psnr, ssim


def pictures(shape):
    rng = np.random.default_rng(0)
    truth = 128 + 300 * ndimage.gaussian_filter(rng.normal(size=shape), 2)
    return truth + rng.normal(0, 12, shape), truth


def reference_ssim(first, second, **more):
    settings = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    return structural_similarity(first, second, data_range=255, **settings, **more)


def test_ssim_and_psnr_agree_with_scikit_image():
    estimate, truth = pictures((40, 53))
    assert ssim(estimate, truth, 255) == pytest.approx(reference_ssim(estimate, truth), abs=1e-10)
    expected = peak_signal_noise_ratio(truth, estimate, data_range=255)
    assert psnr(np.mean((estimate - truth) ** 2), 255) == pytest.approx(expected)


def test_ssim_of_channels_is_their_mean():
    estimate, truth = pictures((3, 30, 20))
    expected = reference_ssim(estimate, truth, channel_axis=0)
    assert ssim(estimate, truth, 255) == pytest.approx(expected, abs=1e-10)


def test_ssim_leaves_out_windows_with_a_gap():
    estimate, truth = pictures((30, 40))
    expected = reference_ssim(estimate[:, :25], truth[:, :25])
    truth[:, 25:] = np.nan
    assert ssim(estimate, truth, 255) == pytest.approx(expected, abs=1e-10)
    assert np.isnan(ssim(estimate[:10], truth[:10], 255))


def test_measures_follow_their_definitions_across_pieces(monkeypatch):
    monkeypatch.setattr(metrics, "_CELLS_AT_ONCE", 50)
    estimate, truth = pictures((5, 10, 10))
    truth -= 128
    scored = np.random.default_rng(1).random(truth.shape) < 0.4
    scored[2] = False
    sums = ErrorSums.of(np.where(scored, estimate, np.inf), truth, scored)
    error, known = (estimate - truth)[scored], truth[scored]
    assert sums.overall() == pytest.approx(
        {
            "rse": np.linalg.norm(error) / np.linalg.norm(known),
            "mse": np.mean(error**2),
            "rmse": np.mean(error**2) ** 0.5,
            "mae": np.abs(error).mean(),
            "nmae": np.abs(error).sum() / np.abs(known).sum(),
            "bias": error.mean(),
            "total_bias": error.sum() / np.abs(known).sum(),
            "crps": np.abs(error).mean(),
        }
    )
    biases = sums.per_frame()["bias"]
    assert np.isnan(biases[2])
    assert biases[4] == pytest.approx((estimate - truth)[4][scored[4]].mean())


def test_true_deviations_cover_nine_cells_in_ten():
    rng = np.random.default_rng(2)
    std = rng.uniform(1, 3, (4, 20_000))
    sums = ErrorSums.of(rng.normal(0, std), np.zeros_like(std), std > 0, std)
    assert sums.overall()["coverage_90"] == pytest.approx(0.9, abs=0.005)
    assert sums.overall()["width_90"] == pytest.approx(2 * 1.644854 * std.mean())


def test_interval_is_students():
    values = np.random.default_rng(3).normal(5, 2, 9)
    found = frame_mean(np.append(values, [np.nan, np.inf]))
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert (found.low, found.high, found.frames) == pytest.approx((*expected, 9))
    assert np.isnan(frame_mean(values[:1]).low)
