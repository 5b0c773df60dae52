"""D² and R²: the share of a deviance that a prediction explains.

y and the prediction have one row for each right-hand side.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import kl_div

from .._numeric import Array

Deviance = Callable[[Array, Array, Array], Array]

# Predicted counts are at least this share of the mean: less punishes a zero harder.
PREDICTION_FLOOR = 1e-10


def poisson_deviance(y: Array, predicted: Array, weights: Array) -> Array:
    """Return Σ w KL(y, predicted)."""
    used = weights > 0
    y, predicted, weights = y[:, used], predicted[:, used], weights[used]
    floor = PREDICTION_FLOOR * (y @ weights) / weights.sum()
    return kl_div(y, np.maximum(predicted, floor[:, None])) @ weights


def squared_error(y: Array, predicted: Array, weights: Array) -> Array:
    """Return Σ w (y − predicted)²."""
    return (y - predicted) ** 2 @ weights


def explained(deviance: Deviance, y: Array, predicted: Array, weights: Array) -> Array:
    """Return 1 minus the deviance over that of the weighted mean.

    Rows that all have one y leave nothing to explain. The score is then 1 for a
    perfect prediction and 0 for any other, as in scikit-learn.
    """
    used = weights > 0
    mean = np.broadcast_to((y @ weights / weights.sum())[:, None], y.shape)
    varies = np.ptp(y[:, used], axis=1) > 0
    null = np.where(varies, deviance(y, mean, weights), 1.0)
    is_perfect = np.isclose(predicted[:, used], y[:, used], 1e-6, 0).all(axis=1)
    return np.where(varies, 1 - deviance(y, predicted, weights) / null, is_perfect)
