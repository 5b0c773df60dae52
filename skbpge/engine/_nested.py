"""A kernel on the sums of nested groups, such as ever larger squares of an image."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._numeric import PATIENCE, Array, inner
from ._convex import Convex, Net
from ._kernels import QuadraticKernel


@dataclass(frozen=True)
class Tree:
    """The form vᵀTv = Σ over levels of strength × Σ over groups of (the sum of v)²."""

    # For each level, the group of each member of the level below.
    parents: tuple[Array, ...]
    strengths: tuple[float, ...]

    def on(self, leaves: Array) -> Tree:
        """Return the form with the other leaves at zero."""
        return replace(self, parents=(self.parents[0][leaves], *self.parents[1:]))

    def square(self, v: Array) -> float:
        """Return vᵀTv."""
        total = 0.0
        for level, strength in enumerate(self.strengths):
            v = self._sums(level, v)
            total += strength * inner(v, v)
        return total

    def force(self, give: Array, v: Array) -> Array:
        """Return the t that solves t = T(v − give · t), by elimination.

        Under a force t a group's sum is v − give · t too, for a v and give of its own.
        """
        levels = []
        for level, strength in enumerate(self.strengths):
            give, v = self._sums(level, give), self._sums(level, v)
            share = 1 / (1 + strength * give)
            give, v = give * share, v * share
            levels.append((self.parents[level], strength, share, v))
        t = np.zeros(len(v))
        for parents, strength, share, v in reversed(levels):
            t = (share * t + strength * v).take(parents)
        return t

    def _sums(self, level: int, v: Array) -> Array:
        is_top = level + 1 == len(self.parents)
        count = 0 if is_top else len(self.parents[level + 1])
        return np.bincount(self.parents[level], v, count)


class NestedKernel(QuadraticKernel):
    """The kernel h(x) = ½ Σ dⱼxⱼ² + ½ (sx)ᵀT(sx), for an elastic net on x ≥ 0.

    Whichever unknowns are at zero, its step takes only a few sweeps of the tree T.
    """

    def __init__(self, diagonal: Array, tree: Tree, scale: Array) -> None:
        self.diagonal, self.tree, self.scale = diagonal, tree, scale

    def distance(self, x: Array, y: Array) -> float:
        move = x - y
        square = inner(move, self.diagonal * move)
        return 0.5 * (square + self.tree.square(self.scale * move))

    def step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        """Guess the zeros and solve for the rest, until the zeros stay."""
        assert isinstance(g, Net)
        assert g.nonnegative
        diagonal = self.diagonal + size * g.l2 if g.has_l2 else self.diagonal
        target = y - size * g.slope(y, gradient) / diagonal
        lever, base = self.scale / diagonal, self.scale * y
        give, aim, free = self.scale * lever, self.scale * target, y > 0
        for _ in range(PATIENCE):
            x = target - lever * self.tree.force(give * free, aim * free - base)
            free, before = x > 0, free
            if not np.count_nonzero(free != before):
                break
        # If the guesses cycle this is not the minimiser, and the step rule judges it.
        return np.maximum(x, 0.0, out=x)
