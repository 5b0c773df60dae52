"""Fits from one start after another, for one vector of intensities."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from ..._costs import AFFORDABLE
from ..._numeric import SAME, Array, abs2
from ...engine import Convex, HessianKernel, Point, QuarticKernel, Result
from ..base import Settings
from ..term import projected
from .frame import Start, random_vector
from .general_starts import balance, reflections, roughly_fitted
from .geometry import geometry
from .loss import QuadraticLoss, QuadraticOptimality
from .measurements import General, RankOne
from .phase import turned
from .photons import is_photon_noise
from .plan import Plan
from .repeats import Tried
from .rough import ROUGH_STEPS, TRIAL
from .verdict import EXACT, Verdict

# The most starts of n_init="auto", or fewer dear ones: more rescue more, but slowly.
# Sparse ones are cheaper, and get twice as many.
MAX_STARTS = 20
# The steps after which a run is stuck.
STUCK = 2 * ROUGH_STEPS


@dataclass(frozen=True)
class Search:
    """One objective, and the means to minimise it."""

    loss: QuadraticLoss
    g: Convex
    plan: Plan
    verdict: Verdict
    settings: Settings

    def run(
        self,
        x0: Array,
        z: Array | None = None,
        whitening: HessianKernel | None = None,
        **changes: Any,
    ) -> Result:
        """Run the engine once, from x0, with what its ``Start`` knows."""
        loss, g, plan = self.loss, self.g, self.plan
        settings = replace(self.settings, **changes)
        optimality = QuadraticOptimality(loss, g, plan.power)
        kernel: Any = geometry(settings, optimality, plan.live, whitening)
        step: Any = settings.adaptive_step()
        if settings.is_fixed:
            rows = loss.likelihood
            mu = float(rows.weights @ (plan.norms * np.abs(rows.y - rows.background)))
            step = settings.fixed_step(3 * float(rows.weights @ plan.norms**2) + mu, mu)
            kernel = QuarticKernel()
        parts = {"kernel": kernel, "penalty": g, "step": step, "optimality": optimality}
        return settings.run(loss, self._inside(x0, z), **parts)

    def _inside(self, x: Array, z: Array | None) -> Point:
        """Return a start in the domains of g and of the likelihood."""
        if self.loss.term.is_net and not self.plan.live.all():
            x, z = x * self.plan.live, None
        for nudge in (0.0, EXACT**0.5):  # a count cannot have a mean of exactly zero
            if nudge:
                model, rng = self.loss.model, np.random.default_rng(0)
                noise = random_vector(rng, self.plan.power, model.is_complex)
                x = (
                    x
                    + nudge
                    * math.sqrt(self.loss.size / len(x))
                    * noise
                    * self.plan.live
                )
            is_free = self.loss.term.is_net and math.isfinite(self.g.value(x))
            z = z if is_free and not nudge else None
            point = Point(self.loss, x if is_free else projected(self.g, x), z)
            if math.isfinite(point.value):
                break
        return point

    def best(
        self, starts: Iterator[Start], n_init: int | None, best: Result | None = None
    ) -> Result:
        """Fit from the starts, and keep the best, which may be one known already."""
        is_auto, cost = n_init is None, self.loss.model.cost
        is_sparse, may_skip = self.loss.term.is_sparse, False
        limit = n_init or MAX_STARTS * (2 if is_sparse else 1)
        reserve: list[Array] = []
        tried = Tried(self.plan.power, self.loss.model.reference is None)
        spent, budget = 0.0, MAX_STARTS * AFFORDABLE if is_auto else math.inf
        n_needed = self.verdict.n_needed
        n_trapped, n_found = 0, int(best is not None)
        for start in islice(starts, limit):
            spent += start.cost
            if not start.is_promising:
                reserve.append(start.x)
            elif not (start.is_lost and may_skip):
                steps = math.inf
                if is_auto and best is not None:
                    steps = min((budget - spent) / cost, 4 * best.n_iter)
                result = tried.end_of(start) if may_skip else None
                if result is None:
                    result = self._from(start, steps, best)
                    tried.add(start.x, result)
                spent += result.n_iter * cost
                if result.stop_reason == "callback":
                    if best is None or result.objective <= best.objective:
                        return result
                    return replace(best, stop_reason="callback")
                # Zero traps many starts, so two that end there prove nothing.
                is_trapped = self.is_trapped(result)
                n_trapped += is_trapped
                agrees = best is not None and self.verdict.agree(
                    best.objective, result.objective
                )
                n_found += agrees and not is_trapped
                if best is None or (result.objective < best.objective and not agrees):
                    n_found = 1
                    best = self._reflected(result) if n_init != 1 else result
                misfit = self.misfit(best)
                is_enough = n_trapped > n_needed or self.settings.is_fixed
                is_enough |= n_found >= n_needed + self.verdict.is_useless(misfit)
                if is_auto and (is_enough or self.is_good(best, misfit)):
                    return best
                if is_auto and best is result and self._leaves_photon_noise(best):
                    return best
                if is_auto and not is_sparse and self.verdict.is_fair(misfit):
                    budget = AFFORDABLE  # another start seldom does better
                    may_skip = not self.plan.has_close_minima
            if spent > budget:
                break
        if reserve:
            result = self.run(min(reserve, key=lambda x: Point(self.loss, x).value))
            best = result if best is None or result.objective < best.objective else best
        assert best is not None
        return best

    def _from(self, start: Start, steps: float, rival: Result | None) -> Result:
        """Fit from a start, but past so many steps only if it is beating the rival."""
        limit = int(min(self.settings.max_iter, max(steps, TRIAL)))
        runs = [
            self.run(
                x, start.z if x is start.x else None, start.whitening, max_iter=limit
            )
            for x in turned(self.loss, start.x)
        ]
        result = min(runs, key=lambda run: run.objective)
        is_cut = result.stop_reason == "max_iter" and limit < self.settings.max_iter
        is_ahead = rival is not None and result.objective < rival.objective
        return self.run(result.x) if is_cut and is_ahead else result

    def with_balance(self, x0: Array, signal: Array) -> Result:
        """Fit general forms from x0, and if that goes badly, by way of even weights."""
        model = self.loss.model
        assert isinstance(model, General)
        even = balance(model, self.loss.weights, abs2(x0) + abs2(x0).mean())
        if even is None:
            return self.run(x0)
        # Uneven forms can crawl to a wrong minimum for thousands of steps.
        is_trial = self.settings.max_iter >= STUCK
        limit = TRIAL if is_trial else self.settings.max_iter
        result = self.run(x0, max_iter=limit)
        is_cut = is_trial and result.stop_reason == "max_iter"
        if not is_cut and (
            not is_finished(result) or self.is_good(result, self.misfit(result))
        ):
            return result
        other = self.run(roughly_fitted(model, signal, even, x0).x)
        if is_cut:
            if other.stop_reason == "callback" or other.objective <= result.objective:
                return other
            result = self.run(x0)  # afresh, so that the history begins at x0
        return other if other.objective < (1 - SAME) * result.objective else result

    def _reflected(self, result: Result) -> Result:
        """Try the mirror images of a minimum that is not good."""
        model = self.loss.model
        has_mirrors = isinstance(model, General) or model.reference is not None
        if not has_mirrors or self.settings.is_fixed or not is_finished(result):
            return result
        if self.is_good(result, self.misfit(result)):
            return result
        images = [-result.x]  # a weak reference barely tells the two apart
        if isinstance(model, General):
            images = reflections(model, self.loss, result.x, self.plan.power)
        for x in images:
            other = self._from(Start(x), 0, result)
            if other.objective < (1 - SAME) * result.objective:
                return other
        return result

    def misfit(self, result: Result) -> float:
        """Return a fit's objective without the penalty."""
        if self.loss.term.smooth is None:
            return result.objective - self.g.value(result.x)
        return self.loss.likelihood.value(self.loss.signal_at(result.x))

    def is_good(self, result: Result, misfit: float) -> bool:
        """Tell whether a fit explains the data, and not by having too many unknowns."""
        term, verdict = self.loss.term, self.verdict
        if term.is_sparse and np.count_nonzero(result.x) > self.plan.most_entries:
            return False
        # A penalty adds some misfit, and forms of unequal size can hide much in little.
        share = EXACT**2.5 if isinstance(self.loss.model, General) else EXACT
        is_exact = verdict.is_exact(misfit, 100 * EXACT if term.theta else share)
        return bool(is_exact or verdict.is_within_noise(misfit))

    def _leaves_photon_noise(self, result: Result) -> bool:
        """Tell whether y is counts, which a fit explains as well as any could."""
        loss, rows = self.loss, self.loss.likelihood
        is_plain = isinstance(loss.model, RankOne) and loss.model.reference is None
        if not is_plain or self.plan.has_close_minima or loss.term.is_sparse:
            return False
        used = loss.weights > 0
        mean = loss.signal_at(result.x) + rows.background
        is_noise = is_photon_noise(rows.y[used], mean[used], loss.model.n_real)
        return is_noise and not self.plan.is_weakly_linked  # whose minima lie close

    def is_trapped(self, result: Result) -> bool:
        """Tell whether a fit did no better than zero."""
        return result.objective >= (1 - SAME) * self.at_zero()

    def at_zero(self) -> float:
        """Return the objective at x = 0."""
        zero = self.loss.zero()
        return zero.value + self.g.value(zero.x)


def is_finished(result: Result) -> bool:
    """Tell a fit that has settled from one that was cut short on purpose."""
    if result.stop_reason == "max_iter":
        return result.n_iter >= STUCK
    return result.stop_reason in ("optimality", "stalled")
