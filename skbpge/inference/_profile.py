"""The profile of the Poisson likelihood along c·x, over x ≥ 0.

The minimiser of f(x) − s c·x is the point of the profile where its slope is s, so an
end of an interval is a root in s of warm-started fits. Each fit also gives a tangent,
which bounds the convex profile. That makes the answer second-order accurate, and right
on the straight stretches that a rank-deficient X has.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import binom, chi2
from sklearn.exceptions import ConvergenceWarning

from .._costs import LARGE
from .._estimators.report import warn
from .._numeric import PATIENCE, TINY, Array, total
from .._problems import batch
from .._problems.base import Settings, Task
from .._problems.poisson import PoissonProblem
from .._problems.poisson.batch import PoissonBatch
from .._problems.poisson.problem import LEAST_SHARE
from .._problems.poisson.program import PoissonLoss
from .._problems.poisson.working_set import descend
from .._problems.term import Term
from ..engine import Point
from ..engine._convex import Net

# An end is found to about the square of this, in standard errors: less takes more fits.
CLOSENESS = 5e-3


@dataclass
class TiltedBatch(PoissonBatch):
    """f(x) + tilt·x + lift, in each column."""

    tilt: Array
    lift: Array

    def on(self, blocks: Array) -> Any:
        return replace(
            super().on(blocks), tilt=self.tilt.take(blocks, 1), lift=self.lift[blocks]
        )  # type: ignore[call-arg]

    def gradient(self, point: Point) -> Array:
        return super().gradient(point) + self.tilt

    def block_values(self, point: Point) -> Array:
        return super().block_values(point) + total(self.tilt, point.x) + self.lift

    def block_roundings(self, values: Array) -> Array:
        return super().block_roundings(np.abs(values) + np.abs(self.lift))


class Profile:
    """The unpenalised likelihood of each right-hand side, near given solutions."""

    def __init__(
        self, problem: PoissonProblem, task: Task, x: Array, settings: Settings
    ) -> None:
        self.problem, self.task, self._x, self.settings = problem, task, x, settings
        self.term, self.n_failed = Term(problem.grid), 0

    @cached_property
    def best(self) -> tuple[Array, Array]:
        """The maximum-likelihood x of each right-hand side, and its misfit."""
        return self._fit(np.arange(len(self._x)), np.zeros(self._x.shape), self._x)

    def _fit(self, ks: Array, tilts: Array, starts: Array) -> tuple[Array, Array]:
        """Minimise f + tilt·x for these right-hand sides; return each x and f(x)."""
        # The optimality test is relative to the objective, so that is kept above 1.
        lifts = 10 - np.einsum("kn,kn->k", tilts, starts)
        (m, n), problem = self.problem.design.shape, self.problem
        size = min(LARGE // (n * n), LARGE // (8 * m))
        if (
            m * n * n <= 4 * LARGE
            and size
            and problem.design.stored
            and problem.sums.any()
        ):
            spans = (slice(k, k + size) for k in range(0, len(ks), size))
            parts = [
                self._together(ks[s], tilts[s], lifts[s], starts[s]) for s in spans
            ]
        else:
            parts = list(map(self._alone, ks, tilts, lifts, starts))
        x, misfits, converged = map(np.concatenate, zip(*parts, strict=True))
        self.n_failed += int(np.count_nonzero(~converged))
        return x, misfits

    def _together(
        self, ks: Array, tilts: Array, lifts: Array, starts: Array
    ) -> tuple[Array, ...]:
        plain, _ = self.problem.batch(self.task[ks], self.term)
        live, rows = plain.X.live, plain.likelihood
        loss = TiltedBatch(
            plain.X, rows, plain.g, plain.unit, plain.price, tilts.T[live], lifts
        )
        found = batch.solve_batch(
            loss.inside(starts.T[live], LEAST_SHARE), self.settings
        )
        return found.x, rows.value(loss.transform(found.x.T[live])), found.converged

    def _alone(
        self, k: int, tilt: Array, lift: float, start: Array
    ) -> tuple[Array, ...]:
        task = replace(self.task[k], start=start, is_warm=True)
        program, _ = self.problem.program(task, self.term)
        rows, lifted = program.loss.likelihood, copy.copy(program.loss.likelihood)
        lifted.constant = rows.constant + lift
        loss = PoissonLoss(program.loss.design, lifted, self.term)
        program = replace(program, loss=loss, g=Net(l1=tilt, nonnegative=True))
        start_point = self.problem.start(task, program, False)
        result, _, point = descend(program, start_point, self.settings, is_cold=False)
        return (
            result.x[None],
            np.array([rows.value(point.z)]),
            np.array([result.converged]),
        )

    def interval(self, C: Array, rise: float) -> tuple[Array, Array]:
        """Return the range of each c·x over which f is within ``rise`` of its least."""
        k, r = len(self._x), len(C)
        ks, c = np.arange(k).repeat(2 * r), np.tile(np.r_[-C, C], (k, 1))
        is_open = ((c > 0) & (self.problem.sums == 0)).any(axis=1)
        ends = np.full(len(c), np.inf)

        def progress(excess: Array, value: Array, start: Array) -> Array:
            return np.sqrt(np.maximum(excess, 0.0) / rise)

        def tangent(excess: Array, value: Array, slope: Array) -> Array:
            return value + (rise - excess) / slope

        found = self._trace(ks[~is_open], c[~is_open], progress, tangent, rise)
        ends[~is_open] = np.minimum(
            found, np.where((c[~is_open] > 0).any(axis=1), np.inf, 0.0)
        )
        lower, upper = ends.reshape(k, 2, r).transpose(1, 0, 2)
        return 0.0 - lower, upper

    def pvalue(self, C: Array) -> Array:
        """Return the chance of so good a gain over c·x = 0, if that were true."""
        x, problem = self.best[0], self.problem
        ks, c = np.arange(len(x)).repeat(len(C)), np.tile(C, (len(x), 1))
        c *= -np.sign(np.einsum("kn,kn->k", c, x[ks]))[:, None]  # towards zero
        is_mixed = (c.max(axis=1) > 0) & (c.min(axis=1) < 0)
        # An unseen unknown makes c·x anything for free.
        matters = c.any(axis=1) & ~((c > 0) & (problem.sums == 0)).any(axis=1)
        gains = np.zeros(len(c))
        for j, row in enumerate(
            C
        ):  # counts that only these unknowns explain prove them
            is_sole = (
                problem.blind_rows(row == 0)
                & ~problem.blind_rows()
                & (problem.weights > 0)
            )
            is_proved = (is_sole & (self.task.background == 0) & (self.task.y > 0)).any(
                axis=1
            )
            gains[j :: len(C)][is_proved & ~is_mixed[j :: len(C)]] = np.inf
        matters &= gains == 0

        def progress(excess: Array, value: Array, start: Array) -> Array:
            return 1 - value / start

        def tangent(excess: Array, value: Array, slope: Array) -> Array:
            return slope * value - excess

        gains[matters] = -self._trace(ks[matters], c[matters], progress, tangent, 1.0)
        statistic = np.maximum(2 * gains, 0.0)
        # Each unknown held at zero would, by chance, have been there half the time.
        counts = np.count_nonzero(c * (problem.sums > 0), axis=1)
        dofs = np.arange(1, counts.max(initial=0) + 1)[:, None]
        tails = (binom.pmf(dofs, counts, 0.5) * chi2.sf(statistic, dofs)).sum(axis=0)
        p = np.where(is_mixed, chi2.sf(statistic, 1), tails)
        return np.where(statistic > CLOSENESS**4, p, 1.0).reshape(len(x), len(C))

    def _trace(
        self,
        ks: Array,
        c: Array,
        progress: Callable[[Array, Array, Array], Array],
        tangent: Callable[[Array, Array, Array], Array],
        rise: float,
    ) -> Array:
        """Raise each c·x until ``progress`` is 1; return the least ``tangent`` met."""
        (best, least), sums = self.best, self.problem.sums + TINY**0.25
        x, start = best[ks], np.einsum("kn,kn->k", c, best[ks])
        # At a slope of 1 / limit the tilt cancels a column's price, and x runs away. So
        # the search is in a v that maps all slopes below that onto (0, ∞).
        limit = np.maximum((c / sums).max(axis=1, initial=0.0), 0.0)
        rate = c * (self.problem.sums > 0) / sums
        v = np.sqrt(2 * rise / (np.einsum("kn,kn->k", rate**2, x * sums + 1) + TINY))
        # The two sides of the root: v, progress, excess and c·x.
        low = np.array([0 * v, 0 * v, 0 * v, start])
        high, bound = np.full(low.shape, np.inf), np.full(len(c), np.inf)
        is_capped, left = c.max(axis=1) <= 0, np.arange(len(c))
        bound[is_capped & (start == 0)] = 0.0
        left = left[~is_capped | (start < 0)]
        for turn in range(PATIENCE):
            if not left.size:
                break
            slope = v[left] / (1 + v[left] * limit[left])
            x[left], misfits = self._fit(ks[left], -slope[:, None] * c[left], x[left])
            excess, value = (
                misfits - least[ks[left]],
                np.einsum("kn,kn->k", c[left], x[left]),
            )
            bound[left] = np.minimum(bound[left], tangent(excess, value, slope))
            now = np.array(
                [v[left], progress(excess, value, start[left]), excess, value]
            )
            is_short = now[1] < 1
            low[:, left[is_short]], high[:, left[~is_short]] = (
                now[:, is_short],
                now[:, ~is_short],
            )
            v[left], is_tight = _next(low[:, left], high[:, left], limit[left], turn)
            is_done = (np.abs(now[1] - 1) <= CLOSENESS) | is_tight
            is_done |= is_capped[left] & (value == 0) & (now[1] <= 1)
            left = left[~is_done]
        self.n_failed += len(left)
        if self.n_failed:
            warn(
                f"{self.n_failed} of the fits behind this result did not converge, so "
                "it is approximate. Raise the estimator's max_iter.",
                ConvergenceWarning,
            )
        self.n_failed = 0
        return bound


def _next(low: Array, high: Array, limit: Array, turn: int) -> tuple[Array, Array]:
    """Return the next v, and whether the root is pinned down without it."""
    reach = low[0] * np.clip(1.05 / (low[1] + TINY), 1.2, 10.0)
    share = (1 - low[1]) / (high[1] - low[1])
    secant = low[0] + (high[0] - low[0]) * np.clip(share, 0.02, 0.98)
    # A secant crawls towards a jump. The chord's slope is that of the straight stretch.
    slope = (high[2] - low[2]) / (high[3] - low[3])
    chord = slope / (1 - slope * limit)
    is_inside = (low[0] < chord) & (chord < high[0])
    v = np.where(is_inside, chord, (low[0] + high[0]) / 2) if turn % 3 == 2 else secant
    is_tight = (low[0] * limit > CLOSENESS**-2.5) | (
        high[0] - low[0] <= CLOSENESS**2 * low[0]
    )
    # Where one end's tangent meets the other end, no fit between them can say more.
    turns = (np.abs(end[0] / (1 + end[0] * limit) - slope) for end in (low, high))
    is_straight = np.minimum(*turns) * (high[3] - low[3]) <= CLOSENESS**2
    return np.where(high[0] < np.inf, v, reach), is_tight | is_straight
