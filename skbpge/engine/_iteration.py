"""Algorithm 1: the BPGe iteration."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

from .._numeric import inner
from ._convex import Convex
from ._extrapolation import Extrapolation, Momentum
from ._kernels import Kernel
from ._loss import Point, extrapolate
from ._steps import AdaptiveStep, FixedStep, NoProgress, Step

Refit = Callable[[Point, float], Kernel]


class Iterate(NamedTuple):
    """One iteration: from ``last``, by way of the extrapolated ``y``, to ``step``."""

    last: Step
    y: Point
    step: Step
    beta: float
    lyapunov: float | None


def iterate(
    last: Step,
    g: Convex,
    h: Kernel,
    refit: Refit | None,
    rule: FixedStep | AdaptiveStep,
    extrapolation: Extrapolation,
) -> Iterator[Iterate]:
    """Yield the iterates after ``last``, for as long as a step can be taken."""
    previous, momentum = last.point, Momentum()
    for k in count():
        current = last.point
        beta = extrapolation._first_trial(h, momentum)
        beta = extrapolation._search(h, previous, current, beta, rule._contraction(k))
        y = extrapolate(previous, current, beta)
        del previous  # on a large problem, memory is a count of live vectors
        if refit and k and (fresh := refit(y, last.constant)) is not h:
            h, last = fresh, rule._after_refit(last)
        try:
            step = rule._take(g, h, y, last, k)
            if y is not current and not rule._keeps(h, last, step):
                beta, y, momentum = 0.0, current, Momentum()
                step = rule._take(g, h, y, last, k)
        except NoProgress:
            return
        yield Iterate(last, y, step, beta, rule._lyapunov(h, last, step))
        restart = y is not current and _opposes_momentum(last, y, step)
        momentum = momentum.after(last.objective - step.objective, restart=restart)
        last, previous = step, current  # noqa: F841 (read on the next turn)
        del y


def _opposes_momentum(last: Step, y: Point, step: Step) -> bool:
    """Tell whether the move from xᵏ to xᵏ⁺¹ is uphill, as seen from y."""
    rise = (step.objective - step.point.value) - (last.objective - last.point.value)
    return inner(y.gradient, step.point.x - last.point.x) + rise > 0
