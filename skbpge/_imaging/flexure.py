"""The default penalty of ``deconvolve``."""

import copy
import math
from collections.abc import Iterator

import numpy as np

from .._grid import add_adjoint_difference, add_edge_ends, difference, soft_root
from .._numeric import Array
from ..penalties import SmoothPenalty

# The weight of slopes beside bends: more keeps edges, less keeps peaks and texture.
SLOPE = 2.0
# The smoothing of the norm and the offset under the root, as shares of the mean.
SMOOTHING, OFFSET = 0.02, 0.1


class Flexure(SmoothPenalty):
    """Total variation of first and second order, on the square root of the image.

    With u = 2 √(mean · (x + offset)) it is Σ (√(a²‖∇u‖² + ‖∇²u‖² + δ²) − δ). The root
    evens out photon noise, and the second order spares stars and gradients the
    flattening that plain total variation gives them. It is not convex.
    """

    level = 1.0

    def __repr__(self) -> str:
        return "'auto'"

    def value(self, x: Array) -> float:
        root, _ = soft_root(x, OFFSET * self.level)
        return self._total(self._norm(_slopes(root)))

    def gradient(self, x: Array) -> Array:
        return self._value_and_gradient(x)[1]

    def curvature(self, x: Array) -> Array:
        root, stretch = soft_root(x, OFFSET * self.level)
        weights = add_edge_ends(1 / self._norm(_slopes(root)))
        return weights * ((4 * x.ndim + SLOPE**2) * math.sqrt(self.level)) / stretch**2

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        root, stretch = soft_root(x, OFFSET * self.level)
        slopes = _slopes(root)
        del root
        norm = self._norm(slopes)
        value = self._total(norm)
        weights = np.reciprocal(norm, out=norm)
        gradient = np.zeros(x.shape)
        for axis, slope in enumerate(slopes):
            flow = slope * weights
            flow *= SLOPE**2
            for other, bend in _bends(slope, axis):
                bend *= weights
                if other == axis:
                    flow += difference(bend, axis)
                else:
                    bend *= 2
                    add_adjoint_difference(flow, bend, other)
            add_adjoint_difference(gradient, flow, axis)
        gradient *= math.sqrt(self.level)
        gradient /= stretch
        return value, gradient

    def _bind(self, grid: tuple[int, ...], level: float) -> SmoothPenalty:
        bound = copy.copy(self)
        bound.level = level
        return bound

    @property
    def _delta(self) -> float:
        """δ, in the units of the plain root."""
        return 0.5 * SMOOTHING * math.sqrt(self.level)

    def _norm(self, slopes: list[Array]) -> Array:
        total = np.full(slopes[0].shape, self._delta**2)
        for axis, slope in enumerate(slopes):
            total += SLOPE**2 * slope * slope
            for other, bend in _bends(slope, axis):
                bend *= bend
                total += bend
                if other != axis:  # the Hessian has each mixed term twice
                    total += bend
        return np.sqrt(total, out=total)

    def _total(self, norm: Array) -> float:
        return 2 * math.sqrt(self.level) * float((norm - self._delta).sum())


def _slopes(image: Array) -> list[Array]:
    return [difference(image, axis) for axis in range(image.ndim)]


def _bends(slope: Array, axis: int) -> Iterator[tuple[int, Array]]:
    """Yield the second differences along this axis and each later one, up to sign."""
    along = np.zeros(slope.shape)
    add_adjoint_difference(along, slope, axis)
    yield axis, along
    for other in range(axis + 1, slope.ndim):
        yield other, difference(slope, other)
