"""From X and counts to a run of the engine."""

import math

import numpy as np

from ..._numeric import Array, inner
from ...engine import EuclideanKernel, Kernel, Point
from ...operators._design import Design, WithIntercept
from ..base import Settings, Solution, Task
from ..term import Term
from .certificate import PoissonOptimality, dual_gap
from .geometry import Geometry, LiveBurgKernel, Scales
from .loss import LONG, PoissonLoss

# The signal is taken to be at least this share of the counts, whatever the background.
LEAST_SIGNAL = 0.01
# The share of the default start that is added to one outside the domain.
NUDGE = 1e-3
# On a grid all unknowns have one unit, so a barely seen one, as in the margin of a
# blur, is priced at no less than this share of the mean.
LEAST_PRICE = 0.01
# The least mean that can be resolved, as a share of the largest count: this many
# times an FFT's round-off, but within these limits.
RESOLUTION, FINEST, COARSEST = 1e5, 1e-12, 4e-6


class PoissonProblem:
    """A non-negative X and its weights, ready for any counts."""

    def __init__(self, design: Design, weights: Array, *, fit_intercept: bool) -> None:
        self.n_features = design.shape[1]
        self.grid = design.grid or (self.n_features,)
        self._is_local = design.is_local
        self.design = WithIntercept(design) if fit_intercept else design
        self.weights = weights
        sums = self.design.adjoint(weights)
        if not np.isfinite(sums).all():
            raise FloatingPointError("The column sums of X overflowed.")
        sums[sums <= design.noise * sums[: self.n_features].max()] = 0.0
        self.column_sums, own = sums, sums[: self.n_features]
        # A mean weighted by the sums themselves, which dead columns do not dilute.
        self._typical_sum = inner(own, own / own.sum()) if own.any() else 1.0
        self._cached: tuple[tuple[bool, float, bool], Scales] | None = None

    def level(self, task: Task) -> float:
        """Estimate the mean of x."""
        total = float(self.column_sums[: self.n_features].sum())
        return (self._signal(task, self.weights) / total if total else 0.0) or 1.0

    def slope(self, task: Task) -> float:
        """Return the typical sum of a column."""
        return self._typical_sum

    def predict(self, x: Array, task: Task) -> Array:
        """Return the mean counts."""
        return self.design.forward(x) + task.background

    def solve(self, task: Task, term: Term, settings: Settings) -> Solution:
        """Minimise the objective for one vector of counts."""
        scales = self._scales(term, self._signal(task, self.weights))
        weights, unexplained = self._explained(task, scales)
        is_burg = settings.is_fixed or settings.kernel == "burg"
        y, background = self._resolvable(task)
        loss = PoissonLoss(
            self.design, y, weights, background, term, limits_reach=not is_burg
        )
        g = term.convex(len(scales.unit), nonnegative=True)
        signal = self._signal(task, weights)
        flux = inner(
            self.column_sums + self._surcharge(g.l1, g.l2, signal), scales.unit
        )
        level = signal / flux if flux else 0.0
        if level:
            scales = scales._replace(
                unit=level * scales.unit, image=level * scales.image
            )
            x0 = Point(loss, scales.unit, scales.image)
            if task.start is not None:
                x0 = self._given_start(task, x0, is_burg)
        else:  # nothing to explain: start at zero, which Burg's kernel cannot reach
            x0, is_burg = Point(loss, 0 * scales.unit, 0 * scales.image), False

        live = scales.unit > 0
        typical = np.where(live, scales.unit, 1.0) if is_burg else None
        optimality = PoissonOptimality(loss, g, scales.price, settings.tol, typical)
        kernel: Kernel | Geometry
        if is_burg:
            kernel, first_constant = LiveBurgKernel(live), loss.total / live.sum()
        elif settings.is_fixed:
            kernel, first_constant = EuclideanKernel(), 1.0
        else:
            is_cold, first_constant = task.start is None, 1.0
            kernel = Geometry(
                settings.kernel, loss, g, optimality, scales, is_cold=is_cold
            )
        step = (
            settings.fixed_step(loss.total)
            if settings.is_fixed
            else settings.adaptive_step(first_constant)
        )
        result = settings.run(loss, x0, kernel, g, step, optimality)
        point = optimality.last_point
        gap = None if point is None else dual_gap(loss, g, point, self.column_sums)
        return Solution(result, gap, unexplained)

    def _signal(self, task: Task, weights: Array) -> float:
        """Estimate the counts that x must explain."""
        total = inner(weights, task.y)
        return max(
            total - float((weights * task.background).sum()), LEAST_SIGNAL * total
        )

    def _surcharge(self, l1: Array | float, l2: Array | float, signal: float) -> Array:
        """Return the penalty's slope where it balances a share of the signal."""
        return l1 + np.sqrt(l2 * signal / self.n_features)

    def _scales(self, term: Term, signal: float) -> Scales:
        n, sums = self.n_features, self.column_sums
        is_flat = self._is_local or term.smooth is not None
        surcharge = float(self._surcharge(term.l1, term.l2, signal))
        cached = self._cached
        if cached and cached[0] == (is_flat, surcharge, term.smooth is None):
            return cached[1]
        live, price = sums > 0, sums.copy()
        price[:n] += surcharge
        typical = self._typical_sum + surcharge
        price[~live] = typical
        unit = live / price
        if is_flat:
            least = typical if term.smooth is not None else LEAST_PRICE * typical
            price[:n] = np.maximum(price[:n], least)
            unit[:n] = (live[:n] | (term.smooth is not None)) / typical
        scales = Scales(unit, self.design.forward(unit), sums, price)
        if len(scales.image) <= LONG:
            self._cached = (is_flat, surcharge, term.smooth is None), scales
        return scales

    def _explained(self, task: Task, scales: Scales) -> tuple[Array, list[int]]:
        """Return weights that leave out the counts no x can explain, and their rows."""
        is_dead = scales.image <= self.design.noise * scales.image.max()
        if not is_dead.any():
            return self.weights, []
        is_dead &= (task.background == 0) & (self.weights * task.y > 0)
        return np.where(is_dead, 0.0, self.weights), np.flatnonzero(is_dead).tolist()

    def _resolvable(self, task: Task) -> tuple[Array, Array | float]:
        """Return y and the background, both raised where a count drowns in round-off.

        Such a count adds nothing to the objective, but walls off a mean of zero.
        """
        share = min(max(RESOLUTION * self.design.noise, FINEST), COARSEST)
        least = share * task.y.max(where=self.weights > 0, initial=0.0)
        is_faint = (task.y > 0) & (task.y < least)
        if not is_faint.any():
            return task.y, task.background
        shift = is_faint * np.maximum(least - task.background, 0.0)
        return task.y + shift, task.background + shift

    def _given_start(self, task: Task, default: Point, is_burg: bool) -> Point:
        """Return the task's start, moved inside the domain if it is not."""
        assert task.start is not None
        live = default.x > 0
        x = np.where(live, task.start, 0.0)
        if len(x) > self.n_features and not task.is_warm:
            x[-1] = default.x[-1]  # init has no say in the intercept
        if is_burg and not (task.is_warm or x[live].all()):
            raise ValueError(
                "init must be strictly positive for Burg's kernel, which "
                "step='fixed' uses."
            )
        start = Point(default.loss, x)
        if math.isfinite(start.value) and (not is_burg or x[live].all()):
            return start
        return Point(default.loss, x + NUDGE * default.x, start.z + NUDGE * default.z)
