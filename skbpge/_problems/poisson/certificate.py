"""How close a point is to the optimum: a residual to stop on, and a proven bound.

As in the likelihoods, any second axis holds separate problems.
"""

from typing import Any

import numpy as np

from ..._likelihoods import Poisson
from ..._numeric import EPS, TINY, Array, total
from ...engine._convex import Net
from ..base import MISFIT_FLOOR

# Σ xⱼ|∂Ψ/∂xⱼ| may be this many times tol · Ψ: less is more exact, and slower.
SUM_ALLOWANCE = 20.0
# In that test Ψ is at least this share of the counts, or noiseless fits would not end.
CLOSE_FIT = 2e-6


def optimality(
    slopes: Array, flux: Array, objective: Any, size: Any, rounding: float
) -> Any:
    """Return the largest slope, each over its price, relative to the misfit.

    ``flux`` is x times the price, and ``size`` the total count.
    """
    slopes, size = np.abs(slopes), size + (size == 0)
    share = np.minimum(np.maximum(np.abs(objective) / size, MISFIT_FLOOR), 1.0)
    worst = (slopes.max(axis=0) - rounding) / np.sqrt(share)
    # Where the fit is close and the columns are alike, many slopes that each pass
    # can still add up to a sizeable part of the objective.
    mean = np.maximum(total(slopes, np.abs(flux)) / size - rounding, 0.0)
    return np.maximum(worst, mean / (SUM_ALLOWANCE * np.maximum(share, CLOSE_FIT)))


def dual_gap(
    likelihood: Poisson,
    eps: float,
    noise: float,
    g: Net,
    sums: Array,
    x: Array,
    z: Array,
    gradient: Array,
    misfit: Any,
) -> Any:
    """Bound the objective's excess over the optimum, by weak duality.

    The dual point is the likelihood's pull over the least κ ≥ 1 that is feasible.
    """
    penalty = g.values(x)
    objective = misfit + penalty
    slack = 8 * eps * sums + noise * sums.max()
    demand = (sums - gradient + slack) * (sums > 0)  # Xᵀ(w y / mean), rounded up
    base = total(gradient, x) + penalty + 8 * eps * likelihood.size()

    def gap(ridge: Any) -> Any:
        """Pay for infeasibility with the l2 conjugate where ``ridge``; else by κ."""
        ratio = np.where(ridge, 0.0, demand / (sums + g.l1 + TINY))
        kappa = ratio.max(axis=0, initial=1.0)
        excess = np.maximum(demand / kappa - sums - g.l1, 0.0) * ridge
        conjugate = 0.5 * total(excess, excess / (g.l2 + TINY))
        return base + likelihood.shrinking_cost(z, kappa) + conjugate

    bound = np.fmin(gap(False), objective)  # the optimum is at least 0
    if g.has_l2:
        bound = np.fmin(bound, gap(g.l2 > 0))
    return np.maximum(bound, 0.0) + EPS * objective
