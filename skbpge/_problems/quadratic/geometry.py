"""The kernels of the quadratic problem."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..._numeric import TINY, Array, abs2
from ...engine import DiagonalKernel, Kernel, Point, QuarticKernel
from .. import newton
from .loss import IntensityLoss, QuadraticLoss
from .measurements import RankOne

# σ of the quartic kernel, as a share of ‖x‖². It keeps the steps finite near zero.
SIGMA = 0.1
# The least curvature of an unknown, as a share of the typical one.
LEAST_CURVATURE = 1e-6
# Beside damping by the covariance, this much of the plain kind covers its null space.
PLAIN_DAMPING = 1e-4
# With the complex l1 penalty a Newton step is itself about this many iterations.
INNER_STEPS = 300
# With the real l1 penalty it costs about as much as this many plain Newton steps.
L1_PIVOTS = 4
# Iterations between refits of a kernel that holds a penalty's curvature.
REFIT_GAP = 10


class Geometry:
    """Supplies each step's kernel: quartic, Hessian, or one and then the other."""

    def __init__(
        self, name: str, loss: QuadraticLoss, power: Array, live: Array
    ) -> None:
        self.name, self.loss, self.power = name, loss, power
        model = loss.model
        if name == "hessian":
            model.check_newton()
        self.live = live
        self._damping = newton.Damping(model.eps)
        self._is_underdetermined = np.count_nonzero(loss.weights) < model.n_real
        self._step = 0
        self._is_newton = name == "hessian"
        self._kernel: Kernel

    def __call__(self, point: Point, constant: float) -> Kernel:
        step, self._step = self._step, self._step + 1
        if self._is_newton:
            return self._hessian(point, constant)
        if self.name == "auto" and self._newton_pays(step):
            self._is_newton = True
            return self._hessian(point, 1.0)
        if step == 0 or (self.loss.term.smooth is not None and step % REFIT_GAP == 0):
            self._kernel = self._first_order(point)
        return self._kernel

    def _newton_pays(self, step: int) -> bool:
        model, has_l1 = self.loss.model, self.loss.term.l1 > 0
        # On a singular Hessian the l1 step is as hard as the whole problem.
        if has_l1 and self._is_underdetermined and not model.newton_pays(0.0):
            return False
        if has_l1 and model.is_complex:
            return step >= INNER_STEPS and model.newton_pays(0.1 * step * model.cost)
        worth = self.loss.term.newton_worth / (L1_PIVOTS if has_l1 else 1)
        return model.newton_pays(step * model.cost * worth)

    def _first_order(self, point: Point) -> Kernel:
        loss = self.loss
        diagonal = max(loss.stiffness(point), TINY) * self.power
        extra = np.zeros_like(diagonal)
        loss.term.add_curvature(extra, point.x)
        if self.name == "auto" and not isinstance(loss, IntensityLoss):
            return DiagonalKernel(diagonal + extra)  # this loss grows as a square
        # Scale the norm so that h has about f's curvature here, and L is near 1.
        square = float(abs2(point.x) @ diagonal) ** 0.5
        if not square > 0:
            return QuarticKernel(weights=self.power)
        weights = diagonal / square
        sigma = SIGMA * square + (extra / weights if extra.any() else 0.0)
        return QuarticKernel(sigma=sigma, weights=weights)

    def _hessian(self, point: Point, constant: float) -> Kernel:
        loss = self.loss
        matrix = loss.gauss_newton(point)
        parts = 2 if loss.model.is_complex else 1
        if loss.term.smooth is not None:
            matrix = matrix + sparse.kron(loss.term.hessian(point.x), np.eye(parts))
        diagonal = matrix.diagonal()
        if not np.isfinite(diagonal).all():
            raise FloatingPointError("The curvature overflowed.")
        # Damp an unknown's real and imaginary parts alike, whatever its phase.
        floor = diagonal.reshape(-1, parts).max(axis=1)
        typical = float(np.mean(floor / self.power)) or 1.0
        floor = np.maximum(floor, LEAST_CURVATURE * typical * self.power)
        share = self._damping.update(constant)
        if isinstance(loss.model, RankOne):
            # Gauss–Newton drops Σ residualᵢ aᵢaᵢᴴ, which has the covariance's shape.
            matrix += share * loss.stiffness(point) * self._covariance
            floor *= PLAIN_DAMPING
        matrix = self._damping.apply(matrix, floor.repeat(parts))
        return newton.kernel_on(matrix, self.live | (loss.term.smooth is not None))

    @cached_property
    def _covariance(self) -> Array:
        assert isinstance(self.loss.model, RankOne)
        return self.loss.model.covariance(self.loss.weights)
