"""The outer loop: run the engine on some columns, check all of them, and repeat.

Each run sees a whole ``Program`` of its own, so no loss, kernel or optimality test
knows that other columns exist. The step size and the momentum carry over. A slow fit
runs in single precision too, and the same check has the last word.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from ..._costs import CALL_COST
from ...engine import Extrapolation, Point, Result
from ...engine._driver import Driver
from ...engine._iteration import Position, iterate
from ...engine._stopping import StallDetector
from ..base import Settings
from ..newton import next_refit
from .geometry import Geometry
from .intercept import Levelling, absorbed
from .lead import lead
from .pace import is_long, is_racing, needs_digits
from .parts import Part, chosen
from .program import Program
from .shaping import sharp_start
from .support import has_zeros


def descend(
    program: Program, start: Point, settings: Settings, *, is_cold: bool
) -> tuple[Result, Program, Point]:
    """Minimise; return the result, and the exact program with the last point."""
    driver = settings.driver()
    if is_cold and settings.is_automatic and (near := sharp_start(program, start)):
        start, is_cold = near, False
    if settings.is_automatic:
        start = absorbed(program, start)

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
        and geometry.doubts(exact, last, driver)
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
    rule, whole = Levelling(settings.adaptive_step()), Part.whole(program)
    may_cut = has_zeros(program) and program.loss.design.cost >= CALL_COST
    has_momentum = settings.extrapolation.rho >= Extrapolation.rho
    part, may_round = whole, False

    def is_due(now: Position) -> bool:
        """Pause for a refit of the kernel, for Newton's steps, or for more digits."""
        if geometry.is_newton:  # which picks its own columns, at every step
            return False
        if part.exact and needs_digits(driver):
            return True
        is_refit = may_cut and now.k == next_refit(now.k - 1)
        return geometry.is_waiting or (is_refit and not is_racing(driver))

    while True:
        own = part.program
        iterates = iterate(position, own.g, geometry, rule, settings.extrapolation)
        position, reason = driver.follow(
            iterates, position, own.optimality, is_due, part.spread
        )
        if (
            reason == "optimality"
            and _may_go_on(reason, driver)
            and geometry.doubts(own, position.last, driver)
        ):
            reason = "paused"
        # Single precision hides a gentle valley, so a step in double must follow.
        if reason != "paused" and not (part.exact and _may_go_on(reason, driver)):
            end = whole.resumed(position, part)
            last = end.last
            if (
                part is whole
                or not _may_go_on(reason, driver)
                or program.optimality(last.point, last.objective) <= settings.tol
            ):
                return Position(last.point, last, end.h, k=end.k), geometry, reason
        if geometry.is_newton or geometry.waits_at(position.last.point):
            following = whole
        else:
            if geometry.should_correct(position.last, driver):
                geometry, may_round = geometry.corrected(), True
            elif has_momentum and geometry.is_corrected and is_long(driver):
                geometry = geometry.uncorrected()
            following = chosen(whole, part, position, may_round) if may_cut else whole
            if part.exact and (reason != "paused" or needs_digits(driver)):
                following, may_round = following.exact or following, False
            elif following is part and reason != "paused":  # columns were not the lack
                following, may_round = whole, False
            elif may_round:
                following = following.rounded(position.last.point, part)
        if part.exact and not following.exact:  # a rounded low may be out of reach
            driver.has_stalled = StallDetector()
        if following is not part:
            source = following.sources(part)
            geometry = geometry.moved(following.program, source, following is not whole)
            position, part = following.resumed(position, part), following
