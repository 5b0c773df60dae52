"""The driver: follows the iteration, keeps its history and decides when it ends."""

import math
from collections.abc import Callable, Iterator
from time import perf_counter

import numpy as np

from .._numeric import Array
from ._convex import Convex
from ._iteration import Iterate, Position, Refit
from ._kernels import Kernel
from ._loss import Point
from ._result import Result, State
from ._rules import Step
from ._stopping import Optimality, StallDetector, rule_holds

COLUMNS = ("objective", "optimality", "step_size", "beta", "time", "lyapunov")


def begin(point: Point, g: Convex, kernel: Kernel | Refit) -> Position:
    """Return the position before the first step."""
    start = Step(point, point.value + g.value(point.x))
    if not math.isfinite(start.objective):
        raise FloatingPointError(f"The objective at the start is {start.objective}.")
    h = kernel if isinstance(kernel, Kernel) else kernel(point, 1.0)
    return Position(point, start, h)


class Driver:
    """The record of one fit, which may follow several runs of the iteration."""

    def __init__(
        self,
        stopping: str,
        tol: float,
        max_iter: int,
        callback: Callable[[State], object] | None,
    ) -> None:
        self.stopping, self.tol, self.max_iter = stopping, tol, max_iter
        self.callback, self.began = callback, perf_counter()
        self.rows: list[list[float]] = []
        self.has_stalled = StallDetector()

    def follow(
        self,
        iterates: Iterator[Iterate],
        position: Position,
        measure: Optimality,
        pause: Callable[[Position], bool] | None = None,
        shown: Callable[[Array], Array] = np.ndarray.view,
    ) -> tuple[Position, str]:
        """Follow the iterates after ``position``; return where they end, and why.

        The callback sees ``shown(x)``.
        """
        for it in iterates:
            position, objective = it.position, it.step.objective
            # The gradient at y is at hand; that at x costs a product, so it confirms.
            residual = measure(it.y, objective)
            gain, tol = it.last.objective - objective, self.tol
            if residual <= tol or position.h._has_landed(gain, objective, tol):
                residual = measure(it.step.point, objective)
            elapsed = perf_counter() - self.began
            row = [objective, residual, it.step.size, it.beta, elapsed]
            self.rows.append(row if it.lyapunov is None else [*row, it.lyapunov])
            if self.callback and self.callback(self._state(shown(it.step.point.x))):
                return position, "callback"
            if rule_holds(self.stopping, it, residual, tol):
                return position, self.stopping
            if len(self.rows) == self.max_iter:
                return position, "max_iter"
            if self.has_stalled(it, residual):
                break
            if pause and pause(position):
                return position, "paused"
            position = position._replace(previous=it.step.point)
            del it  # frees the older points before the next ones are made
        return position, "stalled"

    def result(
        self, last: Step, residual: float, reason: str, *, is_fixed: bool
    ) -> Result:
        """Close the record, given the optimality residual of the last point."""
        converged = bool(residual <= self.tol)
        if converged and self.stopping == "optimality" and reason != "callback":
            reason = "optimality"
        names = COLUMNS if is_fixed else COLUMNS[:-1]
        table = np.array(self.rows).reshape(-1, len(names)).T.copy()
        return Result(
            x=last.point.x,
            objective=last.objective,
            optimality=residual,
            converged=converged,
            stop_reason=reason,
            n_iter=len(self.rows),
            history=dict(zip(names, table, strict=True)),
        )

    def _state(self, x: Array) -> State:
        x.flags.writeable = False
        row = dict(zip(COLUMNS[:-1], self.rows[-1], strict=False))
        return State(n_iter=len(self.rows), x=x, **row)
