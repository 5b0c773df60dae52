"""The kernels of the quadratic problem."""

import math
from functools import cached_property
from itertools import count

import numpy as np
from scipy import sparse

from ..._checks import is_auto
from ..._numeric import RESOLVED, Array, abs2
from ...engine import DiagonalKernel, HessianKernel, Kernel, Point, QuarticKernel
from ...engine._convex import as_ridge
from ...engine._hessian import INNER_ITERATIONS
from ...engine._iteration import Refit
from ...engine._secant import Secants
from .. import newton
from ..base import Settings
from .loss import QuadraticLoss, QuadraticOptimality
from .measurements import RankOne

# σ of the quartic kernel over ‖x‖²: less is faster far from zero, and wild near it.
SIGMA = 0.1
# Plain damping beside the covariance's: more covers its null space, and slows the end.
PLAIN_DAMPING = 1e-4


def geometry(
    settings: Settings,
    optimality: QuadraticOptimality,
    live: Array,
    whitening: HessianKernel | None = None,
) -> Refit:
    """Return the source of kernels: first-order, Hessian, or one and then the other."""
    loss, power = optimality.loss, optimality.power
    model, name, threshold = loss.model, settings.kernel, math.inf
    if name == "hessian":
        model.check_newton()
        threshold = 0.0
    elif name == "auto":
        threshold = _threshold(loss)
    ridge = as_ridge(optimality.g)
    may_learn = name == "auto" and threshold > 0 and ridge is not None
    may_learn &= is_auto(settings.extrapolation.beta0)
    is_quartic = name == "quartic" or (loss.likelihood.degree == 2 and not may_learn)
    # Secant steps on a kept Hessian may cost what Newton's would, to end the fit.
    life = newton.NEWTON_STEPS * threshold / model.cost if may_learn else 0.0
    switch = newton.Switch(
        FirstOrder(loss, power, is_quartic),
        GaussNewton(loss, power, live, life),
        model.cost,
        lambda point: threshold,
        optimality,
        settings.tol,
    )
    if ridge is None or not may_learn:
        return switch
    is_penalised = ridge.has_l2 or loss.term.smooth is not None
    return Secants(switch, None if is_penalised else whitening, ridge)


def _threshold(loss: QuadraticLoss) -> float:
    model, term = loss.model, loss.term
    plain = model.newton_threshold(term.newton_worth)
    if not term.is_sparse:
        return plain
    if plain and np.count_nonzero(loss.weights) < model.n_real:
        return math.inf  # on a singular Hessian the l1 step is the whole problem
    # With the complex l1 penalty a Newton step is itself an iteration.
    return newton.PIVOTS * plain + model.is_complex * INNER_ITERATIONS * model.cost


class FirstOrder:
    """A kernel that grows as the loss does, weighted by the columns' power."""

    def __init__(self, loss: QuadraticLoss, power: Array, is_quartic: bool) -> None:
        self.loss, self.power, self.steps = loss, power, count()
        self.is_quartic = is_quartic
        self._kernel: Kernel

    def __call__(self, point: Point, constant: float) -> Kernel:
        step = next(self.steps)
        is_due = step == newton.next_refit(step - 1)
        if step == 0 or (is_due and self.loss.term.smooth is not None):
            self._kernel = self._fitted(point)
        return self._kernel

    def _fitted(self, point: Point) -> Kernel:
        diagonal = self.loss.stiffness(point) * self.power
        extra = self.loss.term.curvature(point.x)
        if not self.is_quartic:
            diagonal += extra  # which can underflow at x = 0
            return DiagonalKernel(diagonal if diagonal.min() > 0 else self.power)
        # Scale the norm so that h has about f's curvature here, and L is near 1.
        square = float(abs2(point.x) @ diagonal) ** 0.5
        if not square > 0:
            return QuarticKernel(weights=self.power)
        weights = diagonal / square
        sigma = SIGMA * square + (extra / weights if extra.any() else 0.0)
        return QuarticKernel(sigma=sigma, weights=weights)


class GaussNewton:
    """The damped Gauss–Newton matrix.

    The first is kept for ``life`` steps, and each next one for half as many: a fit
    that outlasts them is near a singular point, where only fresh ones make headway.
    """

    def __init__(
        self, loss: QuadraticLoss, power: Array, live: Array, life: float
    ) -> None:
        self.loss, self.power, self.live = loss, power, live
        self.life, self._left = life, 0.0
        self.damping: float | None = None
        self._kernel: Kernel

    def __call__(self, point: Point, constant: float) -> Kernel:
        if self._left <= 0:
            self._kernel = self._fitted(point, constant)
            self._left, self.life = self.life, self.life / 2
        self._left -= 1
        return self._kernel

    def _fitted(self, point: Point, constant: float) -> Kernel:
        loss = self.loss
        matrix = loss.gauss_newton(point)
        parts = 2 if loss.model.is_complex else 1
        if loss.term.smooth is not None:
            matrix = matrix + sparse.kron(loss.term.hessian(point.x), np.eye(parts))
        # Damp an unknown's real and imaginary parts alike, whatever its phase.
        floor = matrix.diagonal().reshape(-1, parts).max(axis=1)
        typical = float(np.mean(floor / self.power)) or 1.0
        floor = np.maximum(floor, RESOLVED**0.5 * typical * self.power)
        self.damping = newton.next_damping(self.damping, constant, loss.eps)
        if isinstance(loss.model, RankOne):
            # Gauss–Newton drops Σ residualᵢ aᵢaᵢᴴ, which has the covariance's shape.
            matrix += self.damping * loss.stiffness(point) * self._covariance
            floor *= PLAIN_DAMPING
        extra = self.damping * floor.repeat(parts)
        return newton.Damped(matrix, extra, loss, self.live | (not loss.term.is_net))

    @cached_property
    def _covariance(self) -> Array:
        assert isinstance(self.loss.model, RankOne)
        return self.loss.model.covariance(self.loss.weights)
