"""A kernel that learns f's curvature from the last changes of its gradient."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .._numeric import TINY, Array, inner
from ._convex import ZERO, Convex, Net
from ._iteration import Refit
from ._kernels import Kernel, ModelKernel
from ._loss import Point

# The changes that are remembered: more save few steps, and each holds two vectors.
PAIRS = 5


class Pair(NamedTuple):
    """A move, the change of the gradient over it, and their product."""

    move: Array
    change: Array
    curvature: float


def by_secants(pairs: list[Pair], by_base: Callable[[Array], Array], v: Array) -> Array:
    """Divide by a matrix that BFGS has updated, given a division by the first."""
    shares = []
    for move, change, curvature in reversed(pairs):
        shares.append(inner(move, v) / curvature)
        v = v - shares[-1] * change
    v = by_base(v)
    for move, change, curvature in pairs:
        v += (shares.pop() - inner(change, v) / curvature) * move
    return v


class SecantKernel(ModelKernel):
    """h(x) = ½ xᵀBx: a multiple of a quadratic base, updated as in BFGS.

    It serves only a g that is a ridge, or zero. B then models f + g, so that the step
    needs nothing but its inverse.
    """

    # The pairs hold the last move, and so do what momentum would.
    _momentum = 0.0

    def __init__(self, base: Kernel, pairs: list[Pair], ridge: Net = ZERO) -> None:
        self.base, self.pairs, self.ridge = base, pairs, ridge
        _, change, curvature = pairs[-1]
        self.scale = inner(change, self._by_base(change)) / curvature
        # The last step's ends and distance, which the step rule asks for next.
        self._last: tuple[Array | None, Array | None, float] = None, None, 0.0

    def _by_base(self, v: Array) -> Array:
        """Divide by the base's matrix plus the ridge."""
        return self.base.step(np.zeros_like(v), -v, 1.0, self.ridge)

    def step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        slope = self.ridge.slope(y, gradient)
        way = by_secants(self.pairs, lambda v: self._by_base(v) / self.scale, slope)
        x = y - size * way
        self._last = x, y, 0.5 * size * size * inner(way, slope)
        return x

    def distance(self, x: Array, y: Array) -> float:
        if x is self._last[0] and y is self._last[1]:
            return self._last[2]
        # Only B⁻¹ is cheap, so build B on the span of the moves and x − y.
        span, zero = [*(pair.move for pair in self.pairs), x - y], np.zeros_like(x)
        sizes = [self._on_base(v, zero) ** 0.5 for v in span]
        span = [v / (size or 1.0) for v, size in zip(span, sizes, strict=True)]
        form = np.empty((len(span), len(span)))
        for i, j in combinations_with_replacement(range(len(span)), 2):
            gap = self._on_base(span[i], span[j]) if i < j else 0.0
            form[i, j] = form[j, i] = self.scale * (2 - gap)  # the law of cosines
        for k, (_, change, curvature) in enumerate(self.pairs):
            met, held = np.array([inner(v, change) for v in span]), form[k].copy()
            form += np.outer(met, met / curvature) - np.outer(held, held / held[k])
        return 0.5 * float(form[-1, -1]) * sizes[-1] ** 2

    def _on_base(self, x: Array, y: Array) -> float:
        return self.base.distance(x, y) + self.ridge.value(x - y)

    def _holds_back(self, x: Point, y: Point, objective: float, tol: float) -> bool:
        return self.base._holds_back(x, y, objective, tol)


class Secants:
    """Corrects the quadratic kernels of a source, wherever f has bent upwards.

    A ``shape``, of any scale, is the base in place of those that are no model of f.
    """

    def __init__(
        self, source: Refit, shape: Kernel | None = None, ridge: Net = ZERO
    ) -> None:
        self.source, self.shape, self.ridge = source, shape, ridge
        self._pairs: list[Pair] = []
        self._last: tuple[Kernel, Array, Array] | None = None

    def __call__(self, point: Point, constant: float) -> Kernel:
        base, last = self.source(point, constant), self._last
        slope = self.ridge.slope(point.x, point.gradient)
        self._last = base, point.x, slope
        pairs, self._pairs = self._pairs, []
        # A fresh Hessian knows better than old pairs.
        if last is None or (base._models_loss and base is not last[0]):
            return base
        move, change = point.x - last[1], slope - last[2]
        pair = Pair(move, change, inner(move, change))
        if not pair.curvature > TINY:
            return base
        self._pairs = [*pairs[1 - PAIRS :], pair]
        shape = base if base._models_loss else self.shape or base
        return SecantKernel(shape, self._pairs, self.ridge)
