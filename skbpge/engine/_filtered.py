"""A kernel that blurs as X does, so that a step settles fine and coarse patterns alike.

On x ≥ 0 that step has no closed form. Douglas and Rachford's splitting alternates the
blur and the bound, each of which is easy alone. It needs far fewer rounds than gradient
steps would: among scattered zeros, neither has a pattern that is very slow.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._filters import Filter
from .._numeric import SINGLE_EPS, TINY, Array, inner, norm
from ._convex import Convex, Net
from ._kernels import ModelKernel

# Rounds between looks at their result: more look less often, and solve a staler model.
ROUNDS = 16
# The looks that a step may take to find its way down: fewer give up too soon.
LOOKS = 5
# Each round goes this many times its plain length: at 2 it need not converge.
RELAXATION = 1.9
# The coupling aims at this many times the one that balances the halves: less favours
# the slowest patterns, and leaves the bound unsettled.
TIGHTNESS = 2.0
# A look that finds no way down raises the coupling so far: more forgets those patterns.
TIGHTENING = 1.5
# The rounds work on slopes over the coupling, so under this they keep no digit.
LOOSEST = 8 * SINGLE_EPS


@dataclass
class Splitting:
    """What the rounds of one step hand on to those of the next."""

    # The slope with which the bound holds each unknown.
    force: Array
    # The weight that ties the two halves. It is best near the power of the slowest
    # patterns, and soon finds that from any start.
    coupling: float = 1e-3
    n_looks: int = 0

    @classmethod
    def at(cls, x: Array, gradient: Array, g: Convex, live: Array) -> "Splitting":
        """Begin with the slopes of the unknowns that cannot move down them."""
        assert isinstance(g, Net)
        slope = g.slope(x, gradient)
        return cls(np.where(live, np.maximum(slope, 0.0) * (x <= 0), slope))


class FilteredKernel(ModelKernel):
    """The kernel h(x) = ½ (sx)ᵀ(F + D)(sx), for an elastic net on x ≥ 0.

    F is a filter, s a positive scale and D a diagonal damping. Unknowns that are not
    ``live`` stay where they are. A step is inexact, but it does not raise the model.
    """

    # The splitting's own state does what momentum would.
    _momentum = 0.0

    def __init__(
        self, blur: Filter, scale: Array, damping: Array, live: Array, state: Splitting
    ) -> None:
        self.blur, self.scale, self.damping = blur, scale, damping
        self.live, self.state = live, state
        # Where the last step began, and the gradient there.
        self.origin: tuple[Array, Array]
        # The last step that was solved for: its ends, its curvatures and its size.
        self.solved: tuple[Array, Array, Array, float] | None = None

    def distance(self, x: Array, y: Array) -> float:
        return 0.5 * float(self.curvatures(x, y).sum())

    def curvatures(self, x: Array, y: Array) -> Array:
        """Return each unknown's part of the curvature from y to x."""
        if self.solved and x is self.solved[0] and y is self.solved[1]:
            return self.solved[2]
        move = self.scale * (x - y)
        unit = float(np.abs(move).max()) or 1.0
        image = self.blur.apply(self.blur.power, (move / unit).astype(np.float32))
        return move * (unit * image.astype(float) + self.damping * move)

    def step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        assert isinstance(g, Net)
        assert g.nonnegative
        if self.solved and self.solved[1] is y:
            # Shortening a failed step is far cheaper than solving anew.
            end, _, _, longer = self.solved
            return np.maximum(y + (size / longer) * (end - y), 0.0)
        self.origin = y, gradient
        slope, ridge = size * g.slope(y, gradient), size * g.l2
        x = start = np.maximum(y, 0.0)

        def model(x: Array, distance: float) -> float:
            return inner(slope + 0.5 * ridge * (x - y), x - y) + distance

        bar = model(start, self.distance(start, y)) if y.min() < 0 else 0.0
        for _ in range(LOOKS):
            coupling = self.state.coupling
            x = self._improved(x, y, slope, ridge, size)
            curvatures = self.curvatures(x, y)
            if model(x, 0.5 * float(curvatures.sum())) < bar:
                self.solved = x, y, curvatures, size
                return x
            self.state.coupling = min(TIGHTENING * coupling, 1.0)
        return start

    def _improved(
        self, x: Array, y: Array, slope: Array, ridge: Array | float, size: float
    ) -> Array:
        """Take some rounds from x. They act on the move s(x − y), as that is small."""
        state, s, coupling = self.state, self.scale, self.state.coupling
        stiffness = self.damping + ridge / (s * s)
        pull, before, force = slope / s, s * (x - y), size * state.force / s
        unit = float(np.abs(pull).max()) or 1.0  # for single precision's range
        share = self.live / (coupling + stiffness)
        t = before + (pull + stiffness * before - force) / coupling
        parts = t / unit, coupling * share, pull * share / unit, -s * y / unit
        t, keep, drift, least = (part.astype(np.float32) for part in parts)
        del parts
        v = self._rounds(t, keep, drift, least)
        is_held, after = v == least, unit * v.astype(float)
        held = pull + (coupling + stiffness) * after - coupling * unit * t.astype(float)
        held *= is_held | ~self.live
        # The halves are in balance when the force changes as the coupled move does.
        change = after - before
        pushed = norm(held - force) + norm(ridge * change / (s * s))
        ratio = TIGHTNESS * pushed / (norm(change) + TINY)
        # With no zeros nothing is pushed, yet no pattern needs a looser tie.
        loosest = max(self.blur.least, LOOSEST)
        state.coupling = min(max(math.sqrt(coupling * ratio), loosest), 1.0)
        state.force, state.n_looks = held * s / size, state.n_looks + 1
        return np.maximum(y + after / s, 0.0) * ~is_held

    def _rounds(self, t: Array, keep: Array, drift: Array, least: Array) -> Array:
        """Advance the splitting's variable t in place, and return the move it gives."""
        power, v = self.blur.power, np.empty_like(t)
        factors = RELAXATION * power / (power + self.state.coupling)

        def bounded() -> Array:
            np.subtract(np.multiply(keep, t, out=v), drift, out=v)
            return np.maximum(v, least, out=v)

        for _ in range(ROUNDS):
            gap = bounded() - t
            blurred = self.blur.apply(factors, np.add(v, gap, out=v))
            gap *= RELAXATION
            gap -= blurred
            np.add(t, gap, out=t)
        return bounded()
