"""Step rules: how long a Bregman proximal step is, and whether it is kept."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import as_finite, check_number
from .._numeric import EPS, TINY, Array
from ._convex import Convex
from ._kernels import Kernel
from ._loss import Point

# Until a trial first fails, L jumps to this multiple of the curvature that the last
# step met, but by no more than the fastest decay. After that it creeps down, so that
# few products are wasted.
HEADROOM, FASTEST_DECAY, SLOW_DECAY = 1.2, 1e-3, 0.95
# Assumed where rounding or concavity hides the curvature.
UNKNOWN_TIGHTNESS = 0.1
# A failed trial doubles L. After this many the factor grows, to span any units.
GROWTH, PATIENT_TRIALS, MAX_TRIALS = 2.0, 8, 60
# A quadratic model descends while f's curvature is below twice its own. Demanding
# a factor of 1 would reject half of all Newton steps.
MODEL_SLACK = 1.8
# An extrapolated step must lower Ψ by this share of D(xᵏ, xᵏ⁺¹) / λ.
SUFFICIENT_DECREASE = 1e-4


class Step(NamedTuple):
    """A new point, with what the next step needs to know of how it was reached."""

    point: Point
    objective: float
    size: float = math.nan
    constant: float = math.nan
    has_backtracked: bool = False
    # The share of L's allowance for curvature that the step used.
    tightness: float = 1.0


class NoProgress(Exception):
    """No step, however short, passes the test: rounding dominates."""


class FixedStep:
    """The paper's step: λ is known in advance.

    Parameters
    ----------
    size : float or sequence of float
        λ, at most 1/L for an L that makes Lh − f convex. A sequence gives λₖ, and
        its last value repeats; it needs ``rho <= min(size) / max(size)``.
    mu : float, default=0
        A μ that makes f + μh convex: 0 for a convex f.
    """

    def __init__(
        self, size: float | Sequence[float] | Array, *, mu: float = 0.0
    ) -> None:
        self.size = np.atleast_1d(as_finite("size", size))
        if self.size.ndim != 1 or not self.size.size or self.size.min() <= 0:
            raise ValueError("size must be a positive number or a sequence of them.")
        self.mu = check_number("mu", mu, "[0, inf)")
        self._longest = float(self.size.max())

    def _check(self, rho: float) -> None:
        limit = self.size.min() / self._longest
        if rho > limit:
            raise ValueError(
                f"With these step sizes rho must be at most min(size) / max(size) = "
                f"{limit:.6g}, or the Lyapunov value may rise; got {rho}."
            )

    def _size(self, k: int) -> float:
        return float(self.size[min(k, len(self.size) - 1)])

    def _contraction(self, k: int) -> float:
        """Return Cₖ = λₖ⁻¹ / (λₖ⁻¹ + μ)."""
        return 1 / (1 + self._size(k) * self.mu)

    def _take(self, g: Convex, h: Kernel, y: Point, last: Step, k: int) -> Step:
        size = self._size(k)
        point = Point(y.loss, h.step(y.x, y.gradient, size, g))
        objective = point.value + g.value(point.x) if h.contains(point.x) else math.nan
        if not math.isfinite(objective):
            raise FloatingPointError(
                f"Step {k + 1} left the domain or overflowed. The fixed step size, "
                f"{size:.3g}, must be at most 1/L."
            )
        return Step(point, objective, size, 1 / size)

    def _after_refit(self, last: Step) -> Step:
        return last

    def _keeps(self, h: Kernel, last: Step, step: Step) -> bool:
        return True

    def _lyapunov(self, h: Kernel, last: Step, step: Step) -> float:
        """Return H = Ψ(xᵏ⁺¹) + M D(xᵏ, xᵏ⁺¹), with M = 1 / max λ."""
        return step.objective + h.distance(last.point.x, step.point.x) / self._longest


@dataclass(frozen=True, kw_only=True)
class AdaptiveStep:
    """A step λ = scale / L, with L found locally by backtracking.

    An extrapolated step that fails to lower the objective is taken again without
    extrapolation, so the objective never rises beyond rounding.

    Parameters
    ----------
    scale : float in (0, 1], default=1
        The share of the longest safe step to take.
    initial : float, default=1
        The first L to try, and the highest to try after the kernel is refitted.
    """

    scale: float = 1.0
    initial: float = 1.0

    def __post_init__(self) -> None:
        check_number("scale", self.scale, "(0, 1]")
        check_number("initial", self.initial, "(0, inf)")

    def _contraction(self, k: int) -> float:
        return 1.0

    def _take(self, g: Convex, h: Kernel, y: Point, last: Step, k: int) -> Step:
        """Raise L until f(x) ≤ f(y) + ⟨∇f(y), x − y⟩ + L D(x, y)."""
        f = y.loss
        decay = SLOW_DECAY
        if not last.has_backtracked:
            decay = min(max(HEADROOM * last.tightness, FASTEST_DECAY), SLOW_DECAY)
        constant = max(last.constant * decay if k else self.initial, h._least_constant)
        slack = MODEL_SLACK if h._models_loss else 1.0
        # Lemma 1 promises descent from y = xᵏ; only rounding can break that.
        ceiling = _ceiling(last) if y is last.point else math.inf
        for trial in range(MAX_TRIALS):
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
            constant *= GROWTH ** max(1, trial - PATIENT_TRIALS)
            if constant == math.inf:
                break
        if y is not last.point:
            return last._replace(objective=math.inf)
        if not np.isfinite(y.gradient).all():
            raise FloatingPointError(f"The gradient is not finite at step {k + 1}.")
        raise NoProgress

    def _after_refit(self, last: Step) -> Step:
        """Forget a large L, which the stale kernel caused."""
        return last._replace(constant=min(last.constant, self.initial))

    def _keeps(self, h: Kernel, last: Step, step: Step) -> bool:
        distance = h.distance(last.point.x, step.point.x)
        required = SUFFICIENT_DECREASE * distance / step.size
        return step.objective + required < _ceiling(last)

    def _lyapunov(self, h: Kernel, last: Step, step: Step) -> None:
        return None


def _ceiling(last: Step) -> float:
    """Return the highest objective that is not a rise, given rounding."""
    rounding = last.point.loss.rounding(last.point) + 4 * EPS * abs(last.objective)
    return last.objective + rounding + TINY
