"""The first-order kernel of a fit that has proved slow: a quasi-Newton one."""

from __future__ import annotations

import numpy as np

from ..._costs import CALL_COST
from ..._numeric import TINY, Array, inner
from ..._storage import Design
from ...engine import Kernel, Point
from ...engine._compact import CompactKernel
from ...engine._rules import Step
from ...engine._secant import PAIRS
from ..newton import holds_back
from .deflation import CAPACITY, StiffDirections
from .first_order import LEAST_CURVATURE, Diagonal, safe_curvature
from .program import Program

# A pair changes the diagonal's scale by at most this: more heeds a single odd move.
SWAY = 3.0
# What the kernel's small matrices add to the cost of a step: more favours Newton.
OVERHEAD = 3 * CALL_COST
# A pair counts if the directions leave this share of its curvature: less is noise.
LEAST_LEFT = 0.01
# An L below this shows columns that differ only at random: more denies others secants.
ALIKE = 0.02


def is_for_momentum(last: Step) -> bool:
    """Tell whether the plain kernel's step shows a wide X with alike columns.

    Its curvatures spread evenly down to zero. Momentum does as well there, for less.
    """
    return len(last.point.x) > len(last.point.z) and last.constant < ALIKE


class Guarded(CompactKernel):
    """Its diagonal damps the steps along a valley, as that of a Hessian does."""

    def _holds_back(self, x: Point, y: Point, objective: float, tol: float) -> bool:
        return holds_back(self.diagonal, x.x - y.x, x, objective, tol)


class Corrected(Diagonal):
    """Corrects the deflated kernel by the last changes of the gradient, as in BFGS."""

    def __init__(self, program: Program, learns_from: int | None) -> None:
        super().__init__(program, learns_from)
        self._moves = self._changes = np.zeros((0, len(program.unit)))
        self._last: tuple[Array, Array] | None = None
        self._scale = 0.0
        # The Hessian's own diagonal, and the step at which it was found.
        self._own: tuple[Array, int] | None = None

    @staticmethod
    def pays_on(design: Design) -> bool:
        """Tell whether the kernel's rows are cheap beside X."""
        least = max(CALL_COST, 8 * CAPACITY * design.shape[1])
        return design.cost >= least and StiffDirections.pay_on(design)

    def __call__(self, point: Point, constant: float) -> Kernel:
        self._scale = self._scale or constant  # the plain kernel's last L
        super().__call__(point, 1.0)
        diagonal, directions = self._kernel.diagonal, self._kernel._rows
        is_new = self._learn(point)
        moves, changes, is_used = self._left_by(directions)
        if is_new:
            self._rescale(point, moves[-1], changes[-1] if is_used[-1] else None)
        if not is_used.all():
            moves, changes = moves[is_used], changes[is_used]
        return Guarded(self._scale * diagonal, directions, moves, changes)

    def moved(self, program: Program, source: Array | None) -> Diagonal:
        """Go on with other columns, and keep the pairs unless any column is new."""
        twin = super().moved(program, source)
        assert isinstance(twin, Corrected)
        twin._scale = self._scale
        if source is None or source.min() < 0:
            return twin
        moves, changes = self._moves[:, source], self._changes[:, source]
        is_whole = np.count_nonzero(moves, 1) == np.count_nonzero(self._moves, 1)
        twin._moves, twin._changes = moves[is_whole], changes[is_whole]
        twin._own = self._own and (self._own[0][source], self._own[1])
        twin._last = self._last and (self._last[0][source], self._last[1][source])
        return twin

    def _learn(self, point: Point) -> bool:
        """Add the last step's pair, if f bent upwards along it."""
        last, self._last = self._last, (point.x, point.gradient)
        if last is None:
            return False
        move, change = point.x - last[0], point.gradient - last[1]
        curvature = inner(move, change)
        if not curvature > TINY:
            return False
        root = curvature**-0.5
        self._moves = np.concatenate([self._moves[1 - PAIRS :], [root * move]])
        self._changes = np.concatenate([self._changes[1 - PAIRS :], [root * change]])
        return True

    def _left_by(self, directions: Array) -> tuple[Array, Array, Array]:
        """Return the pairs less the directions' curvature, and which of them count.

        Over the whole curvature, their errors would swamp the stiffest directions.
        """
        along = self._moves @ directions.T
        left = 1 - (along * along).sum(axis=1)
        root = np.maximum(left, LEAST_LEFT)[:, None] ** -0.5
        changes = self._changes - along @ directions
        return root * self._moves, root * changes, left > LEAST_LEFT

    def _rescale(self, point: Point, move: Array, change: Array | None) -> None:
        """Fit the diagonal's scale to the newest pair, on the free unknowns."""
        diagonal = self._kernel.diagonal
        if change is None:  # the diagonal can hold no more than the least that is left
            scale = min(self._scale, 1 / inner(move, move * diagonal))
        else:
            change = change * ((point.x > 0) | (move != 0))
            scale = inner(change, change / diagonal)
        self._scale = min(max(scale, self._scale / SWAY), self._scale * SWAY)

    def _shaped(self, bound: Array, point: Point, u: Array) -> Array:
        """Take the Hessian's own diagonal, at the bound's scale, if X is at hand.

        The bound is safe, but where the directions hold what the columns share, it
        misjudges them unevenly. The pairs make up for the lost safety.
        """
        loss = self.program.loss
        if not loss.design.stored:
            return bound
        # It costs a pass, and the means settle, so it is found at every other refit.
        if self._own is None or self.step >= 3 * self._own[1]:
            bend = safe_curvature(loss.likelihood, point.z)
            self._own = loss.design.column_power(bend), self.step
        share = inner(self._own[0] * u, u) / inner(bound * u, u)
        if not 0 < share < np.inf:  # the squares of X are out of range
            return bound
        return np.maximum(self._own[0] / share, LEAST_CURVATURE * bound)
