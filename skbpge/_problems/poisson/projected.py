"""Quasi-Newton steps under a penalty that is smooth on x > 0.

No one step size suits such a fit's patterns, and no cheap matrix holds them all. So a
rough inverse of the Hessian is corrected by secants, on the unknowns that are free.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np

from ..._costs import MEMORY
from ..._numeric import EPS, TINY, Array, inner
from ...engine import Convex, Kernel, Point
from ...engine._kernels import ModelKernel
from ...engine._secant import PAIRS, Pair, by_secants
from .. import newton
from .chain import BROAD
from .first_order import Diagonal
from .pace import SETTLED
from .program import Program
from .scales import Inverse, Unblurring

# The kernel holds some thirty vectors, so more unknowns would cost too much memory.
MOST_UNKNOWNS = MEMORY // 4
# Steps that share a rough inverse: fewer cost more than they save.
REFIT_GAP = 8
# The most by which one move lowers the misfit's share: more heeds a single odd one.
SWAY = 100.0
# Failed trials, beyond one a step, that bring back the diagonal kernel for good: more
# let a fit crawl where the curvature changes within a step, as it does beside zeros.
MOST_FAILURES = 8


class ProjectedKernel(ModelKernel):
    """A diagonal on the unknowns that its step takes to zero, and a model on the rest.

    This is Bertsekas's two-metric projection. Only the model's inverse is known, so a
    step's distance is read off its slope, and other moves are measured by the diagonal.
    """

    # The pairs hold the last move, and so do what momentum would.
    _momentum = 0.0

    def __init__(self, steps: Array, free: Array, inverse: Inverse) -> None:
        self.steps, self.free, self.inverse = steps, free, inverse
        self._way: tuple[Array | None, Array] = None, steps
        self._last: tuple[Array | None, Array | None, float] = None, None, 0.0

    def step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        if self._way[0] is not gradient:  # backtracking keeps the direction
            slope = self._slope(y, gradient)
            way = np.where(
                self.free, self.inverse(slope * self.free), self.steps * slope
            )
            self._way = gradient, way
        x = self._inside(y - size * self._way[1], y, gradient, size)
        fall = size * self._fall(x, y, gradient)
        self._last = x, y, 0.5 * fall if fall >= 0 else np.nan  # which rejects the step
        return x

    def distance(self, x: Array, y: Array) -> float:
        if x is self._last[0] and y is self._last[1]:
            return self._last[2]
        return 0.5 * inner(move := x - y, move / self.steps)

    def _slope(self, x: Array, gradient: Array) -> Array:
        """Add g's gradient to f's."""
        return gradient

    def _inside(self, x: Array, y: Array, gradient: Array, size: float) -> Array:
        """Take a step's end into g's domain, in place."""
        return np.maximum(x, 0.0, out=x)

    def _fall(self, x: Array, y: Array, gradient: Array) -> float:
        """Return what the move would gain if f were linear."""
        return inner(gradient, y - x)


class Projected(Diagonal, ABC):
    """The diagonal kernel until the means settle, then a projected one if it serves."""

    # The misfit's diagonal bound, and its stiffest direction if it has one.
    bound: Array
    _top: Array | None
    # The share of that bound that the moves meet, which is tiny on a dense X.
    share: float
    # One over the Hessian's diagonal, and the rough inverse on the penalty's unknowns.
    steps: Array
    _rough: Inverse
    # The last free unknowns, and what the stiffest direction takes from their inverse.
    _deflation: tuple[Array, Array] | None

    def __init__(self, program: Program, learns_from: int | None) -> None:
        super().__init__(program, learns_from)
        self._value, self._failures = math.inf, 0.0
        self._pairs: list[Pair] = []
        self._last: tuple[Point, Array] | None = None

    @abstractmethod
    def _stiffness(self, x: Array) -> Array:
        """Return the diagonal of the penalty's Hessian."""

    @abstractmethod
    def _inverse(self, x: Array, misfit: Array, penalty: Array) -> Inverse:
        """Return a rough inverse, given the curvatures of the penalty's unknowns."""

    @abstractmethod
    def _split(self, point: Point) -> tuple[Array, Array]:
        """Return the objective's slope, and a mask of the free unknowns."""

    @cached_property
    def _unblurring(self) -> Unblurring | None:
        design, term = self.program.loss.design, self.program.loss.term
        shape = term.mesh or term.grid
        return Unblurring.of(design, shape, compares_cells=bool(term.mesh))

    def _kernel_on(self, free: Array, inverse: Inverse) -> Kernel:
        return ProjectedKernel(self.steps, free, inverse)

    def __call__(self, point: Point, constant: float) -> Kernel:
        loss = self.program.loss
        if self._last is not None:
            self._failures = max(self._failures + math.log2(constant) - 1, 0.0)
            if self._failures > MOST_FAILURES:
                self._last, self._pairs, loss.is_eager = None, [], False
                return self.afresh(point)
        elif self._failures or not self._has_settled(point):
            return super().__call__(point, constant)
        else:
            self.step, self.share = 0, min(constant, 1.0)
            loss.is_eager = loss.term.smooth is not None
        return self._projected(point, constant)

    def _has_settled(self, point: Point) -> bool:
        before, self._value = self._value, point.value
        return abs(before - self._value) < SETTLED * self.program.loss.size

    def _projected(self, point: Point, constant: float) -> Kernel:
        loss = self.program.loss
        step, self.step = self.step, self.step + 1
        if is_due := step == newton.next_refit(step - 1) or constant > 2:
            bound, _, _, image, top = self._misfit_bound(point, 1.0)
            has_top = top > 0 and not loss.design.is_local
            self.bound, self._top = bound + TINY, image / top**0.5 if has_top else None
        if is_due or step % REFIT_GAP == 0:
            self._refit(point)
        slope, free = self._split(point)
        if self._last is not None:
            move, change = point.x - self._last[0].x, (slope - self._last[1]) * free
            if (curvature := inner(move, change)) > TINY:
                self._pairs = [*self._pairs[1 - PAIRS :], Pair(move, change, curvature)]
        self._last = point, slope
        return self._kernel_on(free, partial(by_secants, self._pairs, self._on(free)))

    def _refit(self, point: Point) -> None:
        """Fit the inverse to the penalty here, and to the misfit on the last move."""
        if self._last is not None:
            self._reshare(point, self._last[0])
        misfit, penalty = self.share * self.bound, self._stiffness(point.x)
        newton.check_curvature(diagonal := misfit + penalty)
        self.steps, self._deflation = 1 / diagonal, None
        n = self.program.loss.term.n_features
        self._rough = self._inverse(point.x[:n], misfit[:n], penalty[:n])

    def _reshare(self, point: Point, last: Point) -> None:
        slope = self.program.loss.without_penalty
        move, change = point.x - last.x, slope(point) - slope(last)
        if self._top is not None:
            change -= inner(self._top, move) * self._top
        change *= point.x > 0
        if (curvature := inner(move, change)) > 0:
            share = inner(change, change / self.bound) / curvature
            self.share = min(max(share, self.share / SWAY, EPS**0.5), 1.0)

    def _on(self, free: Array) -> Inverse:
        """Return the rough inverse on some unknowns."""
        rough, steps, n = self._rough, self.steps, self.program.loss.term.n_features

        def plain(v: Array) -> Array:
            v = v * free
            step = (
                rough(v) if n == len(v) else np.append(rough(v[:n]), steps[n:] * v[n:])
            )
            return np.multiply(step, free, out=step)

        if self._top is None or self.share >= BROAD:
            return plain
        if self._deflation is None or (free != self._deflation[0]).any():
            image = plain(self._top)  # for Sherman and Morrison's formula
            self._deflation = free, image / (1 + inner(self._top, image)) ** 0.5
        image = self._deflation[1]
        return lambda v: plain(v) - inner(image, v) * image
