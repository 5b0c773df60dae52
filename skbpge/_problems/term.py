"""The term θ g(x): a norm goes to the proximal step, a smooth penalty joins f."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numeric import EPS, Array, inner
from ..engine import ElasticNet, Loss, Point
from ..penalties import L1, L2, SmoothPenalty


@dataclass(frozen=True)
class Term:
    """A penalty with its strength, on the leading ``n_features`` unknowns."""

    n_features: int
    grid: tuple[int, ...]
    theta: float = 0.0
    penalty: L1 | L2 | SmoothPenalty | None = None

    @property
    def l1(self) -> float:
        return self.theta if isinstance(self.penalty, L1) else 0.0

    @property
    def l2(self) -> float:
        return self.theta if isinstance(self.penalty, L2) else 0.0

    @property
    def smooth(self) -> SmoothPenalty | None:
        is_on = isinstance(self.penalty, SmoothPenalty) and self.theta > 0
        return self.penalty if is_on else None

    @property
    def newton_worth(self) -> float:
        """What a Newton step achieves with this term, against one without."""
        if self.smooth is None:
            return 1.0
        # The Hessian kernel only bounds a penalty, and a diagonal bound adds nothing.
        return 0.0 if type(self.smooth)._hessian is SmoothPenalty._hessian else 0.05

    def convex(self, size: int, *, nonnegative: bool) -> ElasticNet:
        """Return the engine's g for ``size`` unknowns."""
        if size == self.n_features:
            return ElasticNet(l1=self.l1, l2=self.l2, nonnegative=nonnegative)
        on = np.arange(size) < self.n_features
        return ElasticNet(l1=self.l1 * on, l2=self.l2 * on, nonnegative=nonnegative)

    def image(self, x: Array) -> Array:
        """Return the penalised unknowns on their grid."""
        return x[: self.n_features].reshape(self.grid)

    def add(self, total: Array, values: Array | float) -> None:
        """Add θ times a gradient or curvature on the grid to a flat ``total``."""
        self.image(total)[...] += self.theta * np.asarray(values)

    def add_curvature(self, diagonal: Array, x: Array) -> None:
        """Add the smooth penalty's curvature to a kernel's diagonal."""
        if self.smooth is not None:
            self.add(diagonal, self.smooth.curvature(self.image(x)))

    def hessian(self, x: Array) -> Any:
        """Return a sparse bound on the smooth penalty's Hessian."""
        assert self.smooth is not None
        matrix = (self.theta * self.smooth._hessian(self.image(x))).tocsr()
        matrix.resize((len(x), len(x)))
        return matrix


class PenalisedLoss(Loss):
    """A misfit to the data, plus the term if that is smooth."""

    def __init__(self, term: Term) -> None:
        self.term, self._smooth = term, term.smooth

    @abstractmethod
    def misfit(self, point: Point) -> float:
        """Return the loss without the penalty."""

    @abstractmethod
    def misfit_gradient(self, point: Point) -> Array:
        """Return the misfit's gradient, as a new array."""

    @abstractmethod
    def misfit_divergence(self, point: Point, base: Point) -> float:
        """Return ``Loss.divergence`` of the misfit."""

    def value(self, point: Point) -> float:
        if self._smooth is None:
            return self.misfit(point)
        return self.misfit(point) + self._penalty(point)

    def gradient(self, point: Point) -> Array:
        return self.with_penalty(point, self.misfit_gradient(point))

    def with_penalty(self, point: Point, gradient: Array) -> Array:
        """Complete the misfit's gradient, in place."""
        if self._smooth is not None:
            value, slope = self._smooth._value_and_gradient(self.term.image(point.x))
            point.cache.update(penalty=self.term.theta * value, penalty_slope=slope)
            self.term.add(gradient, slope)
        return gradient

    def divergence(self, point: Point, base: Point) -> float:
        total = self.misfit_divergence(point, base)
        if self._smooth is None:
            return total
        move = self.term.image(point.x - base.x)
        linear = self.term.theta * inner(base.cache["penalty_slope"], move)
        before = self._penalty(base)
        return total + self._penalty(point) - before - linear - 64 * EPS * abs(before)

    def _penalty(self, point: Point) -> float:
        assert self._smooth is not None
        if "penalty" not in point.cache:
            value = self._smooth.value(self.term.image(point.x))
            point.cache["penalty"] = self.term.theta * value
        return float(point.cache["penalty"])
