import pickle
import sys

import numpy as np
import pytest
from helpers import numerical_gradient
from numpy.testing import assert_allclose

from skbpge import PoissonInverseRegressor
from skbpge.operators import ParallelBeam
from skbpge.penalties import RelativeDifference

ANGLES = np.arange(0, 360, 7.5)


def blob(shape, row=4, column=-6):
    v, u = (np.arange(n) - n // 2 for n in shape)
    return np.exp(-0.5 * ((v[:, None] - row) ** 2 + (u - column) ** 2) / 16)


@pytest.mark.parametrize("n_bins", [None, 5, 40])
@pytest.mark.parametrize("shape", [(8, 8), (7, 12), (3, 9, 6), (1, 1)])
def test_adjoint_sums_and_pickles(shape, n_bins, rng):
    X = pickle.loads(pickle.dumps(ParallelBeam(shape, ANGLES, n_bins)))
    x, v = rng.random(shape), rng.random(X.shape[0])
    assert v @ (X @ x.ravel()) == pytest.approx(X.rmatvec(v) @ x.ravel(), rel=1e-13)
    if n_bins != 5:
        views = (X @ x.ravel()).reshape(X.output_shape).sum(axis=-1)
        assert_allclose(views / x.sum(axis=(-1, -2))[..., None], 1)
    assert len(pickle.dumps(X)) < 2000


def test_compiled_products_agree_with_scipys(rng, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr("skbpge.operators._tomography.LARGE", 0)
    X, x = ParallelBeam((4, 5, 6), [0, 20, 70]), rng.random(120)
    compiled = X.T @ (X @ x)
    assert "skbpge.operators._compiled" in sys.modules
    monkeypatch.setitem(sys.modules, "numba", None)
    assert_allclose(X.T @ (X @ x), compiled)


def test_a_gaussian_casts_its_known_shadow():
    X, turn = ParallelBeam((64, 51), ANGLES), np.radians(ANGLES)[:, None]
    offsets = np.arange(X.n_bins) - X.n_bins // 2 + 6 * np.cos(turn) + 4 * np.sin(turn)
    expected = np.sqrt(2 * np.pi * 16) * np.exp(-0.5 * offsets**2 / 16)
    assert_allclose(X @ blob((64, 51)).ravel(), expected.ravel(), atol=0.1)


@pytest.mark.parametrize(
    ("shape", "circle"), [((64, 64), False), ((57, 70), False), ((65, 65), True)]
)
@pytest.mark.filterwarnings("ignore:Radon transform")
def test_agrees_with_scikit_image(shape, circle):
    transform = pytest.importorskip("skimage.transform")
    X = ParallelBeam(shape, ANGLES, shape[0] if circle else None)
    expected = transform.radon(blob(shape), ANGLES, circle=circle).T
    assert_allclose(
        (X @ blob(shape).ravel()).reshape(X.output_shape), expected, atol=0.1
    )


@pytest.mark.parametrize("shape", [(14, 14), (2, 10, 10)])
def test_a_reconstruction_is_stationary(shape, rng):
    X = ParallelBeam(shape, ANGLES[:24])
    exposure = rng.uniform(0.3, 1, X.shape[0])
    y = rng.poisson(exposure * (X @ rng.uniform(2, 9, X.shape[1])) + 2)
    est = PoissonInverseRegressor(0.5, penalty="relative_difference", tol=1e-6)
    est.fit(X, y, background=2, exposure=exposure)
    g = RelativeDifference(shape, smoothing=est.smoothing_)
    slope = X.rmatvec(exposure * (1 - y / est.predict(X, exposure=exposure)))
    slope += 0.5 * numerical_gradient(g.value, est.coef_)
    assert np.abs(np.minimum(slope, est.coef_)).max() < 1e-4


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (((5,), [0]), "shape"),
        (((5, 5), 30), "angles"),
        (((5, 5), [np.nan]), "angles"),
        (((5, 5), [0], 0), "n_bins"),
    ],
)
def test_bad_arguments(arguments, name):
    with pytest.raises(ValueError, match=name):
        ParallelBeam(*arguments)


@pytest.mark.parametrize("shape", [(20, 20), (2, 20, 20)])
def test_subsets_of_views_give_a_better_start(shape, rng, monkeypatch):
    X, est = (
        ParallelBeam(shape, ANGLES),
        PoissonInverseRegressor(callback=lambda s: True),
    )
    y = rng.poisson(X @ np.broadcast_to(50 * blob((20, 20), 2, -2), shape).ravel() + 1)
    monkeypatch.setattr("skbpge._problems.poisson.subsets.CALL_COST", np.inf)
    plain = est.fit(X, y, background=1).objective_
    monkeypatch.setattr("skbpge._problems.poisson.subsets.CALL_COST", 0)
    assert est.fit(X, y, background=1).objective_ < 0.1 * plain
