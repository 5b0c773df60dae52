"""Noisy intensities of rows that differ widely in length, or are very many."""

import warnings

import numpy as np
import pytest
from helpers import error
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.linalg import aslinearoperator
from scipy.special import kl_div

from skbpge import QuadraticInverseRegressor
from skbpge._problems.quadratic.faint import faint_power

pytestmark = pytest.mark.filterwarnings("error")


def speckled(rng, m=1500, d=60, spread=1.6, photons=100, columns=()):
    X = rng.standard_normal((m, d)) * np.exp(spread * rng.standard_normal((m, 1)))
    x = rng.standard_normal((d, *columns))
    x *= np.sqrt(photons / np.mean((X @ x) ** 2))
    return X, (X @ x) ** 2, x


def nearest_minimum(X, y, x, field=0):
    """Return the least-squares fit of the intensities from the true signal."""
    return least_squares(
        lambda v: (X @ v + field) ** 2 - y,
        x,
        lambda v: 2 * (X @ v + field)[:, None] * X,
        method="lm",
    ).x


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("noise", ["photons", "readout"])
@pytest.mark.parametrize("seed", range(3))
def test_the_noise_of_faint_rows_does_not_mislead_the_start(form, noise, seed):
    rng = np.random.default_rng(seed)
    X, mean, x = speckled(rng)
    y = rng.poisson(mean) if noise == "photons" else rng.normal(mean, 2)
    est = QuadraticInverseRegressor().fit(form(X), y)
    assert error(est.coef_, nearest_minimum(X, y, x)) < 2e-3


@pytest.mark.parametrize("seed", range(3))
def test_nor_does_it_beside_a_reference(seed):
    rng = np.random.default_rng(seed)
    X, _, x = speckled(rng)
    field = 3 * rng.standard_normal(len(X))
    y = rng.poisson((X @ x + field) ** 2)
    est = QuadraticInverseRegressor().fit(X, y, reference=field)
    assert error(est.coef_, nearest_minimum(X, y, x, field)) < 2e-3


def test_nor_does_it_mislead_a_batch():
    rng = np.random.default_rng(0)
    X, mean, x = speckled(rng, 300, 12, photons=30, columns=(60,))
    y = rng.poisson(mean)
    est = QuadraticInverseRegressor().fit(X, y)
    best = np.transpose([nearest_minimum(X, *v) for v in zip(y.T, x.T, strict=True)])
    ours, theirs = ((((X @ v) ** 2 - y) ** 2).sum(axis=0) for v in (est.coef_.T, best))
    assert np.count_nonzero(ours > 1.002 * theirs) <= 3


@pytest.mark.parametrize("seed", range(4))
def test_a_hot_pixel_is_not_taken_for_the_noise_of_all(seed):
    X, y, x = speckled(np.random.default_rng(seed), 250, 50, spread=1.2)
    y[np.argsort(np.linalg.norm(X, axis=1))[5]] += y.mean()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit may be pulled off")
        est = QuadraticInverseRegressor().fit(X, y)
    assert error(est.coef_, nearest_minimum(X, y, x)) < 2e-3


def test_rows_lose_their_say_only_to_noise():
    rng = np.random.default_rng(0)
    rows = np.exp(2 * rng.standard_normal(4000))
    y = 5 * rows * rng.chisquare(1, 4000)
    assert faint_power(y, rows) == faint_power(0 * y, rows) == 0
    assert faint_power(1.0 * rng.poisson(1e6 * y), rows) == 0
    # Thirty counts, or thirty times 1.28 deviations, at 5 for each unit.
    assert faint_power(1.0 * rng.poisson(y), rows) == pytest.approx(6, rel=0.5)
    assert faint_power(rng.normal(y, 10), rows) == pytest.approx(77, rel=0.5)


def test_a_few_rows_that_deny_a_fit_of_uneven_ones_earn_a_warning():
    rng = np.random.default_rng(0)
    X, mean, _ = speckled(rng, spread=0.5)
    y = rng.poisson(mean)
    QuadraticInverseRegressor().fit(X, y)
    y[np.argsort(mean)[100]] += 1000
    with pytest.warns(UserWarning, match="misses a few rows.*uneven"):
        QuadraticInverseRegressor().fit(X, y)


@pytest.mark.parametrize("seed", range(3))
def test_many_dim_counts_end_no_higher_than_the_truth(seed):
    rng = np.random.default_rng(seed)
    X, mean, x = speckled(rng, 30000, 40, spread=0, photons=10)
    y = rng.poisson(mean)
    est = QuadraticInverseRegressor(loss="poisson").fit(X, y)
    assert kl_div(y, est.predict(X)).sum() < kl_div(y, mean).sum()
    assert error(est.coef_, x) < 0.01
