"""The Poisson problem's Hessian kernel."""

from typing import Any

import numpy as np

from ..._numeric import Array
from ...engine import Kernel, Point
from .. import newton
from .first_order import LEAST_CURVATURE, lifted
from .gram import Grams
from .wide import RowGram, WideKernel, is_wide

# The log of the factor by which a curvature may outgrow the damping of wide steps, or
# fall below it: more saves matrices, and misjudges the damping.
STALE = 3.0


class Hessian:
    """The damped Hessian, on the non-zeros and the zeros that most want to move."""

    def __init__(self, grams: Grams, damping: float | None = None) -> None:
        self.grams, self.damping = grams, damping
        self._last: WideKernel | None = None

    def __call__(self, point: Point, constant: float) -> Kernel:
        program, loss = self.grams.program, self.grams.program.loss
        last, self._last = self._last, None
        if last:  # which may have raised it
            self.damping = last.damping
        self.damping = damping = newton.next_damping(self.damping, constant, loss.eps)
        floor = LEAST_CURVATURE * program.price / lifted(program, point.x)[0]
        if is_wide(program, int(np.count_nonzero(point.x))):
            gram = last.gram if last else None
            self._last = self._wide(point, damping, floor, gram)
            return self._last
        matrix, support = self.grams.at(point, constant)
        if loss.term.is_chain:
            loss.term.tridiagonal(point.x).add_to(matrix)
        elif loss.term.smooth is not None:
            matrix = matrix + loss.term.hessian(point.x)
        floor = floor if support is None else floor[support]
        extra = damping * np.maximum(matrix.diagonal(), floor)
        parts = matrix, extra, loss, program.unit > 0, support
        sample = self.grams.sample
        return Sampled(sample.error, *parts) if sample else newton.Damped(*parts)

    def _wide(
        self, point: Point, damping: float, floor: Array, gram: RowGram | None
    ) -> WideKernel:
        program, curvature = self.grams.program, self.grams.curvature_alone(point)
        design = program.loss.design
        diagonal = np.maximum(design.column_power(curvature), floor)
        newton.check_curvature(diagonal)
        # The matrix stays valid for as long as the damping keeps its shape.
        if not gram or np.abs(np.log(diagonal * gram.weights)).max() > STALE:
            gram = RowGram(design, 1 / diagonal)
        wants_to_rise = (program.slopes(point) < 0) & (program.unit > 0)
        may_move = (point.x != 0) | wants_to_rise
        return WideKernel(gram, curvature, damping, may_move)


class Sampled(newton.Damped):
    """A damped Hessian that is off by at most the share ``error`` in any direction."""

    def __init__(self, error: float, *parts: Any) -> None:
        super().__init__(*parts)
        self.error = error

    def _has_landed(self, gain: float, objective: float, tol: float) -> bool:
        return gain * self.error**2 <= tol * tol * abs(objective)
