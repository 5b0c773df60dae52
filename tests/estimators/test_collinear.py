"""Columns so alike that a small gradient does not mean that the optimum is near."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import least_squares, nnls
from scipy.special import kl_div
from sklearn.exceptions import ConvergenceWarning

from skbpge import PoissonInverseRegressor, QuadraticInverseRegressor
from skbpge._problems.poisson.valleys import novelty
from skbpge._storage.blocked import stored


def decay(m, d, scale, seed):
    rng = np.random.default_rng(seed)
    X = np.exp(-np.linspace(0, 10, m)[:, None] / np.geomspace(0.1, 10, d))
    x = scale * rng.exponential(1, d) * (rng.random(d) < 0.3)
    return X, rng.poisson(X @ x + 0.5)


def reweighted_nnls(X, y):
    """Return the optimal objective and x, by Fisher's scoring."""
    mean = y + 1.0
    for _ in range(30):
        root = np.sqrt(mean)
        x = nnls(X / root[:, None], (y - 0.5) / root, maxiter=100 * X.shape[1])[0]
        mean, before = X @ x + 0.5, mean
        if np.allclose(mean, before, rtol=1e-10, atol=0):
            break
    return kl_div(y, mean).sum(), x


@pytest.mark.parametrize("columns", [1, 6])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("m", "d", "scale"), [(256, 30, 1e6), (140, 60, 1e3)])
def test_damping_does_not_end_a_fit_of_lifetimes(m, d, scale, seed, columns):
    X, y = decay(m, d, scale, seed)
    best, x = reweighted_nnls(X, y)
    Y = np.tile(y, (columns, 1)).T.squeeze()
    est = PoissonInverseRegressor().fit(X, Y, background=0.5)
    assert np.all(est.converged_)
    assert est.objective_ == pytest.approx(best, rel=1e-7)
    assert np.abs(est.coef_ - x).max() < 0.05 * x.max()


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_goes_on_while_it_runs_down_a_valley(seed):
    X, y = decay(120, 990, 1e4, seed)
    est = PoissonInverseRegressor().fit(X, y, background=0.5)
    assert est.converged_
    assert est.objective_ == pytest.approx(reweighted_nnls(X, y)[0], rel=est.tol)


@pytest.mark.parametrize("seed", range(6))
def test_damping_does_not_end_a_fit_of_intensities(seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.standard_normal((8, 8)))[0]
    rows, sizes = rng.standard_normal((100, 8)), np.geomspace(1, 1e-6, 8)
    x = rng.standard_normal(8)
    y = (rows @ (sizes * x)) ** 2 + 1e-5 * rng.standard_normal(100)
    est = QuadraticInverseRegressor(loss="intensity").fit(rows * sizes @ turn, y)
    # In the rows' own coordinates the problem is well conditioned.
    best = least_squares(lambda u: 1e5 * ((rows @ u) ** 2 - y), sizes * x).cost / 2e10
    assert est.converged_
    assert est.objective_ == pytest.approx(best, rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_that_goes_on_keeps_its_smooth_penalty(seed):
    X, _ = decay(300, 400, 1, seed)
    y = np.random.default_rng(seed).poisson(1e3 * X[:, 100] + 0.5)
    est = PoissonInverseRegressor(1e-3, penalty="tv", kernel="diagonal", tol=1e-2)
    x = est.fit(X, y, background=0.5).coef_
    penalty = (np.hypot(np.diff(x), est.smoothing_) - est.smoothing_).sum()
    assert est.converged_
    assert est.objective_ == pytest.approx(
        kl_div(y, X @ x + 0.5).sum() + 1e-3 * penalty, rel=1e-10
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("m", "scale"), [(150, 1e3), (150, 2e5), (450, 1e5)])
def test_more_lifetimes_than_a_hessian_may_hold(m, scale, seed):
    X, y = decay(m, 1500, scale, seed)
    est = PoissonInverseRegressor(max_iter=1500).fit(X, y, background=0.5)
    assert est.converged_
    assert est.objective_ == pytest.approx(reweighted_nnls(X, y)[0], rel=est.tol)


@pytest.mark.parametrize("seed", [8, 9])
def test_damping_does_not_end_a_fit_that_secants_hand_over(seed):
    X, y = decay(450, 1500, 1e5, seed)
    est = PoissonInverseRegressor().fit(X, y, background=0.5)
    assert est.objective_ == pytest.approx(reweighted_nnls(X, y)[0], rel=1e-5)


def test_a_fit_that_is_cut_off_in_a_valley_has_not_converged():
    X, y = decay(120, 990, 1e4, 0)
    est = PoissonInverseRegressor(kernel="diagonal", tol=1e-3)
    residuals = est.fit(X, y, background=0.5).history_["optimality"]
    est.set_params(max_iter=int(np.argmax(residuals < est.tol / 4)) + 1)
    with pytest.warns(ConvergenceWarning, match="objective is still falling"):
        est.fit(X, y, background=0.5)
    assert est.history_["optimality"][-1] <= est.tol
    assert est.objective_ > (1 + est.tol) * reweighted_nnls(X, y)[0]
    assert (est.converged_, est.stop_reason_) == (False, "max_iter")


def few_shapes(m, d, rank, seed):
    """Return mixtures of a few shapes, plus slight noise, and their counts."""
    rng = np.random.default_rng(seed)
    X = rng.random((m, rank)) ** 3 @ rng.random((rank, d)) ** 3
    X += 2e-5 * rank * rng.random((m, d))
    return X, rng.poisson(X @ rng.gamma(3, 1, d) * 100 / X.sum(axis=1).mean() + 0.5)


@pytest.mark.parametrize("form", [np.asarray, np.float32, sparse.csr_array])
@pytest.mark.parametrize(
    "case", [(3000, 200, 12, 1), (1200, 400, 60, 1), (250, 2000, 12, 1)]
)
def test_a_quick_fit_of_a_few_shapes_goes_on_down_the_valley(case, form):
    X, y = few_shapes(*case)
    est = PoissonInverseRegressor().fit(form(X), y, background=0.5)
    assert est.converged_
    assert est.objective_ == pytest.approx(reweighted_nnls(X, y)[0], rel=est.tol)


def test_a_fit_of_a_few_shapes_that_is_cut_off_has_not_converged():
    X, y = few_shapes(1200, 400, 12, 1)
    est = PoissonInverseRegressor()
    residuals = est.fit(X, y, background=0.5).history_["optimality"]
    est.set_params(max_iter=int(np.argmax(residuals < est.tol)) + 1)
    with pytest.warns(ConvergenceWarning, match="still falling"):
        est.fit(X, y, background=0.5)
    assert est.objective_ > (1 + est.tol) * reweighted_nnls(X, y)[0]
    assert (est.converged_, est.stop_reason_) == (False, "max_iter")


def test_unlike_columns_raise_no_doubt(monkeypatch, rng):
    monkeypatch.delattr("skbpge._problems.newton.Damped")
    X = np.repeat(rng.random((2500, 400)), 2, axis=0)
    est = PoissonInverseRegressor().fit(X, rng.poisson(X @ rng.gamma(9, 99, 400)))
    assert est.converged_
    assert est.dual_gap_ > est.tol * est.objective_


def test_the_look_for_valleys_keeps_a_sparse_x_sparse(rng):
    design = stored(sparse.random_array((200, 100_000), density=1e-3, rng=rng))
    tracemalloc.start()
    share = novelty(design, np.ones(100_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert share > 0.9
    assert peak < 1e7
