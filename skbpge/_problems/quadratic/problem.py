"""From X and intensities to runs of the engine, one for each start."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from ..._numeric import Array
from ...engine import Point, QuarticKernel, Result
from ...operators import QuadraticForms
from ...operators._design import Design
from ..base import Settings, Solution, Task
from ..term import Term
from .general_starts import balanced
from .geometry import Geometry
from .loss import (
    AMPLITUDE_SMOOTHING,
    AmplitudeLoss,
    IntensityLoss,
    QuadraticLoss,
    QuadraticOptimality,
)
from .measurements import General, Measurements, RankOne
from .plan import Plan

# n_init="auto" tries at most this many dense and sparse starts, and begins none
# after this much work: a few seconds.
MAX_STARTS, MAX_SPARSE_STARTS, BUDGET = 10, 40, 2e10
# It also gives up after this many starts have done no better than zero.
MAX_TRAPPED = 3
# A fit is good if it leaves less than this share of the data unexplained. A penalty
# adds some, and forms of unequal size can hide a wrong minimum in very little.
GOOD_MISFIT, GOOD_PENALISED_MISFIT, GOOD_GENERAL_MISFIT = 1e-6, 1e-4, 1e-15
# A fit that runs out of this many iterations is stuck, not unfinished.
LONG_RUN = 1000
# Objectives this close are taken for the same minimum.
SAME = 1e-5


class QuadraticProblem:
    """Quadratic measurements and their weights, ready for any intensities."""

    def __init__(
        self,
        X: Design | QuadraticForms,
        weights: Array,
        *,
        loss: str,
        is_complex: bool,
        n_init: int | None,
        random_start: bool,
        seed: int,
    ) -> None:
        self.model: Measurements
        self.grid: tuple[int, ...]
        self.n_features = X.shape[1]
        if isinstance(X, QuadraticForms):
            self.model, self.grid = General(X, is_complex), (self.n_features,)
        else:
            self.model, self.grid = RankOne(X, is_complex), X.grid or (self.n_features,)
        self.weights, self.loss = weights, loss
        self.n_init = n_init
        power = self.model.column_power(weights)
        if not np.isfinite(power).all():
            raise FloatingPointError("The column norms of X overflowed.")
        self.live = power > 0
        self.power = np.where(self.live, power, power.max() or 1.0)
        self.plan = Plan(
            self.model, weights, self.power, is_random=random_start, seed=seed
        )

    def level(self, task: Task) -> float:
        """Estimate the root mean square of x."""
        return math.sqrt(float(self.weights @ np.abs(task.y)) / self.power.sum()) or 1.0

    def slope(self, task: Task) -> float:
        """Return the gradient's size when an entry is wrong by its typical size."""
        mean = float(np.average(np.abs(task.y), weights=self.weights))
        stiffness = (mean if self.loss == "intensity" else 1.0) or 1.0
        return stiffness * float(self.power.mean()) * self.level(task)

    def predict(self, x: Array, task: Task) -> Array:
        """Return the intensities."""
        return self.model(x)

    def solve(self, task: Task, term: Term, settings: Settings) -> Solution:
        """Minimise the objective for one vector of intensities."""
        loss = self._loss(task.y, term)
        zero = np.zeros(self.n_features, self.model.dtype)
        is_given = task.start is not None and task.start.any()
        if self._zero_is_optimal(task.y) and not (is_given and settings.is_fixed):
            return Solution(self._run(loss, zero, settings))
        if is_given:
            result = self._from_given(loss, task, settings)
        else:
            result = self._search(loss, task.y, settings)
        # Zero is a stationary point that no start may lead to, and may be the best.
        may_move = _is_finished(result) and not (is_given and settings.is_fixed)
        if may_move and result.x.any() and loss.at_zero() <= result.objective:
            result = self._run(loss, zero, settings)
        return Solution(self._normalised(result))

    def _from_given(
        self, loss: QuadraticLoss, task: Task, settings: Settings
    ) -> Result:
        assert task.start is not None
        x0 = self.model.in_field(task.start)
        if loss.term.smooth is None:
            x0 = x0 * self.live
        result = self._run(loss, x0, settings)
        if settings.is_fixed or not _is_finished(result):
            return result
        if task.is_warm:  # zero would trap a path of falling θ
            is_trapped = _is_trapped(loss, result)
            return self._search(loss, task.y, settings) if is_trapped else result
        if self.n_init == 1 or not isinstance(self.model, General):
            return result
        if self._is_good(loss, result):
            return result
        start = balanced(self.model, task.y, self.weights, x0)
        again = result if start is None else self._run(loss, start.x, settings)
        return again if again.objective < (1 - SAME) * result.objective else result

    def _zero_is_optimal(self, y: Array) -> bool:
        y = y[self.weights > 0]
        is_dark = y.max() <= 0 if isinstance(self.model, RankOne) else not y.any()
        return bool(is_dark or not self.live.any())

    def _loss(self, y: Array, term: Term) -> QuadraticLoss:
        if self.loss == "intensity":
            return IntensityLoss(self.model, y, self.weights, term)
        y = np.maximum(y, 0.0)
        smoothing = AMPLITUDE_SMOOTHING * float(np.average(y, weights=self.weights))
        return AmplitudeLoss(self.model, y, self.weights, term, smoothing)

    def _run(self, loss: QuadraticLoss, x0: Array, settings: Settings) -> Result:
        g = loss.term.convex(self.n_features, nonnegative=False)
        optimality = QuadraticOptimality(loss, g, self.power)
        if not settings.is_fixed:
            geometry = Geometry(settings.kernel, loss, self.power, self.live)
            return settings.run(
                loss, x0, geometry, g, settings.adaptive_step(), optimality
            )
        assert isinstance(loss, IntensityLoss)
        mu = float(self.weights @ (self._norms * np.abs(loss.y)))
        step = settings.fixed_step(3 * float(self.weights @ self._norms**2) + mu, mu)
        return settings.run(loss, x0, QuarticKernel(), g, step, optimality)

    @cached_property
    def _norms(self) -> Array:
        return self.model.norms()

    def _search(self, loss: QuadraticLoss, y: Array, settings: Settings) -> Result:
        """Fit from one start after another, and keep the best."""
        is_sparse, is_auto = loss.term.l1 > 0, self.n_init is None
        limit = self.n_init or (MAX_SPARSE_STARTS if is_sparse else MAX_STARTS)
        best: Result | None = None
        reserve: list[Array] = []
        spent, n_trapped = 0.0, 0
        for start in islice(self.plan.starts(y, is_sparse), limit):
            spent += start.cost
            if start.is_promising:
                result = self._run(loss, start.x * self.live, settings)
                spent += result.n_iter * self.model.cost
                # Zero traps many starts, so two that end there prove nothing.
                is_trapped = _is_trapped(loss, result)
                n_trapped += is_trapped
                agrees = best is not None and _agree(best, result, loss.energy)
                if best is None or (result.objective < best.objective and not agrees):
                    best = result
                if result.stop_reason == "callback":
                    return result
                is_enough = (agrees and not is_trapped) or n_trapped == MAX_TRAPPED
                if is_auto and (
                    is_enough or settings.is_fixed or self._is_good(loss, result)
                ):
                    return best
            else:
                reserve.append(start.x)
            if is_auto and spent > BUDGET:
                break
        if reserve:
            x0 = min(reserve, key=lambda x: Point(loss, x).value)
            result = self._run(loss, x0, settings)
            best = result if best is None or result.objective < best.objective else best
        assert best is not None
        return best

    def _is_good(self, loss: QuadraticLoss, result: Result) -> bool:
        """Tell whether a fit explains the data, and not by having too many unknowns."""
        if not loss.term.theta:
            share = (
                GOOD_MISFIT if isinstance(self.model, RankOne) else GOOD_GENERAL_MISFIT
            )
            return result.objective <= share * loss.energy
        if loss.term.l1 and np.count_nonzero(result.x) > self.plan.most_entries:
            return False
        return loss.misfit(Point(loss, result.x)) <= GOOD_PENALISED_MISFIT * loss.energy

    def _normalised(self, result: Result) -> Result:
        """Fix the sign or phase: the first of the largest entries is positive."""
        size = np.abs(result.x)
        if not size.any():
            return result
        j = int(np.argmax(size >= 0.99 * size.max()))
        x = result.x * (size[j] / result.x[j]) + 0.0  # adding 0 clears negative zeros
        x[j] = size[j]
        return replace(result, x=x)


def _is_finished(result: Result) -> bool:
    """Tell a fit that has settled from one that was cut short on purpose."""
    if result.stop_reason == "max_iter":
        return result.n_iter >= LONG_RUN
    return result.stop_reason in ("optimality", "stalled")


def _is_trapped(loss: QuadraticLoss, result: Result) -> bool:
    """Tell whether a fit did no better than zero."""
    return result.objective >= (1 - SAME) * loss.at_zero()


def _agree(a: Result, b: Result, energy: float) -> bool:
    """Tell whether two starts found one minimum."""
    return abs(a.objective - b.objective) <= SAME * a.objective + 1e-20 * energy
