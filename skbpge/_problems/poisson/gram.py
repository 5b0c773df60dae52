"""The misfit's Hessian XᵀCX: exact, from a sample of rows, or from an earlier step.

Gradients stay exact, so these shortcuts change the path but not its end.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._costs import CALL_COST
from ..._likelihoods import Poisson
from ..._numeric import Array, inner, norm
from ...engine import Point
from ...engine._subproblem import block
from .. import newton
from .program import Program
from .sample import RowSample, corrected
from .support import to_move, with_spares

# What a step on a fresh matrix leaves of the residual: less makes fresh ones oftener.
FRESH_FALL = 0.01
# A step that leaves more than this ends a shortcut, whatever that saves.
SLOWEST_FALL = 0.5
# Zeros held for each unknown that must move: with more, a matrix is dearer but lasts.
SPARE = 0.25


class Gram(NamedTuple):
    """XᵀCX on some columns, and the signal that gave C."""

    matrix: Array
    columns: Array
    z: Array


class Grams:
    """The matrices for a run of Newton's steps; if not thrifty, each is exact."""

    def __init__(self, program: Program, scoring_steps: int, is_thrifty: bool) -> None:
        design = program.loss.design
        self.program, self.scoring_steps = program, scoring_steps
        self.is_thrifty = is_thrifty
        # Where a pass is dear in itself, the matrix rides on the gradient's.
        is_apart = not (design.is_remote or design.on_disk)
        is_dear = design.gram_cost(design.shape[1]) > CALL_COST
        # An FFT's noise hides short steps, so only Newton's own leap past it.
        self._may_save = is_thrifty and is_apart and is_dear and not design.noise
        self._kept: Gram | None = None
        self._is_stale = False
        self._previous: Point | None = None
        self._residuals = math.inf, math.inf  # at the last two points

    @cached_property
    def sample(self) -> RowSample | None:
        """The rows that stand for a tall X, until they lag."""
        return RowSample.of(self.program) if self._may_save else None

    def moved(self, program: Program) -> Grams:
        """Start again on other columns, or in another precision."""
        twin = Grams(program, 0, self.is_thrifty)
        is_same = program.loss.design.shape == self.program.loss.design.shape
        if is_same and self._kept and self.sample:  # which is in double precision
            twin.sample, twin._kept, twin._may_save = self.sample, self._kept, True
        return twin

    def at(self, point: Point, constant: float) -> tuple[Array, Array | None]:
        """Return a new array for the step from a point, and its columns if not all."""
        program = self.program
        self.scoring_steps -= 1
        if self._may_save and self.scoring_steps < 0:
            self._judge(point, constant)
        needed = None if self.sample else to_move(program, point)
        if not self._may_save:
            return self._fresh(point, needed), needed
        n = len(point.x)
        # Another penalty's gradient does not show how near a zero is to moving.
        spare = SPARE if program.loss.term.is_net else 0.0
        wanted = np.arange(n)
        if needed is not None:
            wanted = with_spares(program, point, needed, spare)
        if self._kept and not self._serves(self._kept, point, needed):
            self._kept = None
        self._is_stale = self._kept is not None
        if self._kept is None:
            matrix = self._fresh(point, wanted if len(wanted) < n else None)
            self._kept = Gram(matrix, wanted, self._rows(point)[1])
        elif self.sample and self._previous and self._previous.has_gradient:
            slope, before = program.loss.without_penalty, self._previous
            move, met = point.x - before.x, slope(point) - slope(before)
            matrix = corrected(self._kept.matrix, move, met)
            self._kept = self._kept._replace(matrix=matrix)
        self._previous = point if self.sample else None
        if needed is None:
            return self._kept.matrix.copy(), None
        places = np.flatnonzero(_marked(wanted, n)[self._kept.columns])
        return block(self._kept.matrix, places), self._kept.columns[places]

    def curvature_alone(self, point: Point) -> Array:
        """Return C, for a step that takes no matrix from here."""
        self.scoring_steps, self._kept = self.scoring_steps - 1, None
        return self._curvature(point)

    def _curvature(self, point: Point) -> Array:
        rows, z = self._rows(point)
        curvature = rows.curvature(z)
        if self.scoring_steps >= 0:  # a row without counts is linear, and stays so
            return rows.information(z) * (curvature > 0)
        return curvature

    def _fresh(self, point: Point, columns: Array | None) -> Array:
        loss, curvature = self.program.loss, self._curvature(point)
        if self.sample:
            return self.sample.gram(curvature)
        if columns is None:
            return loss.sweep(point, scale=np.sqrt(curvature))[0]
        return loss.design.gram(np.sqrt(curvature), columns)

    def _rows(self, point: Point) -> tuple[Poisson, Array]:
        """Return the likelihood and the signal of the rows in use."""
        if self.sample:
            return self.sample.likelihood, point.z[self.sample.rows]
        return self.program.loss.likelihood, point.z

    def _judge(self, point: Point, constant: float) -> None:
        """End a shortcut if the last step was much worse than Newton's."""
        residual, (older, before) = norm(self.program.slopes(point)), self._residuals
        self._residuals = before, residual
        if not (self._kept and (self.sample or self._is_stale)):
            return
        if self.sample:  # whose steps may leave more in the stiffest direction, once
            limit = SLOWEST_FALL * max(before, SLOWEST_FALL * older)
        else:
            limit = self._tolerance(self._kept) * before
        if constant > 1 or residual > limit:
            self.sample = self._kept = None

    def _serves(self, kept: Gram, point: Point, needed: Array | None) -> bool:
        """Tell whether a matrix has these columns, and about this point's curvature."""
        if needed is not None and not _marked(kept.columns, len(point.x))[needed].all():
            return False
        rows, z = self._rows(point)
        drift = 2 * (z - kept.z) / rows.mean(z)  # C goes as the mean to the power -2
        limit = self.sample.error if self.sample else self._tolerance(kept)
        return bool(inner(drift, drift) <= limit**2 * np.count_nonzero(rows.counts))

    def _tolerance(self, kept: Gram) -> float:
        """Return the error at which an old matrix gains as fast as fresh ones would."""
        design = self.program.loss.design
        steps = 1 + design.gram_cost(len(kept.matrix)) / newton.iteration_cost(design)
        return min(FRESH_FALL ** (1 / steps), SLOWEST_FALL)


def _marked(columns: Array, n: int) -> Array:
    """Return a mask of some columns, which is several times as fast as ``isin``."""
    return np.bincount(columns, minlength=n) > 0
