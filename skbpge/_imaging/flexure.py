"""The penalties of ``deconvolve``, on slopes and bends of the image's square root."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .._numeric import Array
from ..penalties import SmoothPenalty
from .filters import dilate
from .loops import COMPILED_FROM, chunks, differences, dot, loops_for, places

# The weight of slopes beside bends: more keeps edges, less keeps peaks and texture.
SLOPE = 2.0
# The rounding of the norm, over the mean: more takes fewer steps, and softens edges.
SMOOTHING = 0.02
# The offset under the root, over the mean: less smooths dark parts harder, and slowly.
OFFSET = 0.1


class Stencil:
    """Differences of u = 2√(x + offset) on a grid, with none across the border.

    The grid gets a rim of ghost cells that repeat its border and weigh nothing.
    """

    def __init__(
        self,
        shape: Sequence[int],
        dtype: Any,
        spacing: Sequence[float] | None,
        *,
        is_large: bool = False,
    ) -> None:
        self.shape, self.ndim = tuple(shape), len(shape)
        cell = np.ones(self.ndim) if spacing is None else np.array(spacing, float)
        self.density: Array = cell.min() / cell
        self.root = np.zeros([n + 2 for n in shape], dtype)
        self.core = (slice(1, -1),) * self.ndim
        self.shifts = np.array(self.root.strides) // self.root.itemsize
        self.table = places(self.ndim)
        self.loops = loops_for(is_large or self.root.size >= COMPILED_FROM)

    def scales(self, slope: float) -> Array:
        """Return the factor of each difference; the Hessian has mixed ones twice."""
        d = self.density
        mixed = [math.sqrt(2) * a * b for a, b in combinations(d, 2)]
        return np.array([*(slope * d), *(d * d), *mixed], self.root.dtype)

    def symbol(self, frequencies: Sequence[Array], slope: float) -> Array:
        """Return the summed squares of the differences, as a filter."""
        pairs = zip(self.density, frequencies, strict=True)
        laplacian: Any = sum(float(d * d) * (2 - 2 * np.cos(w)) for d, w in pairs)
        return laplacian * (slope**2 + laplacian)

    def load(self, x: Array, offset: float) -> Array:
        """Fill the buffer with u / 2, and return it flat."""
        root, x = self.root, x.reshape(self.shape)
        np.add(x, offset, out=root[self.core])
        for axis in range(self.ndim):
            rows = np.moveaxis(root, axis, 0)
            rows[0], rows[-1] = rows[1], rows[-2]
        flat, least = root.reshape(-1), 0.25 * offset
        for part in chunks(0, flat.size):
            cells = flat[part]
            if cells.min() >= least:
                np.sqrt(cells, out=cells)
            else:  # only extrapolated points come here: go on along the tangent
                below = np.minimum(cells - least, 0) * (0.5 / math.sqrt(least))
                cells[:] = np.sqrt(np.maximum(cells, least)) + below
        return flat

    def pull_back(self, gradient: Array, offset: float) -> Array:
        """Turn a gradient in the loaded buffer into one in x, in place."""
        image = gradient.reshape(self.root.shape)
        for axis in range(self.ndim):
            rows = np.moveaxis(image, axis, 0)
            rows[1] += rows[0]
            rows[-2] += rows[-1]
        flat = self.root.reshape(-1)
        for part in chunks(0, flat.size):
            gradient[part] /= np.maximum(flat[part], 0.5 * math.sqrt(offset))
        return image[self.core]

    def energy(self, x: Array, offset: float, slope: float) -> Array:
        """Return slope² ‖∇u‖² + ‖∇²u‖² at each cell."""
        return self._at_cells(x, offset, slope, lambda v: [dot(v, v)], 1)[0]

    def tensor(self, x: Array, offset: float, slope: float) -> Array:
        """Return the entries of slope² ∇u ∇uᵀ + (∇²u)², the diagonal first."""
        ndim, table = self.ndim, self.table
        pairs = [*((a, a) for a in range(ndim)), *combinations(range(ndim), 2)]

        def entries(terms: list[Array]) -> list[Array]:
            bends = terms[ndim : 2 * ndim] + [0.5**0.5 * t for t in terms[2 * ndim :]]
            rows = [[terms[a], *(bends[k] for k in table[a])] for a in range(ndim)]
            return [dot(rows[a], rows[b]) for a, b in pairs]

        return self._at_cells(x, offset, slope, entries, len(pairs))

    def _at_cells(
        self, x: Array, offset: float, slope: float, function: Any, rows: int
    ) -> Array:
        root, scales = self.load(x, offset), 2 * self.scales(slope)
        fields, reach = np.zeros((rows, root.size), root.dtype), int(self.shifts.sum())
        for part in chunks(reach, root.size - reach):
            fields[:, part] = function(differences(root, part, self.shifts, scales))
        return fields.reshape(rows, *self.root.shape)[(slice(None), *self.core)]


class Bending:
    """The penalty θ Σ (√(q + δ²) − δ), or θ Σ q / 2 if δ = 0, for x of mean 1.

    Here q is slope² ‖∇u‖² + ‖∇²u‖², weighted at each cell by a number or a tensor.
    """

    def __init__(
        self,
        stencil: Stencil,
        theta: float,
        weights: Array | None = None,
        slope: float = SLOPE,
        delta: float = SMOOTHING,
    ) -> None:
        self.stencil, self.theta, self.slope, self.delta = stencil, theta, slope, delta
        rows = 1 if weights is None else len(weights)
        padded = np.zeros((rows, *stencil.root.shape), stencil.root.dtype)
        self.weights = padded[(slice(None), *stencil.core)]
        self.weights[...] = 1 if weights is None else weights
        self._flat = padded.reshape(rows, -1)

    def evaluate(self, x: Array, total: Array | None = None) -> float:
        """Return the value, and add the gradient to a flat ``total`` if given."""
        stencil = self.stencil
        root, scales = stencil.load(x, OFFSET), stencil.scales(self.slope)
        gradient = np.zeros(0 if total is None else root.size, root.dtype)
        # The loops see u / 2, which halves the norm and quarters its square.
        factor = self.theta * (2.0 if self.delta else 4.0)
        value = stencil.loops.bend(
            root,
            self._flat,
            stencil.table,
            stencil.shifts,
            scales,
            self.delta / 2,
            gradient,
        )
        if total is not None:
            gradient *= factor / 2
            total.reshape(stencil.shape)[...] += stencil.pull_back(gradient, OFFSET)
        return factor * float(value)

    def stiffness(self, x: Array) -> Array:
        """Return the weight of q / 2 at each cell, in a quadratic bound at x."""
        if not self.delta:
            return self.theta * self.weights[: self.stencil.ndim].mean(axis=0)
        norm = self.stencil.energy(x, OFFSET, self.slope) + self.delta**2
        return np.divide(self.theta, np.sqrt(norm, out=norm), out=norm)

    def curvature(self, x: Array) -> Array:
        """Return a diagonal that bounds the Hessian near x."""
        top = self.stencil.symbol([np.array(np.pi)] * self.stencil.ndim, self.slope)
        bound = dilate(self.stiffness(x), [1] * self.stencil.ndim)
        bound *= float(top)
        bound /= np.maximum(x.reshape(bound.shape), 0) + OFFSET
        return bound


class Flexure(SmoothPenalty):
    """Total variation of first and second order, on the square root of the image.

    With u = 2 √(mean · (x + offset)) it is Σ (√(a²‖∇u‖² + ‖∇²u‖² + δ²) − δ). The root
    evens out photon noise, and the second order spares stars and gradients the
    flattening that plain total variation gives them. It is not convex.
    """

    def __init__(
        self, level: float = 1.0, spacing: Sequence[float] | None = None
    ) -> None:
        self.level, self.spacing = level, spacing

    def __repr__(self) -> str:
        return "'auto'"

    def value(self, x: Array) -> float:
        return self.level * self._on(x).evaluate(x / self.level)

    def gradient(self, x: Array) -> Array:
        return self._value_and_gradient(x)[1]

    def curvature(self, x: Array) -> Array:
        return self._on(x).curvature(x / self.level) / self.level

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        gradient = np.zeros(x.shape)
        return self.level * self._on(x).evaluate(x / self.level, gradient), gradient

    def _on(self, x: Array) -> Bending:
        return Bending(Stencil(x.shape, float, self.spacing), 1.0)
