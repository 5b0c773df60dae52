"""What the history of first-order steps says about those to come."""

from ..._numeric import TINY
from ...engine._driver import Driver
from ...engine._rules import Step
from ..base import MISFIT_FLOOR
from .certificate import CLOSE_FIT

# Ψ has levelled off once as many steps again would gain under this share of it: more
# makes noiseless fits longer, and less ends those of very many counts too soon.
LEVEL = 0.1
# The step after which a fit shows whether it is slow: sooner takes easy ones for slow.
SLOW_AFTER = 4
# A slow fit has over so many steps to go: fewer do not repay a change of kernel.
SLOW_STEPS = 12
# The means have settled if the later steps gained under this share of the count, and so
# moved them by about 15% at most: more admits fits whose curvature still changes.
SETTLED = 0.01
# Steps that make a fit long: fewer cut secants short, and more let them crawl.
LONG = 256


def _later_half(driver: Driver) -> list[list[float]]:
    return driver.rows[len(driver.rows) // 2 - 1 :]


def _late_residuals(driver: Driver) -> list[float]:
    return [row[1] for row in _later_half(driver)]


def needs_digits(driver: Driver) -> bool:
    """Tell whether rounding may hide what is left: Ψ rose, or the residual is small."""
    objective, residual = driver.rows[-1][:2]
    return objective > driver.rows[-2][0] or residual <= driver.tol


def is_racing(driver: Driver) -> bool:
    """Tell whether steps halve the residual: such a fit ends before a copy pays."""
    recent = _late_residuals(driver)
    return recent[-1] < 0.5 ** (len(recent) - 1) * recent[0]


def is_slow(driver: Driver) -> bool:
    """Tell whether, at its late pace, the residual is many steps from ``tol``."""
    if len(driver.rows) < SLOW_AFTER:
        return False
    recent = _late_residuals(driver)
    fall = min(recent[-1] / (recent[0] + TINY), 1.0) ** (SLOW_STEPS / (len(recent) - 1))
    return recent[-1] * fall > driver.tol


def has_settled(driver: Driver, size: float) -> bool:
    """Tell whether the loss is nearly quadratic along the later half of the steps."""
    rows = _later_half(driver)
    return rows[0][0] - rows[-1][0] < SETTLED * size


def is_long(driver: Driver) -> bool:
    """Tell whether many steps have never brought the residual down to ``tol``."""
    return len(driver.rows) >= LONG and all(row[1] > driver.tol for row in driver.rows)


def is_falling(driver: Driver, last: Step, size: float, parts: int) -> bool:
    """Tell whether as many steps again would, at the late pace, gain more than ``tol``.

    Momentum runs down valleys too gentle for the optimality test. At its rate of 1/k²,
    that gain is twice what is left. ``size`` is the total count, and the pace is that
    of the last of so many ``parts`` of the run.
    """
    k, objective = len(driver.rows), abs(last.objective)
    late = min(k // parts + 1, k - 1)  # several steps, as a restart slows one
    gain = driver.rows[-1 - late][0] - last.objective
    ahead = k * (gain - last.point.loss.rounding(last.point)) / max(late, 1)
    # Only a noiseless fit, which falls for ever, needs the higher floor.
    floor = MISFIT_FLOOR if ahead < LEVEL * objective else CLOSE_FIT
    return ahead > driver.tol * max(objective, floor * size)
