"""The Hessian of a tall X, from a sample of its rows.

Gradients stay exact, so the sample changes the path but not its end. With r rows for
each unknown a step still leaves only about 1/r of the objective's excess.
"""

from __future__ import annotations

import numpy as np

from ..._numeric import Array, inner
from ..._storage import Design
from ..newton import iteration_cost

# The fewest rows for each unknown: fewer give poor steps, and more cost more.
FEWEST_ROWS = 50


class RowSample:
    """Some rows of X, and their last Gram matrix."""

    def __init__(self, design: Design, rows: Array) -> None:
        self.design, self.rows = design, rows
        self._last: tuple[Array, Array] | None = None

    @staticmethod
    def is_cheap(design: Design) -> bool:
        """Tell whether half a first-order step's cost buys enough rows."""
        return FEWEST_ROWS * design.shape[1] <= _affordable(design)

    @classmethod
    def of(cls, design: Design, weights: Array, sums: Array) -> RowSample | None:
        """Return a sample, if X is tall enough and the sample stands for the rest."""
        m, n = design.shape
        size = max(_affordable(design), FEWEST_ROWS * n)
        if size > m / 2:
            return None
        # One from each run of rows, so that no order in them misleads.
        places = np.arange(size) + np.random.default_rng(0).random(size)
        rows = (places * (m / size)).astype(int)
        part = design.rows(rows)
        if part is None:
            return None
        miss = np.abs(part.adjoint(weights[rows]) * (m / size) - sums)
        return cls(part, rows) if (miss <= 0.5 * sums).all() else None

    def gram(self, curvature: Array) -> Array:
        """Estimate XᵀCX, anew only if that would tell beside its error."""
        m, n = self.design.shape
        # By Marchenko and Pastur's law, the 3n centres the errors of its inverse.
        own = np.sqrt(curvature[self.rows] * (len(curvature) / (m - 3 * n)))
        if self._last is not None:
            change = own - self._last[0]
            if inner(change, change) <= n / m * inner(own, own):
                return self._last[1].copy()
        self._last = own, self.design.gram(own)
        return self._last[1].copy()


def _affordable(design: Design) -> int:
    m, n = design.shape
    return int(m * iteration_cost(design) / (2 * design.gram_cost(n)))
