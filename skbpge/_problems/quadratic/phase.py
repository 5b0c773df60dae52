"""The sign or global phase, which the data cannot see but a penalty may."""

import numpy as np

from ..._numeric import EPS, Array, norm
from ...engine import Point
from ..term import Term, projected
from .loss import QuadraticLoss


def is_blind(term: Term, x: Array) -> bool:
    """Probe whether a term is the same for every sign or phase, around x."""
    g = term.convex(len(x), nonnegative=False)
    turn = np.exp(2j) if x.dtype.kind == "c" else -1.0
    probe = x + np.abs(x).mean() * np.cos(np.arange(len(x)))
    for v in (probe, 1e3 * probe):  # a bound may lie far out
        plain, turned = g.prox(v, 1.0), g.prox(turn * v, 1.0)
        if term.smooth is not None:
            plain, turned = (term.smooth.gradient(term.image(u)) for u in (v, turn * v))
        if not norm(np.asarray(turned) - turn * plain) <= EPS**0.5 * norm(plain):
            return False
    return True


def turned(loss: QuadraticLoss, x: Array) -> list[Array]:
    """Return the starts that a penalty can tell apart, each inside its domain."""
    g = loss.term.convex(len(x), nonnegative=False)
    if is_blind(loss.term, x):
        return [projected(g, x)]
    if x.dtype.kind != "c":
        return [projected(g, x), projected(g, -x)]
    # A fit can turn the phase by itself, if slowly, so the best of a few will do.
    starts = (projected(g, x * np.exp(1j * np.pi * k / 16)) for k in range(32))
    return [min(starts, key=lambda v: Point(loss, v).value + g.value(v))]


def normalised(x: Array) -> Array:
    """Fix the sign or phase: the first of the largest entries is positive."""
    size = np.abs(x)
    if not size.any():
        return x
    j = int(np.argmax(size >= 0.99 * size.max()))
    x = x * (size[j] / x[j]) + 0.0  # adding 0 clears negative zeros
    x[j] = size[j]
    return x
