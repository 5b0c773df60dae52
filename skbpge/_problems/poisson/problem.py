"""From X and counts to a run of the engine."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._costs import CALL_COST
from ..._likelihoods import Poisson
from ..._numeric import EPS, RESOLVED, Array, inner
from ..._storage import Design, WithIntercept
from ...engine import EuclideanKernel, Point, Result
from ...engine._convex import Net, closed_form
from .. import batch
from ..base import Settings, Solutions, Task
from ..term import Term, projected
from .batch import LiveMatrix, PoissonBatch, columns_at_once, fewest_columns
from .certificate import dual_gap
from .geometry import LiveBurgKernel
from .program import PoissonLoss, Program
from .rays import Rays, rays_of
from .shaping import SHARED_STEPS, SHARERS, batch_start, shares_start
from .working_set import descend

# The signal is taken to be at least this share of the counts, and on a grid an unknown
# is priced at no less than this share of the mean. It keeps starts and steps finite.
LEAST_SHARE = 0.01
# A mean is resolved to this many times an FFT's round-off: less walls off faint rows.
RESOLUTION = 1e5
# But always to this share of the largest count, or a float32 FFT would shift true ones.
COARSEST = 4e-6
# A column under this share of the brightest is unseen: its curvature would underflow.
FAINTEST = 1e-120


class PoissonProblem:
    """A non-negative X with its weights and exposure, ready for any counts."""

    def __init__(
        self,
        design: Design,
        weights: Array,
        exposure: Array | None = None,
        *,
        fit_intercept: bool,
    ) -> None:
        self.n_features = design.shape[1]
        self.grid = design.grid or (self.n_features,)
        self._is_local = design.is_local
        self.design = WithIntercept(design) if fit_intercept else design
        self.weights, self.exposure = weights, exposure
        sums = self.design.adjoint(weights if exposure is None else weights * exposure)
        if not np.isfinite(sums).all():
            raise FloatingPointError("The column sums of X overflowed.")
        seen = sums[: self.n_features]
        sums[sums <= FAINTEST * seen.max()] = 0.0
        seen[seen <= design.noise * seen.max()] = 0.0  # an intercept meets no FFT
        self.sums, self.seen = sums, seen
        # A mean weighted by the sums themselves, which dead columns do not dilute.
        self._typical_sum = inner(seen, seen / seen.sum()) if seen.any() else 1.0

    def level(self, task: Task) -> Array:
        """Estimate the mean of each x."""
        signal = self.signal(task)  # without any, a small share of one count
        return np.where(signal > 0, signal, LEAST_SHARE) / (self.seen.sum() or 1.0)

    def slope(self, task: Task) -> float:
        """Return the typical sum of a column."""
        return self._typical_sum

    def predict(self, solutions: Solutions, task: Task) -> Array:
        """Return the mean counts."""
        signal = self.design.forward_all(solutions.x)
        return (
            signal if self.exposure is None else signal * self.exposure
        ) + task.background

    def signal(self, task: Task) -> Any:
        """Estimate the counts that x must explain."""
        counts = np.einsum("...i,i", task.y, self.weights)
        known = (self.weights * task.background).sum(axis=-1)
        return np.maximum(counts - known, LEAST_SHARE * counts)

    def _is_plain(self, term: Term, settings: Settings) -> bool:
        return batch.is_plain(self.design, term, settings) and bool(self.sums.any())

    def block_size(self, term: Term, settings: Settings) -> int:
        """Return how many right-hand sides ``solve`` takes at once."""
        is_plain = self._is_plain(term, settings)
        return columns_at_once(*self.design.shape) if is_plain else 1

    def started(self, task: Task, term: Term, settings: Settings) -> Iterator[Task]:
        """Yield the task in parts, with any start that single fits can share."""
        may_share = task.start is None and self._is_plain(term, settings)
        if not (may_share and shares_start(self.design, len(task))):
            yield task
            return
        for index in np.array_split(np.arange(len(task)), -(-len(task) // SHARERS)):
            with np.errstate(all="ignore"):  # joblib may ask from a thread of its own
                loss, _ = self.batch(part := task[index], term)
                x = batch_start(loss, SHARED_STEPS)
            yield replace(part, start=loss.shown(x), is_warm=True)

    def solve(self, task: Task, term: Term, settings: Settings) -> Solutions:
        """Minimise the objective."""
        if len(task) >= fewest_columns(*self.design.shape):
            return self._solve_batch(task, term, settings)
        return Solutions.joined([self._solve(one, term, settings) for one in task])

    def _solve(self, task: Task, term: Term, settings: Settings) -> Solutions:
        is_burg = settings.is_fixed or settings.kernel == "burg"
        program, left_out = self.program(task, term.at(task.level), is_burg)
        is_burg &= bool(program.unit.any())  # zero is out of that kernel's reach
        is_published = is_burg or settings.is_fixed
        program = program if is_published else program.lit()
        start = self.start(task, program, is_burg)
        if is_published:
            result = _as_published(program, start, settings, is_burg)
            program = program.exact()
            point = Point(program.loss, result.x)
            result = replace(result, objective=point.value + program.g.value(point.x))
        else:
            is_cold = task.start is None
            result, program, point = descend(program, start, settings, is_cold=is_cold)
        gap = None
        if program.loss.term.is_net:
            # Rounding nudges the unknowns that nothing sees.
            result = replace(result, x=result.x * (self.sums > 0))
            gap = program.dual_gap(point)
        return Solutions.of(result, dual_gap=gap, left_out=left_out)

    def batch(self, task: Task, term: Term) -> tuple[PoissonBatch, Array]:
        """Return the losses of several right-hand sides, and the rows left out."""
        # Made anew each time, as every fold of a search would hold its own table.
        X = LiveMatrix(self.design.as_array(), self.sums)
        task, left_out = self.explained(task, X.matrix.max(axis=1) == 0)
        net: Any = term.convex(len(X.live), nonnegative=True)
        l1, l2 = (
            np.broadcast_to(s, X.live.shape)[X.live, None] for s in (net.l1, net.l2)
        )
        g, signal = Net(l1, l2, nonnegative=True), self.signal(task)
        price = X.sums + self._surcharge(g, signal)
        y, background = map(batch.as_columns, self.resolvable(task))
        exposure = None if self.exposure is None else self.exposure[:, None]
        rows = Poisson(y, self.weights[:, None], background, exposure, is_cautious=True)
        return PoissonBatch(X, rows, g, signal / (len(price) * price), price), left_out

    def _solve_batch(self, task: Task, term: Term, settings: Settings) -> Solutions:
        loss, left_out = self.batch(task, term)
        live, sums = loss.X.live, loss.X.sums
        if task.start is None:
            start = Point(loss, batch_start(loss))
        else:
            x = task.start.T[live] * (loss.unit > 0)
            if len(live) > self.n_features and not task.is_warm:
                x[-1] = loss.unit[-1]  # init has no say in the intercept
            start = loss.inside(x, LEAST_SHARE)
        solutions = batch.solve_batch(start, settings)
        end = Point(loss, solutions.x.T[live])
        parts = loss.likelihood, EPS, 0.0, loss.g, sums, end.x, end.z, end.gradient
        gap = dual_gap(*parts, solutions.objective - loss.g.values(end.x))
        return replace(solutions, extras={"dual_gap": gap, "left_out": left_out})

    def blind_rows(self, columns: Array | bool = True) -> Array:
        """Return a mask of the rows that see none of these columns."""
        image = self.design.forward(
            columns * (self.sums > 0) / (self.sums + (self.sums == 0))
        )
        is_blind = image <= self.design.noise * image.max()
        return is_blind if self.exposure is None else is_blind | (self.exposure == 0)

    def _surcharge(self, net: Net, signal: Any) -> Any:
        """Return the penalty's slope where it balances a share of the signal."""
        return net.l1 + np.sqrt(net.l2 * signal / self.n_features)

    def program(
        self, task: Task, term: Term, is_burg: bool = False
    ) -> tuple[Program, Array]:
        """Return the program of one right-hand side, and the rows it leaves out."""
        g = term.convex(len(self.sums), nonnegative=True)
        surcharge = self._surcharge(closed_form(g) or Net(), self.signal(task))
        unit, price = self._unit_and_price(term, surcharge, task.level)
        image = self.design.forward(unit)
        task, left_out = self.explained(task, image <= self.design.noise * image.max())
        flux = inner(self.sums + surcharge, unit)
        level = self.signal(task) / flux if flux else 0.0
        if not level and not term.is_net:  # the penalty may hold x away from zero
            level = task.level / unit.max()
        y, background = self.resolvable(task)
        rows = Poisson(
            y, self.weights, background, self.exposure, is_cautious=not is_burg
        )
        loss = PoissonLoss(self.design, rows, term)
        # To trade with an intercept the image must move as one, against its penalty.
        is_tied = self.design is not self.design.bare and not term.is_net
        may_nest = isinstance(g, Net) and level and not (is_burg or is_tied)
        rays = (lambda: self._rays) if may_nest else None
        parts = level * unit, level * image, self.sums, price, rays
        return Program(loss, g, *parts), left_out

    @cached_property
    def _rays(self) -> Rays | None:
        weights = self.weights * (1.0 if self.exposure is None else self.exposure)
        rays = rays_of(self.design.bare, weights, self.seen)
        if rays and len(self.sums) > self.n_features:  # the intercept needs a leaf
            return rays.on(np.r_[: self.n_features, 0])
        return rays

    @cached_property
    def _shares(self) -> Array | float:
        """Each column's share of the flux, by the rows that it reaches; 1 on average.

        With even shares, a rare category would start far brighter than a common one,
        and its curvature would shorten the steps of all that it meets.
        """
        design, sums = self.design, self.seen[self.seen > 0]
        if design.cost < CALL_COST or not sums.size or sums.max() < 2 * sums.min():
            return 1.0
        # In a scan the depths differ by aliasing, which would pattern the image.
        depths = None if design.n_views or self._rays else design.column_depths()
        return 1.0 if depths is None else depths / depths[self.sums > 0].mean()

    def _unit_and_price(
        self, term: Term, surcharge: Any, level: float
    ) -> tuple[Array, Array]:
        """Return the shape of the default start, and each unknown's price."""
        n, live = self.n_features, self.sums > 0
        typical = self._typical_sum + float(np.mean(surcharge))
        price = np.where(live, self.sums + surcharge, typical)
        if not term.is_net:  # the penalty fills in what X does not see
            live[:n] = True
        unit = live / price  # the same flux in each column
        if term.is_net and not self._is_local:
            unit *= self._shares
        if self._is_local or term.smooth is not None:  # all unknowns have one unit
            # A faint column is priced higher only as far as the penalty holds it.
            least = LEAST_SHARE * typical * self._is_local
            price[:n] = np.maximum(price[:n], np.clip(term.grip(level), least, typical))
            unit[:n] = live[:n] / typical
        if term.profile is not None:
            unit[:n] = term.profile / typical
        return unit, price

    def explained(self, task: Task, is_dead: Array) -> tuple[Task, Array]:
        """Clear the counts that no x can explain; return the task, and their mask."""
        if self.exposure is not None:
            is_dead = is_dead | (self.exposure == 0)
        if not is_dead.any():
            return task, np.zeros(task.y.shape, bool)
        left_out = is_dead & (self.weights > 0) & (task.background == 0) & (task.y > 0)
        return replace(task, y=task.y * ~left_out), left_out

    def resolvable(self, task: Task) -> tuple[Array, Array | float]:
        """Return y and the background, both raised where a count drowns in round-off.

        Such a count adds nothing to the objective, but walls off a mean of zero.
        """
        share = min(max(RESOLUTION * self.design.noise, RESOLVED), COARSEST)
        used = task.y if self.weights.all() else task.y * (self.weights > 0)
        top = used.max(axis=-1, keepdims=True)
        least = share * top
        if self.exposure is not None and share > RESOLVED:
            # The round-off is in Xx, so a short exposure shrinks it with the signal.
            rates = used / np.where(self.exposure > 0, self.exposure, np.inf)
            own = share * self.exposure * rates.max(axis=-1, keepdims=True)
            least = np.clip(own, RESOLVED * top, least)
        is_faint = (task.y > 0) & (task.y < least)
        if not is_faint.any():
            return task.y, task.background
        shift = is_faint * np.maximum(least - task.background, 0.0)
        return task.y + shift, task.background + shift

    def start(self, task: Task, program: Program, is_burg: bool) -> Point:
        """Return the task's start or the default one, inside the domains of f and g."""
        loss, unit, live = program.loss, program.unit, program.unit > 0
        if task.start is None and isinstance(program.g, Net):
            return Point(loss, unit, program.image)
        x = unit if task.start is None else np.where(live, task.start, 0.0)
        if len(x) > self.n_features and not task.is_warm:
            x[-1] = unit[-1]  # init has no say in the intercept
        if is_burg and not (task.is_warm or x[live].all()):
            raise ValueError(
                "init must be strictly positive for Burg's kernel, which "
                "step='fixed' uses."
            )

        def at(x: Array) -> Point:
            return Point(loss, x if loss.term.is_net else projected(program.g, x))

        def is_inside(point: Point) -> bool:
            is_positive = not is_burg or bool(point.x[live].all())
            return is_positive and math.isfinite(point.value)

        start = at(x)
        if is_inside(start) and (is_burg or not loss.likelihood.is_starved(start.z)):
            return start
        nudged = at(x + LEAST_SHARE * unit)
        if inside := [point for point in (start, nudged) if is_inside(point)]:
            return min(inside, key=lambda point: point.value)
        if math.isfinite(Point(loss, unit, program.image).value):
            raise ValueError(
                "penalty holds at zero all the unknowns that could explain some "
                "counts. Relax it, give a background, or set fit_intercept=True."
            )
        return nudged  # an overflow, which the engine reports


def _as_published(
    program: Program, start: Point, settings: Settings, is_burg: bool
) -> Result:
    """Run the paper's kernel, or a plain one where there are no counts to fit."""
    live, size = program.unit > 0, program.loss.size
    typical = np.where(live, program.unit, 1.0)

    def optimality(point: Point, objective: float) -> float:
        # This kernel never reaches zero, so what is small beside its unit counts as 0.
        slopes = np.minimum(program.slopes(point), point.x / typical)
        return program.optimality_of(slopes, point.x, objective)

    return settings.run(
        program.loss,
        start,
        kernel=LiveBurgKernel(live) if is_burg else EuclideanKernel(),
        penalty=program.g,
        step=settings.fixed_step(size)
        if settings.is_fixed
        else settings.adaptive_step(size / live.sum()),
        optimality=optimality,
    )
