"""Noisy quadratic fits whose kernel learns, against ones whose kernel does not."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from skbpge import QuadraticInverseRegressor
from skbpge._problems.quadratic.loss import QuadraticLoss


def counts(X, rng, photons=300):
    parts = 2 if X.dtype.kind == "c" else 1
    x = rng.standard_normal(parts * X.shape[1]).view(X.dtype)
    x *= np.sqrt(photons / np.mean(np.abs(X @ x) ** 2))
    return rng.poisson(np.abs(X @ x) ** 2), x


@pytest.fixture
def hessians(spy):
    return spy(QuadraticLoss, "gauss_newton")


@pytest.mark.parametrize("loss", ["intensity", "amplitude", "poisson"])
def test_correlated_columns_need_few_steps_and_hessians(loss, hessians, rng):
    X = rng.standard_normal((3000, 300)) * np.geomspace(1, 0.02, 300)
    X = X @ np.linalg.qr(rng.standard_normal((300, 300)))[0]
    y, x = counts(X, rng)
    est = QuadraticInverseRegressor(loss=loss, n_init=1).fit(X, y)
    assert len(hessians) <= 1
    assert est.n_iter_ < 30
    newton = QuadraticInverseRegressor(loss=loss, kernel="hessian", init=x).fit(X, y)
    assert est.objective_ == pytest.approx(newton.objective_, rel=1e-7)


@pytest.mark.parametrize("has_dead_column", [False, True])
@pytest.mark.filterwarnings("ignore:The measurements cannot determine")
def test_one_hessian_serves_uneven_rows(has_dead_column, hessians, rng):
    X = rng.standard_normal((2500, 400)) * np.exp(0.6 * rng.standard_normal((2500, 1)))
    X[:, 7] *= not has_dead_column
    y, x = counts(X, rng)
    est = QuadraticInverseRegressor(init=x).fit(X, y)
    assert len(hessians) == 1
    newton = QuadraticInverseRegressor(kernel="hessian", init=x).fit(X, y)
    assert est.objective_ == pytest.approx(newton.objective_, rel=1e-7)
    assert (est.coef_[7] == 0) == has_dead_column


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_singular_optimum_gets_fresh_hessians(rng):
    # A noisy power spectrum is fitted best with zeros on the unit circle.
    X = np.exp(-2j * np.pi * np.outer(np.arange(300), np.arange(40)) / 300)
    est = QuadraticInverseRegressor(n_init=1).fit(X, counts(X, rng, 3)[0])
    assert est.converged_
    assert est.n_iter_ < 300


@pytest.mark.parametrize("theta", [1e2, 1e5, 1e6])
@pytest.mark.parametrize("spread", [0, 0.6])
def test_a_ridge_is_a_sum_of_squares_too(spread, theta, hessians, rng):
    X = rng.standard_normal((2500, 300))
    X *= np.exp(spread * rng.standard_normal((2500, 1)))
    y, x = counts(X, rng)
    est = QuadraticInverseRegressor(theta, penalty="l2", init=x).fit(X, y)
    assert len(hessians) <= 1

    def residuals(x):
        return np.r_[((X @ x) ** 2 - y) / 2**0.5, theta**0.5 * x]

    def jacobian(x):
        return np.vstack([2**0.5 * (X @ x)[:, None] * X, theta**0.5 * np.eye(len(x))])

    best = least_squares(residuals, est.coef_, jacobian, method="lm")
    assert est.objective_ == pytest.approx(best.cost, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The fit is no better")
def test_a_ridge_that_leaves_zero_in_tiny_units(rng):
    X = rng.standard_normal((480, 80))
    y, weights = counts(X, rng)[0], np.full(480, 1e-30)
    est = QuadraticInverseRegressor(1e-20, penalty="l2").fit(X, y, weights)
    assert not est.coef_.any()
