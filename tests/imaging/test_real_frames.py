"""Cameras, PSFs and containers as they really come."""

import numpy as np
import pytest
from imaging.pictures import COUNTS, PSF, SQUARE, blurred, error, gaussian, observe
from numpy.testing import assert_allclose, assert_array_equal

from skbpge import Deconvolver, deconvolve
from skbpge.penalties import TotalVariation

pytestmark = pytest.mark.filterwarnings("error")
RAMP = np.tile(np.geomspace(2, 400, 96), (96, 1))


@pytest.fixture(scope="module")
def clean():
    return deconvolve(COUNTS, PSF)


@pytest.mark.parametrize("given", [{}, {"gain": 2.5}, {"read_noise": 10}])
def test_gain_and_read_noise_are_estimated(given, rng):
    image = 2.5 * observe(RAMP, PSF) + rng.normal(0, 10, RAMP.shape)
    deconvolver = Deconvolver(PSF, **given)
    assert image.min() < 0
    assert error(deconvolver.fit_transform(image), 2.5 * RAMP) < 0.5 * error(
        image, 2.5 * RAMP
    )
    assert deconvolver.gain_ == pytest.approx(2.5, rel=0.15)
    assert deconvolver.read_noise_ == pytest.approx(10, rel=0.15)


def test_an_offset_in_the_background_is_not_taken_for_photons(rng):
    image = 2.5 * observe(RAMP, PSF) + rng.normal(400, 10, RAMP.shape)
    deconvolver = Deconvolver(PSF).fit(image, background=400)
    assert deconvolver.gain_ == pytest.approx(2.5, rel=0.15)
    assert deconvolver.read_noise_ == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize(
    "given", [{}, {"gain": 1, "read_noise": 0}, {"theta": 0.01}, {"penalty": "tv"}]
)
def test_a_subtracted_sky_stays_around_zero(given):
    restored = deconvolve(COUNTS - 50, PSF, **given)
    assert restored.min() < 0
    assert abs(restored[:8].mean()) < 1
    assert restored.sum() == pytest.approx((SQUARE - 50).sum(), rel=0.03)
    assert error(restored + 50, SQUARE) < 0.16


@pytest.mark.parametrize("given", [{}, {"theta": 0.1, "tol": 1e-2}])
def test_a_flat_field(given, rng):
    exposure = rng.uniform(5, 15, SQUARE.shape)
    image = rng.poisson(exposure * blurred(SQUARE, PSF) + 30)
    restored = deconvolve(image, PSF, exposure=exposure, background=30, **given)
    assert error(restored, SQUARE) < 0.14


@pytest.mark.parametrize("theta", ["auto", 0.01])
def test_a_hot_pixel_is_as_if_masked(theta):
    image = COUNTS.copy()
    image[20, 30] = 65535
    deconvolver = Deconvolver(PSF, theta=theta)
    with pytest.warns(UserWarning, match="Left out 1 pixel as"):
        restored = deconvolver.fit_transform(image)
    assert_array_equal(deconvolver.outliers_, image == 65535)
    masked = deconvolve(image, PSF, theta=theta, valid=image < 65535)
    assert error(restored, masked) < 0.005
    assert deconvolve(image, PSF, theta=0.01, outliers=False).max() > 1000


def test_streaks_and_dead_pixels_are_found():
    damage = np.zeros(SQUARE.shape)
    damage[np.arange(5, 30), np.arange(5, 30) // 2] = 400
    damage[40:42, 10:30] = 600
    damage[25, 25] = -COUNTS[25, 25]
    deconvolver = Deconvolver(PSF)
    with pytest.warns(UserWarning, match="cosmic rays"):
        assert error(deconvolver.fit_transform(COUNTS + damage), SQUARE) < 0.14
    assert deconvolver.outliers_[damage != 0].all()
    assert deconvolver.outliers_[damage == 0].sum() < 8


@pytest.mark.parametrize("shape", ["undersampled", "disc", "line"])
def test_stars_under_a_sharp_psf_are_no_outliers(shape):
    psf = {
        "undersampled": gaussian(0.6, 3),
        "disc": 1.0 * (np.hypot(*np.ogrid[-4:5, -4:5]) < 3.5),
        "line": np.eye(7),
    }[shape]
    truth = np.full((40, 40), 20.0)
    truth[10::15, 12::15] = 1e5
    image = observe(truth, psf / psf.sum())
    assert not Deconvolver(psf, theta=0.1).fit(image).outliers_.any()


def test_a_mask_counts_as_not_valid(rng):
    hidden = rng.random(COUNTS.shape) < 0.1
    image = np.ma.array(np.where(hidden, np.nan, COUNTS), mask=hidden)
    assert_array_equal(deconvolve(image, PSF), deconvolve(COUNTS, PSF, valid=~hidden))


def test_quantities_are_converted_or_refused():
    units = pytest.importorskip("astropy.units")
    expected = deconvolve(COUNTS, PSF, background=20)
    deconvolver = Deconvolver(PSF)
    restored = deconvolver.fit_transform(COUNTS * units.Jy, 2e4 * units.mJy)
    assert type(restored) is np.ndarray
    assert_allclose(restored, expected, rtol=1e-6)
    finer = deconvolver.transform(1e3 * COUNTS * units.mJy, 20 * units.Jy)
    assert error(finer, 1e3 * expected) < 1e-3
    with pytest.raises(ValueError, match="background has the unit s"):
        deconvolve(COUNTS * units.Jy, PSF, background=20 * units.s)
    with pytest.raises(ValueError, match="background has the unit mJy"):
        deconvolve(COUNTS, PSF, background=20 * units.mJy)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_extreme_units(unit, clean):
    assert error(deconvolve(unit * COUNTS, PSF) / unit, clean) < 2e-3


def test_a_background_above_the_image():
    with pytest.warns(UserWarning, match="background is above the image"):
        deconvolve(COUNTS, PSF, background=1000)
    assert deconvolve(COUNTS, PSF, background=50).max() > 140


def test_a_bead_on_a_pedestal(clean, rng):
    bead = rng.poisson(100 + 3000 * gaussian(2.0, 20) / PSF.max())
    with pytest.warns(UserWarning, match="pedestal.*Subtract"):
        assert error(deconvolve(COUNTS, bead), clean) < 0.03
    assert error(deconvolve(COUNTS, bead - 100), clean) < 0.03  # negative wings


def test_wide_wings_are_no_pedestal():
    psf = (1 + (np.hypot(*np.ogrid[-12:13, -12:13]) / 2) ** 2) ** -1.0
    assert error(deconvolve(observe(SQUARE, psf / psf.sum()), psf), SQUARE) < 0.17


def test_a_psf_centred_at_its_corner(clean):
    with pytest.warns(UserWarning, match="fftshift"):
        assert_array_equal(deconvolve(COUNTS, np.fft.ifftshift(PSF)), clean)
    with pytest.warns(UserWarning, match="fftshift"):
        assert error(deconvolve(COUNTS, np.fft.ifftshift(PSF), theta=0.1), clean) > 0.3


def test_one_psf_a_channel_along_several_axes():
    psfs = np.stack([PSF, gaussian(1.2)], axis=-1)
    colours = np.stack([COUNTS, observe(SQUARE, psfs[..., 1])], axis=-1)
    image, background = np.stack([colours, 2 * colours]), np.array([10, 20])
    deconvolver = Deconvolver(psfs[None], channel_axis=(0, -1), n_jobs=2)
    restored = deconvolver.fit_transform(image, background)
    assert deconvolver.theta_.shape == (2, 2)
    alone = deconvolve(image[1, ..., 1], psfs[..., 1], background=20)
    assert_array_equal(restored[1, ..., 1], alone)


def test_spacing_reaches_a_named_penalty():
    named = deconvolve(COUNTS, PSF, theta=0.05, penalty="tv", spacing=(3, 1))
    given = deconvolve(COUNTS, PSF, theta=0.05, penalty=TotalVariation(spacing=(3, 1)))
    assert_array_equal(named, given)
    assert error(named, deconvolve(COUNTS, PSF, theta=0.05, penalty="tv")) > 0.01
