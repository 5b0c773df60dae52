"""The secant kernel, against BFGS on whole matrices."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbpge._problems.newton import Damped
from skbpge.engine import (
    DiagonalKernel,
    ElasticNet,
    HessianKernel,
    Loss,
    Point,
    minimize,
)
from skbpge.engine._convex import Net
from skbpge.engine._secant import Pair, SecantKernel, Secants


class Bowl(Loss):
    def __init__(self, matrix):
        self.matrix = matrix

    def value(self, point):
        return 0.5 * (point.x - 1) @ self.matrix @ (point.x - 1)

    def gradient(self, point):
        return self.matrix @ (point.x - 1)


def definite(n, rng):
    root = rng.standard_normal((2 * n, n))
    return root.T @ root


@pytest.mark.parametrize("unit", [1e-40, 1, 1e40])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("is_diagonal", [True, False])
def test_step_and_distance_are_those_of_bfgs(is_diagonal, dtype, unit, rng):
    hessian, matrix = definite(12, rng), definite(12, rng)
    base = HessianKernel(matrix)
    if is_diagonal:
        diagonal = rng.uniform(1, 9, 6).repeat(2)
        matrix = np.diag(diagonal)
        base = DiagonalKernel(diagonal[:: 2 if dtype is complex else 1])
    moves = unit * rng.standard_normal((4, 12)) * [[1], [1e-2], [1e-4], [1e-6]]
    changes = moves @ hessian
    last = changes[-1] @ np.linalg.solve(matrix, changes[-1])
    matrix = matrix * last / (changes[-1] @ moves[-1])
    pairs = []
    for s, c in zip(moves, changes, strict=True):
        held = matrix @ s
        matrix = matrix + np.outer(c, c / (c @ s)) - np.outer(held, held / (held @ s))
        pairs.append(Pair(s.view(dtype), c.view(dtype), c @ s))

    kernel = SecantKernel(base, pairs)
    y, gradient = unit * rng.standard_normal((2, 12))
    start = y.view(dtype)
    x = kernel.step(start, gradient.view(dtype), 0.3, ElasticNet())
    move = x.view(float) - y
    assert_allclose(matrix @ move, -0.3 * gradient)
    for end in x, x.copy():  # the first is remembered, the second worked out
        assert_allclose(kernel.distance(end, start), 0.5 * move @ matrix @ move)
    assert kernel.distance(x, x) == 0


def test_secants_need_fewer_steps_than_momentum():
    bowl, plain = Bowl(np.diag(np.geomspace(1, 1e3, 50))), DiagonalKernel(np.ones(50))
    slow, fast = (
        minimize(bowl, np.zeros(50), kernel=kernel, tol=1e-9)
        for kernel in (plain, Secants(lambda point, constant: plain))
    )
    assert_allclose(fast.x, 1, atol=1e-5)
    assert fast.n_iter < 0.7 * slow.n_iter
    assert (np.diff(fast.history["objective"]) <= 0).all()


def test_a_downward_bend_gets_the_plain_kernel():
    saddle, plain = Bowl(np.diag([1.0, -1.0])), DiagonalKernel(np.ones(2))
    source = Secants(lambda point, constant: plain)
    path = np.array([[0.0, 0], [1, 0], [1, 1], [2, 1]])
    first, up, down, again = (source(Point(saddle, x), 1.0) for x in path)
    assert first is down is plain
    assert len(up.pairs) == len(again.pairs) == 1


@pytest.mark.parametrize("is_diagonal", [True, False])
def test_a_ridge_acts_as_if_it_were_part_of_f(is_diagonal, rng):
    l2, hessian = rng.uniform(0, 30, 12), definite(12, rng)
    matrix = np.diag(rng.uniform(1, 9, 12)) if is_diagonal else definite(12, rng)
    base = DiagonalKernel(matrix.diagonal()) if is_diagonal else HessianKernel(matrix)
    moves = rng.standard_normal((3, 12))
    changes = moves @ hessian + l2 * moves
    pairs = [Pair(s, c, c @ s) for s, c in zip(moves, changes, strict=True)]
    apart = SecantKernel(base, pairs, Net(l2=l2))
    whole = SecantKernel(HessianKernel(matrix + np.diag(l2)), pairs)
    y, gradient = rng.standard_normal((2, 12))
    x = apart.step(y, gradient, 0.3, Net(l2=l2))
    assert_allclose(x, whole.step(y, gradient + l2 * y, 0.3, Net()))
    assert_allclose(apart.distance(x.copy(), y), whole.distance(x, y))


def test_kept_factors_follow_a_change_of_ridge_or_size(rng):
    matrix, (y, gradient) = definite(12, rng), rng.standard_normal((2, 12))
    loss = SimpleNamespace(eps=0.0)
    kernel = Damped(matrix, np.ones(12), loss, np.ones(12, bool))
    for size, l2 in (1, 0), (1, 5), (1, 5), (0.5, 5), (1, rng.random(12)), (0.5, 0):
        x = kernel.step(y, gradient, size, ElasticNet(l2=l2))
        assert_allclose(matrix @ (y - x) / size, gradient + l2 * x)
