"""The Kullback–Leibler misfit, on a working set of columns."""

import math

import numpy as np

from ..._numeric import EPS, Array, inner
from ...engine import Point
from ...operators._design import Design
from ..term import PenalisedLoss, Term

# The gradient given to a column outside the working set: no step leaves zero there.
STEEP = 1e100
# Longer vectors are recomputed rather than kept, to save memory.
LONG = 2**20
# A mean may fall to this many times below its count in one step.
DEEPEST = 30.0


class PoissonLoss(PenalisedLoss):
    """f(x) = Σ w KL(y, Xx + background)."""

    def __init__(
        self,
        design: Design,
        y: Array,
        weights: Array,
        background: Array | float,
        term: Term,
        *,
        limits_reach: bool,
    ) -> None:
        super().__init__(term)
        self.design, self.weights, self.background = design, weights, background
        self.counts = y if weights.min() == weights.max() == 1 else weights * y
        self.total = float(self.counts.sum())
        self._excess = y - background if np.any(background) else y
        # Rows without counts divide by an infinite mean, so no mask is ever needed.
        self._offset = np.where(self.counts > 0, background, np.inf)
        self._limits_reach = limits_reach
        self.restrict(None, design)

    def restrict(self, columns: Array | None, part: Design) -> None:
        """Multiply only by ``part``, these columns of X; x is zero elsewhere."""
        self.columns, self.part = columns, part

    def transform(self, x: Array) -> Array:
        return self.part.forward(x if self.columns is None else x[self.columns])

    def mean(self, point: Point) -> Array:
        """Return the mean of each row with counts, and infinity for the others."""
        if "mean" in point.cache:
            return point.cache["mean"]
        mean = point.z + self._offset
        if len(mean) <= LONG:
            point.cache["mean"] = mean
        return mean

    def residual(self, point: Point) -> Array:
        """Return the misfit's derivative in each row's mean."""
        ratio = self.counts / self.mean(point)
        return np.subtract(self.weights, ratio, out=ratio)

    def misfit(self, point: Point) -> float:
        mean = self.mean(point)
        if not mean.min() > 0:
            return math.inf
        gap = self._excess - point.z
        logs = gap / mean
        np.log1p(np.maximum(logs, EPS - 1, out=logs), out=logs)
        return max(inner(self.counts, logs) - inner(self.weights, gap), 0.0)

    def misfit_gradient(self, point: Point) -> Array:
        partial = self.part.adjoint(self.residual(point))
        if self.columns is None:
            return partial
        point.cache["is_partial"] = True
        gradient = np.full(len(point.x), STEEP)
        gradient[self.columns] = partial
        return gradient

    def sweep(
        self, point: Point, *vectors: Array, scale: Array | None = None
    ) -> list[Array]:
        """Give a point its full gradient, and do more with X in the same pass."""
        gradient, *rest = self.design.sweep([self.residual(point), *vectors], scale)
        point.gradient = self.with_penalty(point, gradient)
        point.cache["is_partial"] = False
        return rest

    def full_gradient(self, point: Point) -> Array:
        """Return the gradient in all the columns."""
        if point.cache.get("is_partial", self.columns is not None):
            self.sweep(point)
        return point.gradient

    def misfit_divergence(self, point: Point, base: Point) -> float:
        change = point.z - base.z
        change /= self.mean(base)
        if self._limits_reach and change.min() < -0.5 and self._plunges(point, change):
            return math.inf
        change -= np.log1p(change)
        return inner(self.counts, change) - 4 * self.design.eps**2 * self.total

    def _plunges(self, point: Point, change: Array) -> bool:
        """Tell whether a mean has more than halved, to far below its count.

        The logarithm charges little for that, but the way back is long, and from
        an FFT's round-off there is none.
        """
        rows = np.flatnonzero(change < -0.5)
        ceiling = DEEPEST * self.weights[rows] * self.mean(point)[rows]
        return bool((self.counts[rows] > ceiling).any())

    def rounding(self, point: Point) -> float:
        eps, value = self.design.eps, abs(point.value)
        return 4 * eps * (value + math.sqrt(value * self.total) + 4 * eps * self.total)

    def reach(self, previous: Point, current: Point) -> float:
        """Let no mean with a count fall by over half: curvature explodes near zero."""
        if not self._limits_reach:
            return math.inf
        fall = previous.z - current.z
        fall /= self.mean(current)
        worst = float(fall.max())
        return 0.5 / worst if worst > 0 else math.inf
