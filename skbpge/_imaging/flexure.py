"""The default penalty of ``deconvolve``."""

import copy
import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .._grid import add_adjoint_difference, add_edge_ends, difference, soft_root
from .._numeric import Array
from ..penalties import SmoothPenalty

# The weight of slopes beside bends: more keeps edges, less keeps peaks and texture.
SLOPE = 2.0
# The smoothing of the norm and the offset under the root, as shares of the mean.
SMOOTHING, OFFSET = 0.02, 0.1
# The image is taken in slabs, so that the many temporaries stay in the cache. The
# gradient in a row depends on two more rows each way.
SLAB_CELLS, SLAB_ROWS, HALO = 2**14, 16, 2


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
        total = 0.0
        for rows, core, _ in _slabs(x.shape):
            norm, _, _ = self._terms(soft_root(x[rows], OFFSET * self.level)[0])
            total += self._total(norm[core])
        return total

    def gradient(self, x: Array) -> Array:
        return self._value_and_gradient(x)[1]

    def curvature(self, x: Array) -> Array:
        bound = np.empty(x.shape)
        for rows, core, target in _slabs(x.shape):
            root, stretch = soft_root(x[rows], OFFSET * self.level)
            bound[target] = (add_edge_ends(1 / self._terms(root)[0]) / stretch**2)[core]
        bound *= (4 * x.ndim + SLOPE**2) * math.sqrt(self.level)
        return bound

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        total, gradient = 0.0, np.empty(x.shape)
        for rows, core, target in _slabs(x.shape):
            root, stretch = soft_root(x[rows], OFFSET * self.level)
            norm, slopes, bends = self._terms(root)
            total += self._total(norm[core])
            weights = np.divide(math.sqrt(self.level), norm, out=norm)
            for term in (*slopes, *bends.values()):
                term *= weights
            part = np.zeros(root.shape)
            for axis, flow in enumerate(slopes):
                flow *= SLOPE**2
                flow += difference(bends[axis, axis], axis)
                for other in range(axis + 1, x.ndim):
                    add_adjoint_difference(flow, 2 * bends[axis, other], other)
                add_adjoint_difference(part, flow, axis)
            np.divide(part[core], stretch[core], out=gradient[target])
        return total, gradient

    def _bind(self, grid: tuple[int, ...], level: float) -> SmoothPenalty:
        bound = copy.copy(self)
        bound.level = level
        return bound

    @property
    def _delta(self) -> float:
        """δ, in the units of the plain root."""
        return 0.5 * SMOOTHING * math.sqrt(self.level)

    def _terms(
        self, root: Array
    ) -> tuple[Array, list[Array], dict[tuple[int, int], Array]]:
        """Return the norm at each cell, and the first and second differences in it."""
        slopes = [difference(root, axis) for axis in range(root.ndim)]
        bends = {}
        square = np.full(root.shape, (self._delta / SLOPE) ** 2)
        for slope in slopes:
            square += slope * slope
        square *= SLOPE**2 / 2
        for axis, other in combinations(range(root.ndim), 2):
            bends[axis, other] = mixed = difference(slopes[axis], other)
            square += mixed * mixed
        square *= 2  # the Hessian has each mixed term twice
        for axis, slope in enumerate(slopes):
            bends[axis, axis] = along = np.zeros(root.shape)
            add_adjoint_difference(along, slope, axis)
            square += along * along
        return np.sqrt(square, out=square), slopes, bends

    def _total(self, norm: Array) -> float:
        return 2 * math.sqrt(self.level) * float((norm - self._delta).sum())


def _slabs(shape: tuple[int, ...]) -> Iterator[tuple[slice, slice, slice]]:
    """Yield a slab's rows with their halo, its own rows within those, and within x."""
    height = max(SLAB_ROWS, SLAB_CELLS // math.prod(shape[1:]))
    for start in range(0, shape[0], height):
        first, stop = max(start - HALO, 0), start + height
        yield (
            slice(first, stop + HALO),
            slice(start - first, stop - first),
            slice(start, stop),
        )
