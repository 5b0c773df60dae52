"""Starts from ordered subsets of the views: a pass over X, in many small steps.

The first pass, as in OSEM, finds the coarse image for which the engine would need a
dozen. A smooth penalty keeps steps short whatever the kernel, so then a pass follows
each step of the engine, whose gradient cancels the subsets' noise as in SVRG. A pass
proves nothing: it counts only if it lowers the objective, and the engine ends the fit.
"""

from collections.abc import Iterator
from functools import partial, reduce
from itertools import cycle, islice
from operator import iadd
from typing import NamedTuple

import numpy as np

from ..._costs import CALL_COST
from ..._numeric import TINY, Array
from ..._storage.design import Subset
from ..._threads import in_threads
from ...engine import Point
from .first_order import LEAST_COUNT, safe_curvature
from .program import Program

# The small steps of a pass: more need fewer of the engine's, and leave more noise.
STEPS = 16
# The views of a subset. A pattern along one of them looks stiffer among fewer.
VIEWS = 8
# What a step forgets of the last, times the data's share of the curvature: less gets
# further, until it piles up the subsets' noise.
FRICTION = 0.2
# Their steps over the safe length: more get further, but momentum allows only 4/3.
LENGTH = 1.25


class Anchor(NamedTuple):
    """Slopes of the rows and their adjoint, from which a subset finds the change."""

    slopes: Array
    gradient: Array


class Passes:
    """The passes of one fit. They stay ``is_open`` for as long as they pay."""

    def __init__(self, program: Program) -> None:
        self.program, self.repeats = program, program.loss.term.smooth is not None
        design = program.loss.design
        is_large = bool(program.rays) or design.cost >= STEPS * CALL_COST
        self._count = _subset_count(design.n_views) if is_large else 0
        self._subsets = self._in_turn()
        self.is_open = is_large and bool(design.subset(0, self._count))
        self._has_failed = False
        # The last small step, and how many led up to it.
        self._move: Array | float = 0.0
        self._run = 0

    def first(self, start: Point) -> Point:
        """Return a better start than this one, if X has subsets and they give one."""
        if not self.is_open:
            return start
        program, x = self.program, start.x
        none = Anchor(np.zeros(len(start.z)), np.zeros(len(x)))
        for k, parts in enumerate(self._next_pass()):
            # On a flat image a penalty is so stiff that edges could not form.
            is_plain = k < STEPS // 4 or not self.repeats
            if is_plain or k == STEPS // 4:
                em = 2 * program.price / (x + np.minimum(x, program.unit) + TINY**0.5)
                # Nothing cancels the noise yet, so the friction is doubled.
                steps, share = (LENGTH / em, 1.0) if is_plain else self._metric(x, em)
            x = self._step(x, parts, steps, 2 * FRICTION * share, none, is_plain)
        point = self._lower(start, x)
        self._move, self._run = 0.0, 0  # its momentum is mostly noise
        # Along rays the subsets are sound, and a flat start may just be hard to beat.
        self.is_open, self._has_failed = point is not start or bool(program.rays), False
        return point

    def after(self, point: Point, origin: Point) -> Point:
        """Return a point as good or better, given where its step began."""
        loss, x = self.program.loss, point.x
        anchor = Anchor(loss.likelihood.slope(origin.z), loss.without_penalty(origin))
        steps, share = self._metric(x, self._curvature(origin))
        for k, parts in enumerate(self._next_pass()):
            left = min(STEPS, self._count) - k
            # The last steps are shorter, as no later one corrects their noise.
            sizes = steps if left >= 3 else left / 3 * steps
            x = self._step(x, parts, sizes, FRICTION * share, anchor)
        better = self._lower(point, x)
        if better is not point:
            # A step reaps the last pass's noise, so a pass need not gain as much.
            self.is_open = 3 * (point.value - better.value) > origin.value - point.value
        return better

    def _lower(self, start: Point, x: Array) -> Point:
        """Return the lower of two points. Two failures in a row end the passes."""
        point, g = Point(self.program.loss, x), self.program.g
        if point.value + g.value(x) < start.value + g.value(start.x):
            self._has_failed = False
            return point
        self.is_open, self._has_failed = not self._has_failed, True
        self._move, self._run = 0.0, 0
        return start

    def _step(
        self,
        x: Array,
        parts: list[Subset],
        sizes: Array,
        friction: float,
        anchor: Anchor,
        is_plain: bool = False,
    ) -> Array:
        """Take a small step, which at most halves an entry: a subset misses counts."""
        y = x + min(self._run / (self._run + 1), 1 - friction) * self._move
        np.maximum(y, 0.5 * x, out=y)
        slope = self._slope(y, parts, anchor, is_plain)
        y = np.maximum(self.program.g.prox(y - sizes * slope, sizes), 0.5 * y)
        self._move, self._run = y - x, self._run + 1
        return y

    def _slope(
        self, x: Array, parts: list[Subset], anchor: Anchor, is_plain: bool
    ) -> Array:
        """Estimate the gradient from a subset; if plain, that of the misfit alone."""
        rows, term = self.program.loss.likelihood, self.program.loss.term
        scale = len(anchor.slopes) / sum(len(part.rows) for part in parts)

        def change(part: Subset) -> Array:
            slopes = rows.slope_of(part.rows, part.forward(x))
            return part.adjoint(scale * (slopes - anchor.slopes[part.rows]))

        def lead() -> Array:  # this thread starts first, so it has time for more
            slope = change(parts[0])
            if term.smooth is not None and not is_plain:
                slope += anchor.gradient
                term.add(slope, term.smooth.gradient(term.image(x)))
            return slope

        others = (partial(change, part) for part in parts[1:])
        return reduce(iadd, in_threads([lead, *others]))

    def _curvature(self, point: Point) -> Array:
        """Estimate the misfit's bound diag(Hu / u), for u = x + the flat start."""
        program, loss = self.program, self.program.loss
        bend = safe_curvature(loss.likelihood, point.z) * (point.z + program.image)
        along = np.maximum(loss.design.rough_adjoint(bend), LEAST_COUNT * program.price)
        return along / (point.x + program.unit + TINY**0.5)

    def _metric(self, x: Array, misfit: Array) -> tuple[Array, float]:
        """Return the step sizes and the data's share, given the misfit's curvature."""
        penalty = np.zeros(len(x))
        self.program.loss.term.add_curvature(penalty, x)
        # One is stiffest in coarse patterns and one in fine, so they do not quite add.
        share = 1 / np.sqrt(1 + (penalty / misfit) ** 2)
        return LENGTH * share / misfit, float(share.mean())

    def _next_pass(self) -> Iterator[list[Subset]]:
        return islice(self._subsets, min(STEPS, self._count))

    def _in_turn(self) -> Iterator[list[Subset]]:
        """Yield the subsets without end."""
        design = self.program.loss.design
        # Reversing the bits puts the subsets that follow each other far apart.
        order = sorted(range(self._count), key=lambda k: f"{k:b}"[::-1])
        cut = partial(design.subset, count=self._count)
        # An operator's subsets may be large copies, so those are cut anew.
        return cycle(map(cut, order)) if design.stored else map(cut, cycle(order))


def _subset_count(views: int) -> int:
    """Return into how many subsets to cut so many views, or rows if those are few."""
    if views < 12:
        return STEPS
    # A penalty needs a dozen steps to a pass, even at the cost of thinner subsets.
    return max(views // VIEWS, min(12, views // 3))
