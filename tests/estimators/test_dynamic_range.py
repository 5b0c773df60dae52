"""Means that span many decades, with no background to hold them off zero."""

import numpy as np
import pytest
from helpers import IGNORE_CONVERGENCE
from numpy.testing import assert_allclose
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from scipy.special import kl_div

from skbpge import PoissonInverseRegressor
from skbpge._problems.poisson.program import PoissonLoss
from skbpge.engine import Point
from skbpge.operators import Convolution


def gaussian(offsets, sigma):
    return np.exp(-0.5 * (offsets / sigma) ** 2)


BLOB = gaussian(np.hypot(*np.indices((48, 48)) - 20.0), 4).ravel()


def test_noiseless_lines_whose_tails_underflow():
    X = gaussian(np.linspace(0, 1, 400)[:, None] - np.linspace(0, 1, 200), 0.01)
    x = np.zeros(200)
    x[[40, 100, 113]] = 100, 300, 50
    est = PoissonInverseRegressor().fit(X, X @ x)
    assert est.converged_
    assert_allclose(est.coef_, x, atol=1e-6)


def test_a_count_below_the_resolution_is_still_fitted():
    est = PoissonInverseRegressor().fit(np.eye(2), [1e9, 1e-5])
    assert_allclose(est.coef_, [1e9, 1e-5], rtol=1e-4)


@pytest.mark.filterwarnings(IGNORE_CONVERGENCE)
def test_faint_rows_do_not_freeze_the_bright_unknowns():
    X = gaussian(np.arange(300.0)[:, None] - np.arange(300), 1.0)
    x = gaussian(np.arange(300.0) - 100, 10)
    est = PoissonInverseRegressor(kernel="diagonal", max_iter=500).fit(X, X @ x)
    assert_allclose(est.coef_, x, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_bright_blur_on_a_black_field(seed):
    psf = gaussian(np.hypot(*np.indices((11, 11)) - 5.0), 1.3)
    X = Convolution(psf / psf.sum(), (48, 48), "periodic")
    mean = np.maximum(X @ (1e7 * BLOB), 0)
    y = np.random.default_rng(seed).poisson(mean)
    est = PoissonInverseRegressor().fit(X, y)
    assert est.converged_
    assert est.objective_ < kl_div(y, mean).sum()


def test_the_rounding_of_a_blur_is_not_taken_for_a_rise(rng, monkeypatch):
    losses, transform = [], PoissonLoss.transform
    monkeypatch.setattr(
        PoissonLoss, "transform", lambda f, x: losses.append(f) or transform(f, x)
    )
    psf = gaussian(np.hypot(*np.indices((11, 11)) - 5.0), 1.3)
    X, x = Convolution(psf / psf.sum(), (48, 48), "periodic"), np.ones(48 * 48)
    x[1000] = 1e9
    PoissonInverseRegressor().fit(X, rng.poisson(X @ x))
    # Moving the star by a few last digits changes nothing but the round-off.
    stars = [x * (1 + 1e-15 * k * (x > 1)) for k in range(20)]
    points = [Point(losses[-1], star) for star in stars]
    spread = np.ptp([point.value for point in points])
    assert spread < losses[-1].rounding(points[0]) < 100 * spread


@pytest.mark.filterwarnings(IGNORE_CONVERGENCE)
@pytest.mark.parametrize("seed", range(4))
def test_hessian_of_a_single_precision_fft(seed):
    rng, n = np.random.default_rng(seed), 200
    psf = gaussian(np.minimum(np.arange(n), n - np.arange(n)), 2 + seed % 3)
    response = fft.rfft((psf / psf.sum()).astype("f4"))

    def blur(v):
        return fft.irfft(response * fft.rfft(v.ravel().astype("f4")), n)

    x = np.zeros(n)
    x[rng.choice(n, 4)] = np.logspace(2, 5, 4)
    y = rng.poisson(np.maximum(blur(x), 0))
    X = LinearOperator((n, n), blur, blur, dtype="f4")
    est = PoissonInverseRegressor(kernel="hessian").fit(X, y)
    assert est.coef_.sum() == pytest.approx(y.sum(), rel=0.01)


@pytest.mark.parametrize("columns", [1, 6])
@pytest.mark.parametrize("gap", [12, 25, 33])
def test_a_warm_start_that_sees_a_new_line_only_by_a_far_tail(gap, columns, rng):
    X = np.exp(-0.5 * (np.arange(70.0)[:, None] - [15, 15 + gap]) ** 2)
    first, second = (
        rng.poisson(X @ x, (columns, 70)).T.squeeze() for x in ([100, 0], [100, 100])
    )
    est = PoissonInverseRegressor(warm_start=True).fit(X, first).fit(X, second)
    # Lines so far apart each explain their own counts.
    own = np.array([part.sum(axis=0) for part in np.split(second, [15 + gap // 2])])
    assert_allclose(est.coef_, own.T / X.sum(axis=0), rtol=1e-4)
