"""Deblurring with the blur itself as the kernel.

The Hessian XᵀCX is close to s XᵀX s, for s² a mean of C around each unknown, wherever
C changes little within the PSF. Beside a bright star or a dark field it is not, and a
damping takes up the excess there.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._filters import LEAST_POWER, Filter
from ..._numeric import TINY, Array
from ..._stencil import Stencil
from ...engine import Kernel, Point
from ...engine._convex import Net
from ...engine._filtered import FilteredKernel, Splitting
from .. import newton
from .first_order import safe_curvature
from .program import Program

# A place is damped where it meets this many times the model's curvature: from 2 on,
# its steps would overshoot more and more.
EXCESS = 1.5
# A step that meets under this share of the model's curvature is idle, as it is along a
# hole in the data. More ends the model where a damping has only to fade.
SHORTFALL = 0.1
# Idle steps, less the useful ones since, that end the model: fewer trust a slow start.
STRIKES = 3
# So does this much work, about that of 2,000 diagonal steps: less cuts hard fits short.
MOST_LOOKS = 500


class Filtered:
    """Fits the blur's model to the curvature met, for as long as its steps gain."""

    def __init__(self, program: Program, stencil: Stencil, tol: float) -> None:
        self.program, self.stencil, self.tol = program, stencil, tol
        self.step = self.strikes = 0
        # The last kernel, with the x and the gradient that it was given.
        self._last: tuple[FilteredKernel, Array, Array] | None = None

    @cached_property
    def blur(self) -> Filter | None:
        return self.stencil.as_filter()

    @cached_property
    def damping(self) -> Damping:
        return Damping(self.stencil)

    @cached_property
    def live(self) -> Array:
        assert self.blur
        return self.program.is_resolved & (self.blur.gain > 0)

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
        h = FilteredKernel(self.blur, scale, self.damping.values(), self.live, state)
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
        move = point.x - x
        met, own = (point.gradient - gradient) * move, h.curvatures(move)
        self.damping.adapt(met, own, (h.scale * move) ** 2)
        # Once these steps gain so little, diagonal ones soon clear their inexactness.
        is_settled = own.sum() <= self.tol**2 * point.value
        is_idle = is_settled or met.sum() <= SHORTFALL * own.sum()
        self.strikes = max(self.strikes + (1 if is_idle else -1), 0)
        if h.state.n_looks >= MOST_LOOKS:
            self.strikes = STRIKES

    def _scale(self, point: Point, blur: Filter) -> Array:
        """Return s, from a geometric mean of C over each column.

        Any kink in s or 1/s would mix coarse patterns into the fine ones, whose
        curvature is tiny. This mean is as smooth as the blur itself.
        """
        loss, sums, nearby = self.program.loss, self.program.sums, self.stencil.nearby
        weights = loss.likelihood.weights
        bend = nearby(safe_curvature(loss.likelihood, point.z))
        is_used = (weights > 0) & (bend > 0)
        logs = np.log(bend[is_used] / nearby(weights)[is_used])
        low, span = logs.min(), np.ptp(logs)
        rises = np.zeros(len(weights))
        rises[is_used] = weights[is_used] * (logs - low)
        mean = loss.sweep(point, rises)[0] / np.where(self.live, sums, np.inf)
        # In faint columns the FFT's round-off can take a mean out of its range.
        squares = blur.gain * sums * np.exp(low + np.clip(mean, 0.0, span))
        newton.check_curvature(squares)
        return np.sqrt(np.where(squares > 0, squares, 1.0))


class Damping:
    """The curvature that the model lacks, on tiles about as wide as the PSF."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil = stencil
        sides = np.ceil(2 * stencil.widths + 1).astype(int)
        axes = [np.arange(n) // k for n, k in zip(stencil.grid, sides, strict=True)]
        self._lack = np.full([axis[-1] + 1 for axis in axes], LEAST_POWER)
        self._tiles = np.ravel_multi_index(np.ix_(*axes), self._lack.shape).ravel()

    def values(self) -> Array:
        """Return the damping of each unknown."""
        return self._lack.ravel()[self._tiles]

    def adapt(self, met: Array, own: Array, squares: Array) -> None:
        """Learn from each unknown's part of a step's curvatures, and of its length."""
        met, own, squares = map(self._around, (met, own, squares))
        raised = self._lack + np.minimum(met - own, squares) / (squares + TINY)
        lack = np.where(met > EXCESS * np.abs(own), raised, self._lack / 2)
        self._lack = np.clip(lack, LEAST_POWER, 1.0)

    def _around(self, parts: Array) -> Array:
        """Add up over each tile and its neighbours, since single parts swing widely."""
        sums = np.bincount(self._tiles, parts).reshape(self._lack.shape)
        return self.stencil.smoothed(sums, 1.0)
