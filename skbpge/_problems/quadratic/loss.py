"""The misfit of the quadratic problem, and its optimality test."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._likelihoods import Likelihood
from ..._numeric import RESOLVED, TINY, Array, abs2, as_real, inner
from ...engine import Convex, Point
from ..base import MISFIT_FLOOR
from ..term import PenalisedLoss, Term
from .measurements import Measurements, RankOne
from .sway import pulls


class QuadraticLoss(PenalisedLoss):
    """f(x) = a likelihood of q(x), plus the intercept that suits that x best."""

    def __init__(
        self,
        model: Measurements,
        likelihood: Likelihood,
        term: Term,
        fit_intercept: bool = False,
    ) -> None:
        super().__init__(term)
        self.model, self.likelihood, self.fit_intercept = (
            model,
            likelihood,
            fit_intercept,
        )
        self.weights, self.eps = likelihood.weights, model.eps
        self.size = float(likelihood.size())
        excess = likelihood.y - likelihood.background
        self.floor_share = float(
            floor_share(excess, self.weights, likelihood.degree, model.n_real)
        )
        # The x that was tested last, which is where a run ends, and its signal.
        self.tested: tuple[Array, Array] | None = None

    def transform(self, x: Array) -> Array:
        return self.model.transform(x)

    def intercept(self, point: Point) -> float:
        """Return the intercept at a point."""
        self.signal(point)
        return point.cache.get("intercept", 0.0)

    def signal(self, point: Point) -> Array:
        """Return the mean without the background."""
        if "signal" not in point.cache:
            q = self.model.square(point.x, point.z)
            if self.fit_intercept:
                point.cache["intercept"] = float(self.likelihood.intercept(q))
                q += point.cache["intercept"]
            point.cache["signal"] = q
        return point.cache["signal"]

    def signal_at(self, x: Array) -> Array:
        """Return the signal of an x, with no product if a run has just ended there."""
        if self.tested and self.tested[0] is x:
            return self.tested[1]
        return self.signal(Point(self, x))

    def pulls(self, x: Array) -> Array:
        """Return each row's squared pull on x."""
        is_rank_one = isinstance(self.model, RankOne)
        return pulls(self.likelihood, self.signal_at(x), is_rank_one)

    def _slopes(self, point: Point) -> Array:
        """Return the r for which the gradient is Σ rᵢAᵢx."""
        if "slopes" not in point.cache:
            point.cache["slopes"] = 2 * self.likelihood.slope(self.signal(point))
        return point.cache["slopes"]

    def stiffness(self, point: Point) -> float:
        """Return a typical curvature, for each unit of a column's power."""
        q = self.signal(point)
        q = q - self.intercept(point) if self.fit_intercept else q
        return max(float(self.likelihood.stiffness(q)), TINY)

    def zero(self) -> Point:
        """Return x = 0."""
        x = np.zeros(self.model.shape[1], self.model.dtype)
        return Point(self, x, self.model.image_of_zero())

    def misfit(self, point: Point) -> float:
        return self.likelihood.value(self.signal(point))

    def misfit_gradient(self, point: Point) -> Array:
        return self.model.pull(point.z, self._slopes(point))

    def gauss_newton(self, point: Point) -> Any:
        """Return the Gauss–Newton matrix, and give the point its gradient."""
        scale = 2 * np.sqrt(self.likelihood.information(self.signal(point)))
        gradient, matrix = self.model.pull_and_gram(point.z, self._slopes(point), scale)
        point.gradient = self.with_penalty(point, gradient.copy())
        if self.intercept(point) and not sparse.issparse(matrix):
            # The intercept takes up the part of a move that changes all rows alike.
            even = as_real(self.model.pull(point.z, scale**2))
            share = 1 - self.eps**0.5  # rounding must leave the matrix definite
            matrix -= np.outer(even, even * (share / inner(scale, scale)))
        return matrix

    def divergence(self, point: Point, base: Point) -> float:
        return self._by_values(point, base) or super().divergence(point, base)

    def misfit_divergence(self, point: Point, base: Point) -> float:
        square = self.model.square(point.x - base.x, point.z - base.z)
        bend = self.likelihood.divergence(self.signal(point), self.signal(base))
        if self.fit_intercept:
            square += self.intercept(point) - self.intercept(base)
        return 0.5 * inner(self._slopes(base), square) + float(bend)


class QuadraticOptimality:
    """The norm of the gradient over the Jacobian's columns, relative to the misfit.

    Without a penalty this is about the cosine of the angle between the residual and
    the directions in which the fit can move.
    """

    def __init__(
        self, loss: QuadraticLoss, g: Convex, power: Array, floor: float = MISFIT_FLOOR
    ) -> None:
        self.loss, self.g, self.floor = loss, g, floor * loss.floor_share
        self.power, self._inverse = power, 1 / power

    def __call__(self, point: Point, objective: float) -> float:
        loss, stiffness = self.loss, self.loss.stiffness(point)
        loss.tested = point.x, loss.signal(point)
        steps = self._inverse / max(stiffness, TINY**0.5)
        square = inner(
            abs2(self.g.residual(point.x, point.gradient, steps)), self._inverse
        )
        return float(
            cosine(square / stiffness, objective, loss.size, loss.eps, self.floor)
        )


def cosine(square: Any, objective: Any, size: Any, eps: float, floor: Any) -> Any:
    """Return that residual, given the squared norm of the scaled gradient."""
    length = np.maximum(np.sqrt(square) - 4 * eps * np.sqrt(size), 0.0)
    misfit = np.minimum(np.maximum(objective, floor * size), size)
    return length / np.sqrt(np.maximum(misfit, TINY))


def floor_share(excess: Array, weights: Array, degree: int, n_real: int) -> Any:
    """Return the share of the data's size that the stopping tests' floor is taken of.

    It is 1 unless a few rows dwarf the rest. The unknowns can fit those whatever the
    noise, and beside them no misfit of the others would show. Rows are the last axis.
    """
    sizes = weights * np.abs(excess) ** degree
    k = len(weights) - min(n_real, int(np.count_nonzero(weights)) // 2)
    sizes.partition(k - 1)
    share = sizes[..., :k].sum(axis=-1) / (sizes.sum(axis=-1) + TINY)
    is_dark = share < RESOLVED**degree  # the rest is zero, but for rounding
    return np.where(is_dark, 1.0, np.minimum(share / MISFIT_FLOOR**0.5, 1.0))
