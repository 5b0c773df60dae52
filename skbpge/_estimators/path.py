"""A path of θ on every fold, warm-started where that is safe."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._numeric import SAME, Array
from .._problems.base import Problem, Settings, Solutions, Task
from .._problems.term import Term
from ..engine import Convex
from .columns import solve_all
from .folds import Fold
from .scores import Deviance
from .workers import Spread

# Neighbouring strengths differ by this factor: less is finer, and takes more fits.
RATIO = 10 ** (1 / 3)
# The grid's centre over the strength that rivals the data; a poor one costs widening.
CENTRE = 0.04
# The most strengths added at the ends, which bounds the time of a hopeless search.
MAX_WIDENING = 18


def default_thetas(problem: Problem, task: Task, term: Term, count: int) -> list[float]:
    """Return a falling grid that follows the units of X and y."""
    level, slope = float(np.median(task.level)), 1.0
    g, x = term.at(level).penalty, np.full(term.n_features, level)
    if isinstance(g, Convex):  # a smooth penalty's slope is taken to be of order 1
        slope = abs(g.value(1.5 * x) - g.value(0.5 * x)) / x.sum()
    rival = problem.slope(task) / (slope if 0 < slope < np.inf else 1.0)
    return (CENTRE * rival * RATIO ** ((count - 1) / 2 - np.arange(count))).tolist()


def null_deviance(folds: list[Fold], deviance: Deviance) -> float:
    """Return the denominator that all folds share: a constant's mean deviance."""
    weight = sum(fold.test_weights.sum() for fold in folds)
    mean = sum(fold.test_y @ fold.test_weights for fold in folds) / weight
    for constant in (
        mean,
        2 * mean,
        mean + 1,
    ):  # data that never vary still need a unit
        flat = np.broadcast_to(np.reshape(constant, (-1, 1)), folds[0].test_y.shape)
        total = sum(deviance(f.test_y, flat, f.test_weights).sum() for f in folds)
        if total > 0:
            break
    return float(total) / len(folds)


class FoldFit(NamedTuple):
    """The solutions on one fold, and how they did."""

    x: Array
    deviance: float
    n_failed: int
    # Only these serve as starts, since a wrong minimum would last.
    is_credible: Array

    def start_of(self, task: Task) -> Task:
        """Return the task, started from these solutions."""
        return replace(task, start=self.x, is_warm=True)


@dataclass
class Path:
    """The strengths tried so far, in falling order, with their scores on each fold."""

    folds: list[Fold]
    problems: list[Problem]
    task: Task
    term: Term
    settings: Settings
    deviance: Deviance
    null: float
    spread: Spread
    advance: Callable[[str], None]

    thetas: list[float] = field(default_factory=list)
    scores: list[list[float]] = field(default_factory=list)
    n_failed: int = 0
    # Solutions are large, so only those at the two ends and at the best θ are kept.
    _fits: dict[float, list[FoldFit]] = field(default_factory=dict)

    @property
    def means(self) -> Array:
        """The mean score of each θ."""
        return np.mean(self.scores, axis=1)

    @property
    def best(self) -> int:
        """The index of the best θ."""
        return int(np.argmax(self.means))

    def descend(self, thetas: list[float]) -> None:
        """Try each of some falling strengths."""
        for theta in thetas:
            self._try(theta, len(self.thetas))

    def explore(self, thetas: list[float]) -> None:
        """Try a grid, and widen it while the best lies at an end."""
        self.descend(thetas)
        for _ in range(MAX_WIDENING):
            means, last = self.means, len(self.thetas) - 1
            if last and self.best not in (0, last):
                return
            if last:
                neighbour = means[1 if self.best == 0 else last - 1]
                gain, left = (
                    means[self.best] - neighbour,
                    max(1 - neighbour, SAME),
                )
                if gain <= SAME * left and not self._is_all_zero():
                    return
            if self.best == last or self._is_all_zero():
                self._try(self.thetas[-1] / RATIO, last + 1)
            else:
                self._try(self.thetas[0] * RATIO, 0)

    def refit_task(self) -> Task:
        """Return the task, started from the best fold at the best θ."""
        fit = self._fits[self.thetas[self.best]][np.argmax(self.scores[self.best])]
        return fit.start_of(self.task) if fit.is_credible.all() else self.task

    def _is_all_zero(self) -> bool:
        """Tell whether even the weakest θ wipes x out, so that scores say nothing."""
        n = self.term.n_features
        return not any(fit.x[:, :n].any() for fit in self._fits[self.thetas[-1]])

    def _try(self, theta: float, position: int) -> None:
        """Fit every fold at θ, from its solution at the neighbouring θ."""
        nearest: Sequence[FoldFit | None] = [None] * len(self.folds)
        if self.thetas:
            nearest = self._fits[self.thetas[max(position - 1, 0)]]
        term = replace(self.term, theta=theta)
        calls = (
            (*own, self.task, term, self.settings, self.deviance)
            for own in zip(self.problems, self.folds, nearest, strict=True)
        )
        fits = self._fits[theta] = list(self.spread(_fit_fold, calls))
        scores = [1 - fit.deviance / self.null for fit in fits]
        self.thetas.insert(position, theta)
        self.scores.insert(position, scores)
        self.n_failed += sum(fit.n_failed for fit in fits)
        kept = (self.thetas[i] for i in (0, self.best, -1))
        self._fits = {theta: self._fits[theta] for theta in kept}
        self.advance(f"theta {theta:.3g}, score {np.mean(scores):.6f}")


def _fit_fold(
    problem: Problem,
    fold: Fold,
    before: FoldFit | None,
    task: Task,
    term: Term,
    settings: Settings,
    deviance: Deviance,
) -> FoldFit:
    """Fit a fold's training part, and score its held-out part."""
    term = replace(term, theta=term.theta * fold.share)
    solutions = _solve(problem, replace(task, y=fold.train_y), before, term, settings)
    predicted = problem.predict(solutions, task)
    held_out = float(deviance(fold.test_y, predicted, fold.test_weights).sum())
    n_failed = int(np.count_nonzero(~solutions.converged))
    # A convex problem has no wrong minima.
    is_credible = solutions.extras.get("is_credible", np.ones(len(task), bool))
    return FoldFit(solutions.x, held_out, n_failed, is_credible)


def _solve(
    problem: Problem, task: Task, before: FoldFit | None, term: Term, settings: Settings
) -> Solutions:
    """Solve each right-hand side from its last solution if credible, or afresh."""
    if before is None or not before.is_credible.any():
        return solve_all(problem, task, term, settings)
    warm, kept = before.start_of(task), before.is_credible
    if kept.all():
        return solve_all(problem, warm, term, settings)
    parts = [solve_all(problem, t, term, settings) for t in (task[~kept], warm[kept])]
    return Solutions.joined(parts).take(np.argsort(np.argsort(kept, kind="stable")))
