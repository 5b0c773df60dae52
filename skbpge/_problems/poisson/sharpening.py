"""Deblurring with the blur itself as the kernel, for as long as that model holds.

The Hessian XᵀCX is close to s XᵀX s, for s² the mean of C around each unknown, wherever
C changes little within the PSF. Beside a bright star or a hole in the data it is not.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._filters import LEAST_POWER, Filter
from ..._numeric import Array, inner
from ..._stencil import Stencil
from ...engine import Kernel, Point
from ...engine._clustered import ClusteredKernel
from ...engine._convex import Net
from ...engine._filtered import FilteredKernel, Splitting
from .. import newton
from .clusters import Clustered
from .first_order import LEAST_CURVATURE, Diagonal, safe_curvature
from .program import Program

# Diagonal steps come first, which end an easy fit: more waste less on those, and delay
# the others. This is about the cost of four filtered steps.
OPENING = 16
# Clustered steps end most fits within this many: fewer leaves them for dearer Hessians.
CLUSTERED_STEPS = 100
# The model holds if the curvature met is between these shares of its own. Above, the
# damping takes up the excess. Below, its steps are too short.
HOLDS = 0.3, 1.5
# With more damping than this, momentum on diagonal steps gets as far for the cost.
MOST_DAMPING = 0.01
# Poor steps, less the good ones since, that end the model: more waste time on bad ones.
STRIKES = 3
# So does this much work, about that of 2,000 diagonal steps: less cuts hard fits short.
MOST_LOOKS = 500
# Rows without counts have no curvature, but would gain some were x to grow there. So
# this share of the median is the least: less fails more steps, and more shortens them.
LEAST_SCALE = 0.1
# A margin's corners are faint along several axes. Under this share of the brightest
# column they are not moved: more slows the splitting, and less lets round-off stall it.
FAINTEST = 1e-10


class Sharpening(newton.Switch):
    """Supplies diagonal kernels, and the blur's own if those are slow."""

    def __init__(self, plain: Diagonal, tol: float) -> None:
        measure = plain.program.optimality
        self.choice = _Choice(plain)
        super().__init__(plain, self.choice, 1, lambda _: OPENING, measure, tol)
        self.moved = plain.moved

    @property
    def patience(self) -> int:
        """The steps to wait at the least before Newton's, however cheap those seem."""
        return CLUSTERED_STEPS if isinstance(self.choice.last, ClusteredKernel) else 0


class _Choice:
    """Supplies a clustered kernel, or else a filtered one, or else a diagonal one."""

    def __init__(self, plain: Diagonal) -> None:
        self.plain = plain
        self.last: Kernel | None = None

    @cached_property
    def _suppliers(self) -> list[Callable[[Point], Kernel | None]]:
        program = self.plain.program
        stencil = program.loss.design.as_stencil()
        if stencil is None:
            return []
        both = Clustered(program, stencil), Filtered(program, stencil)
        # Any line counts as sparse, so there the filter has the first try.
        return list(both[::-1] if stencil.psf.ndim == 1 else both)

    def __call__(self, point: Point, constant: float) -> Kernel:
        was_plain, self.last = self.last is None, None
        for supplier in self._suppliers:
            if kernel := supplier(point):
                self.last = kernel
                return kernel
        return self.plain(point, constant) if was_plain else self.plain.afresh(point)


class Filtered:
    """Fits the blur's model to the curvature met, for as long as it holds."""

    def __init__(self, program: Program, stencil: Stencil) -> None:
        self.program, self.stencil = program, stencil
        self.step = self.strikes = 0
        self.damping = LEAST_POWER
        # The last kernel, with the x and the gradient that it was given.
        self._last: tuple[FilteredKernel, Array, Array] | None = None

    @cached_property
    def blur(self) -> Filter | None:
        return self.stencil.as_filter()

    @cached_property
    def live(self) -> Array:
        assert self.blur
        sums = self.program.sums
        return (sums > FAINTEST * sums.max()) & (self.blur.gain > 0)

    def __call__(self, point: Point) -> Kernel | None:
        if self._last:
            self._judge(point, *self._last)
        last, self._last = self._last and self._last[0], None
        if self.blur is None or self.strikes >= STRIKES:
            return None
        step, self.step = self.step, self.step + 1
        is_due = step == newton.next_refit(step - 1)
        scale = self._scale(point, self.blur) if is_due or not last else last.scale
        state = last.state if last else self._first_state(point)
        h = FilteredKernel(self.blur, scale, self.damping, self.live, state)
        self._last = h, point.x, point.gradient
        return h

    def _first_state(self, point: Point) -> Splitting:
        g = self.program.g
        assert isinstance(g, Net)
        slope = g.slope(point.x, point.gradient)
        at_zero = np.maximum(slope, 0.0) * (point.x <= 0)
        return Splitting(np.where(self.live, at_zero, slope))

    def _judge(
        self, point: Point, h: FilteredKernel, x: Array, gradient: Array
    ) -> None:
        """Compare the curvature met in the last step with the model's."""
        move, own = point.x - x, 2 * h.distance(point.x, x)
        met = inner(point.gradient - gradient, move)
        if met > HOLDS[1] * own:
            move *= h.scale
            self.damping += (met - own) / inner(move, move)
        else:
            self.damping = max(self.damping / 2, LEAST_POWER)
        is_poor = met <= HOLDS[0] * own or self.damping > MOST_DAMPING
        self.strikes = max(self.strikes + (1 if is_poor else -1), 0)
        if h.state.n_looks >= MOST_LOOKS:
            self.strikes = STRIKES

    def _scale(self, point: Point, blur: Filter) -> Array:
        program, live = self.program, self.live
        bend = safe_curvature(program.loss.likelihood, point.z)
        mean = program.loss.sweep(point, bend)[0] / np.where(live, program.sums, np.inf)
        typical = np.median(mean[mean >= LEAST_CURVATURE * mean.mean()])
        squares = blur.gain * program.sums * np.maximum(mean, LEAST_SCALE * typical)
        newton.check_curvature(squares)
        return np.sqrt(np.where(squares > 0, squares, 1.0))
