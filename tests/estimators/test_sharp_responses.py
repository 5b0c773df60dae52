"""Responses whose rows see few unknowns each, so that EM's steps make the start."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import kl_div

from skbpge import PoissonInverseRegressor
from skbpge._problems.poisson import shaping


def spectrum(rng, width=0.35):
    offsets = np.linspace(0, 200, 600)[:, None] - np.arange(200) - 0.5
    X = np.exp(-0.5 * (offsets / width) ** 2) * (np.abs(offsets) < 6 * width)
    return X, rng.poisson(X @ np.geomspace(1e5, 30, 200))


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.csc_array])
def test_a_steep_spectrum_reaches_the_limit_of_em_in_a_few_steps(form, rng):
    X, y = spectrum(rng)
    x = np.ones(200)
    for _ in range(500):
        x *= X.T @ (y / (X @ x)) / X.sum(axis=0)
    est = PoissonInverseRegressor().fit(form(X), y)
    assert_allclose(est.coef_, x, 1e-4)
    assert est.objective_ == pytest.approx(kl_div(y, X @ x).sum(), 1e-9)
    assert est.n_iter_ <= 3


@pytest.mark.parametrize(
    "settings",
    [
        {"fit_intercept": True},
        {"theta": 0.5},
        {"theta": 1e-3, "penalty": "l2"},
        {"theta": 1e-3, "penalty": "tv"},
        {"theta": 1e3, "penalty": "roughness"},
    ],
)
def test_the_start_does_not_move_the_optimum(settings, rng):
    X, y = spectrum(rng)
    X[:, 50:54], y[300] = 0, 10**6  # a gap, and a hot pixel
    known = {"background": 3.0, "sample_weight": rng.integers(0, 3, 600)}
    est = PoissonInverseRegressor(**settings).fit(X, y, **known)
    plain = PoissonInverseRegressor(kernel="hessian", tol=1e-6, **settings)
    assert est.objective_ == pytest.approx(plain.fit(X, y, **known).objective_, 1e-6)


def test_a_broad_response_is_spared_the_steps(rng, monkeypatch):
    monkeypatch.delattr(shaping, "_spectral")
    assert PoissonInverseRegressor().fit(*spectrum(rng, width=4)).converged_
