"""The Hessian kernel, with which BPG is Newton's method."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._numeric import Array, as_real, inner
from ._convex import Convex, ElasticNet
from ._diagonal import DiagonalKernel
from ._driver import minimize
from ._kernels import QuadraticKernel
from ._loss import Loss, Point
from ._subproblem import lasso_step, nonnegative_step, solver

# Effort spent on a step that has no direct solution; an inexact one still descends.
INNER_TOL, INNER_ITERATIONS = 1e-10, 300


class HessianKernel(QuadraticKernel):
    """The kernel h(x) = ½ xᵀHx, for H a positive definite model of ∇²f.

    The adaptive step tries L = 1, Newton's step, whenever it can.

    Parameters
    ----------
    matrix : ndarray or sparse matrix
        The real, symmetric H. For complex x it acts on real and imaginary parts,
        interleaved.
    support : ndarray of int, optional
        The coordinates that H covers, if not all. A step leaves the others alone.
        It needs g to be an :class:`ElasticNet`.
    """

    _least_constant = 1.0
    _models_loss = True

    def __init__(self, matrix: Any, *, support: Array | None = None) -> None:
        self.matrix, self.support = matrix, support
        self._on = slice(None) if support is None else support

    def distance(self, x: Array, y: Array) -> float:
        move = as_real((x - y)[self._on])
        return 0.5 * inner(move, self.matrix @ move)

    def step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        if self.support is None:
            return self._step(y, gradient, size, g)
        if not isinstance(g, ElasticNet):
            raise ValueError("support needs a penalty that is an ElasticNet.")
        on, x = self.support, y.copy()
        if isinstance(g.l1, np.ndarray) or isinstance(g.l2, np.ndarray):
            l1, l2 = (np.broadcast_to(a, y.shape)[on] for a in (g.l1, g.l2))
            g = ElasticNet(l1=l1, l2=l2, nonnegative=g.nonnegative)
        if on.size:
            x[on] = self._step(y[on], gradient[on], size, g)
        return x

    def _step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        if not isinstance(g, ElasticNet):
            return self._iterative_step(y, gradient, size, g)
        is_smooth = not (g.nonnegative or g._has_l1)
        if not is_smooth and (y.dtype.kind == "c" or sparse.issparse(self.matrix)):
            return self._iterative_step(y, gradient, size, g)
        matrix, slope = self.matrix, gradient
        if g._has_l2:
            slope = gradient + g.l2 * y
            ridge = np.broadcast_to(size * g.l2, y.shape).repeat(y.itemsize // 8)
            matrix = matrix + sparse.diags_array(ridge)
        if g.nonnegative:
            return nonnegative_step(matrix, y, size * (slope + g.l1))
        if g._has_l1:
            x = lasso_step(matrix, y, size * slope, np.asarray(size * g.l1))
            return self._iterative_step(y, gradient, size, g) if x is None else x
        solve = _factor(matrix) if g._has_l2 else self._solve
        return y - size * solve(as_real(slope)).view(y.dtype)

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        return _factor(self.matrix)

    def _iterative_step(
        self, y: Array, gradient: Array, size: float, g: Convex
    ) -> Array:
        diagonal = self.matrix.diagonal().reshape(len(y), -1).mean(axis=1)
        return minimize(
            _Model(self.matrix / size, y, gradient),
            y,
            kernel=DiagonalKernel(diagonal / size),
            penalty=g,
            tol=INNER_TOL,
            max_iter=INNER_ITERATIONS,
        ).x


class _Model(Loss):
    """The quadratic ⟨slope, x − y⟩ + ½ (x − y)ᵀ M (x − y)."""

    def __init__(self, matrix: Any, y: Array, slope: Array) -> None:
        self.matrix, self.y, self.slope = matrix, y, slope

    def transform(self, x: Array) -> Array:
        # Affine, which extrapolates just as a linear map does.
        return (self.matrix @ as_real(x - self.y)).view(x.dtype)

    def value(self, point: Point) -> float:
        return inner(self.slope + 0.5 * point.z, point.x - self.y)

    def gradient(self, point: Point) -> Array:
        return self.slope + point.z

    def divergence(self, point: Point, base: Point) -> float:
        return 0.5 * inner(point.z - base.z, point.x - base.x)


def _factor(matrix: Any) -> Callable[[Array], Array]:
    if not sparse.issparse(matrix):
        return solver(matrix)
    return splu(
        sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0
    ).solve
