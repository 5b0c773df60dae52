import pickle

import numpy as np
import pytest
from helpers import numerical_gradient
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import lsq_linear

from skbpge.engine import (
    BurgKernel,
    Convex,
    DiagonalKernel,
    ElasticNet,
    EuclideanKernel,
    HessianKernel,
    QuarticKernel,
    _subproblem,
)
from skbpge.engine._stacked import Stacked, outer_products
from skbpge.engine._subproblem import _by_descent, nonnegative_step

RNG = np.random.default_rng(0)
W, V = RNG.uniform(0.5, 2, (2, 6))
ROOT = RNG.standard_normal((20, 12))
H = ROOT.T @ ROOT / 10

KERNELS = {
    "euclidean": (EuclideanKernel(), lambda x: 0.5 * x @ x),
    "burg": (BurgKernel(), lambda x: -np.log(x).sum()),
    "quartic": (QuarticKernel(), lambda x: 0.25 * (x @ x) ** 2 + 0.5 * x @ x),
    "weighted quartic": (
        QuarticKernel(sigma=V, weights=W),
        lambda x: 0.25 * (W @ x**2) ** 2 + 0.5 * (V * W) @ x**2,
    ),
    "diagonal": (DiagonalKernel(W), lambda x: 0.5 * W @ x**2),
    "rank one": (
        DiagonalKernel(W, direction=V),
        lambda x: 0.5 * W @ x**2 + 0.5 * (V @ x) ** 2,
    ),
    "hessian": (HessianKernel(H[:6, :6]), lambda x: 0.5 * x @ H[:6, :6] @ x),
    "sparse hessian": (
        HessianKernel(sparse.csr_array(H[:6, :6])),
        lambda x: 0.5 * x @ H[:6, :6] @ x,
    ),
}


class Box(Convex):
    def value(self, x):
        return 0.0 if np.abs(x).max() <= 0.8 else np.inf

    def prox(self, v, step):
        return np.clip(v, -0.8, 0.8)


PENALTIES = [
    ElasticNet(),
    ElasticNet(l1=1.5),
    ElasticNet(l2=W),
    ElasticNet(l1=V, l2=0.5, nonnegative=True),
    Box(),
]


@pytest.mark.parametrize("name", KERNELS)
def test_distance_matches_the_definition(name, rng):
    kernel, h = KERNELS[name]
    x, y = rng.uniform(0.2, 2, (2, 6))
    expected = h(x) - h(y) - numerical_gradient(h, y) @ (x - y)
    assert kernel.distance(x, y) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", KERNELS)
def test_distance_does_not_cancel(name):
    kernel, _ = KERNELS[name]
    near, nearer = (kernel.distance(W + t * V, W) for t in (1e-5, 1e-9))
    assert nearer == pytest.approx(1e-8 * near, rel=1e-3, abs=0)


@pytest.mark.parametrize("g", PENALTIES)
@pytest.mark.parametrize("name", KERNELS)
def test_step_is_stationary_for_its_subproblem(name, g, rng):
    kernel, h = KERNELS[name]
    y, gradient, size = rng.uniform(0.1, 0.7, 6), 3 * rng.standard_normal(6), 0.3
    if name == "burg" and isinstance(g, Box):
        with pytest.raises(ValueError, match="closed-form"):
            kernel.step(y, gradient, size, g)
        return
    x = kernel.step(y, gradient, size, g)
    slope = gradient + (numerical_gradient(h, x) - numerical_gradient(h, y)) / size
    assert_allclose(g.prox(x - 0.1 * slope, 0.1), x, atol=1e-6)


@pytest.mark.parametrize("g", PENALTIES[:3])
@pytest.mark.parametrize("kernel", [QuarticKernel(weights=W), HessianKernel(H)])
def test_complex_step_is_stationary(kernel, g, rng):
    y, gradient = rng.standard_normal((2, 12)).view(complex)
    x = kernel.step(y, gradient, 0.5, g)
    slope = gradient + numerical_gradient(lambda v: kernel.distance(v, y), x) / 0.5
    assert_allclose(g.prox(x - 0.1 * slope, 0.1), x, atol=1e-6)


def test_large_nonnegative_newton_step_meets_its_conditions(rng):
    root = rng.random((300, 150))
    matrix, y, gradient = root.T @ root, rng.random(150), 20 * rng.standard_normal(150)
    x = HessianKernel(matrix).step(y, gradient, 1.0, ElasticNet(nonnegative=True))
    assert 0 < np.count_nonzero(x) < 150
    assert_allclose(np.minimum(x, gradient + matrix @ (x - y)), 0, atol=1e-8)


@pytest.mark.parametrize("rows", [400, 40])  # with few, pivoting gives up
def test_large_l1_newton_step_meets_its_conditions(rows, rng):
    root = rng.standard_normal((rows, 150))
    matrix = root.T @ root / rows + 0.01 * np.eye(150)
    y, g = rng.standard_normal(150), ElasticNet(l1=0.1)
    gradient = matrix @ rng.standard_normal(150)
    x = HessianKernel(matrix).step(y, gradient, 1.0, g)
    slope = gradient + matrix @ (x - y)
    assert_allclose(g.prox(x - 0.1 * slope, 0.1), x, atol=1e-6)


@pytest.mark.parametrize("n", [12, 60, 300])
@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_nonnegative_newton_step_where_pivoting_swings(n, share, rng):
    offsets = np.linspace(0, 1, 2 * n)[:, None] - np.linspace(0, 1, n)
    root = np.r_[np.exp(-0.5 * (offsets * n / 6) ** 2), 1e-4 * np.eye(n)]
    target, y = 30 + 5 * rng.standard_normal(3 * n), 1.0 * (rng.random(n) < share)
    gradient, g = root.T @ (root @ y - target), ElasticNet(nonnegative=True)
    x = HessianKernel(root.T @ root).step(y, gradient, 1.0, g)
    best = lsq_linear(root, target, (0, np.inf), "bvls", tol=1e-13)
    assert x.min() >= 0
    assert 0.5 * np.sum((root @ x - target) ** 2) == pytest.approx(best.cost, rel=1e-9)


@pytest.mark.parametrize("ridge", [1e-2, 1e-5])
@pytest.mark.parametrize("lowest", [-1, 0.1])
def test_descent_finds_a_constructed_step_with_many_non_zeros(ridge, lowest, rng):
    offsets = np.subtract.outer(*2 * [np.arange(500)])
    matrix = np.exp(-0.25 * (offsets / 1.5) ** 2) + ridge * np.eye(500)
    best = rng.exponential(1, 500) * (rng.random(500) < 0.6)
    y, multipliers = rng.uniform(lowest, 1, 500), (best == 0) * 1e-3 * rng.random(500)
    x = _by_descent(matrix, y, multipliers - matrix @ (best - y))
    assert_allclose(x, best, atol=1e-8)
    assert np.array_equal(x == 0, best == 0)


@pytest.mark.parametrize(("n", "k"), [(1, 9), (5, 8), (5, 40), (32, 100), (90, 7)])
def test_stacked_steps_find_a_constructed_optimum(n, k, rng):
    X, weights = rng.random((2 * n, n)), rng.random((2 * n, k))
    best = rng.random((n, k)) * (rng.random((n, k)) < 0.7)
    # Extrapolation can take an entry below zero, whose guess is then right at once.
    y = np.where(best > 0, 1.01 * best, -0.01)
    slope = 100.0 * (best == 0) - X.T @ (weights * (X @ (best - y)))
    matrices = Stacked.combined(outer_products(X, X), weights)
    assert_allclose(matrices.nonnegative_step(y, slope), best, atol=1e-9)
    assert_allclose(matrices.solve(X.T @ (weights * (X @ best))), best, atol=1e-9)


@pytest.mark.parametrize("n", [10, 16])
def test_stacked_steps_on_collinear_columns_need_no_fallback(n, monkeypatch):
    # Dropping all negative entries at once swings for ever on some of these.
    rng, k, singly = np.random.default_rng(n), 2000, []
    X = np.exp(-np.linspace(0, 10, 40)[:, None] / np.geomspace(0.3, 6, n))
    y, counts = rng.random((n, k)), rng.poisson(1.0, (40, k))
    matrices = Stacked.combined(outer_products(X, X), counts / (X @ y) ** 2)
    matrices.diagonal()[...] *= 1 + 1e-4
    slope = X.T @ (1 - counts / (X @ y)) * rng.uniform(0, 0.1, k)
    monkeypatch.setattr(
        "skbpge.engine._stacked.nonnegative_step",
        lambda *problem: singly.append(1) or nonnegative_step(*problem),
    )
    x = matrices.nonnegative_step(y, slope)
    gradient = slope + matrices.times(x - y)
    assert x.min() >= 0 and np.abs(np.minimum(x, gradient)).max() < 1e-9
    assert len(singly) <= 4


def test_descent_keeps_its_factor_while_few_entries_leave(monkeypatch, rng):
    root = rng.lognormal(0, 1, (280, 300))
    matrix, y = root.T @ root + 1e-6 * np.eye(300), rng.uniform(0.5, 1, 300)
    slope = root.T @ rng.standard_normal(280) + 0.01 * rng.random(300)
    calls = []
    for name in ("cholesky", "_best_projection"):
        own = getattr(_subproblem, name)
        monkeypatch.setattr(
            _subproblem, name, lambda *a, own=own: calls.append(own.__name__) or own(*a)
        )
    x = _by_descent(matrix, y, slope)
    gradient = slope + matrix @ (x - y)
    assert_allclose(np.minimum(x, gradient), 0, atol=1e-7)
    assert 3 * calls.count("cholesky") < calls.count("_best_projection")


def test_a_hessian_kernel_pickles_before_its_first_step(rng):
    kernel, (y, gradient) = HessianKernel(H), rng.standard_normal((2, len(H)))
    twin = pickle.loads(pickle.dumps(kernel))
    expected = y - np.linalg.solve(H, gradient)
    assert_allclose(twin.step(y, gradient, 1.0, ElasticNet()), expected)
