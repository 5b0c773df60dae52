"""Additive counts on a sparse X whose columns reach very different numbers of rows."""

import numpy as np
import pytest
from helpers import poisson_optimum
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.preprocessing import OneHotEncoder

from skbpge import PoissonInverseRegressor
from skbpge._storage.sparse import Sparse
from skbpge.operators import ParallelBeam


@pytest.fixture(scope="module")
def table():
    """Four factors, of 3 to 400 levels."""
    rng = np.random.default_rng(0)
    levels = (rng.random((16000, 4)) ** 2 * [3, 10, 150, 400]).astype(int)
    X = sparse.csr_array(OneHotEncoder().fit_transform(levels))
    return X, rng.poisson(X @ rng.exponential(1, X.shape[1]) + 0.1)


def fitted(X, y, **settings):
    return PoissonInverseRegressor(**settings).fit(X, y, background=0.1)


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_depths_count_the_entries_of_each_column(form, rng):
    X = sparse.random_array((3000, 400), density=0.3, format=form, rng=rng)
    assert_array_equal(Sparse(X).column_depths(), (X.toarray() > 0).sum(axis=0))


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_rare_levels_do_not_slow_the_fit(table, fit_intercept, monkeypatch):
    settings = {"kernel": "diagonal", "fit_intercept": fit_intercept}
    est = fitted(*table, **settings)
    monkeypatch.setattr(Sparse, "column_depths", lambda self: None)
    even = fitted(*table, **settings)
    assert est.converged_
    assert est.objective_ == pytest.approx(even.objective_, rel=1e-6)
    assert est.n_iter_ < 0.6 * even.n_iter_


def test_fit_agrees_with_another_solver(table):
    X, y = table
    X = sparse.hstack([X, sparse.csr_array((len(y), 1))], "csr")  # a level never met
    est = fitted(X, y, theta=2.0, penalty="l2")
    best, x = poisson_optimum(X, y, background=0.1, l2=2.0)
    assert est.objective_ == pytest.approx(best, rel=1e-7)
    assert_allclose(est.coef_, x, atol=1e-2)


def test_a_scan_keeps_its_smooth_start(rng, monkeypatch):
    X = sparse.csr_array(ParallelBeam((40, 40), np.arange(0, 180, 4.0))._as_sparse())
    X = X @ sparse.diags_array(np.linspace(1, 5, 1600))
    monkeypatch.delattr(Sparse, "column_depths")
    monkeypatch.delattr(Sparse.__base__, "column_depths")
    assert fitted(X, rng.poisson(X @ np.ones(1600)), tol=1e-2).converged_
