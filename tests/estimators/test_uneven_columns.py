"""Columns whose sums differ by many decades."""

import numpy as np
import pytest
from helpers import poisson_optimum

from skbpge import PoissonInverseRegressor
from skbpge.operators import Convolution
from skbpge.penalties import RelativeDifference, Roughness, TotalVariation


def penalised_optimum(X, y, theta, g):
    """Return the optimal objective, by L-BFGS-B on each column's counts."""
    sums = X.sum(axis=0)

    def smooth(counts):
        return theta * g.value(counts / sums), theta * g.gradient(counts / sums) / sums

    return poisson_optimum(X / sums, y, background=0.1, smooth=smooth)[0]


@pytest.mark.parametrize("kind", [TotalVariation, Roughness, RelativeDifference])
@pytest.mark.parametrize("gain", [1e5, 1e9])
def test_bright_columns_do_not_excuse_the_others_under_a_smooth_penalty(kind, gain):
    rng = np.random.default_rng(0)
    X, x = rng.random((200, 90)) ** 6, 50 + 30 * np.sin(np.arange(90) / 3)
    y = rng.poisson(X @ x + 0.1)
    X[:, [7, 20]] *= gain
    g = kind(smoothing=1.0)
    est = PoissonInverseRegressor(0.05, penalty=g).fit(X, y, background=0.1)
    assert est.converged_
    assert est.objective_ == pytest.approx(penalised_optimum(X, y, 0.05, g), rel=1e-6)


def past_the_detector(seed):
    """Return a Gaussian response whose last columns fade through underflow."""
    rng = np.random.default_rng(seed)
    offsets = np.linspace(0, 60, 200)[:, None] - np.arange(0, 105, 1.3)
    X = np.exp(-0.5 * offsets**2)
    return X, rng.poisson(X @ rng.exponential(100, X.shape[1]) + 0.5)


@pytest.mark.parametrize("kernel", ["auto", "diagonal", "hessian"])
@pytest.mark.parametrize("seed", range(3))
def test_columns_that_hold_only_a_far_tail(seed, kernel):
    X, y = past_the_detector(seed)
    est = PoissonInverseRegressor(kernel=kernel).fit(X, y, background=0.5)
    sums = X.sum(axis=0)
    seen = sums > 1e-120 * sums.max()
    best = poisson_optimum(X[:, seen] / sums[seen], y, background=0.5)[0]
    assert est.converged_
    assert est.objective_ == pytest.approx(best, rel=est.tol)
    assert not est.coef_[~seen].any()


@pytest.mark.parametrize("seed", range(3))
def test_entropy_fills_in_columns_that_hold_only_a_far_tail(seed):
    X, y = past_the_detector(seed)
    est = PoissonInverseRegressor(0.1, penalty="entropy").fit(X, y, background=0.5)
    cut = PoissonInverseRegressor(0.1, penalty="entropy", kernel="hessian")
    cut.fit(X * (X.sum(axis=0) > 1e-12), y, background=0.5)
    assert est.converged_
    assert np.isfinite(est.history_["optimality"]).all()
    assert est.coef_ == pytest.approx(cut.coef_, abs=1e-3 * cut.coef_.max())


def test_the_rounding_of_an_fft_leaves_nothing_under_a_mask():
    weights = np.ones((140, 140))
    weights[20:90, 20:90] = 0
    X = Convolution(np.ones((9, 9)) / 81, weights.shape, "periodic")
    y = np.random.default_rng(0).poisson(50, weights.size)
    est = PoissonInverseRegressor(tol=1e-2).fit(X, y, weights.ravel(), background=1)
    assert not est.coef_.reshape(weights.shape)[24:86, 24:86].any()
