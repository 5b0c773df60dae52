"""The convex part g.

Every kernel works from ``value`` and ``prox``. Some have a faster step for the
elastic net, and :func:`closed_form` alone decides whether a g is one.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from .._checks import as_finite, overrides
from .._numeric import EPS, TINY, Array, inner, total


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

    def _prox_slope(self, step: Array, x: Array) -> Array | None:
        """Return ``prox_slope`` if a formula gives it from the prox's result."""
        return None

    def _residual_bound(self, x: Array, gradient: Array, step: Array) -> Array | None:
        """Return a close bound on ``residual`` for x ≥ 0, if one is far cheaper."""
        return None


class Net(Convex):
    """The formulae of the elastic net, for strengths that are known to be valid."""

    def __init__(
        self,
        l1: float | Array = 0.0,
        l2: float | Array = 0.0,
        nonnegative: bool = False,
    ) -> None:
        self.l1, self.l2, self.nonnegative = l1, l2, nonnegative
        self.has_l1, self.has_l2 = np.count_nonzero(l1) > 0, np.count_nonzero(l2) > 0

    def value(self, x: Array) -> float:
        if self.nonnegative and x.min() < 0:
            return math.inf
        value = float((self.l1 * np.abs(x)).sum()) if self.has_l1 else 0.0
        return value + 0.5 * inner(self.l2 * x, x) if self.has_l2 else value

    def values(self, x: Array) -> Array | float:
        """Return g of each column of x, which must lie in its domain."""
        value = (self.l1 * np.abs(x)).sum(axis=0) if self.has_l1 else 0.0
        return value + 0.5 * total(self.l2 * x, x) if self.has_l2 else value

    def prox(self, v: Array, step: float | Array) -> Array:
        if self.nonnegative:
            v = np.maximum(v - step * self.l1 if self.has_l1 else v, 0.0)
        elif self.has_l1:
            v = _shrink(v, step * self.l1)
        return v / (1 + step * self.l2) if self.has_l2 else v

    def residual(self, x: Array, gradient: Array, step: float | Array) -> Array:
        if self.nonnegative:
            slope = self.slope(x, gradient)
            return np.minimum(slope, slope * (x > 0))
        slope = gradient + self.l2 * x if self.has_l2 else gradient
        if not self.has_l1:
            return slope
        sign = x / np.maximum(np.abs(x), TINY)
        return np.where(x == 0, _shrink(slope, self.l1), slope + self.l1 * sign)

    def slope(self, x: Array, gradient: Array) -> Array:
        """Add the gradient that g has on x > 0."""
        if self.has_l1:
            gradient = gradient + self.l1
        return gradient + self.l2 * x if self.has_l2 else gradient


ZERO = Net()


class ClosedForm(Convex):
    """A public face of a :class:`Net`, which users may subclass."""

    _net: Net

    def value(self, x: Array) -> float:
        """Return g(x)."""
        return self._net.value(np.asarray(x))

    def prox(self, v: Array, step: float | Array) -> Array:
        """Return the x that minimises g(x) + Σ abs(xⱼ − vⱼ)² / (2 stepⱼ)."""
        return self._net.prox(np.asarray(v), step)

    def residual(self, x: Array, gradient: Array, step: float | Array) -> Array:
        """Return the shortest vector in gradient + ∂g(x), whatever the step."""
        net = closed_form(self)
        return (super().residual if net is None else net.residual)(x, gradient, step)


class ElasticNet(ClosedForm):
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
        _strength("l1", l1), _strength("l2", l2)

    @property
    def _net(self) -> Net:  # type: ignore[override]
        return Net(_strength("l1", self.l1), _strength("l2", self.l2), self.nonnegative)


def closed_form(g: object) -> Net | None:
    """Return g as an elastic net, unless it is none or a subclass has changed it."""
    if isinstance(g, Net):
        return g
    is_net = isinstance(g, ClosedForm) and not overrides(g, ClosedForm, "value", "prox")
    return g._net if is_net else None  # type: ignore[attr-defined]


class Restricted(Convex):
    """A separable g as a function of some coordinates, the others held at ``base``."""

    def __init__(self, g: Convex, index: Array, base: Array) -> None:
        self.g, self.index, self.base = g, index, base

    def value(self, x: Array) -> float:
        return self.g.value(self._among(self.base, x))

    def prox(self, v: Array, step: float | Array) -> Array:
        steps = self._among(np.ones(len(self.base)), step)
        return self.g.prox(self._among(self.base, v), steps)[self.index]

    def _among(self, others: Array, values: Array | float) -> Array:
        whole = others.copy()
        whole[self.index] = values
        return whole


def restricted(g: Convex, index: Array, base: Array) -> Convex:
    """Return a separable g on some coordinates; an elastic net drops the others."""
    net = closed_form(g)
    if net is None:
        return Restricted(g, index, base)
    l1, l2 = (s[index] if isinstance(s, np.ndarray) else s for s in (net.l1, net.l2))
    return Net(l1, l2, net.nonnegative)


def prox_slope(g: Convex, v: Array, step: Array, x: Array) -> Array:
    """Return the derivative of a separable ``x = g.prox(v, step)``: 0 at a kink."""
    if isinstance(g, Convex) and (known := g._prox_slope(step, x)) is not None:
        return known
    nudged = v + (EPS ** (1 / 3) * (np.abs(v) + np.abs(x)) + TINY)
    slope = np.maximum((g.prox(nudged, step) - x).real / (nudged - v).real, 0.0)
    return np.where(slope > 1 - EPS**0.5, 1.0, slope)


def is_separable(g: Convex, x: Array, step: float | Array) -> bool:
    """Probe whether moving some entries of x leaves the prox of the others alone."""
    index, size = np.arange(len(x)), np.abs(x) + np.abs(x).mean() + step
    v = x + size * np.cos(index)
    plain = g.prox(v.copy(), step)
    for moved in (index % 2 == 0, 2 * index < len(x)):
        change = g.prox(v + 3 * size * moved, step) - plain
        if (np.abs(change) > EPS**0.5 * size)[~moved].any():
            return False
    return True


def _strength(name: str, strength: float | Array) -> float | Array:
    if isinstance(strength, float) and 0 <= strength < math.inf:
        return strength
    values = as_finite(name, strength)
    if (values < 0).any():
        raise ValueError(f"{name} must be non-negative; got {strength!r}.")
    return values if values.ndim else float(values)


def _shrink(v: Array, threshold: float | Array) -> Array:
    """Move each entry towards zero by ``threshold``, keeping its sign or phase."""
    if v.dtype.kind != "c":
        return v - np.minimum(np.maximum(v, -threshold), threshold)
    size = np.abs(v)
    return v * (np.maximum(size - threshold, 0.0) / np.maximum(size, TINY))


def as_ridge(g: object) -> Net | None:
    """Return g as a net if it is a quadratic form, which may be zero."""
    net = closed_form(g)
    return None if net is None or net.nonnegative or net.has_l1 else net
