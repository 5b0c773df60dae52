"""Right-hand sides of one X in one run of the engine, by Newton's steps.

They are the blocks of one separable problem. As with the working set, an outer loop
takes a step, checks every block, and goes on without those that are done.
"""

from abc import abstractmethod
from time import perf_counter
from typing import Any

import numpy as np

from .._costs import BLOCK, LARGE
from .._likelihoods import Likelihood
from .._numeric import EPS, Array, total
from .._storage.design import Design
from ..engine import Extrapolation, Point
from ..engine._blocks import BlockBacktracking, BlockKernel, BlockLoss
from ..engine._convex import Net
from ..engine._driver import COLUMNS
from ..engine._iteration import Position, iterate
from ..engine._rules import Step
from ..engine._stacked import Stacked
from ..engine._stopping import PATIENCE
from . import newton
from .base import Settings, Solutions
from .term import Term, rounding

# Fewer right-hand sides than this are sooner solved one by one.
FEWEST = 6
REASONS = np.array(["optimality", "stalled", "max_iter"])


def is_plain(design: Design, term: Term, settings: Settings) -> bool:
    """Tell whether a batch can honour these settings, if X is small enough."""
    is_default = settings.is_automatic and not settings.callback
    return is_default and term.is_net and bool(design.stored)


def cached_columns(m: int, n: int) -> int:
    """Return how many right-hand sides of m rows and n real unknowns fit the cache."""
    return min(BLOCK // m, LARGE // (n * n))


def as_columns(values: Any) -> Any:
    """Turn a task's y or background from a row a problem into a column."""
    return np.ascontiguousarray(np.atleast_2d(values).T) if np.ndim(values) else values


class Batch(BlockLoss):
    """The losses of several right-hand sides, with their g and Newton's kernel."""

    likelihood: Likelihood
    g: Net
    # Each misfit's natural size.
    sizes: Array
    # The share of that size from which the stopping tests take their floor.
    floor_shares: Any = 1.0

    @abstractmethod
    def hessians(self, point: Point, damping: Array) -> tuple[Stacked, Array]:
        """Return each block's model of the Hessian, and the scale of its damping."""

    @abstractmethod
    def optimality(self, point: Point, objectives: Array) -> Array:
        """Return each block's optimality residual."""

    def shown(self, x: Array) -> Array:
        """Return the unknowns as the estimator has them, one problem in each row."""
        return x.T

    def block_roundings(self, values: Array) -> Array:
        return rounding(values, self.sizes, len(self.likelihood.y))

    def kernel(self, point: Point, damping: Array) -> tuple[BlockKernel, Array]:
        """Return the damped Hessians, and what the damping added to their diagonals."""
        matrices, scale = self.hessians(point, damping)
        diagonal = matrices.diagonal()
        extra = newton.resolved_damping(diagonal, damping * scale, EPS)
        diagonal += extra
        return BlockKernel(matrices), extra


def solve_batch(start: Point, settings: Settings) -> Solutions:
    """Minimise each block of a ``Batch``, from a point of it."""
    began, tol, k = perf_counter(), settings.tol, start.x.shape[1]
    rule, no_momentum = BlockBacktracking(settings.lambda_scale), Extrapolation(rho=0)
    point, batch = start, _batch(start)
    objectives = batch.values(point) + batch.g.values(point.x)
    if not np.isfinite(objectives).all():
        raise FloatingPointError(f"The objective at the start is {objectives.max()}.")
    residuals = batch.optimality(point, objectives)
    active: Array = np.arange(k)
    constants: Array = np.ones(k)
    damping: Any = None
    lowest, least = objectives, residuals
    idle: Array = np.zeros(k, int)
    x, reasons, steps = np.empty_like(start.x), np.empty(k, int), []
    for step in range(settings.max_iter):
        damping = newton.next_damping(damping, constants, EPS)
        # A step that may be the last must be free to show a long, slight slope.
        is_last = (residuals <= tol) & (constants <= 1)
        np.minimum(damping, tol * tol, out=damping, where=is_last)
        last = Step(point, float(objectives.sum()), constant=constants)
        h, extra = batch.kernel(point, damping)
        position = Position(point, last, h, k=step)
        taken = next(iterate(position, batch.g, None, rule, no_momentum)).step
        point, constants, before = taken.point, taken.constant, residuals
        objectives = batch.values(point) + batch.g.values(point.x)
        residuals = batch.optimality(point, objectives)
        row = (objectives, residuals, taken.size, 0.0, perf_counter() - began)
        steps.append((active, row))

        idle = np.where((objectives < lowest) | (residuals < least), 0, idle + 1)
        lowest, least = np.minimum(lowest, objectives), np.minimum(least, residuals)
        is_stuck = (idle >= PATIENCE) | (constants == np.inf)
        # One more step squares a residual that passes, so take it, unless it is spare.
        is_done = (residuals <= tol) & ((before <= tol) | (residuals <= tol * tol))
        if is_done.any():
            noise = batch.block_roundings(batch.values(point))
            sizes = batch.sizes * batch.floor_shares
            allowed = newton.allowed_toll(objectives, sizes, noise, tol)
            is_done &= total(extra, (point.x - last.point.x) ** 2) <= allowed
        ends = is_done | is_stuck | (step + 1 == settings.max_iter)
        if not ends.any():
            continue
        ended, going = np.flatnonzero(ends), np.flatnonzero(~ends)
        why = np.where(residuals <= tol, 0, np.where(is_stuck, 1, 2))
        x[:, active[ended]] = point.x.take(ended, 1)
        reasons[active[ended]] = why[ended]
        if not going.size:
            break
        point = batch.part(point, going)
        batch = _batch(point)
        kept = (active, constants, damping, objectives, residuals, lowest, least, idle)
        active, constants, damping, objectives, residuals, lowest, least, idle = (
            values[going] for values in kept
        )
    return _solutions(batch.shown(x), REASONS[reasons], steps, tol)


def _batch(point: Point) -> Batch:
    assert isinstance(point.loss, Batch)
    return point.loss


def _solutions(
    x: Array,
    reasons: Array,
    steps: list[Any],
    tol: float,
) -> Solutions:
    """Sort the record of the steps by block."""
    n_iter = np.bincount(np.concatenate([active for active, _ in steps]))
    ends = np.cumsum(n_iter)
    firsts, history = ends - n_iter, {name: np.empty(ends[-1]) for name in COLUMNS[:-1]}
    for step, (active, row) in enumerate(steps):
        places = firsts[active] + step
        for column, values in zip(history.values(), row, strict=True):
            column[places] = values
    objective, residual = (
        history["objective"][ends - 1],
        history["optimality"][ends - 1],
    )
    return Solutions(
        x, objective, residual, residual <= tol, reasons, n_iter, history, {}
    )
