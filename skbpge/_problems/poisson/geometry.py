"""The kernels of the Poisson problem, refitted as the iterate moves."""

import math
from dataclasses import dataclass

import numpy as np

from ..._numeric import TINY, Array
from ...engine import (
    BurgKernel,
    DiagonalKernel,
    ElasticNet,
    HessianKernel,
    Kernel,
    Point,
)
from .. import newton
from .certificate import PoissonOptimality
from .loss import PoissonLoss

# The diagonal kernel is that of EM at x + floor, so that zeros can move. The floor
# is this many times the mean positive entry: higher frees zeros sooner, and lower
# lets bright entries take longer steps.
FLOOR = 1.0
# The rank-one term overstates the top eigenvalue by this, as the fit goes stale.
MARGIN = 1.3
# Refits cost a product, so their spacing grows by this factor, up to a limit.
REFIT_GROWTH, MAX_REFIT_GAP = 2.0, 24
# The least curvature of a column, as a share of the typical one.
LEAST_CURVATURE = 1e-3
# Copying columns pays only on an X of this cost, and if it leaves at most this share.
WORKING_SET_COST, WORKING_SET_SHARE = 4e5, 0.65
# Zeros whose gradient is in this lowest share stay in the working set.
NEAR_ZEROS = 0.1
# Factorisations that a Newton step with x ≥ 0 is expected to take.
PIVOTS = 4


@dataclass(frozen=True)
class Scales:
    """The natural sizes of the unknowns, which free the kernels of units."""

    unit: Array  # a positive x with the same flux in each live column
    image: Array  # X @ unit
    price: Array  # what a unit of each unknown adds to the objective; positive


class LiveBurgKernel(BurgKernel):
    """Burg's entropy on some coordinates; the others stay at zero."""

    def __init__(self, live: Array) -> None:
        self.live = slice(None) if live.all() else live

    def contains(self, x: Array) -> bool:
        return super().contains(x[self.live])

    def distance(self, x: Array, y: Array) -> float:
        return super().distance(x[self.live], y[self.live])


class Geometry:
    """Supplies the kernel for each step: diagonal, Hessian, or one and then the other."""

    def __init__(
        self,
        name: str,
        loss: PoissonLoss,
        g: ElasticNet,
        optimality: PoissonOptimality,
        scales: Scales,
        level: float,
    ) -> None:
        self.loss, self.g, self.optimality = loss, g, optimality
        self.scales, self.level = scales, level
        design, n = loss.design, len(scales.unit)
        if name == "hessian":
            newton.check_size(n)
        self._may_switch = name == "auto"
        self._is_newton = name == "hessian" or (
            self._may_switch and newton.pays_at_once(design, n)
        )
        self._damping = newton.Damping(design.eps)
        self._step = self._next_refit = 0
        self._spent = 0.0
        self._inverse_unit = np.divide(
            1, scales.unit, np.zeros(n), where=scales.unit > 0
        )
        self._kernel: Kernel

    def __call__(self, point: Point, constant: float) -> Kernel:
        step, self._step = self._step, self._step + 1
        if self._is_newton:
            return self._hessian(point, constant)
        self._spent += newton.iteration_cost(self.loss.part)
        if step >= self._next_refit or self.optimality.found_violation:
            gap = min(max(2, math.ceil(step * (REFIT_GROWTH - 1))), MAX_REFIT_GAP)
            self._next_refit, self.optimality.found_violation = step + gap, False
            if self._may_switch and step and self._newton_pays(point):
                self._is_newton = True
                self.loss.restrict(None, self.loss.design)
                return self._hessian(point, 1.0)
            self._kernel = self._diagonal(point)
            self._screen(point)
        return self._kernel

    def _newton_pays(self, point: Point) -> bool:
        n = len(point.x) if self._uses_all_columns else int(np.count_nonzero(point.x))
        return newton.pays_now(self.loss.design, n, self._spent, PIVOTS)

    @property
    def _uses_all_columns(self) -> bool:
        return self.loss.design.is_remote or self.loss.term.smooth is not None

    def _floor(self, x: Array) -> float:
        """Return the floor, as a multiple of the unit."""
        flux = np.maximum(x, 0.0) * self._inverse_unit
        count = np.count_nonzero(flux)
        return FLOOR * (float(flux.sum()) / count if count else self.level)

    def _diagonal(self, point: Point) -> Kernel:
        """Bound the Hessian by diag(q / u), and split off its top eigenvector, u."""
        loss, scales = self.loss, self.scales
        floor, mean = self._floor(point.x), loss.mean(point)
        along = point.z + floor * scales.image
        bend = loss.counts / mean * (along / mean)
        (q,) = loss.sweep(point, bend)
        top = float(bend @ along)
        u = np.maximum(point.x, 0.0) + floor * scales.unit
        u[u == 0] = 1.0  # dead columns, which never move
        typical = top / float(scales.price @ u) or 1.0
        diagonal = np.maximum(q, LEAST_CURVATURE * typical * scales.price) / u
        loss.term.add_curvature(diagonal, point.x)
        check_curvature(diagonal)
        if loss.design.is_local or not top > 0:  # a blur has no one stiff direction
            return DiagonalKernel(diagonal)
        direction = np.maximum(q, 0.0) * math.sqrt(MARGIN / top)
        return DiagonalKernel(diagonal, direction=direction)

    def _screen(self, point: Point) -> None:
        """Choose the working set, given the full gradient at a point."""
        loss = self.loss
        if loss.design.cost < WORKING_SET_COST or self._uses_all_columns:
            return
        slope = self.g._slope(point.x, point.gradient) / self.scales.price
        needed = (point.x != 0) | (slope < 0)
        size, count = loss.part.shape[1], int(np.count_nonzero(needed))
        is_covered = loss.columns is None or needed[loss.columns].sum() == count
        if not is_covered:
            loss.restrict(None, loss.design)  # frees the old copy before the new
        if not 0 < count <= WORKING_SET_SHARE * (size if is_covered else len(slope)):
            return
        spare = min(int(NEAR_ZEROS * count), len(slope) - count - 1)
        slope[needed] = -np.inf
        columns = np.sort(np.argpartition(slope, count + spare)[: count + spare])
        loss.restrict(None, loss.design)
        part = loss.design.columns(columns)
        if part is not None:
            loss.restrict(columns, part)

    def _hessian(self, point: Point, constant: float) -> Kernel:
        loss, scales = self.loss, self.scales
        scale = np.sqrt(loss.counts) / loss.mean(point)
        support = None
        if self._uses_all_columns or len(point.x) <= newton.FEW_UNKNOWNS:
            (matrix,) = loss.sweep(point, scale=scale)
        else:
            support = self._support(point)
            matrix = loss.design.gram(scale, support)
        if loss.term.smooth is not None:
            matrix = matrix + loss.term.hessian(point.x)
        check_curvature(matrix.diagonal())
        u = np.maximum(point.x, 0.0) + self._floor(point.x) * scales.unit
        u[u == 0] = 1.0
        floor = LEAST_CURVATURE * scales.price / u
        self._damping.update(constant)
        matrix = self._damping.apply(
            matrix, floor if support is None else floor[support]
        )
        return HessianKernel(matrix, support=support)

    def _support(self, point: Point) -> Array:
        """Return the non-zeros, and the zeros that most want to move."""
        slope = self.g._slope(point.x, self.loss.full_gradient(point))
        slope = np.where(point.x != 0, -np.inf, slope / self.scales.price)
        count = int(np.count_nonzero(point.x))
        wanted = int(np.count_nonzero(slope < 0))
        size = max(1, min(wanted, max(2 * count, count + 200)))
        return np.sort(np.argsort(slope, kind="stable")[:size])


def check_curvature(diagonal: Array) -> None:
    """Stop if the curvature has left the range of floating point."""
    if not diagonal.max() < np.inf:
        raise FloatingPointError("The curvature overflowed.")
    if diagonal.flags.writeable:
        np.maximum(diagonal, TINY, out=diagonal)
