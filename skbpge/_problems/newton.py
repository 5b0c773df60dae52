"""When the Hessian kernel pays, and how it is damped.

Costs are counted, in dense entries read, and never timed, so that fits repeat.
"""

import numpy as np
from scipy import sparse

from .._numeric import TINY, Array
from ..engine import HessianKernel
from ..operators._design import GEMM_COST, Design

# The most real unknowns for a dense Hessian (512 MB), and for "auto" to choose one.
MAX_UNKNOWNS, MAX_AUTO_UNKNOWNS = 8000, 3000
# So few unknowns get the Hessian kernel at once, however many rows there are.
FEW_UNKNOWNS = 40
# The same where each pass over X is a round trip.
FEW_REMOTE_UNKNOWNS = 1000
# Python's overhead an iteration, and the work for each entry of a vector.
OVERHEAD, VECTOR_COST = 4e5, 60.0
# Switch once first-order steps have cost as much as this many Newton steps, which
# bounds the loss if either choice was wrong.
SWITCH_AFTER = 1.5
# Damping is a share of the diagonal: the most, the first, and the least.
MAX_DAMPING, FIRST_DAMPING, MIN_DAMPING = 1e4, 1e-3, 1e-12


def check_size(n: int) -> None:
    """Refuse a dense Hessian that is too large to be meant."""
    if n > MAX_UNKNOWNS:
        raise ValueError(
            f"kernel='hessian' would need {8e-9 * n * n:.3g} GB for {n:,} real "
            f"unknowns; its limit is {MAX_UNKNOWNS:,}. Use kernel='auto'."
        )


def iteration_cost(design: Design) -> float:
    """Return the cost of a first-order iteration."""
    return 2 * design.cost + VECTOR_COST * sum(design.shape) + OVERHEAD


def pays_at_once(design: Design, n: int) -> bool:
    """Tell whether to begin with the Hessian kernel, on n real unknowns."""
    return n <= (FEW_REMOTE_UNKNOWNS if design.is_remote else FEW_UNKNOWNS)


def pays_now(design: Design, n: int, spent: float, factorisations: int = 1) -> bool:
    """Tell whether to switch to the Hessian kernel, having ``spent`` so much."""
    # A few matrices of this size are alive at once; together they stay below X.
    is_small = n <= 1200 or (n <= MAX_AUTO_UNKNOWNS and 8 * n * n <= design.cost)
    cost = design.gram_cost(n) + factorisations * GEMM_COST * n**3 / 3
    return is_small and spent >= SWITCH_AFTER * cost


class Damping:
    """Levenberg and Marquardt's rule: trust the model more while full steps pass."""

    def __init__(self, eps: float) -> None:
        self.share = 10 * FIRST_DAMPING
        self._least = max(MIN_DAMPING, 1e3 * eps * eps)

    def update(self, constant: float) -> float:
        """Return the share for the next step, given the last step's L."""
        factor = 0.1 if constant <= 1 else min(constant, 10.0)
        self.share = min(max(self.share * factor, self._least), MAX_DAMPING)
        return self.share

    def apply(self, matrix: Array, scale: Array) -> Array:
        """Add the share of ``scale`` to the diagonal, in place if that is dense."""
        # Less than this would be lost in the matrix's own rounding.
        extra = np.maximum(self.share * scale, self._least * matrix.diagonal() + TINY)
        if sparse.issparse(matrix):
            return matrix + sparse.diags_array(extra)
        matrix.flat[:: len(matrix) + 1] += extra
        return matrix


def kernel_on(matrix: Array, live: Array) -> HessianKernel:
    """Return the kernel without the dead columns, which rounding would move."""
    if live.all():
        return HessianKernel(matrix)
    rows = np.flatnonzero(live.repeat(matrix.shape[0] // len(live)))
    return HessianKernel(matrix[rows][:, rows], support=np.flatnonzero(live))
