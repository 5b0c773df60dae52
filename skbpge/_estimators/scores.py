"""D² and R²: the share of a deviance that a prediction explains."""

from collections.abc import Callable

import numpy as np
from scipy.special import kl_div

from .._numeric import Array, inner

Deviance = Callable[[Array, Array, Array], float]

# Poisson predictions are floored at this share of the mean count, to stay finite.
PREDICTION_FLOOR = 1e-10


def poisson_deviance(y: Array, predicted: Array, weights: Array) -> float:
    """Return Σ w KL(y, predicted)."""
    used = weights > 0
    y, weights = y[used], weights[used]
    floor = PREDICTION_FLOOR * inner(weights, y) / weights.sum()
    return inner(weights, kl_div(y, np.maximum(predicted[used], floor)))


def squared_error(y: Array, predicted: Array, weights: Array) -> float:
    """Return Σ w (y − predicted)²."""
    return inner(weights, (y - predicted) ** 2)


def explained(
    deviance: Deviance,
    y: Array,
    predicted: Array,
    weights: Array,
    others: Array | None = None,
) -> float:
    """Return 1 minus the deviance over that of the weighted mean.

    Rows that all have one y, such as a single held-out row, leave nothing to explain.
    They are compared with the rows weighted by ``others``; failing that the score is
    1 for a perfect prediction and 0 for any other, as in scikit-learn.
    """
    for base in (weights, others):
        if base is not None and np.ptp(y[base > 0]) > 0:
            mean = np.full(len(y), np.average(y, weights=base))
            null = deviance(y, mean, base) * weights.sum() / base.sum()
            return float(1 - deviance(y, predicted, weights) / null)
    return float(np.allclose(predicted[weights > 0], y[weights > 0], rtol=1e-6, atol=0))
