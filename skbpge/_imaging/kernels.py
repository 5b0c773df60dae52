"""The engine's kernels for an image: one in pixels, and one in frequencies."""

import numpy as np
from scipy import fft

from .._numeric import Array
from ..engine import Convex, EuclideanKernel, Point
from .blur import frequencies
from .flexure import OFFSET
from .objective import LIFT, Objective

# The quantile of the penalty's weights that stands for all: higher shortens steps.
TYPICAL = 0.75


class PixelKernel(EuclideanKernel):
    """The kernel ½ Σ dⱼxⱼ² above a bound, in x's precision, with no temporaries."""

    def __init__(self, loss: Objective, point: Point) -> None:
        self.diagonal, self.loops = loss.curvature(point), loss.loops
        self.lower, self._least_constant = loss.lower, loss.least_constant

    def distance(self, x: Array, y: Array) -> float:
        return 0.5 * float(self.loops.squared_distance(x, y, self.diagonal))

    def step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        return self.loops.descend(y, gradient, self.diagonal, size, self.lower)


class FourierKernel(EuclideanKernel):
    """The kernel ½ ‖√C (x / s)‖², with C a filter and s² about the local mean.

    In x / s the Hessian is nearly |H|² + w·S everywhere, for S the penalty's symbol
    and w its typical weight, so a step settles all frequencies at once. The step is
    cut off at zero, which is exact only while few cells get there.
    """

    _least_constant = 1.0

    def __init__(self, loss: Objective, point: Point) -> None:
        misfit, penalty = loss.misfit, loss.penalty
        self.blur = blur = misfit.blur
        self.scale = np.sqrt(np.maximum(point.x, 0) + OFFSET)
        share = misfit.information(point.z) * (np.maximum(point.z, 0) + OFFSET)
        weight = float(np.quantile(penalty.stiffness(point.x).ravel()[::7], TYPICAL))
        symbol = penalty.stencil.symbol(frequencies(blur.grid), penalty.slope)
        self.filter = float(share.mean()) * blur.power() + weight * symbol + LIFT / 10

    def distance(self, x: Array, y: Array) -> float:
        spectrum = self._transform((x - y) / self.scale)
        power = (spectrum.real**2 + spectrum.imag**2) * self.filter
        # A real transform keeps one of each conjugate pair, bar the end columns.
        total = 2 * float(power.sum()) - float(power[..., 0].sum())
        if self.blur.grid[-1] % 2 == 0:
            total -= float(power[..., -1].sum())
        return 0.5 * total / len(x)

    def step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        scale = self.scale * ((y > 0) | (gradient < 0))  # cells held at zero stay
        spectrum = self._transform(gradient * scale)
        spectrum *= -size / self.filter
        x = self.blur.invert(spectrum, self.blur.grid).ravel()
        x *= scale
        x += y
        return np.maximum(x, 0, out=x)

    def _transform(self, x: Array) -> Array:
        return fft.rfftn(x.reshape(self.blur.grid), workers=self.blur.workers)
