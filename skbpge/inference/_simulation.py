"""Intervals with a threshold from simulated data (Feldman and Cousins, 1998).

A value of one coefficient is inside if data simulated with it, and with the best values
of the others, have a worse likelihood ratio than the real data often enough.
"""

from dataclasses import replace

import numpy as np
from scipy.stats import poisson

from .._costs import LARGE
from .._estimators.columns import solve_all
from .._likelihoods import Poisson
from .._numeric import EPS, SAMPLE, Array
from .._problems.base import Settings, Task
from .._problems.poisson import PoissonProblem
from .._problems.term import Term
from .._storage.dense import Dense

# Values scanned on each side, as few counts leave gaps; then as many halvings.
SCAN = 12


class Simulation:
    """One right-hand side, as plain Poisson counts on a small dense X."""

    def __init__(self, problem: PoissonProblem, task: Task, settings: Settings) -> None:
        m, n = problem.design.shape
        if m * n * n > LARGE:
            raise ValueError(
                f"method='simulation' takes thousands of fits, too many for an X of "
                f"{m:,} by {n:,}. Use method='profile'."
            )
        task, weights = (
            problem.explained(task, problem.blind_rows())[0],
            problem.weights,
        )
        factor = weights if problem.exposure is None else weights * problem.exposure
        used = weights > 0
        self.X = (problem.design.as_array() * factor[:, None])[used]
        self.y, self.background = (
            (weights * task.y)[used],
            (weights * task.background)[used],
        )
        self.settings = settings

    def interval(
        self, j: int, level: float, best: float, outer: tuple[float, float]
    ) -> list[float]:
        """Return the ends for unknown j, given its estimate and wider ones."""
        rng, size = np.random.default_rng(0), round(SAMPLE / (1 - level))
        # The same stratified numbers serve every value, so that the ends do not jitter.
        strata = np.tile((np.arange(size) + 0.5) / size, (len(self.y), 1))
        uniforms = rng.permuted(strata, axis=1)
        return [self._end(j, best, far, uniforms, 1 - level) for far in outer]

    def _end(
        self, j: int, best: float, far: float, uniforms: Array, alpha: float
    ) -> float:
        if far == np.inf or far == best:
            return far
        while far > best and self._chance(j, far, uniforms) > alpha:
            far += far - best
        inside, outside = best, far
        for value in np.linspace(far, best, SCAN + 1)[:-1].tolist():
            if self._chance(j, value, uniforms) > alpha:
                inside = value
                break
            outside = value
        for _ in range(SCAN // 2 if inside != outside else 0):
            middle = (inside + outside) / 2
            if self._chance(j, middle, uniforms) > alpha:
                inside = middle
            else:
                outside = middle
        return (inside + outside) / 2

    def _chance(self, j: int, value: float, uniforms: Array) -> float:
        """Return the share of simulated data with a ratio as bad as the real one."""
        others, known = np.delete(self.X, j, 1), self.background + value * self.X[:, j]
        held, means = self._fit(others, self.y[None], known)
        observed = held[0] - self._fit(self.X, self.y[None], self.background)[0][0]
        if observed == np.inf:
            return 0.0
        counts = np.array(list(map(_quantiles, means[0], uniforms))).T
        counts, repeats = np.unique(counts, axis=0, return_counts=True)
        ratios = (
            self._fit(others, counts, known)[0]
            - self._fit(self.X, counts, self.background)[0]
        )
        return float(repeats @ (ratios >= observed - EPS**0.5)) / uniforms.shape[1]

    def _fit(self, X: Array, y: Array, background: Array) -> tuple[Array, Array]:
        """Return the least misfit of each row of y, and its means."""
        weights, means = np.ones(len(X)), np.broadcast_to(background, y.shape)
        if X.any():
            problem, task = (
                PoissonProblem(Dense(X), weights, fit_intercept=False),
                Task(y, background),
            )
            task = replace(task, level=problem.level(task))
            means = problem.predict(
                solve_all(problem, task, Term(problem.grid), self.settings), task
            )
        return Poisson(y.T, weights[:, None]).value(means.T), means


def _quantiles(mean: float, uniforms: Array) -> Array:
    """Return Poisson counts by inversion, from a table of the likely ones."""
    reach = 6 * mean**0.5 + 10
    counts = np.arange(max(int(mean - reach), 0), int(mean + reach), dtype=float)
    return counts[np.searchsorted(poisson.cdf(counts[:-1], mean), uniforms)]
