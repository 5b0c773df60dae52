"""A kernel that is the Hessian within small clusters of unknowns, and zero between."""

from typing import NamedTuple

import numpy as np

from .._numeric import Array, inner
from ._convex import Convex, Net
from ._kernels import QuadraticKernel
from ._stacked import Stacked


class Clusters(NamedTuple):
    """Clusters of like size, as columns. Smaller ones repeat a member as padding."""

    members: Array
    is_used: Array
    matrices: Stacked

    def of(self, v: Array) -> Array:
        """Return the members' entries of a vector, and zero for the padding."""
        return v[self.members] * self.is_used


class ClusteredKernel(QuadraticKernel):
    """The kernel h(x) = ½ Σ xᵀMx over clusters, for an elastic net on x ≥ 0.

    Each step solves every cluster exactly. Unknowns in none stay where they are.
    """

    def __init__(self, groups: list[Clusters]) -> None:
        self.groups = groups

    def distance(self, x: Array, y: Array) -> float:
        moves = [(group.of(x) - group.of(y), group.matrices) for group in self.groups]
        return 0.5 * sum(inner(m.ravel(), M.times(m).ravel()) for m, M in moves)

    def step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        assert isinstance(g, Net)
        assert g.nonnegative
        x, slope = np.maximum(y, 0.0), g.slope(y, gradient)
        for group in self.groups:
            matrices, used = group.matrices, group.is_used
            if g.has_l2:
                ridge = group.of(np.broadcast_to(size * g.l2, y.shape))
                matrices = matrices.plus_diagonal(ridge)
            end = matrices.nonnegative_step(group.of(y), size * group.of(slope))
            x[group.members[used]] = end[used]
        return x
