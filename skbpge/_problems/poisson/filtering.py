"""Deblurring with the blur itself as the kernel.

The Hessian XᵀCX is close to s XᵀX s, for s² a mean of C around each unknown, wherever
C changes little within the PSF. Beside a bright star or a dark field it is not, and a
damping takes up the excess there.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._filters import LEAST_POWER, Filter
from ..._numeric import TINY, Array, inner
from ..._stencil import Stencil
from ...engine import Kernel, Point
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
# So is one whose mean damping is this share of the greatest power: it is then a dear
# diagonal step. Less ends the model beside a dark field, where it still gains.
SWAMPED = 0.1
# Idle steps, less the useful ones since, that end the model: fewer trust a slow start.
STRIKES = 3
# So do this many looks with one filter, each as dear as four diagonal steps: fewer cut
# hard fits short.
MOST_LOOKS = 500


class Trial(NamedTuple):
    """The curvature along a move: that met, the model's own, and its damping's."""

    met: float = 0.0
    own: float = 0.0
    damped: float = 0.0
    # Its squared length, in the scale s.
    length: float = 0.0


class Filtered:
    """Fits the blur's model to the curvature met, for as long as its steps gain."""

    def __init__(self, program: Program, stencil: Stencil, tol: float) -> None:
        self.program, self.stencil, self.trust = program, stencil, Trust(tol)
        self.step = 0
        self._last: FilteredKernel | None = None

    @cached_property
    def blur(self) -> Filter:
        return self.stencil.as_filter()

    @cached_property
    def damping(self) -> Damping:
        return Damping(self.stencil)

    @cached_property
    def live(self) -> Array:
        return self.program.is_resolved & (self.blur.gain > 0)

    def __call__(self, point: Point) -> Kernel | None:
        last, self._last = self._last, None
        if last:
            self._judge(point, last)
        if self.trust.is_lost:
            return None
        step, self.step = self.step, self.step + 1
        if last and step != newton.next_refit(step - 1):
            scale = last.scale
        else:
            sums = curvature_sums(self.program, self.stencil, point)
            scale = scale_of(self.blur, sums)
        x, gradient, g = point.x, point.gradient, self.program.g
        state = last.state if last else Splitting.at(x, gradient, g, self.live)
        h = FilteredKernel(self.blur, scale, self.damping.values(), self.live, state)
        self._last = h
        return h

    def _judge(self, point: Point, h: FilteredKernel) -> None:
        """Compare the curvature met in the last step with the model's."""
        x, gradient = h.origin
        move = point.x - x
        met, own = (point.gradient - gradient) * move, h.curvatures(point.x, x)
        trial = self.damping.adapt(met, own, (h.scale * move) ** 2)
        self.trust.judge(trial, point.value, h.state.n_looks)


class Trust:
    """Tells when a filter's steps have stopped paying."""

    def __init__(self, tol: float) -> None:
        self.tol, self._strikes = tol, 0

    @property
    def is_lost(self) -> bool:
        return self._strikes >= STRIKES

    def judge(self, trial: Trial, misfit: float, n_looks: int) -> None:
        """Count a step as idle or useful."""
        # Once these steps gain so little, diagonal ones soon clear their inexactness.
        is_idle = trial.own <= self.tol**2 * misfit
        is_idle |= trial.met <= SHORTFALL * trial.own
        is_idle |= trial.damped > SWAMPED * trial.length
        self._strikes = max(self._strikes + (1 if is_idle else -1), 0)
        if n_looks >= MOST_LOOKS:
            self._strikes = STRIKES


def curvature_sums(program: Program, stencil: Stencil, point: Point) -> Array:
    """Return each column's sum, times a geometric mean of C over it.

    Any kink in s or 1/s would mix coarse patterns into the fine ones, whose curvature
    is tiny. This mean is as smooth as the blur itself.
    """
    loss, sums, nearby = program.loss, program.sums, stencil.nearby
    weights = loss.likelihood.weights
    bend = nearby(safe_curvature(loss.likelihood, point.z))
    is_used = (weights > 0) & (bend > 0)
    logs = np.log(bend[is_used] / nearby(weights)[is_used])
    low, span = logs.min(), np.ptp(logs)
    rises = np.zeros(len(weights))
    rises[is_used] = weights[is_used] * (logs - low)
    mean = loss.sweep(point, rises)[0] / np.where(program.is_resolved, sums, np.inf)
    # In faint columns the FFT's round-off can take a mean out of its range.
    return sums * np.exp(low + np.clip(mean, 0.0, span))


def scale_of(blur: Filter, sums: Array) -> Array:
    """Return s, given those sums."""
    squares = blur.gain * sums
    newton.check_curvature(squares)
    return np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0))


class Damping:
    """The curvature that the model lacks, on tiles about as wide as the PSF."""

    def __init__(self, stencil: Stencil, cells: Array | slice = slice(None)) -> None:
        self.stencil = stencil
        sides = np.ceil(2 * stencil.widths + 1).astype(int)
        axes = [np.arange(n) // k for n, k in zip(stencil.grid, sides, strict=True)]
        self._lack = np.full([axis[-1] + 1 for axis in axes], LEAST_POWER)
        tiles = np.ravel_multi_index(np.ix_(*axes), self._lack.shape)
        self._tiles = tiles.ravel()[cells]

    def values(self) -> Array:
        """Return the damping of each unknown."""
        return self._lack.ravel()[self._tiles]

    def adapt(self, met: Array, own: Array, squares: Array) -> Trial:
        """Learn from each unknown's part of a step's curvatures, and of its length."""
        trial = Trial(
            met.sum(), own.sum(), inner(self.values(), squares), squares.sum()
        )
        met, own, squares = map(self._around, (met, own, squares))
        raised = self._lack + np.minimum(met - own, squares) / (squares + TINY)
        lack = np.where(met > EXCESS * np.abs(own), raised, self._lack / 2)
        self._lack = np.clip(lack, LEAST_POWER, 1.0)
        return trial

    def _around(self, parts: Array) -> Array:
        """Add up over each tile and its neighbours, since single parts swing widely."""
        sums = np.bincount(self._tiles, parts, self._lack.size)
        return self.stencil.smoothed(sums.reshape(self._lack.shape), 1.0)
