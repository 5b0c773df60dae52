"""Newton's steps through the rows of a wide X."""

import numpy as np
import pytest
from helpers import poisson_optimum
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import nnls
from scipy.special import kl_div

from skbpge import PoissonInverseRegressor
from skbpge._problems.poisson.wide import RowGram, WideKernel
from skbpge._storage import WithIntercept
from skbpge._storage.blocked import Mapped, stored
from skbpge.engine._convex import Net

FORMS = {
    "by rows": np.ascontiguousarray,
    "by columns": np.asfortranarray,
    "csr": sparse.csr_array,
    "csc": sparse.csc_array,
    "float32": np.float32,
}


@pytest.fixture
def steps(monkeypatch):
    """Record the steps through the rows."""
    seen, step = [], WideKernel.step

    def recorded(*arguments):
        seen.append(step(*arguments))
        return seen[-1]

    monkeypatch.setattr(WideKernel, "step", recorded)
    return seen


def lines(m, d, width=0.02):
    off = np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, d)
    return np.float64(np.float32(1 / (1 + (off / width) ** 2)))


@pytest.mark.parametrize("has_intercept", [False, True])
@pytest.mark.parametrize("form", [*FORMS, "mapped"])
def test_the_matrix_follows_its_columns(form, has_intercept, rng):
    X = lines(20, 300) * (rng.random((20, 300)) < 0.3)
    design = Mapped(X) if form == "mapped" else stored(FORMS[form](X))
    if has_intercept:
        design, X = WithIntercept(design), np.c_[X, np.ones(20)]
    n = X.shape[1]
    gram, free = RowGram(design, weights := rng.lognormal(0, 1, n)), np.ones(n, bool)
    last = np.arange(n) == n - 1
    for flip in (rng.random(n) < 0.5, rng.random(n) < 0.1, last, last):
        free = free ^ flip
        assert_allclose(gram.on(free), X * weights * free @ X.T, atol=1e-9)
    assert not gram.on(np.zeros(n, bool)).any()


@pytest.mark.parametrize("damping", [1e-1, 1e-5])
@pytest.mark.parametrize("l2", [0.0, 0.01])
@pytest.mark.parametrize("lowest", [0, -1])
def test_step_minimises_the_model(lowest, l2, damping, monkeypatch, rng):
    monkeypatch.setattr("skbpge._problems.poisson.wide.SHORTFALL", 1e-14)
    X, curvature = lines(30, 200), rng.random(30) * (rng.random(30) < 0.9)
    weights, may_move = rng.uniform(0.5, 2, 200), rng.random(200) < 0.9
    y = may_move * rng.uniform(lowest, 1, 200) * (rng.random(200) < 0.7)
    gradient, g = X.T @ rng.standard_normal(30), Net(0.1, l2, nonnegative=True)
    h = WideKernel(RowGram(stored(X), weights), curvature, damping, may_move)
    x = h.step(y, gradient, 0.5, g)
    matrix = X.T * curvature @ X + np.diag(damping / weights)
    assert h.distance(x, y) == pytest.approx((x - y) @ matrix @ (x - y) / 2)
    root = np.linalg.cholesky((2 * matrix + l2 * np.eye(200))[may_move][:, may_move])
    target = np.linalg.solve(root, (2 * matrix @ y - gradient - 0.1)[may_move])
    assert_allclose(x[may_move], nnls(root.T, target, maxiter=9999)[0], atol=1e-5)
    assert not x[~may_move].any()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_fit_agrees_with_another_solver(penalty, form, steps, rng):
    X, weights = lines(40, 1500), rng.integers(0, 3, 40)
    X[:, ::9] = 0
    y = rng.poisson(X @ rng.exponential(1, 1500) ** 3 / 5 + 1)
    y[3] = 0
    est = PoissonInverseRegressor(0.01, penalty=penalty)
    est.fit(FORMS[form](X), y, sample_weight=weights, background=1)
    best = poisson_optimum(X, y, weights, 1, **{penalty: 0.01})
    assert steps and est.converged_
    assert -1e-3 < est.objective_ / best[0] - 1 < 1e-6  # the peer can stop short
    assert est.dual_gap_ < est.tol * est.objective_
    assert not est.coef_[::9].any()


@pytest.mark.parametrize("has_intercept", [False, True])
def test_many_counts_on_a_fine_grid_converge(has_intercept, rng):
    X = np.exp(
        -(((np.linspace(0, 1, 140)[:, None] - np.linspace(0, 1, 2000)) / 0.014) ** 2)
    )
    y = rng.poisson(X @ rng.gamma(3, 1e5, 2000))
    est = PoissonInverseRegressor(fit_intercept=has_intercept, max_iter=100).fit(X, y)
    scaled = np.c_[X, np.full(140, has_intercept)] / y[:, None] ** 0.5
    mean = y**0.5 * (scaled @ nnls(scaled, y**0.5, maxiter=10**6)[0])
    assert est.converged_
    # That fit is all but optimal for so many counts; tol is relative to their total.
    assert est.objective_ <= kl_div(y, mean).sum() + 1e-12 * y.sum()


def test_a_weak_ridge_converges(rng):
    X = sparse.random_array((150, 6000), density=0.03, format="csc", rng=rng)
    y = rng.poisson(X @ rng.exponential(1, 6000))
    X = X @ sparse.diags_array(10 ** rng.uniform(-3, 3, 6000))
    est = PoissonInverseRegressor(0.01, penalty="l2", max_iter=100).fit(X, y)
    assert est.converged_
    assert est.dual_gap_ <= 1e-4 * max(est.objective_, 1e-8 * y.sum())


def test_a_step_that_runs_out_of_rounds_is_damped(monkeypatch, rng):
    X = lines(40, 1500)
    y = rng.poisson(X @ rng.exponential(1, 1500) ** 3 / 5)
    plain = PoissonInverseRegressor().fit(X, y)
    monkeypatch.setattr("skbpge._problems.poisson.wide.PATIENCE", 3)
    est = PoissonInverseRegressor().fit(X, y)
    assert est.n_iter_ > plain.n_iter_
    assert est.history_["step_size"].min() > 1e-3
    assert est.objective_ == pytest.approx(plain.objective_, rel=est.tol)


def test_the_damping_follows_a_start_that_is_far_too_dim(steps, rng):
    X = rng.random((20, 3)) @ rng.random((3, 300)) + 0.01 * rng.random((20, 300))
    y = rng.poisson(X @ rng.exponential(1e6, 300))
    est = PoissonInverseRegressor(init=np.full(300, 0.1), max_iter=100).fit(X, y)
    assert steps and est.converged_
    assert_allclose(est.predict(X), y, rtol=1e-6)


def test_very_faint_columns_still_move(steps, rng):
    off = np.linspace(0, 1, 20)[:, None] - np.linspace(0, 1, 300)
    X, y = np.exp(-0.5 * (off / 0.001) ** 2), rng.poisson(1.0, 20)
    est = PoissonInverseRegressor(kernel="hessian", max_iter=100)
    est.fit(X, y, background=0.5)
    assert steps and est.converged_
    assert_allclose(est.predict(X), np.maximum(y, 0.5), rtol=1e-3)
