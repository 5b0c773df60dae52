"""Step rules: how long a Bregman proximal step is, and whether it is kept."""

import math
from abc import ABC, abstractmethod
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from .._numeric import EPS, TINY
from ._convex import Convex
from ._kernels import Kernel
from ._loss import Point
from ._steps import AdaptiveStep, FixedStep

# Curvature that has been met is overstated by this: less lengthens steps, but fails.
HEADROOM = 1.2
# The furthest such jump: a longer one finds L sooner, and overshoots by more.
FASTEST_DECAY = 1e-3
# After a failure L creeps down by this: lower lengthens steps, but wastes products.
SLOW_DECAY = 0.95
# The jump where rounding or concavity hides the curvature: lower is bolder.
UNKNOWN_TIGHTNESS = 0.1
# Failed trials that only double L. Later ones span any units, but overshoot.
PATIENT_TRIALS = 8
# A quadratic model descends up to twice its curvature; 1 would reject half its steps.
MODEL_SLACK = 1.8
# The share of D(xᵏ, xᵏ⁺¹) / λ that extrapolation must gain: more restarts oftener.
SUFFICIENT_DECREASE = 1e-4


class Step(NamedTuple):
    """A new point, with what the next step needs to know of how it was reached."""

    point: Point
    objective: float
    # λ and L: numbers, or one for each block.
    size: Any = math.nan
    constant: Any = math.nan
    has_backtracked: bool = False
    # The share of L's allowance for curvature that the step used.
    tightness: float = 1.0


class NoProgress(Exception):
    """No step, however short, passes the test: rounding dominates."""


class Rule(ABC):
    """What Algorithm 1 asks of a step rule."""

    @abstractmethod
    def take(self, g: Convex, h: Kernel, y: Point, last: Step, k: int) -> Step:
        """Return the k-th step, from y."""

    def contraction(self, k: int) -> float:
        """Return Algorithm 2's Cₖ."""
        return 1.0

    def after_refit(self, last: Step) -> Step:
        """Return what still holds of the last step under a new kernel."""
        return last

    def keeps(self, h: Kernel, last: Step, step: Step) -> bool:
        """Tell whether an extrapolated step is good enough."""
        return True

    def lyapunov(self, h: Kernel, last: Step, step: Step) -> float | None:
        """Return the value that never rises, if that is not the objective."""
        return None


class Fixed(Rule):
    """The paper's rule."""

    def __init__(self, step: FixedStep, rho: float) -> None:
        self.sizes, self.mu = step.size, step.mu
        self.longest = float(self.sizes.max())
        limit = self.sizes.min() / self.longest
        if rho > limit:
            raise ValueError(
                f"With these step sizes rho must be at most min(size) / max(size) = "
                f"{limit:.6g}, or the Lyapunov value may rise; got {rho}."
            )

    def _size(self, k: int) -> float:
        return float(self.sizes[min(k, len(self.sizes) - 1)])

    def contraction(self, k: int) -> float:
        """Return Cₖ = λₖ⁻¹ / (λₖ⁻¹ + μ)."""
        return 1 / (1 + self._size(k) * self.mu)

    def take(self, g: Convex, h: Kernel, y: Point, last: Step, k: int) -> Step:
        size = self._size(k)
        point = Point(y.loss, h.step(y.x, y.gradient, size, g))
        objective = point.value + g.value(point.x) if h.contains(point.x) else math.nan
        if not math.isfinite(objective):
            raise FloatingPointError(
                f"Step {k + 1} left the domain or overflowed. The fixed step size, "
                f"{size:.3g}, must be at most 1/L."
            )
        return Step(point, objective, size, 1 / size)

    def lyapunov(self, h: Kernel, last: Step, step: Step) -> float:
        """Return H = Ψ(xᵏ⁺¹) + M D(xᵏ, xᵏ⁺¹), with M = 1 / max λ."""
        return step.objective + h.distance(last.point.x, step.point.x) / self.longest


class Backtracking(Rule):
    """The adaptive rule."""

    def __init__(self, step: AdaptiveStep) -> None:
        self.scale, self.initial = step.scale, step.initial

    def take(self, g: Convex, h: Kernel, y: Point, last: Step, k: int) -> Step:
        step = self._search(g, h, y, last, k)
        if k or h._models_loss or not step.tightness < UNKNOWN_TIGHTNESS:
            return step
        # A first step so timid has only measured L, and its gradient serves again.
        measured = step._replace(point=last.point, objective=last.objective)
        return min(step, self._search(g, h, y, measured, 1), key=lambda s: s.objective)

    def _search(self, g: Convex, h: Kernel, y: Point, last: Step, k: int) -> Step:
        """Raise L until f(x) ≤ f(y) + ⟨∇f(y), x − y⟩ + L D(x, y)."""
        f = y.loss
        decay = SLOW_DECAY
        if not last.has_backtracked:
            decay = min(max(HEADROOM * last.tightness, FASTEST_DECAY), SLOW_DECAY)
        constant = max(last.constant * decay if k else self.initial, h._least_constant)
        slack = MODEL_SLACK if h._models_loss else 1.0
        # Lemma 1 promises descent from y = xᵏ; only rounding can break that.
        ceiling = _ceiling(last) if y is last.point else math.inf
        for trial in count():
            kernel, size = h._for_constant(constant), self.scale / constant
            x = kernel.step(y.x, y.gradient, size, g)
            allowed = kernel.distance(x, y.x) if kernel.contains(x) else math.nan
            if math.isfinite(allowed):
                point = Point(f, x)
                met, allowed = f.divergence(point, y), constant * allowed
                if met <= slack * allowed:
                    objective = point.value + g.value(x)
                    if objective < ceiling:
                        failed = last.has_backtracked or trial > 0
                        tightness = met / allowed if met > 0 else UNKNOWN_TIGHTNESS
                        return Step(point, objective, size, constant, failed, tightness)
            constant *= growth(trial)
            if not constant < math.inf:
                break
        if y is not last.point:
            return last._replace(objective=math.inf)
        if not np.isfinite(y.gradient).all():
            raise FloatingPointError(f"The gradient is not finite at step {k + 1}.")
        raise NoProgress

    def after_refit(self, last: Step) -> Step:
        """Forget a large L, which the stale kernel caused."""
        return last._replace(constant=min(last.constant, self.initial))

    def keeps(self, h: Kernel, last: Step, step: Step) -> bool:
        distance = h.distance(last.point.x, step.point.x)
        required = SUFFICIENT_DECREASE * distance / step.size
        return step.objective + required < _ceiling(last)


def rule_for(step: FixedStep | AdaptiveStep, rho: float) -> Rule:
    """Return the rule that these settings describe."""
    return Fixed(step, rho) if isinstance(step, FixedStep) else Backtracking(step)


def growth(trial: int) -> float:
    """Return the factor by which L grows after a failed trial."""
    return 2.0 ** max(1, trial - PATIENT_TRIALS)


def _ceiling(last: Step) -> float:
    """Return the highest objective that is not a rise, given rounding."""
    rounding = last.point.loss.rounding(last.point) + 4 * EPS * abs(last.objective)
    return last.objective + rounding + TINY
