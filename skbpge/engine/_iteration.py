"""Algorithm 1: the BPGe iteration."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

from .._numeric import inner
from ._convex import Convex
from ._extrapolation import Extrapolation, nesterov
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
    previous = last.point
    t = 1.0  # Nesterov's sequence
    for k in count():
        current = last.point
        beta = extrapolation._search(h, previous, current, t, rule._contraction(k))
        y = extrapolate(previous, current, beta)
        if refit and k:
            h = refit(y, last.constant)
        try:
            step = rule._take(g, h, y, last, k)
            if y is not current and not rule._keeps(h, last, step):
                t, beta, y = 1.0, 0.0, current
                step = rule._take(g, h, y, last, k)
        except NoProgress:
            return
        t = 1.0 if _opposes_momentum(current, y, step.point) else nesterov(t)
        yield Iterate(last, y, step, beta, rule._lyapunov(h, last, step))
        last, previous = step, current


def _opposes_momentum(current: Point, y: Point, new: Point) -> bool:
    return y is not current and inner(y.x - new.x, new.x - current.x) > 0
