"""How close a point is to the optimum: a residual to stop on, and a proven bound."""

import math

import numpy as np

from ..._numeric import EPS, Array, inner
from ...engine import ElasticNet, Point
from ..base import MISFIT_FLOOR
from .loss import PoissonLoss

# Σ xⱼ|∂Ψ/∂xⱼ| may be this many times tol times the objective, which is taken to be
# at least this share of the counts.
SUM_ALLOWANCE, CLOSE_FIT = 20.0, 2e-6


class PoissonOptimality:
    """The largest projected gradient over its column's price, relative to the misfit.

    Parameters
    ----------
    price : ndarray
        What a unit of each unknown costs: its column sum, and more if penalised.
    typical : ndarray, optional
        Typical sizes of the unknowns. If given, a value that is small beside its
        typical size counts as zero, for a kernel that never reaches zero.
    """

    def __init__(
        self,
        loss: PoissonLoss,
        g: ElasticNet,
        price: Array,
        tol: float,
        typical: Array | None = None,
    ) -> None:
        self.loss, self.g, self.tol, self.typical = loss, g, tol, typical
        self.price = price
        self._rounding = loss.design.rounding
        # Set when the working set has converged, but a column outside it should enter.
        self.found_violation = False
        self.latest = math.inf
        self.last_point: Point | None = None

    def __call__(self, point: Point, objective: float) -> float:
        if self.loss.term.smooth is None:  # the dual gap reuses its gradient
            self.last_point = point
        residual = self._residual(point, objective)
        if residual <= self.tol and point.cache.get("is_partial"):
            self.loss.full_gradient(point)
            residual = self._residual(point, objective)
            self.found_violation |= residual > self.tol
        self.latest = residual
        return residual

    def _residual(self, point: Point, objective: float) -> float:
        slope = self.g._slope(point.x, point.gradient) / self.price
        rise = -slope.min()
        if self.typical is None:
            slope *= point.x > 0
        else:
            slope = np.minimum(slope, point.x / self.typical)
        total = self.loss.total
        share = min(max(objective / total, MISFIT_FLOOR), 1.0) if total else 1.0
        worst = (np.maximum(rise, slope.max()) - self._rounding) / math.sqrt(share)
        # Where the fit is close and the columns are alike, many slopes that each pass
        # can still add up to a sizeable part of the objective.
        mean = inner(np.abs(slope, out=slope), point.x * self.price) / (total or 1.0)
        summed = (mean - self._rounding) / (SUM_ALLOWANCE * max(share, CLOSE_FIT))
        return float(np.maximum(worst, max(summed, 0.0)))


def dual_gap(
    loss: PoissonLoss, g: ElasticNet, point: Point, column_sums: Array
) -> float:
    """Bound the objective's excess over the optimum, by weak duality.

    The dual point is (y / mean) / κ, with κ ≥ 1 just large enough to be feasible.
    """
    gradient, design = loss.full_gradient(point), loss.design
    objective = point.value + g.value(point.x)
    live = column_sums > 0
    sums = column_sums[live]
    slack = 8 * design.eps * sums + design.noise * column_sums.max()
    demand = sums - gradient[live] + slack  # Xᵀ(w y / mean), rounded up
    l1, l2 = ((strength + 0 * column_sums)[live] for strength in (g.l1, g.l2))
    explained = float((loss.counts / loss.mean(point) * loss.background).sum())
    base = float(gradient @ point.x) + g.value(point.x) + 8 * design.eps * loss.total

    def gap(ridge: Array) -> float:
        """Pay for infeasibility with the l2 conjugate where ``ridge``; else by κ."""
        kappa = float((demand / (sums + l1))[~ridge].max(initial=1.0))
        excess = np.maximum(demand / kappa - sums, 0.0)[ridge]
        conjugate = 0.5 * float(excess @ (excess / l2[ridge]))
        scaling = loss.total * math.log(kappa) - explained * (1 - 1 / kappa)
        return base + scaling + conjugate

    bounds = [gap(np.zeros_like(sums, bool)), objective]  # the optimum is at least 0
    if g._has_l2:
        bounds.append(gap(l2 > 0))
    return max(min(bounds), 0.0) + EPS * objective
