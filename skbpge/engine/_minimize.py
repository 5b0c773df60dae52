"""The engine's entry point."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from .._checks import as_finite, check_integer, check_number, check_option
from ._convex import Convex, Net, closed_form
from ._driver import Driver, begin
from ._extrapolation import Extrapolation
from ._iteration import Refit, iterate
from ._kernels import Kernel
from ._loss import Loss, Point
from ._result import Result, State
from ._rules import rule_for
from ._steps import AdaptiveStep, FixedStep
from ._stopping import RULES, Optimality, relative_residual


def minimize(
    loss: Loss,
    x0: ArrayLike | Point,
    *,
    kernel: Kernel | Refit,
    penalty: Convex | None = None,
    step: FixedStep | AdaptiveStep | None = None,
    extrapolation: Extrapolation | None = None,
    stopping: str = "optimality",
    optimality: Optimality | None = None,
    tol: float = 1e-6,
    max_iter: int = 5000,
    callback: Callable[[State], object] | None = None,
) -> Result:
    """Minimise f + g by BPGe.

    Parameters
    ----------
    loss : Loss
        The smooth part f.
    x0 : array-like of shape (d,), or Point
        The start, real or complex, inside the domains of f, g and h.
    kernel : Kernel or callable
        The kernel h. With the adaptive step it may be ``refit(point, L)``, which
        returns the kernel for the step from ``point``, given the last step's L.
    penalty : Convex, optional
        The convex part g; by default zero.
    step : FixedStep or AdaptiveStep, optional
        The step rule; by default ``AdaptiveStep()``.
    extrapolation : Extrapolation, optional
        The settings of Algorithm 2; by default ``Extrapolation()``.
    stopping : {"optimality", "step", "objective"}, default="optimality"
        Stop when the optimality residual, ‖xᵏ − xᵏ⁻¹‖ / max(1, ‖xᵏ‖), or
        abs(Ψᵏ − Ψᵏ⁻¹) / max(1, abs(Ψᵏ)) is at most ``tol``.
    optimality : callable, optional
        ``optimality(point, objective)`` measures how far a point is from
        stationary. The default is the proximal gradient residual over ‖∇f(x0)‖,
        which is lenient after a very poor start.
    tol : float, default=1e-6
        The threshold of the stopping rule, and of ``converged``.
    max_iter : int, default=5000
        The most steps to take.
    callback : callable, optional
        Called with each :class:`State`; a true result ends the run.

    Returns
    -------
    Result
        The last iterate, and why it is the last.

    Examples
    --------
    >>> import numpy as np
    >>> from skbpge.engine import ElasticNet, EuclideanKernel, Loss, minimize
    >>> class Distance(Loss):
    ...     def value(self, point):
    ...         return 0.5 * np.sum((point.x - [3.0, 0.5]) ** 2)
    ...     def gradient(self, point):
    ...         return point.x - [3.0, 0.5]
    >>> result = minimize(
    ...     Distance(), [0, 0], kernel=EuclideanKernel(), penalty=ElasticNet(l1=1.0)
    ... )
    >>> result.x, result.converged
    (array([2., 0.]), True)
    """
    check_option("stopping", stopping, RULES)
    check_number("tol", tol, "[0, inf)")
    check_integer("max_iter", max_iter, 1)
    g = Net() if penalty is None else closed_form(penalty) or penalty
    extrapolation = extrapolation or Extrapolation()
    rule = rule_for(step or AdaptiveStep(), extrapolation.rho)
    refit = None if isinstance(kernel, Kernel) else kernel
    if refit and isinstance(step, FixedStep):
        raise ValueError("A fixed step needs a fixed kernel, not a refitted one.")

    driver = Driver(stopping, tol, max_iter, callback)
    start = [begin(_point(loss, kernel, x0), g, kernel)]
    del x0  # like the list, this lets the start be freed
    measure = optimality or relative_residual(start[0].previous, g, start[0].h)
    iterates = iterate(start[0], g, refit, rule, extrapolation)
    end, reason = driver.follow(iterates, start.pop(), measure)
    last = end.last
    is_known = reason == "optimality"
    residual = driver.rows[-1][1] if is_known else measure(last.point, last.objective)
    return driver.result(last, residual, reason, is_fixed=isinstance(step, FixedStep))


def _point(f: Loss, kernel: Kernel | Refit, x0: ArrayLike | Point) -> Point:
    if isinstance(x0, Point):
        x, z = x0.x, x0.z
    else:
        x, z = as_finite("x0", x0, allow_complex=True).copy(), None
    if x.ndim != 1 or not x.size:
        raise ValueError(f"x0 must be a non-empty vector; got the shape {x.shape}.")
    if isinstance(kernel, Kernel) and not kernel.contains(x):
        raise ValueError("x0 must lie in the interior of the kernel's domain.")
    return Point(f, x, z)
