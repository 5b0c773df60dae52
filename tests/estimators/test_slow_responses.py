"""Poisson fits that go on with secants, and with X in single precision."""

import numpy as np
import pytest
from helpers import IGNORE_CONVERGENCE, poisson_optimum
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator
from scipy.special import kl_div

from skbpge import PoissonInverseRegressor
from skbpge._problems.poisson.secants import Corrected
from skbpge._storage.rounded import Rounded
from skbpge.engine._compact import CompactKernel
from skbpge.engine._convex import Net


def counts(kind, seed=0, m=1100, d=400):
    rng = np.random.default_rng(seed)
    if kind == "blocks":
        is_seen = rng.integers(6, size=(m, 1)) == rng.integers(6, size=d)
        X = rng.random((m, d)) * is_seen + 1e-3
    else:
        X = rng.lognormal(0, 2, (m, d))
    x = rng.gamma(3, 1, d) * (rng.random(d) < 0.8)
    return X, rng.poisson(X @ x * 300 / (X @ x).mean() + 1)


@pytest.fixture
def without_newton(monkeypatch):
    monkeypatch.setattr("skbpge._problems.newton.threshold", lambda *args: np.inf)


@pytest.fixture
def precisions(monkeypatch):
    """Record the precision of X at each step with secants."""
    seen, supply = [], Corrected.__call__

    def recorded(self, point, constant):
        seen.append("single" if point.loss.eps > 1e-10 else "double")
        return supply(self, point, constant)

    monkeypatch.setattr(Corrected, "__call__", recorded)
    return seen


@pytest.mark.parametrize("pairs", [0, 1, 5])
@pytest.mark.parametrize("l2", [0.0, 0.7])
def test_step_minimises_the_model_that_bfgs_builds(pairs, l2, rng):
    d, V, J = rng.uniform(1, 2, 30), rng.normal(size=(3, 30)), rng.normal(size=(60, 30))
    moves = rng.normal(size=(pairs, 30))
    changes = moves @ J.T @ J / 40 + 0.1 * rng.normal(size=moves.shape)
    root = np.sqrt((moves * changes).sum(axis=1))[:, None]
    kernel, B = CompactKernel(d, V, moves / root, changes / root), np.diag(d)
    for s, y in zip(moves, changes, strict=True):
        B = B + np.outer(y, y) / (s @ y) - np.outer(B @ s, B @ s) / (s @ B @ s)
    for size in 1.0, 0.25:
        y, gradient = np.maximum(rng.uniform(-0.5, 1, 30), 0), rng.normal(size=30)
        M = (B + V.T @ V) / size
        factor = np.linalg.cholesky(M + l2 * np.eye(30))
        expected = nnls(factor.T, np.linalg.solve(factor, M @ y - gradient - 0.3))[0]
        x = kernel.step(y, gradient, size, Net(0.3, l2, nonnegative=True))
        assert_allclose(x, expected, atol=1e-12)
        assert kernel.distance(x, y) == pytest.approx(size * (x - y) @ M @ (x - y) / 2)


@pytest.mark.parametrize(
    ("form", "first"),
    [
        (np.asarray, "single"),
        (np.asfortranarray, "single"),
        (sparse.csc_array, "double"),
        (aslinearoperator, "double"),
    ],
)
@pytest.mark.parametrize(("kind", "penalty"), [("blocks", "l1"), ("lognormal", "l2")])
@pytest.mark.usefixtures("without_newton")
def test_fit_agrees_with_another_solver(kind, penalty, form, first, precisions):
    X, y = counts(kind)
    weights = np.random.default_rng(1).integers(1, 4, len(y))
    est = PoissonInverseRegressor(0.01, penalty=penalty)
    est.fit(form(X), y, sample_weight=weights, background=1)
    best, _ = poisson_optimum(X, y, weights, 1, **{penalty: 0.01})
    assert precisions[0] == first
    assert est.converged_
    assert est.objective_ == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("kind", ["blocks", "lognormal"])
@pytest.mark.usefixtures("without_newton")
def test_they_save_steps(kind):
    def steps(**settings):
        est = PoissonInverseRegressor(**settings)
        return sum(est.fit(*counts(kind, k), background=1).n_iter_ for k in range(3))

    assert steps() < 0.6 * steps(kernel="diagonal")


@pytest.mark.parametrize("shape", [(3000, 300), (400, 1100)])
def test_uniform_columns_need_no_copy_nor_secants(shape, precisions, monkeypatch, rng):
    monkeypatch.delattr(Rounded, "of")
    X = rng.random(shape)
    assert (
        PoissonInverseRegressor().fit(X, rng.poisson(X.mean(axis=1) * 500)).converged_
    )
    assert not precisions


@pytest.mark.filterwarnings(IGNORE_CONVERGENCE)
@pytest.mark.parametrize(
    "settings", [{"max_iter": 8}, {"callback": lambda state: state.n_iter == 8}]
)
def test_a_fit_that_is_cut_short_is_reported_in_double(settings, precisions):
    X, y = counts("blocks")
    est = PoissonInverseRegressor(fit_intercept=True, **settings).fit(X, y)
    assert precisions == 4 * ["single"]
    assert not est.converged_
    true = kl_div(y, X @ est.coef_ + est.intercept_).sum()
    assert est.objective_ == est.history_["objective"][-1] == pytest.approx(true, 1e-12)


@pytest.mark.parametrize("units", [1e-60, 1e60, np.geomspace(1e-20, 1e20, 400)])
def test_units_that_single_precision_cannot_hold(units, precisions):
    X, y = counts("lognormal")
    est = PoissonInverseRegressor().fit(X * units, y, background=1)
    assert set(precisions) == {"double"}
    assert est.converged_
    assert est.objective_ == pytest.approx(poisson_optimum(X, y, 1, 1)[0], rel=1e-6)


def test_the_copy_has_no_subnormals_and_keeps_its_zeros():
    X = np.exp(-np.abs(np.arange(300)[:, None] - np.arange(200)) / 2.0)
    X[:, 7] = 0
    copy = Rounded.of(X).matrix
    assert_allclose(copy, X, rtol=2e-7, atol=1e-17)
    assert_array_equal(copy[:, 7], 0)
    assert copy[copy > 0].min() ** 2 >= np.finfo("f4").tiny


@pytest.mark.parametrize("seed", range(4))
def test_a_lull_in_a_valley_does_not_end_the_fit(seed, precisions):
    rng = np.random.default_rng(seed)
    X = np.exp(-np.linspace(0, 1, 400)[:, None] / np.geomspace(0.01, 1, 1300))
    y = rng.poisson(X @ (100 * np.exp(-(np.linspace(-3, 5, 1300) ** 2))) + 1)
    est = PoissonInverseRegressor().fit(X, y, background=1)
    exact = PoissonInverseRegressor(kernel="hessian").fit(X, y, background=1)
    assert precisions
    assert est.converged_
    assert est.objective_ == pytest.approx(exact.objective_, rel=est.tol)


def valley(kind, shape, level, seed=0):
    """Return nearly collinear columns, and the counts of a broad peak."""
    t, d = np.linspace(0, 1, shape[0])[:, None], shape[1]
    off = ((t - np.linspace(0, 1, d)) / 0.1) ** 2
    X = np.exp(-off) if kind == "lines" else 1 / (1 + off)
    x = level * np.exp(-(np.linspace(-3, 5, d) ** 2))
    return X, np.random.default_rng(seed).poisson(X @ x + 1)


@pytest.mark.parametrize(
    "case",
    [
        ("lines", (700, 700), 100),  # small steps that the diagonal holds back
        ("wings", (400, 1300), 1e4),  # a lull between spurts
        ("wings", (2500, 600), 100, 1),  # a slope that single precision hides
        ("lines", (1200, 500), 1e4),  # a gain that it hides
    ],
)
@pytest.mark.usefixtures("without_newton")
def test_a_fit_gets_to_the_end_of_a_valley(case, precisions):
    X, y = valley(*case)
    est = PoissonInverseRegressor().fit(X, y, background=1)
    exact = PoissonInverseRegressor(kernel="hessian").fit(X, y, background=1)
    assert precisions[0] == "single"
    level = np.argmax(est.history_["optimality"] <= est.tol) + 1
    assert "single" not in precisions[len(precisions) - (est.n_iter_ - level) :]
    assert est.converged_
    assert est.objective_ == pytest.approx(exact.objective_, rel=est.tol)


def test_newton_ends_a_crawl():
    X, y = valley("wings", (700, 700), 100)
    est = PoissonInverseRegressor().fit(X, y, background=1)
    assert est.converged_
    assert est.n_iter_ < 100


@pytest.mark.usefixtures("without_newton")
def test_secants_wait_for_the_means_to_settle(rng):
    X = rng.random((400, 1100)) * (rng.random((400, 1100)) < 0.03)
    y = rng.poisson(20 * X.sum(axis=1))
    y[[5, 77]] = 10**7
    est = PoissonInverseRegressor().fit(X, y)
    plain = PoissonInverseRegressor(kernel="diagonal").fit(X, y)
    assert est.converged_
    assert est.n_iter_ < 1.3 * plain.n_iter_


@pytest.mark.filterwarnings(IGNORE_CONVERGENCE)
@pytest.mark.usefixtures("without_newton")
@pytest.mark.parametrize("rho", [0.99, 0.0])
def test_a_long_fit_goes_back_to_momentum_if_there_is_any(rho, precisions, rng):
    off = np.linspace(0, 1, 400)[:, None] - np.linspace(0, 1, 2400)
    X, exposure = np.exp(-((off / 0.015) ** 2)), rng.lognormal(0, 2, 400)
    y = rng.poisson(5 * exposure * X.sum(axis=1))
    est = PoissonInverseRegressor(rho=rho, max_iter=400).fit(X, y, exposure=exposure)
    assert len(precisions) > 200
    assert (len(precisions) < 300) == (rho > 0)
    assert (est.history_["beta"][-50:].max() > 0.9) == (rho > 0)


def test_a_passing_dip_in_the_non_zeros_does_not_start_newton(monkeypatch):
    monkeypatch.delattr("skbpge._problems.newton.Damped")
    monkeypatch.setattr("skbpge._storage.dense.Dense.has_row_gram", False)
    X, y = counts("blocks", 0, 500, 3000)
    y += 10**6
    y[[5, 77]] = 10**7
    est = PoissonInverseRegressor().fit(np.maximum(X - 1e-3, 0), y, background=1e6)
    assert est.converged_
