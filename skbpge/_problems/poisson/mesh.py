"""The first-order kernel for a smooth penalty on an image or a volume.

No one step size suits such a fit's patterns, and no cheap matrix holds them all. So a
rough inverse of the Hessian is corrected by secants, on the unknowns that are free.
"""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np

from ..._numeric import EPS, TINY, Array, inner
from ...engine import Convex, Kernel, Point
from ...engine._kernels import ModelKernel
from ...engine._secant import PAIRS, Pair, by_secants
from .. import newton
from .chain import BROAD
from .first_order import Diagonal
from .pace import SETTLED
from .program import PoissonLoss, Program
from .scales import Inverse, Pyramid, Unblurring

# Steps that share the penalty's curvature: fewer cost more than they save.
REFIT_GAP = 8
# The most by which one move lowers the misfit's share: more heeds a single odd one.
SWAY = 100.0


class MeshKernel(ModelKernel):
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
            way = self.inverse(gradient * self.free)
            self._way = gradient, np.where(self.free, way, self.steps * gradient)
        x = y - size * self._way[1]
        np.maximum(x, 0.0, out=x)
        fall = size * inner(gradient, y - x)
        self._last = x, y, 0.5 * fall if fall >= 0 else np.nan  # which rejects the step
        return x

    def distance(self, x: Array, y: Array) -> float:
        if x is self._last[0] and y is self._last[1]:
            return self._last[2]
        return 0.5 * inner(move := x - y, move / self.steps)


class Mesh(Diagonal):
    """The diagonal kernel until the means settle, and then a quasi-Newton one."""

    def __init__(self, program: Program, learns_from: int | None) -> None:
        super().__init__(program, learns_from)
        self._value = math.inf
        self._model: Model | None = None
        self._pairs: list[Pair] = []
        self._last: Point | None = None

    def __call__(self, point: Point, constant: float) -> Kernel:
        loss, last = self.program.loss, self._last
        if self._model is None:
            before, self._value = self._value, point.value
            if not abs(before - self._value) < SETTLED * loss.size:
                return super().__call__(point, constant)
            self._model, self.step, loss.is_eager = Model(loss, constant), 0, True
        model, step = self._model, self.step
        self.step, self._last = step + 1, point
        if is_due := step == newton.next_refit(step - 1) or constant > 2:
            bound, _, _, image, top = self._misfit_bound(point, 1.0)
            has_top = top > 0 and not loss.design.is_local
            model.bound, model.top = bound + TINY, image / top**0.5 if has_top else None
        if is_due or step % REFIT_GAP == 0:
            model.refit(point, last)
        free = point.x > model.steps * point.gradient
        if last is not None:
            move, change = point.x - last.x, (point.gradient - last.gradient) * free
            if (curvature := inner(move, change)) > TINY:
                self._pairs = [*self._pairs[1 - PAIRS :], Pair(move, change, curvature)]
        inverse = partial(by_secants, self._pairs, model.on(free))
        return MeshKernel(model.steps, free, inverse)


class Model:
    """The rough inverse that the secants correct."""

    # The misfit's diagonal bound, and its stiffest direction if it has one.
    bound: Array
    top: Array | None
    # One over the Hessian's diagonal.
    steps: Array
    _on_grid: Inverse
    # The last free unknowns, and what the stiffest direction takes from their inverse.
    _deflation: tuple[Array, Array] | None

    def __init__(self, loss: PoissonLoss, share: float) -> None:
        self.loss = loss
        # The share of the bound that the moves meet, which is tiny on a dense X.
        self.share = min(share, 1.0)

    def refit(self, point: Point, last: Point | None) -> None:
        """Fit it to the penalty here, and to the misfit along the last move."""
        if last is not None:
            self._reshare(point, last)
        term, n = self.loss.term, self.loss.term.n_features
        misfit, penalty = self.share * self.bound, np.zeros(len(point.x))
        term.add_curvature(penalty, point.x)
        penalty /= 2  # its bound is twice its diagonal
        newton.check_curvature(diagonal := misfit + penalty)
        self.steps, self._deflation = 1 / diagonal, None
        self._on_grid = self._fitted(misfit[:n], penalty[:n], point.x[:n] > 0)

    def on(self, free: Array) -> Inverse:
        """Return the inverse on some unknowns."""

        def plain(v: Array) -> Array:
            v, n = v * free, self.loss.term.n_features
            step = self._on_grid(v[:n])
            step = step if n == len(v) else np.append(step, self.steps[n:] * v[n:])
            return np.multiply(step, free, out=step)

        if self.top is None or self.share >= BROAD:
            return plain
        if self._deflation is None or (free != self._deflation[0]).any():
            image = plain(self.top)  # for Sherman and Morrison's formula
            self._deflation = free, image / (1 + inner(self.top, image)) ** 0.5
        image = self._deflation[1]
        return lambda v: plain(v) - inner(image, v) * image

    def _reshare(self, point: Point, last: Point) -> None:
        slope = self.loss.without_penalty
        move, change = point.x - last.x, slope(point) - slope(last)
        if self.top is not None:
            change -= inner(self.top, move) * self.top
        change *= point.x > 0
        if (curvature := inner(move, change)) > 0:
            share = inner(change, change / self.bound) / curvature
            self.share = min(max(share, self.share / SWAY, EPS**0.5), 1.0)

    def _fitted(self, misfit: Array, penalty: Array, is_lit: Array) -> Inverse:
        """Lengthen the coarse steps under a stiff penalty, else a blur's fine ones."""
        shape, prior = self.loss.term.mesh, self.loss.term.profile
        square = 1.0 if prior is None else prior**2  # it is x / prior that is smooth
        pyramid = Pyramid(shape, misfit * square, penalty * square)
        if not pyramid.coarser and is_lit.any() and self._unblurring:
            return self._unblurring.fitted(self.bound[: len(misfit)], penalty, is_lit)
        return pyramid if prior is None else lambda v: prior * pyramid(prior * v)

    @cached_property
    def _unblurring(self) -> Unblurring | None:
        return Unblurring.of(self.loss.design, self.loss.term.mesh)
