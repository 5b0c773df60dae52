"""The diagonal kernel, with its rank-one term."""

import copy

import numpy as np

from .._numeric import Array, inner
from ._convex import Convex, ElasticNet
from ._kernels import Kernel, QuadraticKernel, check_positive, increasing_root

# Below this L the diagonal drowns in the rounding error of the rank-one term.
LEAST_CONSTANT = 1e-7
# Newton's method ends in a handful of rounds; the bound is for rounding cycles.
MAX_ROUNDS = 50


class DiagonalKernel(QuadraticKernel):
    """The kernel h(x) = ½ Σ dⱼ|xⱼ|² + ½ ⟨v, x⟩².

    The rank-one term takes over one stiff direction of f, which would otherwise
    limit the step in all the others. The adaptive step's L scales only the diagonal,
    so ⟨v, x⟩² should be f's curvature in that direction, or a little more.

    Parameters
    ----------
    diagonal : ndarray
        The positive weights d.
    direction : ndarray, optional
        The vector v. By default there is no rank-one term.
    """

    def __init__(self, diagonal: Array, *, direction: Array | None = None) -> None:
        check_positive("diagonal", diagonal)
        self.diagonal = np.asarray(diagonal)
        self.direction = None if direction is None else np.asarray(direction)
        self._share = 1.0
        if self.direction is not None:
            self._least_constant = LEAST_CONSTANT
            self._is_nonnegative = bool(self.direction.real.min() >= 0)

    def distance(self, x: Array, y: Array) -> float:
        move = x - y
        square = inner(move, self.diagonal * move)
        if self.direction is not None:
            along = inner(self.direction, move)
            square += self._share * along * along
        return 0.5 * square

    def step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        steps = size / self.diagonal
        target = y - steps * gradient
        v = self.direction
        if v is None:
            return g.prox(target, steps)
        # The minimiser is prox(target − t pull), where t = ⟨v, x − y⟩.
        pull = v * (self._share / size) * steps
        if isinstance(g, ElasticNet) and g.nonnegative and self._is_nonnegative:
            if g._has_l1:
                target -= steps * g.l1
            if g._has_l2:
                shrink = 1 / (1 + steps * g.l2)
                target, pull = target * shrink, pull * shrink
            return _clipped_root(y, v, target, pull)

        def excess(t: float) -> float:
            return t - inner(v, g.prox(target - t * pull, steps) - y)

        return g.prox(target - increasing_root(excess, -excess(0.0)) * pull, steps)

    def _for_constant(self, constant: float) -> Kernel:
        if self.direction is None:
            return self
        kernel = copy.copy(self)
        kernel._share = 1 / constant
        return kernel


def _clipped_root(y: Array, v: Array, target: Array, pull: Array) -> Array:
    """Return x = max(target − t pull, 0) with t = ⟨v, x − y⟩.

    The equation for t is piecewise linear and concave, so Newton's method is
    monotone after its first round, and exact once the set of zeros stays.
    """
    level = inner(v, y)
    free, n_free = y > 0, -1
    for _ in range(MAX_ROUNDS):
        on = v * free
        x = target - (inner(on, target) - level) / (1 + inner(on, pull)) * pull
        free, n_before = x > 0, n_free
        n_free = int(np.count_nonzero(free))
        if n_free == n_before:
            break
    return np.maximum(x, 0.0, out=x)
