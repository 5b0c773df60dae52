"""The sign or global phase, which only a reference or a penalty can see."""

import numpy as np

from ..._numeric import EPS, Array, norm
from ...engine import Point
from ..term import projected
from .loss import QuadraticLoss


def is_blind(loss: QuadraticLoss, x: Array) -> bool:
    """Probe whether the objective is the same for every sign or phase, around x."""
    term, reference = loss.term, loss.model.reference
    g = term.convex(len(x), nonnegative=False)
    if reference is not None and reference.any():
        return False
    if term.is_net:
        return not g.nonnegative  # type: ignore[attr-defined]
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
    """Return the turns of a start that are worth a fit of their own."""
    g = loss.term.convex(len(x), nonnegative=False)
    if is_blind(loss, x):
        return [x]
    if loss.model.reference is not None:  # the start has allowed for it
        return [x]
    if x.dtype.kind != "c":
        return [projected(g, x), projected(g, -x)]
    # A fit can turn the phase by itself, if slowly, so the best of a few will do.
    starts = (projected(g, x * np.exp(1j * np.pi * k / 16)) for k in range(32))
    return [min(starts, key=lambda v: Point(loss, v).value + g.value(v))]


def normalised(x: Array) -> Array:
    """Fix each row's sign or phase: the first of its largest entries is positive."""
    size = np.abs(x)
    j = np.argmax(size >= 0.99 * size.max(axis=-1, keepdims=True), axis=-1)[..., None]
    entry = np.take_along_axis(x, j, -1)
    turn = np.abs(entry) / np.where(entry == 0, 1.0, entry)
    x = x * turn + 0.0  # adding 0 clears negative zeros
    np.put_along_axis(x, j, np.abs(entry), -1)
    return x
