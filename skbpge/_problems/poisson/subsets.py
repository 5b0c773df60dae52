"""Passes over subsets of the views: many small extrapolated steps, for two products.

The first pass, as in OSEM, is a start: it finds the coarse image for which whole steps
would need a dozen. A smooth penalty keeps those short whatever the kernel, so then
passes go on as the engine's step rule, and the gradient at their origin cancels the
subsets' noise as in SVRG. A pass counts only if it lowers the objective.
"""

from functools import cache, partial, reduce
from itertools import cycle
from operator import iadd
from typing import NamedTuple

import numpy as np

from ..._costs import CALL_COST
from ..._numeric import TINY, Array, inner
from ..._storage.design import Subset
from ..._threads import in_threads
from ...engine import Convex, Kernel, Point
from ...engine._rules import NoProgress, Rule, Step
from .first_order import LEAST_COUNT, safe_curvature
from .program import Program

# The small steps of a pass: more need fewer whole gradients, and leave more noise.
STEPS = 16
# The most views of a subset: more cost more, for less noise than a pass can use.
VIEWS = 8
# Small steps over the safe length: more get further, but momentum allows only 4/3.
LENGTH = 1.25
# What a step of the start forgets of the last: less gets further, until it piles up
# the subsets' noise.
FRICTION = 0.1
# The same if passes follow, times the data's share of each entry's curvature: less
# leaves them more of the start's noise.
FIRST_FRICTION = 0.5
# Steps that share the penalty's curvature, and passes that share the misfit's: more
# save work, and risk steps that are too long.
REFIT_GAP = 4
# Under a smooth penalty an entry may double in a small step, and gain this share of the
# flat start: more lights dark pixels sooner, and lets single counts throw up spikes.
SPARK = 0.1


class Anchor(NamedTuple):
    """Slopes of the rows and their adjoint, from which a subset finds the change."""

    slopes: Array
    gradient: Array


class Passes(Rule):
    """The passes of one fit."""

    def __init__(self, program: Program) -> None:
        self.program, design = program, program.loss.design
        # A scan that has lost its dark rows is cheaper, and no easier.
        is_large = design.cost >= CALL_COST or program.loss.dark is not None
        self._has_views = is_large and design.n_views >= 12
        self._count = _subset_count(design.n_views) if self._has_views else STEPS
        # An operator's subsets may be large copies, so those are cut anew.
        self._subset = cache(design.subset) if design.stored else design.subset
        may_pay = self._has_views or design.cost >= STEPS * CALL_COST
        has_subsets = may_pay and bool(self._subset(0, self._count))
        self._length = min(STEPS, self._count) if has_subsets else 0
        # Reversing the bits puts the subsets that follow each other far apart.
        self._order = cycle(sorted(range(self._count), key=lambda k: f"{k:b}"[::-1]))
        self.may_repeat = has_subsets and program.loss.term.smooth is not None
        # The last small step, and how many led up to it.
        self._move: Array | float = 0.0
        self._run = 0
        self._spark = SPARK * program.unit if self.may_repeat else np.inf
        self._along: Array  # the last result of _curvature

    def first(self, start: Point) -> Point:
        """Return a better start than this one, if X has subsets and they give one."""
        if not self._length:
            return start
        program, x = self.program, start.x
        none = Anchor(np.zeros(len(start.z)), program.loss.with_dark(np.zeros(len(x))))
        # On a flat image a penalty is so stiff that edges could not form.
        plain = 3 * self._length // 4 if self.may_repeat else self._length
        friction = FIRST_FRICTION if self.may_repeat else FRICTION
        inertia: Array | float = 1 - friction
        for k in range(self._length):
            if k <= plain:
                em = 2 * program.price / (x + np.minimum(x, program.unit) + TINY**0.5)
                sizes = LENGTH / em
            if k == plain:
                sizes, inertia = self._metric(x, em, friction)
            y = self._ahead(x, inertia)
            end = self._step(y, self._slope(y, none, is_plain=k < plain), sizes)
            x, self._move = end, end - x
        step = self._towards(x, Step(start, start.value + program.g.value(start.x)))
        self._move, self._run = 0.0, 0  # its momentum is mostly noise
        # Views make sound subsets, and a flat start may just be hard to beat.
        self.may_repeat &= step is not None or self._has_views
        return start if step is None else step.point

    def take(self, g: Convex, h: Kernel, y: Point, last: Step, k: int) -> Step:
        """Pass from y, which must be the last point; h plays no part."""
        passes = self._run // self._length
        if passes % REFIT_GAP == 0 or last.size < 1:
            self._along = self._curvature(y)
        # Less with each pass, as in Nesterov's method: what remains moves more slowly.
        friction = FIRST_FRICTION / (passes + 2)
        step = self._towards(self._anchored(y, friction), last)
        if step is None:
            self._move, self._run = 0.0, 0
            raise NoProgress
        return step

    def _anchored(self, origin: Point, friction: float) -> Array:
        """Return the end of a pass whose noise the origin's gradient cancels."""
        loss, x = self.program.loss, origin.x
        anchor = Anchor(loss.likelihood.slope(origin.z), loss.without_penalty(origin))
        misfit = self._along / (x + self.program.unit + TINY**0.5)
        # That gradient is exact, so it shows which pixels the last pass took too far.
        self._move = self._move * (origin.gradient * self._move < 0)
        for k in range(self._length):
            if k % REFIT_GAP == 0:  # a penalty stiffens as pixels darken and edges fade
                sizes, inertia = self._metric(x, misfit, friction)
            y = self._ahead(x, inertia)
            slope = self._slope(y, anchor, is_plain=False) if k else origin.gradient
            # The optimality test needs true zeros, and backtracking guards this step.
            end = self._step(y, slope, sizes, 0.5 if k + 1 < self._length else 0.0)
            x, self._move = end, end - x
            if inner(slope, self._move) > 0:
                self._move = 0.0  # under a stiff penalty, coarse patterns would ring
        return x

    def _towards(self, x: Array, last: Step) -> Step | None:
        """Backtrack from x until the objective falls, which takes no more products."""
        start, point = last.point, Point(self.program.loss, x)
        for size in (1.0, 0.5, 0.25):
            objective = point.value + self.program.g.value(point.x)
            if objective < last.objective:
                return last._replace(point=point, objective=objective, size=size)
            point = Point(point.loss, (start.x + point.x) / 2, (start.z + point.z) / 2)
        return None

    def _ahead(self, x: Array, inertia: Array | float) -> Array:
        """Extrapolate along the last step, to no less than half of each entry."""
        self._run += 1
        y = x + np.minimum(inertia, 1 - 1 / self._run) * self._move
        return np.maximum(y, 0.5 * x, out=y)

    def _step(self, y: Array, slope: Array, sizes: Array, least: float = 0.5) -> Array:
        """Step, but only so far, as a subset misses some counts and repeats others."""
        end = np.maximum(self.program.g.prox(y - sizes * slope, sizes), least * y)
        return np.minimum(end, 2 * y + self._spark, out=end)

    def _slope(self, x: Array, anchor: Anchor, is_plain: bool) -> Array:
        """Estimate the gradient from the next subset; if plain, the misfit's alone."""
        parts = self._subset(next(self._order), self._count)
        rows, term = self.program.loss.likelihood, self.program.loss.term
        scale = len(anchor.slopes) / sum(len(part.rows) for part in parts)

        def change(part: Subset) -> Array:
            slopes = rows.slope_of(part.rows, part.forward(x))
            return part.adjoint(scale * (slopes - anchor.slopes[part.rows]))

        def lead() -> Array:  # this thread starts first, so it has time for more
            slope = change(parts[0])
            slope += anchor.gradient
            if term.smooth is not None and not is_plain:
                term.add(slope, term.smooth.gradient(term.image(x)))
            return slope

        others = (partial(change, part) for part in parts[1:])
        return reduce(iadd, in_threads([lead, *others]))

    def _curvature(self, point: Point) -> Array:
        """Estimate Hu from above, for the bound diag(Hu / u); u is x + the flat start.

        Hu is a mean over each column's rows, and this is their root mean square. The
        two agree where counts are many. Where they are few, one row can hold most of
        a column's curvature, and its subset meets all of that in one step.
        """
        program, rows = self.program, self.program.loss.likelihood
        bend = safe_curvature(rows, point.z) * (point.z + program.image)
        bend *= bend / (rows.weights + TINY)
        # Unless one count can outweigh all views, three subsets' worth show the rest.
        if (rows.pull(point.z) > program.loss.design.n_views**0.5 * rows.weights).any():
            total = program.loss.sweep(point, bend)[0]
        else:
            parts = self._subset(0, self._count // 3)
            bend *= len(bend) / sum(len(part.rows) for part in parts)
            tasks = [partial(part.adjoint, bend[part.rows]) for part in parts]
            total = reduce(iadd, in_threads(tasks))
        return program.price * np.maximum(total / program.price, LEAST_COUNT**2) ** 0.5

    def _metric(self, x: Array, misfit: Array, friction: float) -> tuple[Array, Array]:
        """Return each entry's step size and momentum, given the misfit's curvature."""
        penalty = self.program.loss.term.curvature(x)
        # One is stiffest in coarse patterns and one in fine, so they do not quite add.
        share = 1 / np.sqrt(1 + (penalty / misfit) ** 2)
        return LENGTH * share / misfit, 1 - friction * share


def _subset_count(views: int) -> int:
    """Return into how many subsets to cut so many views."""
    # A streak along one view meets a step of LENGTH · n / views, once in n steps.
    # Momentum makes that n / 2 times as long, which removes the streak if it is 1.
    return max(round((2 * views / LENGTH) ** 0.5), views // VIEWS)
