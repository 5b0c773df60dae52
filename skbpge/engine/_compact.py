"""A diagonal kernel updated as in BFGS, in a form whose step can hold x ≥ 0.

This is the compact form of Byrd, Nocedal and Schnabel. Unlike L-BFGS-B, which takes one
guess at the zeros, the step minimises the model over the whole orthant.
"""

from functools import cache

import numpy as np

from .._numeric import PATIENCE, Array, inner
from ._convex import Convex, Net
from ._kernels import ModelKernel
from ._subproblem import solve_or_nan


class CompactKernel(ModelKernel):
    """h(x) = ½ xᵀBx + ½ ‖Vx‖², where B is a diagonal after an update for each pair.

    The moves s and the changes y of B's gradient are rows, oldest first, with
    ⟨s, y⟩ = 1. The whole matrix is the diagonal plus WᵀK⁻¹W, for a few rows W and an
    indefinite core K.
    """

    # The pairs hold the last move, and so do what momentum would.
    _momentum = 0.0

    def __init__(
        self, diagonal: Array, directions: Array, moves: Array, changes: Array
    ) -> None:
        rank, count = len(directions), len(moves)
        self.diagonal = diagonal
        self.rows = np.concatenate([directions, moves * diagonal, changes])
        products = (moves @ self.rows[rank:].T) * _signs(count)
        self.core = np.eye(len(self.rows))
        self.core[rank : rank + count, rank:] = products
        self.core[rank:, rank : rank + count] = products.T

    def distance(self, x: Array, y: Array) -> float:
        move = x - y
        along = self.rows @ move
        square = inner(move, self.diagonal * move)
        square += inner(along, solve_or_nan(self.core, along))
        return 0.5 * square if square >= 0 else np.nan  # which rejects the step

    def step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        """Guess the zeros and solve for the rest, until the zeros stay."""
        assert isinstance(g, Net) and g.nonnegative
        weights = size / (self.diagonal + size * g.l2)
        target, free = y - weights * g.slope(y, gradient), y > 0
        rows, weighted = self.rows, self.rows * weights
        matrix = size * self.core + (weighted * free) @ rows.T
        for _ in range(PATIENCE):
            x = target - solve_or_nan(matrix, rows @ (target * free - y)) @ weighted
            free, before = x > 0, free
            changed = (free != before).nonzero()[0]
            if not changed.size:
                break
            signed = weighted.take(changed, 1) * np.sign(free[changed] - 0.5)
            matrix += signed @ rows.take(changed, 1).T
        # Should the guesses cycle, the step rule still demands descent.
        return np.maximum(x, 0.0, out=x)


@cache
def _signs(count: int) -> Array:
    """Return −1 for each ⟨sᵢ, Dsⱼ⟩, and for each ⟨sᵢ, yⱼ⟩ with j < i; else 0."""
    return -np.hstack([np.ones((count, count)), np.tri(count, k=-1)])
