"""The misfit of the quadratic problem, and its optimality test."""

import math
from typing import Any

import numpy as np

from ..._likelihoods import Likelihood
from ..._numeric import TINY, Array, abs2, inner
from ...engine import Convex, Point
from ..base import MISFIT_FLOOR
from ..term import PenalisedLoss, Term
from .measurements import Measurements


class QuadraticLoss(PenalisedLoss):
    """f(x) = a likelihood of q(x)."""

    def __init__(self, model: Measurements, likelihood: Likelihood, term: Term) -> None:
        super().__init__(term)
        self.model, self.likelihood, self.weights = (
            model,
            likelihood,
            likelihood.weights,
        )
        self.size, self.eps = float(likelihood.size()), model.eps

    def transform(self, x: Array) -> Array:
        return self.model.transform(x)

    def intensity(self, point: Point) -> Array:
        """Return q(x)."""
        if "q" not in point.cache:
            point.cache["q"] = self.model.square(point.x, point.z)
        return point.cache["q"]

    def _slopes(self, point: Point) -> Array:
        """Return the r for which the gradient is Σ rᵢAᵢx."""
        if "slopes" not in point.cache:
            point.cache["slopes"] = 2 * self.likelihood.slope(self.intensity(point))
        return point.cache["slopes"]

    def stiffness(self, point: Point) -> float:
        """Return a typical curvature, for each unit of a column's power."""
        return max(float(self.likelihood.stiffness(self.intensity(point))), TINY)

    def zero(self) -> Point:
        """Return x = 0."""
        x = np.zeros(self.model.shape[1], self.model.dtype)
        return Point(self, x, self.model.image_of_zero())

    def misfit(self, point: Point) -> float:
        return self.likelihood.value(self.intensity(point))

    def misfit_gradient(self, point: Point) -> Array:
        return self.model.pull(point.z, self._slopes(point))

    def gauss_newton(self, point: Point) -> Any:
        """Return the Gauss–Newton matrix, and give the point its gradient."""
        scale = 2 * np.sqrt(self.likelihood.information(self.intensity(point)))
        gradient, matrix = self.model.pull_and_gram(point.z, self._slopes(point), scale)
        point.gradient = self.with_penalty(point, gradient.copy())
        return matrix

    def misfit_divergence(self, point: Point, base: Point) -> float:
        square = self.model.square(point.x - base.x, point.z - base.z)
        bend = self.likelihood.divergence(self.intensity(point), self.intensity(base))
        return 0.5 * inner(self._slopes(base), square) + float(bend)


class QuadraticOptimality:
    """The norm of the gradient over the Jacobian's columns, relative to the misfit.

    Without a penalty this is about the cosine of the angle between the residual and
    the directions in which the fit can move.
    """

    def __init__(
        self, loss: QuadraticLoss, g: Convex, power: Array, floor: float = MISFIT_FLOOR
    ) -> None:
        self.loss, self.g, self.floor = loss, g, floor
        self._inverse = 1 / power

    def __call__(self, point: Point, objective: float) -> float:
        loss, stiffness = self.loss, self.loss.stiffness(point)
        steps = self._inverse / max(stiffness, TINY**0.5)
        square = inner(
            abs2(self.g.residual(point.x, point.gradient, steps)), self._inverse
        )
        if square == 0:
            return 0.0
        size = max(math.sqrt(square / stiffness) - 4 * loss.eps * loss.size**0.5, 0.0)
        misfit = min(max(objective, self.floor * loss.size), loss.size)
        return size / math.sqrt(max(misfit, TINY))
