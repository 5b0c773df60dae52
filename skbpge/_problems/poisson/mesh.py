"""The first-order kernel for a smooth penalty on an image or a volume."""

from __future__ import annotations

import numpy as np

from ..._numeric import Array
from ...engine import Point
from .program import Program
from .projected import Projected
from .scales import Inverse, Pyramid

# A penalty this many times as stiff as EM's metric at the flat start counts for more
# than a scan's rays: less gives up their kernel where it is the better one.
STIFF = 10.0


def is_stiff(program: Program) -> bool:
    """Tell whether a smooth penalty holds most unknowns far tighter than the data."""
    curvature = program.loss.term.curvature(program.unit)
    return bool(np.mean(curvature * program.unit > STIFF * program.price) > 0.5)


class Mesh(Projected):
    """Lengthens the coarse steps under a stiff penalty, or else a blur's fine ones."""

    def _stiffness(self, x: Array) -> Array:
        bound = self.program.loss.term.curvature(x)
        return bound / 2  # the bound is twice the diagonal, to cover the neighbours

    def _inverse(self, x: Array, misfit: Array, penalty: Array) -> Inverse:
        shape, prior = self.program.loss.term.mesh, self.program.loss.term.profile
        square = 1.0 if prior is None else prior**2  # it is x / prior that is smooth
        pyramid = Pyramid(shape, misfit * square, penalty * square, x <= 0)
        if not pyramid.coarser and (x > 0).any() and self._unblurring:
            return self._unblurring.fitted(self.bound[: len(x)], penalty, x > 0)
        return pyramid if prior is None else lambda v: prior * pyramid(prior * v)

    def _split(self, point: Point) -> tuple[Array, Array]:
        return point.gradient, point.x > self.steps * point.gradient
