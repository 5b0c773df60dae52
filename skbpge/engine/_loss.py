"""The smooth part f, and the points at which it is evaluated."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

from .._numeric import EPS, Array, inner


class Loss(ABC):
    """The smooth part f of the objective.

    A subclass defines :meth:`value` and :meth:`gradient`. If f depends on x through
    a costly linear map, define :meth:`transform` too and read ``point.z``: the map
    is then applied once a step, and never at an extrapolated point.
    """

    def transform(self, x: Array) -> Array:
        """Return z, a linear function of x; by default x itself."""
        return x

    @abstractmethod
    def value(self, point: Point) -> float:
        """Return f at a point, or infinity outside its domain."""

    @abstractmethod
    def gradient(self, point: Point) -> Array:
        """Return ∇f at a point; for complex x, ∂f/∂Re x + i ∂f/∂Im x."""

    def divergence(self, point: Point, base: Point) -> float:
        """Return f(x) − f(y) − ⟨∇f(y), x − y⟩, or less by its rounding error.

        Here x is ``point`` and y is ``base``. Override this where a form without
        cancellation is known.
        """
        linear = inner(base.gradient, point.x - base.x)
        return point.value - base.value - linear - self.rounding(base)

    def rounding(self, point: Point) -> float:
        """Return how much of ``point.value`` may be rounding error."""
        return 16 * EPS * abs(point.value)

    def reach(self, previous: Point, current: Point) -> float:
        """Return the largest β that extrapolates to well within f's domain."""
        return math.inf


class Point:
    """A vector, with what a loss has worked out about it.

    Parameters
    ----------
    loss : Loss
        The function to evaluate.
    x : ndarray
        The vector. It must not be changed afterwards.
    z : ndarray, optional
        ``loss.transform(x)``, if that is known.

    Attributes
    ----------
    cache : dict
        Room for results that the loss's methods share.
    """

    __slots__ = ("_gradient", "_value", "cache", "loss", "x", "z")

    def __init__(self, loss: Loss, x: Array, z: Array | None = None) -> None:
        self.loss = loss
        self.x = x
        self.z = loss.transform(x) if z is None else z
        self.cache: dict[str, Any] = {}
        self._value: float | None = None
        self._gradient: Array | None = None

    @property
    def value(self) -> float:
        """f(x), computed once."""
        if self._value is None:
            self._value = float(self.loss.value(self))
        return self._value

    @property
    def gradient(self) -> Array:
        """∇f(x), computed once."""
        if self._gradient is None:
            self._gradient = self.loss.gradient(self)
        return self._gradient

    @gradient.setter
    def gradient(self, gradient: Array) -> None:
        self._gradient = gradient

    @property
    def has_gradient(self) -> bool:
        """Whether ∇f(x) is known already."""
        return self._gradient is not None


def extrapolate(previous: Point, current: Point, beta: float) -> Point:
    """Return xᵏ + β(xᵏ − xᵏ⁻¹), whose z follows by linearity."""
    if beta == 0 or previous is current:
        return current
    x = current.x + beta * (current.x - previous.x)
    z = x if current.z is current.x else current.z + beta * (current.z - previous.z)
    return Point(current.loss, x, z)
