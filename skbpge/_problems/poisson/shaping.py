"""The start of a batch: EM's steps, each lengthened as by Barzilai and Borwein.

They cost far less than Newton's, above all in single precision. For that, everything
is a share of its problem's counts, and each row of X is over its largest entry.
"""

import numpy as np

from ..._likelihoods import Poisson
from ..._numeric import TINY, Array, total

# The steps, and more for each unknown, as Newton's grow dearer: twice as many save half
# a Newton step, and cost as much.
STEPS, STEPS_EACH = 10, 0.4
# The factors by which a lengthened step may change an entry: wider ones overshoot.
SWING = 0.25, 2.0
# Shares are kept above this, so that their products are no subnormals, which are slow.
LEAST = 1e-15


def shaped(matrix: Array, rows: Poisson, unit: Array, price: Array) -> Array:
    """Return the unit, with its flux moved to the columns that the data favour."""
    dearest, size = price.max(axis=1, keepdims=True), rows.size() + (rows.size() == 0)
    X = matrix / dearest.T
    top = X.max(axis=1, keepdims=True) + TINY
    parts = (
        X / top * (LEAST * top < X),
        rows.counts / size,
        rows.mean(np.zeros(1)) / top / size,
        unit * dearest / size,
        np.maximum(price / dearest, LEAST),
    )
    x = _spectral(*(part.astype(np.float32) for part in parts)) * (size / dearest)
    # A plain step takes back what overshot, and restores what was too faint to count.
    x *= matrix.T @ rows.pull(matrix @ x)
    return x / price


def _spectral(X: Array, counts: Array, offset: Array, x: Array, price: Array) -> Array:
    """Take the steps, with a length for each problem."""
    rise = move = x
    for step in range(STEPS + int(STEPS_EACH * len(x))):
        mean = X @ np.maximum(x, LEAST, out=x)
        mean += offset
        factor = X.T @ np.divide(counts, mean, out=mean)
        factor /= price
        last, rise = rise, factor - 1
        if step > 1:  # the first step is a leap, and says little of the curvature
            change = last - rise
            weighted = x * price * change
            length = total(weighted, move) / (total(weighted, change) + LEAST**2)
            factor = np.clip(1 + np.maximum(length, 1) * rise, *SWING)
        x *= factor
        move = factor - 1
    return np.maximum(x, LEAST)
