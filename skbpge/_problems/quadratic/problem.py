"""From X and intensities to runs of the engine, one for each start."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from ..._likelihoods import LIKELIHOODS
from ..._numeric import Array
from ..._storage import Design
from ...engine import Point, QuarticKernel, Result
from ...operators._stack import Stack
from ..base import Settings, Solutions, Task
from ..term import Term, projected
from .general_starts import balanced
from .geometry import geometry
from .loss import QuadraticLoss, QuadraticOptimality
from .measurements import General, Measurements, RankOne
from .phase import is_blind, normalised, turned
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
        X: Design | Stack,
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
        if isinstance(X, Stack):
            self.model, self.grid = General(X, is_complex), (self.n_features,)
        else:
            self.model, self.grid = RankOne(X, is_complex), X.grid or (self.n_features,)
        self.weights, self.likelihood = weights, LIKELIHOODS[loss]
        self.seen = np.ones(self.n_features)
        self.n_init = n_init
        power = self.model.column_power(weights)
        if not np.isfinite(power).all():
            raise FloatingPointError("The column norms of X overflowed.")
        self.live = power > 0
        self.power = np.where(self.live, power, power.max() or 1.0)
        self.plan = Plan(
            self.model, weights, self.power, is_random=random_start, seed=seed
        )

    def level(self, task: Task) -> Array:
        """Estimate the root mean square of each x."""
        level = np.sqrt(np.abs(task.y) @ self.weights / self.power.sum())
        return np.where(level > 0, level, 1.0)

    def slope(self, task: Task) -> float:
        """Return the gradient's size when an entry is wrong by its typical size."""
        mean = np.abs(task.y) @ self.weights / self.weights.sum()
        stiffness = np.where(mean > 0, mean, 1.0) ** (self.likelihood.degree - 1)
        return float(np.median(stiffness * task.level) * self.power.mean())

    def predict(self, x: Array, task: Task) -> Array:
        """Return the intensities."""
        return np.array([self.model(row) for row in x])

    def block_size(self, term: Term, settings: Settings) -> int:
        """Return how many right-hand sides ``solve`` takes at once."""
        return 1

    def solve(self, task: Task, term: Term, settings: Settings) -> Solutions:
        """Minimise the objective."""
        task = task[0]
        term = term.at(task.level)
        loss = QuadraticLoss(self.model, self.likelihood(task.y, self.weights), term)
        zero, g = loss.zero(), term.convex(self.n_features, nonnegative=False)
        is_given = task.start is not None and task.start.any()
        is_free = not (is_given and settings.is_fixed)
        if is_free and term.is_net and self._zero_is_optimal(task.y):
            return Solutions.of(self._run(loss, zero.x, settings))
        if is_given:
            result = self._from_given(loss, task, settings)
        else:
            result = self._search(loss, task.y, settings)
        # Zero is a stationary point that no start may lead to, and may be the best.
        may_move = is_free and _is_finished(result) and result.x.any()
        if may_move and zero.value + g.value(zero.x) <= result.objective:
            result = self._run(loss, zero.x, settings)
        if is_blind(term, result.x):
            result = replace(result, x=normalised(result.x))
        return Solutions.of(result)

    def _from_given(
        self, loss: QuadraticLoss, task: Task, settings: Settings
    ) -> Result:
        assert task.start is not None
        x0 = self.model.in_field(task.start)
        if loss.term.is_net:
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

    def _run(self, loss: QuadraticLoss, x0: Array, settings: Settings) -> Result:
        g = loss.term.convex(self.n_features, nonnegative=False)
        kernel: Any = geometry(settings.kernel, loss, self.power, self.live)
        step: Any = settings.adaptive_step()
        if settings.is_fixed:
            mu = float(self.weights @ (self._norms * np.abs(loss.likelihood.y)))
            step = settings.fixed_step(
                3 * float(self.weights @ self._norms**2) + mu, mu
            )
            kernel = QuarticKernel()
        return settings.run(
            loss,
            x0 if math.isfinite(g.value(x0)) and loss.term.is_net else projected(g, x0),
            kernel=kernel,
            penalty=g,
            step=step,
            optimality=QuadraticOptimality(loss, g, self.power),
        )

    @cached_property
    def _norms(self) -> Array:
        return self.model.norms()

    def _search(self, loss: QuadraticLoss, y: Array, settings: Settings) -> Result:
        """Fit from one start after another, and keep the best."""
        is_sparse, is_auto = loss.term.is_sparse, self.n_init is None
        limit = self.n_init or (MAX_SPARSE_STARTS if is_sparse else MAX_STARTS)
        best: Result | None = None
        reserve: list[Array] = []
        spent, n_trapped = 0.0, 0
        for start in islice(self.plan.starts(y, is_sparse), limit):
            spent += start.cost
            if start.is_promising:
                runs = (
                    self._run(loss, x, settings)
                    for x in turned(loss, start.x * self.live)
                )
                result = min(runs, key=lambda run: run.objective)
                spent += result.n_iter * self.model.cost
                # Zero traps many starts, so two that end there prove nothing.
                is_trapped = _is_trapped(loss, result)
                n_trapped += is_trapped
                agrees = best is not None and _agree(best, result, loss.size)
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
            return result.objective <= share * loss.size
        if loss.term.is_sparse and np.count_nonzero(result.x) > self.plan.most_entries:
            return False
        return loss.misfit(Point(loss, result.x)) <= GOOD_PENALISED_MISFIT * loss.size


def _is_finished(result: Result) -> bool:
    """Tell a fit that has settled from one that was cut short on purpose."""
    if result.stop_reason == "max_iter":
        return result.n_iter >= LONG_RUN
    return result.stop_reason in ("optimality", "stalled")


def _is_trapped(loss: QuadraticLoss, result: Result) -> bool:
    """Tell whether a fit did no better than zero."""
    return result.objective >= (1 - SAME) * loss.zero().value


def _agree(a: Result, b: Result, energy: float) -> bool:
    """Tell whether two starts found one minimum."""
    return abs(a.objective - b.objective) <= SAME * a.objective + 1e-20 * energy
