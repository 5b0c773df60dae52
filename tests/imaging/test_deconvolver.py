"""The transformer, its settings, and tiles."""

import pickle
import sys

import numpy as np
import pytest
from imaging.pictures import COUNTS, PSF, SQUARE, error, gaussian, observe, spots
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from skbpge import Deconvolver, PoissonInverseRegressor, deconvolve
from skbpge._imaging.flexure import Flexure
from skbpge.operators import Convolution
from skbpge.penalties import SmoothPenalty


@pytest.fixture(scope="module")
def fitted():
    return Deconvolver(PSF).fit(COUNTS)


def test_fit_then_transform_is_deconvolve(fitted):
    assert_array_equal(fitted.transform(COUNTS), deconvolve(COUNTS, PSF))
    assert fitted.converged_ is True
    assert fitted.n_iter_ > 0


def test_transform_applies_only_what_was_learned(fitted):
    before, other = pickle.dumps(fitted), observe(SQUARE[:40], PSF, seed=1)
    assert error(fitted.transform(other), SQUARE[:40]) < 0.15
    assert pickle.dumps(fitted) == before
    assert_array_equal(pickle.loads(before).transform(other), fitted.transform(other))


def test_scikit_learns_conventions(fitted):
    fresh = clone(fitted).set_params(theta=0.1)
    assert fresh.get_params()["theta"] == 0.1
    with pytest.raises(NotFittedError):
        fresh.transform(COUNTS)
    assert fresh.fit(COUNTS).theta_ == 0.1
    with pytest.raises(ValueError, match="2 dimensions that it had in fit"):
        fresh.transform(COUNTS[None])


def test_a_few_frames_teach_many(fitted):
    frames = np.stack([COUNTS, COUNTS.T, COUNTS[::-1]])
    restored = Deconvolver(PSF, channel_axis=0).fit(frames[:1]).transform(frames)
    assert_array_equal(restored[1], fitted.transform(COUNTS.T))


@pytest.mark.parametrize("boundary", ["extend", "periodic", "reflect"])
def test_a_given_theta_minimises_the_estimators_objective(boundary):
    psf = np.outer([1, 3, 2, 1], [1, 2, 4, 2, 1]) / 70
    image = observe(SQUARE[5:25, 5:28], psf)
    X, penalty = Convolution(psf, image.shape, boundary), Flexure(image.mean())
    estimator = PoissonInverseRegressor(0.01, penalty=penalty, tol=1e-4)
    optimum = X.crop(estimator.fit(X, image.ravel()).coef_)
    settings = {"theta": 0.01, "boundary": boundary}
    assert_allclose(deconvolve(image, psf, tol=1e-4, **settings), optimum, rtol=1e-4)
    assert error(deconvolve(image, psf, **settings), optimum) < 0.01


def test_tol_tightens_the_automatic_fit(fitted):
    tight = Deconvolver(PSF, tol=3e-3)
    assert error(tight.fit_transform(COUNTS), fitted.transform(COUNTS)) < 0.03
    assert tight.converged_
    assert tight.n_iter_ > fitted.n_iter_


@pytest.mark.parametrize("given", [{}, {"theta": 0.01}, {"theta": 0.01, "tol": 1e-3}])
def test_running_out_of_iterations_warns_once(given):
    with pytest.warns(ConvergenceWarning) as caught:
        assert not Deconvolver(PSF, max_iter=2, **given).fit(COUNTS).converged_
    assert len(caught) == 1


class Slopes(SmoothPenalty):
    def value(self, x):
        return 0.5 * sum(np.sum(np.diff(x, axis=a) ** 2) for a in (0, 1))

    def gradient(self, x):
        padded = np.pad(x, 1, "edge")
        return -np.diff(padded[:, 1:-1], 2, 0) - np.diff(padded[1:-1], 2, 1)

    def curvature(self, x):
        return 8.0


@pytest.mark.parametrize("penalty", ["tv", "roughness", Slopes()])
def test_theta_is_chosen_for_any_penalty(penalty):
    assert error(deconvolve(COUNTS, PSF, penalty=penalty), SQUARE) < 0.175


def test_one_bar_spans_the_whole_job(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    deconvolve(np.stack([COUNTS, COUNTS]), PSF, channel_axis=0, verbose=1)
    printed = capsys.readouterr().out
    assert "40/40: channel 2 of 2" in printed
    assert "Chose theta=" in printed


@pytest.fixture
def da():
    return pytest.importorskip("dask.array")


def test_tiles_match_the_whole_and_show_no_seam(da):
    truth = np.tile(spots(), (2, 3)) * np.geomspace(30, 1800, 192)
    image, deconvolver = observe(truth, PSF), Deconvolver(PSF)
    whole = deconvolver.fit_transform(image)
    lazy = deconvolver.transform(da.from_array(image, (64, 80)))
    assert lazy.chunks == ((64, 64), (80, 80, 32))
    gap, own = lazy.compute(scheduler="threads") - whole, whole - truth
    for part in (np.s_[:], np.s_[62:66], np.s_[:, 78:82], np.s_[:, 158:162]):
        assert np.linalg.norm(gap[part]) < 0.25 * np.linalg.norm(own[part])


def test_fit_reads_a_sample_and_transform_reads_nothing(da):
    reads = []

    def chunk(block):
        reads.append(1)
        return np.tile(COUNTS, (6, 6)).astype("f4")

    image = da.empty((288 * 8,) * 2, chunks=288).map_blocks(
        chunk, meta=np.empty((0, 0), "f4")
    )
    lazy = Deconvolver(PSF, theta=0.1).fit_transform(image)
    assert 0 < len(reads) <= 8
    assert (lazy.shape, lazy.dtype) == (image.shape, np.float32)


@pytest.mark.parametrize("boundary", ["extend", "periodic"])
def test_lazy_channels_with_masks_and_backgrounds(da, boundary, rng):
    psf = np.stack([gaussian(1.0, 3), gaussian(1.3, 3)])
    image = np.stack([observe(SQUARE, p) for p in psf])
    valid, background = rng.random(SQUARE.shape) > 0.05, np.array([5, 9])[:, None, None]
    deconvolver = Deconvolver(psf, channel_axis=0, boundary=boundary)
    whole = deconvolver.fit_transform(image, background, valid)
    masked = np.ma.array(image, mask=np.broadcast_to(~valid, image.shape))
    tiled = deconvolver.transform(da.from_array(masked, (1, 24, 48)), background)
    assert error(tiled.compute(scheduler="synchronous"), whole) < 0.01


def test_tiles_can_be_sent_to_other_processes(da, fitted):
    lazy = pickle.loads(pickle.dumps(fitted.transform(da.from_array(COUNTS, 48))))
    assert_array_equal(lazy.compute(), fitted.transform(COUNTS))


def test_deconvolve_computes_a_small_lazy_array_and_refuses_a_vast_one(da, fitted):
    restored = deconvolve(da.from_array(COUNTS, 24), PSF)
    assert type(restored) is np.ndarray
    assert_array_equal(restored, fitted.transform(COUNTS))
    with pytest.raises(ValueError, match=r"too large.*Deconvolver"):
        deconvolve(da.zeros((2**20, 2**20), chunks=2**16), PSF)
