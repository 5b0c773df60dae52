"""The kernels of the Poisson problem, refitted as the iterate moves."""

import math
from typing import NamedTuple

import numpy as np

from ..._numeric import TINY, Array, inner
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
from .deflation import StiffDirections
from .loss import PoissonLoss

# The diagonal kernel is that of EM at x + floor, so that zeros can move. The floor
# is this many times the mean positive entry: higher frees zeros sooner, and lower
# lets bright entries take longer steps.
FLOOR = 1.5
# An L below this means that the columns overlap so much that an even metric is
# better: the floor then rises in proportion, up to this factor.
OVERLAP, HIGHEST_FLOOR = 0.1, 30.0
# Ratios this close count as one, which saves the product of a refit.
EVEN = 1.2
# Far from the optimum the expected curvature w / mean aims better than the observed
# one, so the first Newton steps from the default start use it: Fisher's scoring.
SCORING_STEPS = 2
# The rank-one term overstates the top eigenvalue by this, as the fit goes stale.
MARGIN = 1.3
# Easy problems are nearly done by this step; the others learn more stiff directions.
FIRST_OBSERVED = 5
# Refits cost a product, so their spacing grows by this factor, up to a limit.
REFIT_GROWTH, MAX_REFIT_GAP = 2.0, 32
# A fresh kernel bounds the Hessian with L = 1, so an L above this calls for a refit.
STALE = 2.0
# The least curvature of a column, as a share of the typical one. That is capped, or a
# few rows with means near zero would stiffen every column.
LEAST_CURVATURE, MOST_TYPICAL = 1e-3, 10.0
# A mean far above its count is flat now, but steep where it is heading. So the count
# is taken to be at least this share of it.
LEAST_COUNT = 0.3
# Copying columns pays only on an X of this cost, and if it leaves at most this share.
WORKING_SET_COST, WORKING_SET_SHARE = 4e5, 0.65
# A working set is copied again once no more than this share of it is needed.
RECOPY = 0.8
# Zeros nearest to entering stay in the working set: this many for each needed column.
NEAR_ZEROS = 0.1
# Within this factor of tol, first-order steps finish before a Hessian is formed.
NEARLY_DONE = 5.0
# Factorisations that a Newton step with x ≥ 0 is expected to take.
PIVOTS = 4


class Scales(NamedTuple):
    """The natural sizes of the unknowns, which free the kernels of units."""

    unit: Array  # the default start: the same flux in each live column
    image: Array  # X @ unit
    sums: Array  # Xᵀw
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
    """Supplies each step's kernel: diagonal, Hessian, or one and then the other."""

    def __init__(
        self,
        name: str,
        loss: PoissonLoss,
        g: ElasticNet,
        optimality: PoissonOptimality,
        scales: Scales,
        *,
        is_cold: bool,
    ) -> None:
        self.loss, self.g, self.optimality = loss, g, optimality
        self.scales, self._live = scales, scales.unit > 0
        design, n = loss.design, len(scales.unit)
        if name == "hessian":
            newton.check_size(n)
        self._may_switch = name == "auto"
        self._is_newton = name == "hessian" or (
            self._may_switch and newton.pays_at_once(design, n)
        )
        self._damping = newton.Damping(design.eps)
        self._step = self._next_refit = 0
        self._spent, self._scoring_steps = 0.0, SCORING_STEPS if is_cold else 0
        self._may_deflate = loss.term.smooth is None and StiffDirections.pay_on(design)
        self._stiff: StiffDirections | None = None
        self._kernel: Kernel

    def __call__(self, point: Point, constant: float) -> Kernel:
        step, self._step = self._step, self._step + 1
        if self._is_newton:
            return self._hessian(point, constant)
        self._spent += newton.iteration_cost(self.loss.part)
        if self._may_deflate and step == FIRST_OBSERVED:
            self._stiff = StiffDirections(self.loss)
        is_stale = constant > STALE or self.optimality.found_violation
        if step >= self._next_refit or is_stale:
            gap = min(max(1, math.ceil(step * (REFIT_GROWTH - 1))), MAX_REFIT_GAP)
            self._next_refit, self.optimality.found_violation = step + gap, False
            if self._may_switch and self._newton_pays(point):
                self._is_newton, self._stiff = True, None
                self.loss.restrict(None, self.loss.design)
                return self._hessian(point, 1.0)
            self._kernel = self._diagonal(point, constant)
        elif self._stiff:
            self._stiff.observe(point)
        return self._kernel

    def _newton_pays(self, point: Point) -> bool:
        if self.optimality.latest < NEARLY_DONE * self.optimality.tol:
            return False
        n = len(point.x) if self._uses_all_columns else int(np.count_nonzero(point.x))
        spent = self._spent * self.loss.term.newton_worth
        return newton.pays_now(self.loss.design, n, spent, PIVOTS)

    @property
    def _uses_all_columns(self) -> bool:
        return self.loss.design.is_remote or self.loss.term.smooth is not None

    def _floor(self, x: Array) -> float:
        """Return the floor, as a multiple of the unit."""
        positive = (x > 0) & self._live
        flux = x[positive] / self.scales.unit[positive]
        return FLOOR * (float(flux.sum()) / len(flux) if len(flux) else 1.0)

    def _diagonal(self, point: Point, constant: float) -> Kernel:
        """Bound the Hessian by diag(q / u), and split off its top eigenvector, u."""
        loss, price = self.loss, self.scales.price
        floor = self._floor(point.x) * min(max(OVERLAP / constant, 1.0), HIGHEST_FLOOR)
        bend, q, top = self._curvature_along(point, point.z + floor * self.scales.image)
        u = self._lifted(point.x, floor)
        typical = min(top / inner(price, u) or 1.0, MOST_TYPICAL)
        diagonal = np.maximum(q, LEAST_CURVATURE * typical * price) / u
        loss.term.add_curvature(diagonal, point.x)
        check_curvature(diagonal)
        self._screen(point)
        if self._stiff:
            return self._stiff.kernel(point, diagonal, (bend, q))
        if loss.design.is_local or not top > 0:  # a blur has no one stiff direction
            return DiagonalKernel(diagonal)
        direction = np.maximum(q, 0.0) * math.sqrt(MARGIN / top)
        return DiagonalKernel(diagonal, direction=direction)

    def _lifted(self, x: Array, floor: float) -> Array:
        """Return u = x + floor, which is positive even in dead columns."""
        u = np.maximum(x, 0.0) + floor * self.scales.unit
        u[u == 0] = 1.0
        return u

    def _curvature_along(
        self, point: Point, image: Array
    ) -> tuple[Array, Array, float]:
        """Return CXu, Hu and uᵀHu, given Xu, and give the point its full gradient."""
        loss = self.loss
        ratio = image / loss.mean(point)
        bend = np.maximum(loss.counts / loss.mean(point), LEAST_COUNT * loss.weights)
        bend *= ratio
        top, highest = inner(bend, image), ratio.max()
        is_even = highest > 0 and ((ratio == 0) | (EVEN * ratio >= highest)).all()
        del image, ratio
        if not is_even or loss.term.smooth is not None:
            return bend, loss.sweep(point, bend)[0], top
        # Hu is then a multiple of Xᵀ(w y / mean): the column sums minus the gradient.
        ratio = loss.counts / loss.mean(point)
        multiple = bend.sum() / ratio.sum()
        q = multiple * (self.scales.sums - loss.full_gradient(point))
        return multiple * ratio, q, top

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
        limit = min(
            WORKING_SET_SHARE * len(slope),
            RECOPY * size if is_covered else size + len(slope),
        )
        if not 0 < count <= limit:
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
        if self._step <= self._scoring_steps:
            scale = np.sqrt(loss.weights / loss.mean(point))
        support = None
        if self._uses_all_columns or len(point.x) <= newton.FEW_UNKNOWNS:
            (matrix,) = loss.sweep(point, scale=scale)
        else:
            support = self._support(point)
            matrix = loss.design.gram(scale, support)
        if loss.term.smooth is not None:
            matrix = matrix + loss.term.hessian(point.x)
        check_curvature(matrix.diagonal())
        u = self._lifted(point.x, self._floor(point.x))
        floor = LEAST_CURVATURE * scales.price / u
        self._damping.update(constant)
        floor = floor if support is None else floor[support]
        matrix = self._damping.apply(matrix, np.maximum(matrix.diagonal(), floor))
        if support is None:
            return newton.kernel_on(matrix, self._live)
        return HessianKernel(matrix, support=support)

    def _support(self, point: Point) -> Array:
        """Return the non-zeros, and the zeros that most want to move."""
        slope = self.g._slope(point.x, self.loss.full_gradient(point))
        slope = np.where(point.x != 0, -np.inf, slope / self.scales.price)
        slope[~self._live] = np.inf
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
