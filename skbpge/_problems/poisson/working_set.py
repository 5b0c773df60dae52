"""The outer loop: run the engine on some columns, check all of them, and repeat.

Each run sees a whole ``Program`` of its own, so no loss, kernel or optimality test
knows that other columns exist. The step size and the momentum carry over.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..._costs import CALL_COST
from ..._numeric import Array
from ...engine import Point, Result
from ...engine._driver import Driver
from ...engine._iteration import Position, iterate
from ...engine._rules import Backtracking
from ..base import Settings
from ..newton import next_refit
from .geometry import Geometry
from .lead import lead
from .pace import is_falling, is_racing
from .program import Program
from .shaping import sharp_start
from .support import has_zeros, with_spares

# Columns are copied once at most this share of them is needed: a higher one makes
# products cheap sooner, and copies more often.
SHARE = 0.8
# Zeros kept for each needed column: more make products dearer, and copies rarer.
SPARE = 0.03


@dataclass(frozen=True)
class Part:
    """A program, and the columns of the whole one that it has."""

    program: Program
    columns: Array
    width: int

    @classmethod
    def whole(cls, program: Program) -> "Part":
        """Return all the columns."""
        return cls(program, np.arange(len(program.unit)), len(program.unit))

    @property
    def is_whole(self) -> bool:
        return len(self.columns) == self.width

    def spread(self, x: Array) -> Array:
        """Return all the unknowns, given the part's."""
        if self.is_whole:
            return x.view()
        full = np.zeros(self.width)
        full[self.columns] = x
        return full

    def taken(self, point: Point, part: "Part") -> Point:
        """Return a point of another part as one of this, which has its non-zeros."""
        if part is self:
            return point
        return Point(self.program.loss, part.spread(point.x)[self.columns], point.z)


def descend(
    program: Program, start: Point, settings: Settings, *, is_cold: bool
) -> tuple[Result, Program, Point]:
    """Minimise; return the result, and the exact program with the last point."""
    driver = settings.driver()
    if is_cold and settings.is_automatic and (near := sharp_start(program, start)):
        start, is_cold = near, False

    @cache
    def first() -> Geometry:  # passes may end the fit without it
        return Geometry.named(settings, program, is_cold=is_cold)

    position, reason = lead(program, start, first, driver, settings, is_cold)
    geometry = None
    if reason == "paused":
        position, geometry, reason = _rounds(
            program, position, first(), driver, settings
        )
    last, exact = position.last, program.exact()
    if exact is not program:  # single precision came close; double has the last word
        point = Point(exact.loss, last.point.x)
        last = last._replace(
            point=point, objective=point.value + exact.g.value(point.x)
        )
        geometry = geometry or first()
        is_done = exact.optimality(point, last.objective) <= settings.tol
        # One exact Newton step restores every digit.
        if (geometry.is_newton or not is_done) and _may_go_on(reason, driver):
            position = Position(point, last, position.h, k=max(position.k, 1))
            geometry = geometry.moved(exact, np.full(len(point.x), -1))
            position, _, reason = _rounds(exact, position, geometry, driver, settings)
            last = position.last
    residual = exact.optimality(last.point, last.objective)
    if reason == "optimality" and residual > settings.tol:
        reason = "max_iter"  # the last step allowed solved only a part
    if driver.rows:
        driver.rows[-1][:2] = last.objective, residual
    result = driver.result(last, residual, reason, is_fixed=False)
    if (
        result.stop_reason == "optimality"
        and result.n_iter == driver.max_iter
        and geometry
        and not geometry.is_newton
        and is_falling(driver, last, exact.loss.size)
    ):
        result = replace(result, converged=False, stop_reason="max_iter")
    return result, exact, last.point


def _may_go_on(reason: str, driver: Driver) -> bool:
    return reason in ("optimality", "stalled") and len(driver.rows) < driver.max_iter


def _rounds(
    program: Program,
    position: Position,
    geometry: Geometry,
    driver: Driver,
    settings: Settings,
) -> tuple[Position, Geometry, str]:
    """Run the engine on one part after another, and end on the whole program."""
    rule, whole = Backtracking(settings.adaptive_step()), Part.whole(program)
    may_cut = has_zeros(program) and program.loss.design.cost >= CALL_COST
    part = whole

    def is_due(now: Position) -> bool:
        """Pause when the kernel is to be refitted anyway, or is to become Newton's."""
        if geometry.is_newton:  # which picks its own columns, at every step
            return False
        is_refit = may_cut and now.k == next_refit(now.k - 1)
        return geometry.is_waiting or (is_refit and not is_racing(driver))

    while True:
        own = part.program
        iterates = iterate(position, own.g, geometry, rule, settings.extrapolation)
        position, reason = driver.follow(
            iterates, position, own.optimality, is_due, part.spread
        )
        point, objective = (
            whole.taken(position.last.point, part),
            position.last.objective,
        )
        if (
            reason == "optimality"
            and _may_go_on(reason, driver)
            and not geometry.is_newton
            and is_falling(driver, position.last, own.loss.size)
        ):
            reason = "paused"
        is_over = reason != "paused" and (
            part is whole
            or not _may_go_on(reason, driver)
            or program.optimality(point, objective) <= settings.tol
        )
        if is_over:
            last = position.last._replace(point=point)
            return Position(point, last, position.h, k=position.k), geometry, reason
        following = whole
        if may_cut and not (geometry.is_newton or geometry.is_waiting):
            previous = part.spread(position.previous.x)
            following = _chosen(whole, part, point, previous)
        if following is part and reason != "paused":
            following = whole
        if following is not part:
            source = np.full(whole.width, -1)
            source[part.columns] = np.arange(len(part.columns))
            source = source[following.columns]
            geometry = geometry.moved(following.program, source, following is not whole)
            last = position.last._replace(point=following.taken(point, whole))
            previous_point = following.taken(position.previous, part)
            position = position._replace(previous=previous_point, last=last)
            part = following


def _chosen(whole: Part, part: Part, point: Point, previous: Array) -> Part:
    """Return the part for the next run: all that moves or wants to, and some zeros."""
    needed = (point.x != 0) | (previous != 0)
    if part is whole and np.count_nonzero(needed) > SHARE * whole.width:
        return whole  # known without the product for the gradient
    program = whole.program
    needed |= program.slopes(point) != 0
    count = int(np.count_nonzero(needed))
    is_covered = np.count_nonzero(needed[part.columns]) == count
    if is_covered and not 0 < count <= SHARE * len(part.columns):
        return part
    if count > SHARE * whole.width:
        return whole
    columns = with_spares(program, point, np.flatnonzero(needed), SPARE)
    cut = program.on(columns)
    return whole if cut is None else Part(cut, columns, whole.width)
