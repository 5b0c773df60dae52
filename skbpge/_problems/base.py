"""What a problem is asked, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from .._numeric import Array
from ..engine import (
    AdaptiveStep,
    Convex,
    Extrapolation,
    FixedStep,
    Loss,
    Point,
    Result,
    State,
    minimize,
)
from .term import Term

# The optimality tests are relative to the misfit. A perfect fit has none, so it is
# taken to be at least this share of the data's size.
MISFIT_FLOOR = 1e-8


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The solver's arguments, validated."""

    is_fixed: bool
    kernel: str
    lambda_scale: float
    extrapolation: Extrapolation
    stopping: str
    tol: float
    max_iter: int
    callback: Callable[[State], object] | None

    def fixed_step(self, lipschitz: float, mu: float = 0.0) -> FixedStep:
        """Return the paper's step. If L is 0, f is linear and any step is safe."""
        return FixedStep(self.lambda_scale / (lipschitz or 1.0), mu=mu)

    def adaptive_step(self, initial: float = 1.0) -> AdaptiveStep:
        """Return the backtracking step."""
        return AdaptiveStep(scale=self.lambda_scale, initial=initial)

    def run(
        self,
        loss: Loss,
        x0: Array | Point,
        kernel: Any,
        penalty: Convex,
        step: FixedStep | AdaptiveStep,
        optimality: Callable[[Point, float], float],
    ) -> Result:
        """Run the engine."""
        return minimize(
            loss,
            x0,
            kernel=kernel,
            penalty=penalty,
            step=step,
            extrapolation=self.extrapolation,
            stopping=self.stopping,
            optimality=optimality,
            tol=self.tol,
            max_iter=self.max_iter,
            callback=self.callback,
        )


@dataclass(frozen=True)
class Task:
    """One right-hand side."""

    y: Array
    background: Array | float = 0.0
    start: Array | None = None
    # Whether the start is an earlier solution, rather than the user's own choice.
    is_warm: bool = False


@dataclass(frozen=True)
class Solution:
    """The engine's result, and what the problem adds to it."""

    result: Result
    dual_gap: float | None = None
    unexplained_rows: list[int] = field(default_factory=list)


class Problem(Protocol):
    """X and the weights, with the work that all right-hand sides share."""

    n_features: int
    grid: tuple[int, ...]

    def level(self, task: Task) -> float:
        """Estimate the typical size of an entry of x; always positive."""

    def slope(self, task: Task) -> float:
        """Return the size of the loss's gradient that a strong penalty must match."""

    def solve(self, task: Task, term: Term, settings: Settings) -> Solution:
        """Minimise the objective."""

    def predict(self, x: Array, task: Task) -> Array:
        """Return the mean of y at a solution."""
