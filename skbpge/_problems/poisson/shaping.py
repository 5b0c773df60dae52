"""Starts from EM's steps, each lengthened as by Barzilai and Borwein.

They pay where they are cheap, as for many columns at once, and where they converge
fast, as when each row sees about one unknown. Any second axis holds separate problems.
"""

from collections.abc import Callable

import numpy as np

from ..._costs import MEMORY
from ..._numeric import SAMPLE, TINY, Array, total
from ..._storage import Design
from ...engine import Point
from ...engine._convex import Net
from ..newton import FEW_UNKNOWNS
from .batch import MOST_ROWS, PoissonBatch, columns_at_once
from .program import Program

# The steps, and more in a batch for each unknown, as Newton's grow dearer. Twice as
# many save half a Newton step, and cost as much.
STEPS, STEPS_EACH = 10, 0.4
# The factors by which a lengthened step may change an entry: wider ones overshoot.
SWING = 0.25, 2.0
# Shares are kept above this, so that their products are no subnormals, which are slow.
LEAST = 1e-15
# Single fits of a larger X share so many steps: more suit like columns, fewer a tall X.
SHARED_STEPS = 40
# The fits that share them: fewer do not repay the copy of X, and more take memory.
FEWEST_SHARERS, SHARERS = 16, 64
# The most unknowns that a row of a sharp X sees: with more, EM's steps gain little.
SHARP = 5.0


def sharp_start(program: Program, start: Point) -> Point | None:
    """Return a better start for a single fit, if its X is sharp."""
    loss, g, design = program.loss, program.g, program.loss.design
    if not isinstance(g, Net) or len(start.x) <= FEW_UNKNOWNS:
        return None
    if design.n_views or not _is_sharp(design, start.x):
        return None
    design, is_seen = program.rounded(start).loss.design, program.sums > 0
    price = np.where(is_seen, program.sums + g.l1, 1.0)
    ridge = g.l2 / price if g.has_l2 else None

    def factors(x: Array) -> Array:
        pull = design.adjoint(loss.likelihood.pull(design.forward(x)))
        return np.where(is_seen, _factors(x, pull, price, ridge), 1.0)

    x = _spectral(factors, start.x.copy(), price * is_seen, STEPS)
    end = Point(loss, x * factors(x))
    # The steps know nothing of a smooth penalty, which may be strong.
    return end if end.value + g.value(end.x) < start.value + g.value(start.x) else None


def _is_sharp(design: Design, x: Array) -> bool:
    """Tell whether a row's signal comes from few unknowns.

    The mean share of an error that a step of EM removes is about 1 over their number.
    """
    some = design.some_rows(1 + 3 * design.shape[0] // SAMPLE)
    if some is None:
        return False
    signal = some.forward(x)
    is_lit = signal > 0
    shares = some.row_power(x * x)[is_lit] / signal[is_lit] ** 2
    return bool(shares.size and 1 / SHARP < shares.mean() < np.inf)


def shares_start(design: Design, k: int) -> bool:
    """Tell whether k single fits gain by a start from products with all at once."""
    m, n = design.shape
    if columns_at_once(m, n) > 1:  # a batch has its own start
        return False
    is_dense = m * n <= min(2 * design.cost, MEMORY)
    return is_dense and m <= MOST_ROWS and n > FEW_UNKNOWNS and k >= FEWEST_SHARERS


def batch_start(batch: PoissonBatch, steps: int | None = None) -> Array:
    """Return a start for each column; by default, with the steps of a batch."""
    matrix, rows, g = batch.X.matrix, batch.likelihood, batch.g
    price = batch.X.sums + g.l1
    ridge = g.l2 / price if g.has_l2 else None
    steps = steps or STEPS + int(STEPS_EACH * len(price))
    x = _in_single(batch, price, ridge, steps)
    # A plain step takes back what overshot, and restores what was too faint to count.
    return x * _factors(x, matrix.T @ rows.pull(matrix @ x), price, ridge)


def _in_single(
    batch: PoissonBatch, price: Array, ridge: Array | None, steps: int
) -> Array:
    """Take the steps on shares of the counts, with each row over its largest entry."""
    rows, dearest = batch.likelihood, batch.price.max(axis=1, keepdims=True)
    size = batch.sizes + (batch.sizes == 0)
    X, scale = batch.X.matrix / dearest.T, size / dearest
    top = X.max(axis=1, keepdims=True) + TINY
    X /= top
    X *= X > LEAST
    X, counts, offset, start, price = (
        part.astype(np.float32)
        for part in (
            X,
            rows.counts / size,
            rows.mean(np.zeros(1)) / top / size,
            batch.unit / scale,
            np.maximum(price / dearest, LEAST),
        )
    )
    if ridge is not None:
        ridge = np.minimum(ridge * scale, 1 / LEAST).astype(np.float32)

    def factors(x: Array) -> Array:
        np.maximum(x, LEAST, out=x)  # the iterate itself
        mean = X @ x
        mean += offset
        return _factors(x, X.T @ np.divide(counts, mean, out=mean), price, ridge)

    return np.maximum(_spectral(factors, start, price, steps), LEAST) * scale


def _factors(x: Array, pull: Array, price: Array, ridge: Array | None) -> Array:
    """Turn ``pull`` into the factors of EM's step; ``ridge`` is l2 over the price."""
    pull /= price
    if ridge is not None:
        pull /= 0.5 + np.sqrt(0.25 + ridge * (x * pull))
    return pull


def _spectral(
    factors: Callable[[Array], Array], x: Array, price: Array, steps: int
) -> Array:
    """Take the steps in place, with a length for each problem."""
    rise = move = np.zeros_like(x)
    tiny = np.finfo(x.dtype).tiny
    for step in range(steps):
        factor = factors(x)
        last, rise = rise, factor - 1
        if step > 1:  # the first step is a leap, and says little of the curvature
            change = last - rise
            weighted = x * price * change
            length = total(weighted, move) / (total(weighted, change) + tiny)
            factor = np.clip(1 + np.maximum(length, 1) * rise, *SWING)
        x *= factor
        move = factor - 1
    return x
