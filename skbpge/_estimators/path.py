"""A warm-started path of θ on every fold."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from .._numeric import Array
from .._problems.base import Problem, Settings, Task
from .._problems.term import Term
from ..penalties import L2
from .base import Penalty, solve_batch, spread
from .folds import Fold
from .scores import Deviance, explained

# Neighbouring strengths differ by this factor; scores vary little over it.
RATIO = 10 ** (1 / 3)
# The grid's centre, as a share of the strength that would rival the data.
CENTRE = 0.04
# The most strengths added at the ends, and the least gain in score that earns one,
# as a share of what is left unexplained.
MAX_WIDENING, LEAST_GAIN = 18, 1e-5


def default_thetas(
    problem: Problem, tasks: list[Task], penalty: Penalty, count: int
) -> list[float]:
    """Return a falling grid that follows the units of X and y."""
    # The l2 penalty's slope grows with x; the others' is of order 1.
    rivals = [
        problem.slope(task) / (problem.level(task) if isinstance(penalty, L2) else 1.0)
        for task in tasks
    ]
    powers = (count - 1) / 2 - np.arange(count)
    return (CENTRE * float(np.median(rivals)) * RATIO**powers).tolist()


@dataclass
class Path:
    """The strengths tried so far, in falling order, with their scores on each fold."""

    folds: list[Fold]
    problems: list[Problem]
    tasks: list[Task]
    terms: list[Term]
    settings: Settings
    deviance: Deviance
    n_jobs: int | None
    advance: Callable[[str], None]

    thetas: list[float] = field(default_factory=list)
    scores: list[list[float]] = field(default_factory=list)
    n_failed: int = 0
    # Solutions are large, so only those at the two ends and at the best θ are kept.
    _solutions: dict[float, list[list[Array]]] = field(default_factory=dict)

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

    def explore(self, thetas: list[float], ceiling: float) -> None:
        """Try a grid, and widen it while the best lies at an end, up to a ceiling."""
        self.descend(thetas)
        for _ in range(MAX_WIDENING):
            means, last = self.means, len(self.thetas) - 1
            if last and self.best not in (0, last):
                return
            if last:
                neighbour = means[1 if self.best == 0 else last - 1]
                gain, left = (
                    means[self.best] - neighbour,
                    max(1 - neighbour, LEAST_GAIN),
                )
                if gain <= LEAST_GAIN * left and not self._is_all_zero():
                    return
            if self.best == last or self._is_all_zero():
                self._try(self.thetas[-1] / RATIO, last + 1)
            elif self.thetas[0] * RATIO <= ceiling:
                self._try(self.thetas[0] * RATIO, 0)
            else:
                return

    def refit_tasks(self) -> list[Task]:
        """Return the tasks, started from the best fold at the best θ."""
        fold = int(np.argmax(self.scores[self.best]))
        return _started(self.tasks, self._solutions[self.thetas[self.best]][fold])

    def _is_all_zero(self) -> bool:
        """Tell whether even the weakest θ wipes x out, so that scores say nothing."""
        n = self.terms[0].n_features
        return not any(
            x[:n].any() for xs in self._solutions[self.thetas[-1]] for x in xs
        )

    def _try(self, theta: float, position: int) -> None:
        """Fit every fold at θ, from its solution at the neighbouring θ."""
        tasks = [self.tasks] * len(self.folds)
        if self.thetas:
            nearest = self._solutions[self.thetas[max(position - 1, 0)]]
            tasks = [_started(self.tasks, xs) for xs in nearest]
        calls = (
            (problem, fold, own, self.terms, theta, self.settings, self.deviance)
            for problem, fold, own in zip(self.problems, self.folds, tasks, strict=True)
        )
        solutions, scores, failures = zip(
            *spread(_fit_fold, calls, self.n_jobs), strict=True
        )
        self.thetas.insert(position, theta)
        self.scores.insert(position, list(scores))
        self.n_failed += sum(failures)
        self._solutions[theta] = list(solutions)
        kept = (self.thetas[i] for i in (0, self.best, -1))
        self._solutions = {theta: self._solutions[theta] for theta in kept}
        self.advance(f"theta {theta:.3g}, score {np.mean(scores):.6f}")


def _started(tasks: list[Task], starts: list[Array]) -> list[Task]:
    return [
        replace(t, start=x, is_warm=True) for t, x in zip(tasks, starts, strict=True)
    ]


def _fit_fold(
    problem: Problem,
    fold: Fold,
    tasks: list[Task],
    terms: list[Term],
    theta: float,
    settings: Settings,
    deviance: Deviance,
) -> tuple[list[Array], float, int]:
    """Return a fold's solutions, their mean held-out score, and how many failed."""
    tasks = [replace(task, y=y) for task, y in zip(tasks, fold.train_y, strict=True)]
    terms = [replace(term, theta=theta * fold.share) for term in terms]
    results = [
        solution.result for solution in solve_batch(problem, tasks, terms, settings)
    ]
    scores = [
        explained(
            deviance,
            y,
            problem.predict(result.x, task),
            fold.test_weights,
            fold.train_weights,
        )
        for y, result, task in zip(fold.test_y, results, tasks, strict=True)
    ]
    n_failed = sum(not result.converged for result in results)
    return [result.x for result in results], float(np.mean(scores)), n_failed
