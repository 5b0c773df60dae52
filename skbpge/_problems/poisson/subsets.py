"""Starts from ordered subsets of the views: a pass over X, in many small steps.

The first pass, as in OSEM, finds the coarse image for which the engine would need a
dozen. A smooth penalty keeps steps short whatever the kernel, so then a pass follows
each step of the engine, whose gradient cancels the subsets' noise as in SVRG. A pass
proves nothing: it counts only if it lowers the objective, and the engine ends the fit.
"""

from collections.abc import Iterator

import numpy as np

from ..._costs import CALL_COST
from ..._likelihoods import Poisson
from ..._numeric import TINY, Array
from ..._storage.design import Subset
from ...engine import Point
from .program import Program

# More subsets get further in one pass, and leave more of their noise.
SUBSETS = 16
# What a step forgets of the last, times the data's share of the curvature: less gets
# further, until it piles up the subsets' noise.
FRICTION = 0.25
# Their steps over the safe length: more get further, but momentum allows only 4/3.
LENGTH = 1.25


class Passes:
    """The passes of one fit. They stay ``is_open`` for as long as they pay."""

    def __init__(self, program: Program) -> None:
        self.program, self.repeats = program, program.loss.term.smooth is not None
        self.is_open = program.loss.design.cost >= SUBSETS * CALL_COST
        self._held: list[tuple[Subset, Poisson]] = []
        # The last small step, and how many led up to it.
        self._move: Array | float = 0.0
        self._run = 0

    def first(self, start: Point) -> Point:
        """Return a better start than this one, if X has subsets and they give one."""
        if not self.is_open:
            return start
        point = self._lower(start, np.zeros(len(start.z)), np.zeros(len(start.x)))
        self._move, self._run = 0.0, 0  # its momentum is mostly noise
        return point

    def after(self, point: Point, anchor: Point) -> Point:
        """Return a point as good or better, given where its step began."""
        loss = self.program.loss
        slopes, gradient = loss.likelihood.slope(anchor.z), loss.without_penalty(anchor)
        better = self._lower(point, slopes, gradient)
        # A step reaps the last pass's noise, so a pass need not gain as much to pay.
        self.is_open &= 3 * (point.value - better.value) > anchor.value - point.value
        return better

    def _lower(self, start: Point, slopes: Array, gradient: Array) -> Point:
        x = self._pass(start.x, slopes, gradient)
        if x is start.x:  # X has no subsets
            self.is_open = False
            return start
        point, g = Point(self.program.loss, x), self.program.g
        self.is_open = point.value + g.value(x) < start.value + g.value(start.x)
        return point if self.is_open else start

    def _pass(self, x: Array, slopes: Array, gradient: Array) -> Array:
        """Step on each subset, given some slopes of the rows and their adjoint."""
        program, term = self.program, self.program.loss.term
        for k, (part, likelihood) in enumerate(self._held or self._subsets()):
            if k % 4 == 0:
                # Once the noise cancels, dark pixels may move freely.
                lift = program.unit if slopes.any() else np.minimum(x, program.unit)
                steps, momentum = self._metric(x, lift)
            y = x + min(self._run / (self._run + 1), momentum) * self._move
            np.maximum(y, 0.5 * x, out=y)
            change = likelihood.slope(part.forward(y)) - slopes[part.rows]
            slope = part.adjoint(len(slopes) / len(change) * change)
            slope += gradient
            if term.smooth is not None:
                term.add(slope, term.smooth.gradient(term.image(y)))
            # A subset misses some unknowns' counts, so no entry may fall to zero.
            y = np.maximum(program.g.prox(y - steps * slope, steps), y * (1 / SUBSETS))
            x, self._move, self._run = y, y - x, self._run + 1
        return x

    def _metric(self, x: Array, lift: Array) -> tuple[Array, float]:
        """Return EM's step sizes halfway between x and ``lift``, and the momentum."""
        data = 2 * self.program.price / (x + lift + TINY**0.5)
        whole = data.copy()
        self.program.loss.term.add_curvature(whole, x)
        return LENGTH / whole, 1 - FRICTION * float(np.mean(data / whole))

    def _subsets(self) -> Iterator[tuple[Subset, Poisson]]:
        """Yield the subsets, if X has any, each with its part of the likelihood."""
        design, whole = self.program.loss.design, self.program.loss.likelihood
        known = whole.y, whole.weights, np.broadcast_to(whole.background, whole.y.shape)
        # Reversing the bits puts the subsets that follow each other far apart.
        for k in sorted(range(SUBSETS), key=lambda k: f"{k:08b}"[::-1]):
            part = design.subset(k, SUBSETS)
            if part is None:
                return
            likelihood = Poisson(*(values[part.rows] for values in known))
            if self.repeats and design.stored:  # an operator's may be large copies
                self._held.append((part, likelihood))
            yield part, likelihood
