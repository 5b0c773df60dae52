"""The driver: runs the iteration, keeps its history and decides when it ends."""

import math
from collections.abc import Callable
from itertools import islice
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_finite, check_integer, check_number, check_option
from ._convex import Convex, ElasticNet
from ._extrapolation import Extrapolation
from ._iteration import Iterate, Refit, iterate
from ._kernels import Kernel
from ._loss import Loss, Point
from ._result import Result, State
from ._steps import AdaptiveStep, FixedStep, Step
from ._stopping import RULES, Optimality, StallDetector, relative_residual, rule_holds

COLUMNS = ("objective", "optimality", "step_size", "beta", "time", "lyapunov")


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
    g, rule = penalty or ElasticNet(), step or AdaptiveStep()
    extrapolation = extrapolation or Extrapolation()
    if isinstance(rule, FixedStep):
        rule._check(extrapolation.rho)
        if not isinstance(kernel, Kernel):
            raise ValueError("A fixed step needs a fixed kernel, not a refitted one.")

    began = perf_counter()
    last, h, refit = _start(loss, g, kernel, x0)
    del x0
    measure = optimality or relative_residual(last.point, g, h)
    iterates = iterate(last, g, h, refit, rule, extrapolation)
    has_stalled = StallDetector()
    rows: list[tuple[float, ...]] = []
    reason = "stalled"
    for it in islice(iterates, max_iter):
        last = it.step
        # The gradient at y is at hand; that at x costs a product, so it only confirms.
        residual = measure(it.y, last.objective)
        if residual <= tol:
            residual = measure(last.point, last.objective)
        elapsed = perf_counter() - began
        row = (last.objective, residual, last.size, it.beta, elapsed)
        rows.append(row if it.lyapunov is None else (*row, it.lyapunov))
        if callback is not None and callback(_state(it, len(rows), residual, elapsed)):
            reason = "callback"
            break
        if rule_holds(stopping, it, residual, tol):
            reason = stopping
            break
        if has_stalled(it, residual):
            break
        del it  # frees the extrapolated point before the next one is made
    else:
        reason = "max_iter" if len(rows) == max_iter else "stalled"

    if reason != "optimality":
        residual = measure(last.point, last.objective)
    if residual <= tol and stopping == "optimality" and reason != "callback":
        reason = "optimality"
    names = COLUMNS if isinstance(rule, FixedStep) else COLUMNS[:-1]
    table = np.array(rows).reshape(-1, len(names)).T.copy()
    return Result(
        x=last.point.x,
        objective=last.objective,
        optimality=residual,
        converged=bool(residual <= tol),
        stop_reason=reason,
        n_iter=len(rows),
        history=dict(zip(names, table, strict=True)),
    )


def _start(
    f: Loss, g: Convex, kernel: Kernel | Refit, x0: ArrayLike | Point
) -> tuple[Step, Kernel, Refit | None]:
    x = (
        x0.x
        if isinstance(x0, Point)
        else as_finite("x0", x0, allow_complex=True).copy()
    )
    if x.ndim != 1 or not x.size:
        raise ValueError(f"x0 must be a non-empty vector; got the shape {x.shape}.")
    if isinstance(kernel, Kernel) and not kernel.contains(x):
        raise ValueError("x0 must lie in the interior of the kernel's domain.")
    point = Point(f, x, x0.z if isinstance(x0, Point) else None)
    start = Step(point, point.value + g.value(x))
    if not math.isfinite(start.objective):
        raise FloatingPointError(f"The objective at the start is {start.objective}.")
    if isinstance(kernel, Kernel):
        return start, kernel, None
    return start, kernel(point, 1.0), kernel


def _state(it: Iterate, n_iter: int, optimality: float, time: float) -> State:
    x = it.step.point.x.view()
    x.flags.writeable = False
    return State(
        n_iter=n_iter,
        x=x,
        objective=it.step.objective,
        optimality=optimality,
        step_size=it.step.size,
        beta=it.beta,
        time=time,
    )
