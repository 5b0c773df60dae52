"""The opening of a fit: passes over subsets, for as long as they beat whole steps."""

import math
from collections.abc import Callable

from ...engine import EuclideanKernel, Extrapolation, Point
from ...engine._driver import Driver, begin
from ...engine._iteration import Position, Refit, iterate
from ...engine._rules import Backtracking, Rule
from ..base import Settings
from ..newton import pays_at_once
from .geometry import Geometry
from .program import Program
from .subsets import Passes


def lead(
    program: Program,
    start: Point,
    geometry: Callable[[], Geometry],
    driver: Driver,
    settings: Settings,
    is_cold: bool,
) -> tuple[Position, str]:
    """Return where the passes end, and why; "paused" means that the fit goes on."""
    passes, g, design = Passes(program), program.g, program.loss.design
    start = passes.first(start) if is_cold else start
    is_newton = settings.kernel == "hessian" or pays_at_once(design, len(start.x))
    if is_newton or not passes.may_repeat:
        start = geometry().nearer(start) if is_cold else start
        return begin(start, g, geometry()), "paused"
    # A pass has a kernel and momentum of its own. With k > 0 the next step gets one.
    position = begin(start, g, EuclideanKernel())
    position = position._replace(last=position.last._replace(constant=1.0), k=1)

    def advance(rule: Rule, refit: Refit | None = None) -> tuple[float, str]:
        nonlocal position
        before = position.last.objective
        iterates = iterate(position, g, refit, rule, Extrapolation(rho=0))
        position, reason = driver.follow(
            iterates, position, program.optimality, lambda now: True
        )
        position = position._replace(previous=position.last.point)
        return before - position.last.objective, reason

    previous, rival, trials, losses = math.inf, 0.0, 0, 0
    while True:
        gain, reason = advance(passes)
        if reason not in ("paused", "stalled"):
            return position, reason
        # The rival has no momentum, with which n steps would go as far as n² / 8.
        losses = losses + 1 if gain <= rival * max(trials / 8, 1) else 0
        if losses == 3:  # one or two may be the subsets' noise
            return position, "paused"
        # While each pass halves the error they need no rival, whose kernel is dear.
        is_fast, previous, rival = not losses and 4 * gain < previous, gain, 0.0
        if not is_fast:
            trials += 1
            rival, reason = advance(Backtracking(settings.adaptive_step()), geometry())
            if reason != "paused" or geometry().is_newton:
                return position, reason
