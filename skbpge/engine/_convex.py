"""The convex part g."""

import math
from abc import ABC, abstractmethod

import numpy as np

from .._checks import as_finite
from .._numeric import TINY, Array, inner


class Convex(ABC):
    """The convex, perhaps non-smooth, part g of the objective."""

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return g(x)."""

    @abstractmethod
    def prox(self, v: Array, step: float | Array) -> Array:
        """Return the x that minimises g(x) + Σ abs(xⱼ − vⱼ)² / (2 stepⱼ).

        Kernels that weight the coordinates pass one step for each.
        """

    def residual(self, x: Array, gradient: Array, step: float | Array) -> Array:
        """Return a vector in the gradient's units that is zero iff x is stationary."""
        return (x - self.prox(x - step * gradient, step)) / step


class ElasticNet(Convex):
    """The l1 and l2 penalties: g(x) = Σ l1ⱼ abs(xⱼ) + ½ Σ l2ⱼ abs(xⱼ)².

    Parameters
    ----------
    l1, l2 : float or ndarray, default=0
        Non-negative strengths, for all coordinates or for each.
    nonnegative : bool, default=False
        Whether to constrain x ≥ 0.

    Examples
    --------
    >>> import numpy as np
    >>> from skbpge.engine import ElasticNet
    >>> ElasticNet(l1=1.0).prox(np.array([3 + 4j, 0]), 1.0)
    array([2.4+3.2j, 0. +0.j ])
    """

    def __init__(
        self,
        *,
        l1: float | Array = 0.0,
        l2: float | Array = 0.0,
        nonnegative: bool = False,
    ) -> None:
        self.l1, self.l2, self.nonnegative = l1, l2, nonnegative
        self._has_l1, self._has_l2 = _is_active("l1", l1), _is_active("l2", l2)

    def value(self, x: Array) -> float:
        if self.nonnegative and x.min() < 0:
            return math.inf
        total = float((self.l1 * np.abs(x)).sum()) if self._has_l1 else 0.0
        return total + 0.5 * inner(self.l2 * x, x) if self._has_l2 else total

    def prox(self, v: Array, step: float | Array) -> Array:
        if self.nonnegative:
            v = np.maximum(v - step * self.l1 if self._has_l1 else v, 0.0)
        elif self._has_l1:
            v = _shrink(v, step * self.l1)
        return v / (1 + step * self.l2) if self._has_l2 else v

    def residual(self, x: Array, gradient: Array, step: float | Array) -> Array:
        """Return the shortest vector in gradient + ∂g(x), whatever the step."""
        if self.nonnegative:
            slope = self._slope(x, gradient)
            return np.minimum(slope, slope * (x > 0))
        slope = gradient + self.l2 * x if self._has_l2 else gradient
        if not self._has_l1:
            return slope
        sign = x / np.maximum(np.abs(x), TINY)
        return np.where(x == 0, _shrink(slope, self.l1), slope + self.l1 * sign)

    def _slope(self, x: Array, gradient: Array) -> Array:
        """Add the gradient that g has on x > 0."""
        if self._has_l1:
            gradient = gradient + self.l1
        return gradient + self.l2 * x if self._has_l2 else gradient


def _is_active(name: str, strength: float | Array) -> bool:
    if isinstance(strength, float) and 0 <= strength < math.inf:
        return strength > 0
    values = as_finite(name, strength)
    if (values < 0).any():
        raise ValueError(f"{name} must be non-negative; got {strength!r}.")
    return bool(values.any())


def _shrink(v: Array, threshold: float | Array) -> Array:
    """Move each entry towards zero by ``threshold``, keeping its sign or phase."""
    if v.dtype.kind != "c":
        return v - np.minimum(np.maximum(v, -threshold), threshold)
    size = np.abs(v)
    return v * (np.maximum(size - threshold, 0.0) / np.maximum(size, TINY))
