"""The default's pictures, under the right model and under wrong ones."""

import warnings

import numpy as np
import pytest
from imaging.pictures import (
    COUNTS,
    PSF,
    SQUARE,
    best_richardson_lucy,
    blurred,
    error,
    filaments,
    gaussian,
    observe,
    spots,
    stars,
)
from scipy import ndimage, stats

from skbpge import Deconvolver, deconvolve

pytestmark = pytest.mark.filterwarnings("error")
TOO_WIDE = "sharper than psf allows"


@pytest.mark.parametrize(
    ("scene", "peak", "share"),
    [
        (stars, 1000, 0.7),
        (filaments, 30, 1.0),
        (filaments, 1000, 1.0),
        (spots, 30, 1.0),
        (spots, 1000, 0.9),
    ],
)
def test_against_the_best_richardson_lucy_iterate(scene, peak, share):
    truth = peak * scene()
    image = observe(truth, PSF)
    restored = deconvolve(image, PSF)
    assert error(restored, truth) < share * best_richardson_lucy(image, PSF, truth, 400)
    assert restored.sum() == pytest.approx(truth.sum(), rel=0.03)


@pytest.mark.parametrize("width", [0.8, 1.2])
@pytest.mark.parametrize("scene", [stars, filaments, spots])
def test_a_wrong_width_still_improves_the_image(scene, width):
    truth = 1000 * scene()
    image = observe(truth, PSF)
    with warnings.catch_warnings():
        if width > 1:
            warnings.filterwarnings("ignore", f".*{TOO_WIDE}")
        restored = deconvolve(image, gaussian(2 * width))
    assert error(restored, truth) < error(image, truth)


def test_a_psf_too_wide_is_reported_and_held_back():
    truth = np.full((48, 48), 5.0)
    truth[::12] = 500
    truth = ndimage.gaussian_filter(truth, 1)
    image = observe(truth, PSF)
    with pytest.warns(UserWarning, match=TOO_WIDE):
        assert error(deconvolve(image, gaussian(2.5)), truth) < 0.3
    assert error(deconvolve(image, PSF), truth) < 0.3


def test_resampled_noise():
    shifted = ndimage.shift(COUNTS, 0.5, order=1, mode="nearest")
    deconvolver = Deconvolver(PSF)
    assert error(deconvolver.fit_transform(shifted), SQUARE) < 0.17
    assert deconvolver.gain_ == pytest.approx(1, rel=0.3)
    smoothed = ndimage.gaussian_filter(COUNTS, 0.8)
    assert error(deconvolve(smoothed, PSF), SQUARE) < error(COUNTS, SQUARE)


def test_counts_that_scatter_more_than_poisson(rng):
    image = rng.poisson(blurred(SQUARE, PSF) * rng.gamma(20, 1 / 20, SQUARE.shape))
    assert error(deconvolve(image, PSF, gain=1), SQUARE) < 0.6 * error(image, SQUARE)


def test_a_psf_that_does_not_blur_still_denoises():
    image = observe(SQUARE, np.ones((1, 1)))
    assert error(deconvolve(image, [[1]]), SQUARE) < 0.7 * error(image, SQUARE)


def test_a_bright_star_is_no_outlier_and_keeps_its_flux():
    truth = SQUARE.copy()
    truth[7, 38] += 3e5
    restored, around = deconvolve(observe(truth, PSF), PSF), np.s_[3:12, 34:43]
    assert restored[around].sum() == pytest.approx(truth[around].sum(), rel=0.03)
    assert restored[around].min() > 25  # no dark ring on the ground of 50


@pytest.mark.parametrize("seed", range(3))
def test_a_close_pair_is_parted_and_the_sky_under_it_is_level(seed):
    truth, pair = 3e4 * stars(), np.s_[30, [30, 33]]
    truth[pair] += 3e4, 2e4
    restored = deconvolve(observe(truth, PSF, seed), PSF)
    for star in np.s_[29:32, 29:32], np.s_[29:32, 32:35]:
        assert restored[star].sum() == pytest.approx(truth[star].sum(), rel=0.25)
    assert restored[pair].min() > restored[30, 31:33].max()
    assert np.quantile(restored[24:37, 24:40], 0.1) > 0.7 * truth.min()


@pytest.mark.parametrize("width", [0.6, 1.0])
def test_stars_a_little_wider_than_the_psf_keep_their_size(width):
    truth = 2e4 * ndimage.gaussian_filter(stars(), width)
    image = observe(truth, PSF)
    restored = deconvolve(image, PSF)
    assert restored.max() == pytest.approx(truth.max(), rel=0.2)
    assert error(restored, truth) < best_richardson_lucy(image, PSF, truth)


def test_a_background_that_touches_zero_leaves_the_result_positive(rng):
    background = np.broadcast_to(np.linspace(0, 20, 64), (64, 64))
    image = observe(300 * stars(), PSF) + rng.poisson(background)
    image += rng.normal(0, 3, image.shape)
    assert deconvolve(image, PSF, background=background).min() >= 0


@pytest.mark.parametrize("seed", range(8))
def test_the_last_days_under_a_delay_stay_calm(seed):
    truth = 15 + 900 * np.exp(-0.5 * ((np.arange(120) - 35) / 5) ** 2)
    psf = np.pad(stats.gamma.pdf(np.arange(41), 4, scale=2.5), (40, 0))
    counts = observe(truth, psf / psf.sum(), seed)
    counts[-1] = 40
    restored = deconvolve(counts, psf)
    assert restored[-15:].max() < 45
    assert error(restored, truth) < 0.2


def test_a_psf_as_large_as_the_stack():
    z, y, x = np.ogrid[-12:12, -12:12, -12:12]
    width = 1 + z**2 / 4
    psf = np.exp(-(x**2 + y**2) / (2 * width)) / width
    truth = 100 + 2e4 * (np.abs(np.sqrt(x**2 + y**2 + z**2) - 5) < 1)
    assert error(deconvolve(observe(truth, psf / psf.sum()), psf), truth) < 0.34


def test_voxels_that_are_not_cubes():
    z, y, x = np.ogrid[-20:20:4, -18:18, -18:18]
    radius = np.sqrt(x**2 + y**2 + z**2)
    truth = 10 + 500 * np.exp(-0.5 * ((radius - 11) / 1.5) ** 2)
    psf = gaussian((0.8, 1.5, 1.5), 5)
    image = observe(truth, psf)
    restored = deconvolve(image, psf, spacing=(400, 100, 100))
    assert error(restored, truth) < best_richardson_lucy(image, psf, truth)


def test_an_energy_loss_spectrum(real_data):
    data = real_data("eels.npz")
    with pytest.warns(UserWarning, match="far from its centre"):
        restored = deconvolve(data["core_loss"], data["low_loss"])
    smooth, peaks = np.s_[100:800], np.s_[1400:1500]
    assert restored[smooth].min() > 15000
    roughness = [np.diff(a[smooth]).std() for a in (restored, data["core_loss"])]
    assert roughness[0] < 0.5 * roughness[1]
    assert restored[peaks].max() > 1.3 * data["core_loss"][peaks].max()


def test_a_galaxy_with_its_sky_subtracted(real_data):
    data = real_data("sdss_ic3478.npz")
    image, deconvolver = data["image"], Deconvolver(data["psf"])
    restored = deconvolver.fit_transform(image)
    assert restored.sum() == pytest.approx(image.sum(), rel=0.01)
    assert restored.max() > 1.5 * image.max()
    assert restored[:20].std() < 0.5 * image[:20].std()
    assert deconvolver.gain_ == pytest.approx(1 / data["gain"], rel=0.15)


def test_sparse_x_ray_counts(real_data):
    data = real_data("sgra.npz")
    image = data["counts_4683"][64:192, 64:192]
    restored = deconvolve(image, data["psf_4683"])
    assert restored.sum() == pytest.approx(image.sum(), rel=0.03)
    assert restored.max() > 1.3 * image.max()  # Sgr A* is resolved, and stays so
    assert restored[:20].std() < 0.5 * image[:20].std()
