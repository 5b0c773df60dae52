"""When to stop."""

import math
from collections.abc import Callable

from .._numeric import PATIENCE, norm
from ._convex import Convex
from ._iteration import Iterate
from ._kernels import Kernel
from ._loss import Point

Optimality = Callable[[Point, float], float]

RULES = ("optimality", "step", "objective")


def rule_holds(rule: str, it: Iterate, optimality: float, tol: float) -> bool:
    """Apply the optimality test, or one of the paper's two exits."""
    if rule == "optimality":
        h, step = it.position.h, it.step
        is_level = optimality <= tol
        return is_level and not h._holds_back(step.point, it.y, step.objective, tol)
    if rule == "step":
        x = it.step.point.x
        return norm(x - it.last.point.x) <= tol * max(1.0, norm(x))
    change = abs(it.step.objective - it.last.objective)
    return change <= tol * max(1.0, abs(it.step.objective))


class StallDetector:
    """Notices when rounding has stopped all progress."""

    def __init__(self) -> None:
        self.merit = self.optimality = math.inf
        self.idle = 0

    def __call__(self, it: Iterate, optimality: float) -> bool:
        merit = it.step.objective if it.lyapunov is None else it.lyapunov
        if merit < self.merit or optimality < self.optimality:
            self.merit = min(self.merit, merit)
            self.optimality = min(self.optimality, optimality)
            self.idle = 0
            return False
        self.idle += 1
        return self.idle >= PATIENCE


def relative_residual(start: Point, g: Convex, h: Kernel) -> Optimality:
    """Return the proximal gradient residual, as a share of ‖∇f‖ at the start."""
    slope = norm(start.gradient) or 1.0
    extent = norm(start.x)

    def optimality(point: Point, objective: float) -> float:
        length = max(norm(point.x), extent) or 1.0
        step = length / slope
        moved = h._project(g.prox(point.x - step * point.gradient, step))
        return norm(point.x - moved) / length

    return optimality
