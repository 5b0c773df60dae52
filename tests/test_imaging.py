import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

from skbpge import deconvolve

PSF = np.outer(np.hanning(7), np.hanning(7)) / 9
SCENE = np.full((38, 38), 20.0)
SCENE[10:25, 15:] = 120
TRUTH = SCENE[3:-3, 3:-3]
IMAGE = np.random.default_rng(0).poisson(signal.convolve(SCENE, PSF, "valid"))


def spike(height=100.0, n=21, dtype=float):
    return (height * (np.arange(n) == 9)).astype(dtype)


@pytest.mark.parametrize("theta", ["auto", 0, 0.1])
@pytest.mark.parametrize("level", [100, 0])
def test_a_flat_image_stays_flat(level, theta):
    assert_allclose(
        deconvolve(np.full(30, level), [0.25, 0.5, 0.25], theta=theta), level
    )


@pytest.mark.parametrize("psf", [[0.1, 0.2, 0.3, 0.4], [1, 2, 1]])
@pytest.mark.parametrize("n", [21, 64, 500])
def test_a_spike_returns_to_its_place_with_the_images_total(psf, n):
    image = ndimage.convolve(spike(n=n), psf)
    assert_allclose(deconvolve(image, psf, theta=0), spike(image.sum(), n), atol=1e-2)


@pytest.mark.parametrize("theta", ["auto", 0])
@pytest.mark.parametrize("n", [64, 300])
def test_fft_round_off(n, theta):
    restored = deconvolve(spike(1e7, n, "f4"), np.float32([1, 2, 1]), theta=theta)
    assert restored.dtype == np.float32
    assert restored.min() >= 0
    assert restored.argmax() == 9


def test_round_off_in_the_image_itself():
    image = np.abs(signal.fftconvolve(spike(1e7, 300), [0.25, 0.5, 0.25], "same"))
    assert_allclose(deconvolve(image, [1, 2, 1], theta=0), spike(1e7, 300), atol=1e3)


@pytest.fixture(scope="module")
def restored():
    return deconvolve(IMAGE, PSF)


def test_beats_every_richardson_lucy_iterate(restored):
    x, errors = np.ones(IMAGE.shape), []
    for _ in range(60):
        x = x * ndimage.correlate(IMAGE / ndimage.convolve(x, PSF), PSF)
        errors.append(np.linalg.norm(x - TRUTH))
    assert np.linalg.norm(restored - TRUTH) < 0.9 * min(errors)


def test_gain_changes_only_the_units(restored):
    assert_allclose(deconvolve(4 * IMAGE, 7 * PSF), 4 * restored, rtol=1e-3)


def test_dead_pixels_are_filled_and_background_removed(rng):
    valid = rng.random(IMAGE.shape) > 0.1
    image = np.where(valid, IMAGE + rng.poisson(15, IMAGE.shape), np.nan)
    result = deconvolve(image, PSF, valid=valid, background=15)
    assert np.median(np.abs(result - TRUTH)[~valid]) < 3


def test_a_large_image_is_searched_in_a_window(monkeypatch, restored):
    monkeypatch.setattr("skbpge._imaging.learning.SAMPLE_PIXELS", 400)
    error = np.linalg.norm(deconvolve(IMAGE, PSF) - TRUTH)
    assert error < 1.5 * np.linalg.norm(restored - TRUTH)


@pytest.mark.parametrize("penalty", ["auto", "tv", "roughness"])
def test_channels_are_restored_one_by_one(penalty):
    colour = np.stack([IMAGE, IMAGE.T], axis=-1)
    result = deconvolve(colour, PSF, theta=0.05, penalty=penalty, channel_axis=-1)
    assert_array_equal(
        result[..., 1], deconvolve(IMAGE.T, PSF, theta=0.05, penalty=penalty)
    )


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda a: a.astype(">i2"),
        lambda a: a.astype(object),
    ],
)
def test_images_as_people_hold_them(form):
    assert_array_equal(
        deconvolve(form(IMAGE), PSF, theta=0.05), deconvolve(IMAGE, PSF, theta=0.05)
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"image": np.dstack([IMAGE] * 3)}, "channel_axis"),
        ({"image": np.where(IMAGE > 100, np.nan, IMAGE)}, "image contains NaN.*valid"),
        ({"image": IMAGE.astype(str)}, "image must be numeric"),
        ({"image": []}, "image must be"),
        ({"psf": PSF - 2e-2}, "psf has negative.*clip"),
        ({"psf": 0 * PSF}, "psf must have a positive"),
        ({"valid": IMAGE}, "valid must hold"),
        ({"valid": IMAGE < 0}, "valid must be true"),
        ({"background": [1, 2]}, "background must be"),
        ({"theta": np.nan}, "theta must be"),
        ({"penalty": "smooth"}, "penalty must be"),
        ({"channel_axis": 2}, "channel_axis must be"),
        ({"channel_axis": (0, 1)}, "channel_axis must be"),
        ({"image": 1j * IMAGE}, "image must be real"),
        ({"background": -1}, "background has negative"),
        ({"exposure": -1}, "exposure has negative"),
        ({"exposure": 0}, "exposure positive"),
        ({"exposure": np.ones(3)}, "exposure must be a number or broadcast"),
        ({"gain": 0}, "gain must be"),
        ({"read_noise": -1}, "read_noise must be"),
        ({"spacing": (1, 1, 1)}, "spacing must be"),
        ({"spacing": (1, 0)}, "spacing must be"),
        ({"outliers": "drop"}, "outliers must be"),
        ({"boundary": "wrap"}, "boundary must be"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"n_jobs": 1.5}, "n_jobs must be"),
        ({"random_state": "seed"}, "random_state must be"),
        ({"image": np.broadcast_to(1.0, (2**20, 2**20))}, "too large.*tiles"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(**{"image": IMAGE, "psf": PSF, **changes})
