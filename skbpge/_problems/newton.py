"""When the Hessian kernel pays, and how it is damped."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._costs import CALL_COST, GEMM_COST, VECTOR_COST
from .._numeric import RESOLVED, TINY, Array, as_real, inner
from .._storage.design import Design
from ..engine import HessianKernel, Kernel, Point
from ..engine._iteration import Refit
from .base import MISFIT_FLOOR
from .term import PenalisedLoss

# The most real unknowns of a dense Hessian: more would exhaust a laptop's memory.
MAX_UNKNOWNS = 8000
# "auto" may always hold a Hessian of this many; a larger one must be small beside X.
CHEAP_UNKNOWNS = 1200
# So few unknowns get the Hessian at once: it costs little more than a gradient.
FEW_UNKNOWNS = 40
# Switch once first-order steps have cost this many Newton steps: fewer risks a
# needless Hessian, and more a long crawl.
SWITCH_AFTER = 0.75
# The Newton steps that would end a fit. First-order ones go on if they would cost no
# more: a higher figure suits well-conditioned problems, and a lower one unfolding.
NEWTON_STEPS = 4
# The first damping, as a share of the diagonal: more is safer, and takes more steps.
FIRST_DAMPING = 1e-3
# Factorisations that a Newton step is expected to take when some unknowns end at zero.
PIVOTS = 4
# The gaps between a kernel's refits double up to this: more saves work, but goes stale.
MAX_REFIT_GAP = 32


def next_refit(step: int) -> int:
    """Return the next step at which a first-order kernel is refitted."""
    return min(2 ** step.bit_length(), (step // MAX_REFIT_GAP + 1) * MAX_REFIT_GAP)


class Switch:
    """Supplies first-order kernels until they have cost ``threshold``, then Newton's.

    Whichever would have been the better choice, this loses only a bounded factor. It
    waits longer while the residual falls as fast as Newton's would, or is near ``tol``.
    """

    def __init__(
        self,
        first_order: Refit,
        newton: Refit,
        step_cost: float,
        threshold: Callable[[Point], float],
        optimality: Callable[[Point, float], float],
        tol: float,
    ) -> None:
        self.first_order, self.newton = first_order, newton
        self.step_cost, self.threshold = step_cost, threshold
        self.optimality, self.tol = optimality, tol
        self.spent, self.is_newton = 0.0, False
        # What had been spent at the last look, and the residual then.
        self.look = 0.0, 0.0

    def __call__(self, point: Point, constant: float) -> Kernel:
        if self.is_newton:
            return self.newton(point, constant)
        self.is_newton = self._is_time(point)
        if self.is_newton:
            return self.newton(point, 1.0)
        self.spent += self.step_cost
        return self.first_order(point, constant)

    @property
    def horizon(self) -> int:
        """The Newton steps' worth of first-order ones that may still end the fit."""
        return NEWTON_STEPS

    def _is_time(self, point: Point) -> bool:
        """Look at the residual twice in each threshold's worth of steps."""
        threshold, (then, before) = self.threshold(point), self.look
        if not threshold or 2 * (self.spent - then) < threshold:
            return not threshold
        residual = self.optimality(point, point.value)
        self.look = self.spent, residual
        fall = min(residual / before, 1.0) if before else 0.0
        return fall > 0.2 and residual * fall ** (2 * self.horizon) > self.tol


def check_size(n: int) -> None:
    """Refuse a dense Hessian that is too large to be meant."""
    if n > MAX_UNKNOWNS:
        raise ValueError(
            f"kernel='hessian' would need several matrices of {8e-9 * n * n:.3g} GB "
            f"for {n:,} real unknowns; its limit is {MAX_UNKNOWNS:,}. Use "
            "kernel='auto'."
        )


def iteration_cost(design: Design) -> float:
    """Return the cost of a first-order iteration."""
    return 2 * design.cost + VECTOR_COST * sum(design.shape) + CALL_COST


def pays_at_once(design: Design, n: int) -> bool:
    """Tell whether to begin with the Hessian kernel, on n real unknowns."""
    # On a remote X it rides on the gradient's round trip.
    return n <= (CHEAP_UNKNOWNS if design.is_remote else FEW_UNKNOWNS)


def threshold(design: Design, n: int, worth: float, factorisations: int = 1) -> float:
    """Return what first-order steps may cost before Newton's, on n real unknowns."""
    # A few matrices of this size are alive at once.
    fits = n <= CHEAP_UNKNOWNS or (n <= MAX_UNKNOWNS and 8 * n * n <= design.cost)
    cost = design.gram_cost(n) + factorisations * GEMM_COST * n**3 / 3
    return SWITCH_AFTER * cost / worth if fits and worth else math.inf


def least_damping(eps: float) -> float:
    """Return the share of the diagonal that products of this precision resolve."""
    return max(RESOLVED, 1e3 * eps * eps)


def next_damping(share: Any, constant: Any, eps: float) -> Any:
    """Apply Levenberg and Marquardt's rule: trust the model while full steps pass."""
    if share is None:
        return FIRST_DAMPING * np.ones_like(constant)
    factor = np.where(constant <= 1, 0.1, np.minimum(constant, 10.0))
    return np.minimum(
        np.maximum(share * factor, least_damping(eps)), 10 / FIRST_DAMPING
    )


def allowed_toll(objective: Any, size: Any, rounding: Any, tol: float) -> Any:
    """Return the most that dᵀEd may be in a fit's last move d, E being the damping.

    Along nearly collinear columns the slope is too slight for the optimality test to
    see, and yet the way down is long. Only a step shows that.
    """
    return tol * tol * np.maximum(np.abs(objective), MISFIT_FLOOR * size) + rounding


def holds_back(
    extra: Array, move: Array, end: Point, objective: float, tol: float
) -> bool:
    """Tell whether the damping ``extra`` took too high a toll of a move."""
    loss = end.loss
    assert isinstance(loss, PenalisedLoss)
    size, rounding = loss.size * loss.floor_share, loss.rounding(end)
    return bool(
        inner(extra * move, move) > allowed_toll(objective, size, rounding, tol)
    )


def resolved_damping(diagonal: Array, extra: Array, eps: float) -> Array:
    """Return what to add to a diagonal: ``extra``, or the least that rounding needs."""
    check_curvature(diagonal)
    return np.maximum(extra, least_damping(eps) * diagonal + TINY)


class Damped(HessianKernel):
    """A Hessian with ``extra`` on its diagonal, added in place if it is dense.

    A matrix of all the columns loses the dead ones, which rounding would move.
    """

    def __init__(
        self,
        matrix: Any,
        extra: Array,
        loss: PenalisedLoss,
        live: Array,
        support: Array | None = None,
    ) -> None:
        extra = resolved_damping(matrix.diagonal(), extra, loss.eps)
        if sparse.issparse(matrix):
            matrix = matrix + sparse.diags_array(extra)
        else:
            matrix.flat[:: len(matrix) + 1] += extra
        if support is None and not live.all():
            rows = np.flatnonzero(live.repeat(len(extra) // len(live)))
            matrix, extra = matrix[rows][:, rows], extra[rows]
            support = np.flatnonzero(live)
        super().__init__(matrix, support=support)
        self.extra = extra
        self._ridged: tuple[Array, HessianKernel] | None = None

    def _with_ridge(self, ridge: Array) -> HessianKernel:
        # Secants divide by one matrix many times, and so need its factors kept.
        if self._ridged is None or not np.array_equal(ridge, self._ridged[0]):
            self._ridged = ridge, super()._with_ridge(ridge)
        return self._ridged[1]

    def _holds_back(self, x: Point, y: Point, objective: float, tol: float) -> bool:
        return holds_back(self.extra, as_real((x.x - y.x)[self._on]), x, objective, tol)


def check_curvature(diagonal: Array) -> None:
    """Stop if the curvature has left the range of floating point."""
    if not diagonal.max() < np.inf:
        raise FloatingPointError("The curvature overflowed.")
