"""From X and intensities to runs of the engine."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from ..._costs import CALL_COST, LARGE
from ..._likelihoods import LIKELIHOODS, Poisson
from ..._numeric import Array, abs2, as_real
from ..._storage.design import Design
from ...engine import Point, Result
from ...engine._convex import Net
from ...operators._stack import Stack
from .. import batch
from ..base import Settings, Solutions, Task
from ..newton import FEW_UNKNOWNS
from ..term import Term
from .batch import QuadraticBatch, RealRows, Starter, settled
from .determinacy import undetermined
from .frame import random_vector
from .loss import QuadraticLoss, floor_share
from .measurements import General, Measurements, RankOne
from .outliers import Trimming, has_gross_rows
from .phase import is_blind, normalised
from .plan import Plan
from .rough import ROUGH_STEPS, ROUGH_TOL
from .search import MAX_STARTS, Search, is_finished
from .sway import sway
from .verdict import Verdict


class QuadraticProblem:
    """Quadratic measurements and their weights, ready for any intensities."""

    def __init__(
        self,
        X: Design | Stack,
        weights: Array,
        *,
        loss: str,
        is_complex: bool,
        fit_intercept: bool = False,
        robust: bool = False,
        n_init: int | None = None,
        random_start: bool = False,
        seed: int = 0,
    ) -> None:
        self.model: Measurements
        self.grid: tuple[int, ...]
        self.n_features = X.shape[1]
        if isinstance(X, Stack):
            self.model, self.grid = General(X, is_complex), (self.n_features,)
        else:
            self.model = RankOne(X, is_complex)
            self.grid = X.grid or (self.n_features,)
        self.weights, self.likelihood = weights, LIKELIHOODS[loss]
        self.fit_intercept, self.robust, self.n_init = fit_intercept, robust, n_init
        self.seen = np.ones(self.n_features)
        # Counts state their own noise. So do weights, unless they are of order 1,
        # as masks, repeats and relative weights are.
        self.is_counts = issubclass(self.likelihood, Poisson)
        self._is_stated = (
            self.is_counts or not 1 / 3 <= weights[weights > 0].mean() <= 3
        )
        self.plan = Plan(
            self.model,
            weights,
            is_random=random_start,
            is_counts=self.is_counts,
            is_smooth=not self.likelihood.needs_positive,
            seed=seed,
        )

    def level(self, task: Task) -> Array:
        """Estimate the root mean square of each x."""
        level = np.sqrt(self._excess(task) / self.plan.power.sum())
        return np.where(level > 0, level, 1.0)

    def slope(self, task: Task) -> float:
        """Return the gradient's size when an entry is wrong by its typical size."""
        mean = self._excess(task) / self.weights.sum()
        stiffness = np.where(mean > 0, mean, 1.0) ** (self.likelihood.degree - 1)
        return float(np.median(stiffness * task.level) * self.plan.power.mean())

    def _excess(self, task: Task) -> Array:
        return np.einsum("ki,i", np.abs(task.y - task.background), self.weights)

    def predict(self, solutions: Solutions, task: Task) -> Array:
        """Return the mean intensities."""
        if isinstance(self.model, RankOne):
            z = self.model.design.forward_all(solutions.x)
            q = abs2(z if task.reference is None else z + task.reference)
        else:
            q = np.array([self.model(x) for x in solutions.x])
        return q + task.background + solutions.extras["intercept"][:, None]

    def undetermined(self, task: Task) -> Array:
        """Return a mask of the unknowns that X leaves open, where that is cheap."""
        model, plan = self.model, self.plan
        if isinstance(model, RankOne):
            cost = model.design.gram_cost(model.n_real) + model.n_real**3 / 10
            is_cheap = cost <= MAX_STARTS * CALL_COST and not model.design.is_remote
        else:
            is_cheap = not model.newton_threshold(1.0)
        if not is_cheap:
            return ~plan.live
        model = model.with_reference(task[0].reference)
        return undetermined(model, self.weights, plan.power, plan.live)

    def block_size(self, term: Term, settings: Settings) -> int:
        """Return how many right-hand sides ``solve`` takes at once."""
        model, plan = self.model, self.plan
        is_plain = plan.live.all() and self.n_init is None and not plan.is_random
        is_plain &= not (self.robust or self.fit_intercept or term.is_sparse)
        if not (is_plain and isinstance(model, RankOne)):
            return 1
        g = term.convex(self.n_features, nonnegative=False)
        is_plain = batch.is_plain(model.design, term, settings)
        if getattr(g, "nonnegative", True) or not is_plain:
            return 1
        m, n = model.design.shape[0], model.n_real
        # On a larger X, a single fit's start outruns Newton's steps.
        is_small = m * n * n <= LARGE and (n <= FEW_UNKNOWNS or n <= m)
        size = batch.cached_columns(m, n)
        return size if is_small and size >= batch.FEWEST else 1

    def started(self, task: Task, term: Term, settings: Settings) -> Iterator[Task]:
        """Yield the task as it is: each single fit searches for its own start."""
        yield task

    def solve(self, task: Task, term: Term, settings: Settings) -> Solutions:
        """Minimise the objective."""
        if len(task) < batch.FEWEST or task.reference is not None:
            return Solutions.joined([self._solve(own, term, settings) for own in task])
        is_batched = ((task.y - task.background) * self.weights).max(axis=1) > 0
        is_batched &= True if task.start is None else task.start.any(axis=1)
        index, pieces = np.flatnonzero(is_batched), []
        if index.size:
            found = self._solve_batch(task[index], term, settings)
            pieces = [(index[own], piece) for own, piece in found]
        done = np.concatenate([np.zeros(0, int), *(own for own, _ in pieces)])
        left = np.setdiff1d(np.arange(len(task)), done)
        parts = [piece for _, piece in pieces]
        parts += [self._solve(task[j], term, settings) for j in left]
        return Solutions.joined(parts).take(np.argsort(np.r_[done, left]))

    def loss(
        self, task: Task, term: Term, weights: Array, tol: float = 0.0
    ) -> QuadraticLoss:
        """Return the loss of one right-hand side, exact enough for a fit to ``tol``."""
        rows = self.likelihood(task.y, weights, task.background)
        model = self.plan.quickened(tol) if task.start is None else self.model
        return QuadraticLoss(
            model.with_reference(task.reference), rows, term, self.fit_intercept
        )

    def _search(
        self, task: Task, term: Term, settings: Settings, weights: Array
    ) -> Search:
        loss = self.loss(task, term, weights, settings.tol)
        model, rows = loss.model, loss.likelihood
        g = term.convex(self.n_features, nonnegative=False)
        if model.is_complex and getattr(g, "nonnegative", False):
            raise ValueError("penalty holds x >= 0, which needs field='real'.")
        n = model.n_real * (not term.is_sparse) + self.fit_intercept
        # General forms are held to rounding anyway.
        share = loss.floor_share if isinstance(model, RankOne) else 1.0
        verdict = Verdict.of(rows, n, self._is_stated, share)
        return Search(loss, g, self.plan, verdict, settings)

    def _solve(self, task: Task, term: Term, settings: Settings) -> Solutions:
        task, left_out = self.explained(task)
        term, outliers = term.at(task.level), np.zeros(len(task.y), bool)
        if self.robust:
            search, result, outliers = self._without_outliers(task, term, settings)
        else:
            search = self._search(task, term, settings, self.weights)
            result = self._fit(task, search)
        loss, misfit = search.loss, search.misfit(result)
        is_patchy, swayed = self._is_patchy(task, search, result), 0.0
        if search.verdict.shows_noise(misfit):
            swayed = sway(loss.pulls(result.x), search.verdict)
        if is_blind(loss, result.x):
            result = replace(result, x=normalised(result.x))
        return Solutions.of(
            result,
            intercept=loss.intercept(Point(loss, result.x))
            if self.fit_intercept
            else 0.0,
            outliers=outliers,
            left_out=left_out,
            is_credible=search.verdict.is_credible(misfit),
            is_useless=search.verdict.is_useless(misfit),
            is_outside_noise=search.verdict.is_outside_noise(misfit),
            is_patchy=is_patchy,
            sway=swayed,
        )

    def faults(self, task: Task, term: Term, solutions: Solutions, j: int) -> Array:
        """Return the faulty rows that make most of the error of column j's fit."""
        own = self.explained(task[j])[0]
        settings = Settings(tol=ROUGH_TOL, max_iter=ROUGH_STEPS)
        search = partial(self._search, own, term.at(own.level), settings)
        weights = self.weights * ~solutions.extras["outliers"][j]
        return Trimming(search, weights).faults(solutions.x[j], len(task))

    def _is_patchy(self, task: Task, search: Search, result: Result) -> bool:
        """Tell whether a few rows deny a fit, as they do a group with a wrong sign."""
        loss, verdict = search.loss, search.verdict
        if verdict.is_exact(result.objective) or not self._is_checked(task, loss.term):
            return False
        mean = loss.signal_at(result.x) + task.background
        return has_gross_rows(task.y, mean, self.weights, verdict.spare)

    def _is_checked(self, task: Task, term: Term) -> bool:
        """Tell whether a fit's residuals should be searched for a wrong minimum."""
        is_plain = task.start is None and not (self.robust or term.theta)
        return is_plain and self.plan.hides_minima and self.plan.is_ample

    def explained(self, task: Task) -> tuple[Task, Array]:
        """Clear the counts that no x can explain; return the task, and their mask."""
        if not self.is_counts or self.fit_intercept:
            return task, np.zeros(task.y.shape, bool)
        left_out = self._dead_rows & (task.background == 0) & (task.y > 0)
        left_out &= True if task.reference is None else task.reference == 0
        return replace(task, y=task.y * ~left_out), left_out

    @cached_property
    def _dead_rows(self) -> Array:
        x = random_vector(
            np.random.default_rng(0), self.plan.power, self.model.is_complex
        )
        return (self.model(x) == 0) & (self.weights > 0)

    def _signal(self, task: Task) -> Array:
        """Return y less what is known or likely to lie under it, for the starts."""
        y = task.y - task.background
        if not self.fit_intercept:
            return y
        is_signed = isinstance(self.model, General)
        return y - np.quantile(y[self.weights > 0], 0.5 if is_signed else 0.02)

    def _starts(self, task: Task, term: Term) -> Any:
        return self.plan.starts(self._signal(task), task.reference, term.is_sparse)

    def _fit(self, task: Task, search: Search, known: Result | None = None) -> Result:
        loss, zero = search.loss, search.loss.zero().x
        is_given = task.start is not None and (
            task.start.any() or task.reference is not None
        )
        is_free = not (is_given and search.settings.is_fixed)
        if is_free and loss.term.is_net and self._zero_is_optimal(task):
            return search.run(zero)
        if is_given:
            result = self._from_given(task, search)
            result = known if known and known.objective < result.objective else result
        else:
            result = search.best(self._starts(task, loss.term), self.n_init, known)
        # Zero is a stationary point that no start may lead to, and may be the best.
        may_move = is_free and is_finished(result) and result.x.any()
        return (
            search.run(zero)
            if may_move and search.at_zero() <= result.objective
            else result
        )

    def _from_given(self, task: Task, search: Search) -> Result:
        assert task.start is not None
        x0 = self.model.in_field(task.start)
        if search.settings.is_fixed:
            return search.run(x0)
        if isinstance(self.model, General) and self.n_init != 1 and not task.is_warm:
            return search.with_balance(x0, self._signal(task))
        result = search.run(x0)
        if task.is_warm and is_finished(result) and search.is_trapped(result):
            # Zero would trap a path of falling θ.
            return search.best(self._starts(task, search.loss.term), self.n_init)
        return result

    def _zero_is_optimal(self, task: Task) -> bool:
        y = (task.y - task.background)[self.weights > 0]
        is_dark = y.max() <= 0 if isinstance(self.model, RankOne) else not y.any()
        is_plain = task.reference is None and not self.fit_intercept
        return bool((is_dark and is_plain) or not self.plan.live.any())

    def _without_outliers(
        self, task: Task, term: Term, settings: Settings
    ) -> tuple[Search, Result, Array]:
        """Find the outliers from a rough fit, fit without them, and check again."""
        trimming = Trimming(partial(self._search, task, term, settings), self.weights)

        def start(y: Array) -> Array:
            if task.start is not None:
                return self.model.in_field(task.start)
            return next(self._starts(replace(task, y=y), term)).x

        x, mask = trimming.first(start)
        search = trimming.without(mask)
        known = search.run(x) if mask.any() else None
        if known is None or not search.is_good(known, search.misfit(known)):
            # The outliers may have misled the start, so begin again with them replaced.
            mended = np.where(mask, trimming.mean(x, mask), task.y)
            known = self._fit(replace(task, y=mended), search, known)
        x, final = trimming.settled(known.x, mask, is_done=True)
        if np.array_equal(final, mask):
            return search, known, mask
        search = trimming.without(final)
        return search, search.run(x), final

    @cached_property
    def _real_rows(self) -> RealRows:
        assert isinstance(self.model, RankOne)
        return RealRows.of(self.model.design.as_array(), self.model.is_complex)

    def _solve_batch(
        self, task: Task, term: Term, settings: Settings
    ) -> Iterator[tuple[Array, Solutions]]:
        """Fit all from several starts; yield the settled ones, with their places."""
        task, left_out = self.explained(task)
        parts = 1 + self.model.is_complex
        known = (
            batch.as_columns(task.y),
            self.weights[:, None],
            batch.as_columns(task.background),
        )
        rows, net = (
            self.likelihood(*known),
            term.convex(self.n_features, nonnegative=False),
        )
        l2 = np.broadcast_to(getattr(net, "l2", 0.0), self.n_features).repeat(parts)
        power = self.plan.power.repeat(parts)[:, None]
        excess = task.y - task.background
        shares = floor_share(excess, self.weights, rows.degree, self.model.n_real)
        loss = QuadraticBatch(self._real_rows, rows, Net(l2=l2[:, None]), power, shares)
        verdict = Verdict.of(rows, self.model.n_real, self._is_stated, shares)
        starts: Iterable[Starter]
        if task.start is None:
            rng = np.random.default_rng(self.plan.seed)
            starts = islice(loss.starts(rng), MAX_STARTS)
            # Starts often repeat the wrong sign of a weakly linked group.
            n_needed = verdict.n_needed * (1 + self.plan.is_weakly_linked)
        else:
            given = as_real(self.model.in_field(np.array(task.start))).T
            starts, n_needed = [partial(given.take, axis=1)], 1
        for index, found, misfit in settled(loss, verdict, starts, settings, n_needed):
            if self._is_checked(task, term):  # only a single search can turn groups
                own = loss.on(index)
                is_kept = verdict.is_exact(misfit)[index]
                is_kept |= ~own.has_gross_rows(found.x.T, verdict.spare)
                index, found = index[is_kept], found.take(np.flatnonzero(is_kept))
            is_noisy, swayed = verdict.shows_noise(misfit)[index], np.zeros(len(index))
            if is_noisy.any():
                x = found.x[is_noisy].T
                swayed[is_noisy] = loss.on(index[is_noisy]).sway(x, verdict)
            extras = {
                "intercept": np.zeros(len(index)),
                "outliers": np.zeros_like(left_out[index]),
                "left_out": left_out[index],
                "is_credible": verdict.is_credible(misfit)[index],
                "is_useless": np.zeros(len(index), bool),
                "is_outside_noise": verdict.is_outside_noise(misfit)[index],
                "is_patchy": np.zeros(len(index), bool),
                "sway": swayed,
            }
            x = normalised(np.ascontiguousarray(found.x).view(self.model.dtype))
            yield index, replace(found, x=x, extras=extras)
