"""The start of many columns: EM's steps, each lengthened as by Barzilai and Borwein.

They cost far less than Newton's, above all in single precision. For that, everything
is a share of its problem's counts, and each row of X is over its largest entry.
"""

import numpy as np

from ..._costs import MEMORY
from ..._numeric import TINY, Array, total
from ..._storage import Design
from ..newton import FEW_UNKNOWNS
from .batch import PoissonBatch

# The steps, and more for each unknown, as Newton's grow dearer. Twice as many save half
# a Newton step, and cost as much.
STEPS, STEPS_EACH = 10, 0.4
# The factors by which a lengthened step may change an entry: wider ones overshoot.
SWING = 0.25, 2.0
# Shares are kept above this, so that their products are no subnormals, which are slow.
LEAST = 1e-15
# Single fits of a larger X share so many steps: more suit like columns, fewer a tall X.
SHARED_STEPS = 40
# The fits that share them: more make the products cheaper, and take more memory.
SHARERS = 64
# Such a start is zero under this share of the unit: more would drop entries that stay.
FADED = 1e-3


def shares_start(design: Design, k: int) -> bool:
    """Tell whether k single fits gain by a start from products with all at once."""
    m, n = design.shape
    is_dense = m * n <= min(2 * design.cost, MEMORY)
    return is_dense and n > FEW_UNKNOWNS and 4 * k >= SHARERS


def sparse_start(batch: PoissonBatch, sums: Array) -> Array:
    """Return starts for single fits, one in each row, with zeros for what has faded."""
    x = shaped(batch, sums, SHARED_STEPS)
    return batch.shown(x * (x > FADED * batch.unit))


def shaped(batch: PoissonBatch, sums: Array, steps: int | None = None) -> Array:
    """Return the unit, with its flux moved to the columns that the data favour."""
    matrix, rows, g = batch.X.matrix, batch.likelihood, batch.g
    price = sums + g.l1
    ridge = g.l2 / price if g.has_l2 else np.zeros(0)
    dearest = batch.price.max(axis=1, keepdims=True)
    size = batch.sizes + (batch.sizes == 0)
    X, scale = matrix / dearest.T, size / dearest
    top = X.max(axis=1, keepdims=True) + TINY
    parts = (
        X / top * (LEAST * top < X),
        rows.counts / size,
        rows.mean(np.zeros(1)) / top / size,
        batch.unit / scale,
        np.maximum(price / dearest, LEAST),
        np.minimum(ridge * scale, 1 / LEAST) if ridge.size else ridge,
    )
    steps = steps or STEPS + int(STEPS_EACH * len(sums))
    x = _spectral(steps, *(part.astype(np.float32) for part in parts)) * scale
    # A plain step takes back what overshot, and restores what was too faint to count.
    return x * _factor(x, matrix.T @ rows.pull(matrix @ x), price, ridge)


def _factor(x: Array, pull: Array, price: Array, ridge: Array) -> Array:
    """Return the factors of EM's step; ``ridge`` is l2 over the price, or empty."""
    pull /= price
    if ridge.size:
        pull /= 0.5 + np.sqrt(0.25 + ridge * (x * pull))
    return pull


def _spectral(
    steps: int,
    X: Array,
    counts: Array,
    offset: Array,
    x: Array,
    price: Array,
    ridge: Array,
) -> Array:
    """Take the steps, with a length for each problem."""
    rise = move = x
    for step in range(steps):
        mean = X @ np.maximum(x, LEAST, out=x)
        mean += offset
        factor = _factor(x, X.T @ np.divide(counts, mean, out=mean), price, ridge)
        last, rise = rise, factor - 1
        if step > 1:  # the first step is a leap, and says little of the curvature
            change = last - rise
            weighted = x * price * change
            length = total(weighted, move) / (total(weighted, change) + LEAST**2)
            factor = np.clip(1 + np.maximum(length, 1) * rise, *SWING)
        x *= factor
        move = factor - 1
    return np.maximum(x, LEAST)
