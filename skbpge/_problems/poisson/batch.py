"""Many vectors of counts against one X of small or moderate size."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._costs import LARGE, MEMORY
from ..._likelihoods import Poisson
from ..._numeric import EPS, Array, total
from ...engine import Point
from ...engine._convex import Net
from ...engine._stacked import Stacked, outer_products
from ..batch import FEWEST, Batch, cached_columns
from .certificate import optimality
from .first_order import LEAST_CURVATURE

# The largest X of a batch whose table fits in memory. Beyond it single fits win, which
# sample the rows or keep a working set of the columns.
MOST_ROWS, MOST_UNKNOWNS, MOST_IF_WIDE = 2**14, 200, 128
# The least block: more repay the making of its table better, and take more memory.
LEAST_BLOCK = 64


def columns_at_once(m: int, n: int) -> int:
    """Return the size of a block, or 1 if X is too large for a batch."""
    most = MOST_UNKNOWNS if n <= m else MOST_IF_WIDE
    is_moderate = m <= MOST_ROWS and n <= most and m * n * n <= 2 * MEMORY
    return max(cached_columns(m, n), LEAST_BLOCK) if is_moderate else 1


def fewest_columns(m: int, n: int) -> int:
    """Return how many right-hand sides repay the table."""
    return max(FEWEST, m * n * n // LARGE)


class LiveMatrix:
    """The columns of X that see something, and their sums as a column."""

    def __init__(self, matrix: Array, sums: Array) -> None:
        self.live = live = sums > 0
        self.sums = sums[live, None]
        self.matrix = np.ascontiguousarray(matrix if live.all() else matrix[:, live])

    @cached_property
    def table(self) -> Array:
        """Each row's outer product."""
        return outer_products(self.matrix, self.matrix)


@dataclass
class PoissonBatch(Batch):
    """As ``Program``, with a column of x, ``unit`` and ``price`` for each problem."""

    X: LiveMatrix
    likelihood: Poisson
    g: Net
    unit: Array
    price: Array

    def __post_init__(self) -> None:
        self.sizes = self.likelihood.size()

    def on(self, blocks: Array) -> PoissonBatch:
        unit, price = self.unit.take(blocks, 1), self.price.take(blocks, 1)
        return replace(
            self, likelihood=self.likelihood.on(blocks), unit=unit, price=price
        )

    def transform(self, x: Array) -> Array:
        return self.X.matrix @ x

    def gradient(self, point: Point) -> Array:
        return self.X.matrix.T @ self.likelihood.slope(point.z)

    def block_values(self, point: Point) -> Array:
        return self.likelihood.value(point.z)

    def block_divergences(self, point: Point, base: Point) -> Array:
        before = self.values(base)  # known, which spares a logarithm
        met = self.values(point) - before - total(base.gradient, point.x - base.x)
        met -= 2 * self.block_roundings(before)
        return np.where(self.likelihood.is_barred(point.z, base.z), np.inf, met)

    def hessians(self, point: Point, damping: Array) -> tuple[Stacked, Array]:
        matrices = Stacked.combined(self.X.table, self.likelihood.curvature(point.z))
        lifted = point.x + self.unit
        floor = LEAST_CURVATURE * self.price / (lifted + (lifted == 0))
        return matrices, np.maximum(matrices.diagonal(), floor)

    def optimality(self, point: Point, objectives: Array) -> Array:
        slopes = self.g.residual(point.x, point.gradient, 1.0) / self.price
        return optimality(slopes, point.x * self.price, objectives, self.sizes, 8 * EPS)

    def shown(self, x: Array) -> Array:
        full = np.zeros((x.shape[1], len(self.X.live)))
        full[:, self.X.live] = x.T
        return full

    def inside(self, x: Array, nudge: float) -> Point:
        """Return x, plus a share of the unit where a count has next to no mean."""
        rows, z, nudged = self.likelihood, self.transform(x), x + nudge * self.unit
        is_starved = rows.is_starved(z)
        if is_starved.any():
            is_starved &= rows.value(self.transform(nudged)) < rows.value(z)
        return Point(self, np.where(is_starved, nudged, x))
