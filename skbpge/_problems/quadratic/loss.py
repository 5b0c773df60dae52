"""The misfits of the quadratic problem, and its optimality test."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from ..._numeric import TINY, Array, abs2
from ...engine import ElasticNet, Point
from ..base import MISFIT_FLOOR
from ..term import PenalisedLoss, Term
from .measurements import Measurements

# ε of the amplitude loss, as a share of the mean intensity. It rounds off the kink
# where an intensity is zero.
AMPLITUDE_SMOOTHING = 1e-3


class QuadraticLoss(PenalisedLoss):
    """A weighted sum of squares of residuals that depend on x through q(x)."""

    # The misfit's natural size: about its value at zero.
    energy: float

    def __init__(self, model: Measurements, weights: Array, term: Term) -> None:
        super().__init__(term)
        self.model, self.weights = model, weights

    def transform(self, x: Array) -> Array:
        return self.model.transform(x)

    def intensity(self, point: Point) -> Array:
        """Return q(x)."""
        if "q" not in point.cache:
            point.cache["q"] = self.model.square(point.x, point.z)
        return point.cache["q"]

    @abstractmethod
    def _slopes(self, point: Point) -> Array:
        """Return the r for which the gradient is Σ rᵢAᵢx."""

    @abstractmethod
    def _sensitivity(self, point: Point) -> Array:
        """Return the scale for which Gauss–Newton's Jacobian has the rows scaleᵢAᵢx."""

    @abstractmethod
    def _bend(self, point: Point, base: Point) -> float:
        """Return the part of the divergence that Gauss–Newton's model covers."""

    @abstractmethod
    def stiffness(self, point: Point) -> float:
        """Return a typical curvature, for each unit of a column's power."""

    def at_zero(self) -> float:
        """Return the value at x = 0."""
        x = np.zeros(self.model.shape[1], self.model.dtype)
        return Point(self, x, self.model.image_of_zero()).value

    def misfit_gradient(self, point: Point) -> Array:
        return self.model.pull(point.z, self._slopes(point))

    def gauss_newton(self, point: Point) -> Any:
        """Return the Gauss–Newton matrix, and give the point its gradient."""
        gradient, matrix = self.model.pull_and_gram(
            point.z, self._slopes(point), self._sensitivity(point)
        )
        point.gradient = self.with_penalty(point, gradient.copy())
        return matrix

    def misfit_divergence(self, point: Point, base: Point) -> float:
        square = self.model.square(point.x - base.x, point.z - base.z)
        total = 0.5 * float(self._slopes(base) @ square) + self._bend(point, base)
        return total - 16 * self.model.eps**2 * self.energy

    def rounding(self, point: Point) -> float:
        eps, value = self.model.eps, abs(point.value)
        return (
            8 * eps * (value + math.sqrt(value * self.energy) + 4 * eps * self.energy)
        )


class IntensityLoss(QuadraticLoss):
    """f(x) = ¼ Σ w (q(x) − y)²."""

    def __init__(
        self, model: Measurements, y: Array, weights: Array, term: Term
    ) -> None:
        super().__init__(model, weights, term)
        self.y = y
        self.energy = 0.25 * float(weights @ (y * y))
        self._shares = weights / weights.sum()

    def misfit(self, point: Point) -> float:
        return 0.25 * float(self.weights @ abs2(self.intensity(point) - self.y))

    def stiffness(self, point: Point) -> float:
        return 2 * float(self._shares @ np.abs(self.intensity(point)))

    def _slopes(self, point: Point) -> Array:
        return self.weights * (self.intensity(point) - self.y)

    def _sensitivity(self, point: Point) -> Array:
        return np.sqrt(2 * self.weights)

    def _bend(self, point: Point, base: Point) -> float:
        change = self.intensity(point) - self.intensity(base)
        return 0.25 * float(self.weights @ (change * change))


class AmplitudeLoss(QuadraticLoss):
    """f(x) = ½ Σ w (√(q(x) + ε) − √(y + ε))², for y ≥ 0 and ε > 0.

    With ε = y it is the start's middle loss, whose wrong minima are the fewest.
    """

    def __init__(
        self,
        model: Measurements,
        y: Array,
        weights: Array,
        term: Term,
        smoothing: Array | float,
    ) -> None:
        super().__init__(model, weights, term)
        self.smoothing = smoothing + TINY
        self.target = np.sqrt(y + self.smoothing)
        self.energy = 0.5 * float(weights @ y)

    def _amplitude(self, point: Point) -> Array:
        if "amplitude" not in point.cache:
            point.cache["amplitude"] = np.sqrt(abs2(point.z) + self.smoothing)
        return point.cache["amplitude"]

    def misfit(self, point: Point) -> float:
        return 0.5 * float(self.weights @ abs2(self._amplitude(point) - self.target))

    def stiffness(self, point: Point) -> float:
        return 1.0

    def _slopes(self, point: Point) -> Array:
        return self.weights * (1 - self.target / self._amplitude(point))

    def _sensitivity(self, point: Point) -> Array:
        return np.sqrt(self.weights) / self._amplitude(point)

    def _bend(self, point: Point, base: Point) -> float:
        before = self._amplitude(base)
        change = self._amplitude(point) - before
        return 0.5 * float(self.weights @ (self.target / before * change * change))


class QuadraticOptimality:
    """The norm of the gradient over the Jacobian's columns, relative to the misfit.

    Without a penalty this is about the cosine of the angle between the residual and
    the directions in which the fit can move.
    """

    def __init__(
        self,
        loss: QuadraticLoss,
        g: ElasticNet,
        power: Array,
        floor: float = MISFIT_FLOOR,
    ) -> None:
        self.loss, self.g, self.floor = loss, g, floor
        self._inverse = 1 / power

    def __call__(self, point: Point, objective: float) -> float:
        loss = self.loss
        residual = self.g.residual(point.x, point.gradient, 1.0)
        square = float(abs2(residual) @ self._inverse)
        if square == 0:
            return 0.0
        size = math.sqrt(square / max(loss.stiffness(point), TINY))
        size = max(size - 4 * loss.model.eps * math.sqrt(loss.energy), 0.0)
        misfit = min(max(objective, self.floor * loss.energy), loss.energy)
        return size / math.sqrt(max(misfit, TINY))
