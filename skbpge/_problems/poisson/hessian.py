"""The Poisson problem's Hessian kernel."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..._numeric import Array, norm
from ...engine import HessianKernel, Kernel, Point
from .. import newton
from .first_order import LEAST_CURVATURE, lifted
from .program import Program
from .sample import RowSample


def has_zeros(program: Program) -> bool:
    """Tell whether it can pay to leave out the unknowns that are at zero."""
    return program.loss.term.smooth is None and not program.loss.design.is_remote


class Hessian:
    """The damped Hessian, on the non-zeros and the zeros that most want to move."""

    def __init__(
        self, program: Program, scoring_steps: int, may_sample: bool = False
    ) -> None:
        self.program, self.scoring_steps = program, scoring_steps
        self.damping: float | None = None
        self.may_sample, self._residual = may_sample, math.inf

    @cached_property
    def sample(self) -> RowSample | None:
        """The rows that stand for a tall X, until they lag."""
        loss, sums = self.program.loss, self.program.sums
        if not self.may_sample:
            return None
        return RowSample.of(loss.design, loss.likelihood.weights, sums)

    def __call__(self, point: Point, constant: float) -> Kernel:
        program, loss = self.program, self.program.loss
        self.scoring_steps -= 1
        rows = loss.likelihood
        curvature, support = rows.curvature(point.z), None
        if self.scoring_steps >= 0:  # a row without counts is linear, and stays so
            curvature = rows.information(point.z) * (curvature > 0)
        if self.sample and self._is_lagging(point, constant):
            self.sample = None
        if self.sample:
            matrix = self.sample.gram(curvature)
        elif has_zeros(program) and len(point.x) > newton.FEW_UNKNOWNS:
            support = self._support(point)
            matrix = loss.design.gram(np.sqrt(curvature), support)
        else:
            (matrix,) = loss.sweep(point, scale=np.sqrt(curvature))
        if loss.term.smooth is not None:
            matrix = matrix + loss.term.hessian(point.x)
        floor = LEAST_CURVATURE * program.price / lifted(program, point.x)[0]
        floor = floor if support is None else floor[support]
        self.damping = newton.next_damping(self.damping, constant, loss.eps)
        extra = self.damping * np.maximum(matrix.diagonal(), floor)
        matrix = newton.damped(matrix, extra, loss.eps)
        if support is None:
            return newton.kernel_on(matrix, program.unit > 0)
        return HessianKernel(matrix, support=support)

    def _is_lagging(self, point: Point, constant: float) -> bool:
        """Tell whether the last step was much worse than Newton's would have been."""
        if self.scoring_steps >= 0:
            return False
        residual, before = norm(self.program.slopes(point)), self._residual
        self._residual = residual
        return constant > 1 or residual > 0.5 * before

    def _support(self, point: Point) -> Array:
        slope = np.where(point.x != 0, -np.inf, self.program.slopes(point))
        slope[self.program.unit == 0] = np.inf
        count = int(np.count_nonzero(point.x))
        wanted = int(np.count_nonzero(slope < 0))
        size = max(1, min(wanted, max(2 * count, count + 200)))
        return np.sort(np.argsort(slope, kind="stable")[:size])
