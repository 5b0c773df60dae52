"""Algorithm 1: the BPGe iteration."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any, NamedTuple

from .._numeric import inner
from ._convex import Convex
from ._extrapolation import Extrapolation, Momentum, search
from ._kernels import Kernel
from ._loss import Point, extrapolate
from ._rules import NoProgress, Rule, Step

Refit = Callable[[Point, Any], Kernel]


class Position(NamedTuple):
    """Where a run stands after k steps, the last of them with the kernel h."""

    previous: Point
    last: Step
    h: Kernel
    momentum: Momentum = Momentum()
    k: int = 0


class Iterate(NamedTuple):
    """One iteration: from ``last``, by way of the extrapolated ``y``, to ``step``."""

    last: Step
    y: Point
    step: Step
    beta: float
    lyapunov: float | None
    position: Position


def iterate(
    start: Position,
    g: Convex,
    refit: Refit | None,
    rule: Rule,
    extrapolation: Extrapolation,
) -> Iterator[Iterate]:
    """Yield the iterates after ``start``, for as long as a step can be taken."""
    previous, last, h, momentum, first = start
    del start  # on a large problem, memory is a count of live vectors
    for k in count(first):
        current = last.point
        beta = search(
            extrapolation, h, previous, current, momentum, rule.contraction(k)
        )
        y = extrapolate(previous, current, beta)
        del previous
        if refit and k and (fresh := refit(y, last.constant)) is not h:
            h, last = fresh, rule.after_refit(last)
        try:
            step = rule.take(g, h, y, last, k)
            if y is not current and not rule.keeps(h, last, step):
                beta, y, momentum = 0.0, current, Momentum()
                step = rule.take(g, h, y, last, k)
        except NoProgress:
            return
        restart = y is not current and _opposes_momentum(last, y, step)
        momentum = momentum.after(last.objective - step.objective, restart=restart)
        position = Position(current, step, h, momentum, k + 1)
        yield Iterate(last, y, step, beta, rule.lyapunov(h, last, step), position)
        last, previous = step, current  # noqa: F841 (read on the next turn)
        del y, position


def _opposes_momentum(last: Step, y: Point, step: Step) -> bool:
    """Tell whether the move from xᵏ to xᵏ⁺¹ is uphill, as seen from y."""
    rise = (step.objective - step.point.value) - (last.objective - last.point.value)
    return inner(y.gradient, step.point.x - last.point.x) + rise > 0
