"""What the engine reports, while it runs and when it ends."""

from dataclasses import dataclass

from .._numeric import Array


@dataclass(frozen=True, kw_only=True)
class State:
    """An iterate, as a callback sees it.

    Attributes
    ----------
    n_iter : int
        The number of steps taken, from 1.
    x : ndarray
        The iterate. It is read-only, and safe to keep.
    objective : float
        f(x) + g(x).
    optimality : float
        The optimality residual, taken at the extrapolated point until it is small.
    step_size : float
        The λ of this step.
    beta : float
        The β of this step.
    time : float
        Seconds since the iteration began.
    """

    n_iter: int
    x: Array
    objective: float
    optimality: float
    step_size: float
    beta: float
    time: float


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of :func:`minimize`.

    Attributes
    ----------
    x : ndarray
        The last iterate.
    objective : float
        f(x) + g(x).
    optimality : float
        The optimality residual at ``x``.
    converged : bool
        Whether ``optimality <= tol``, whatever ended the run.
    stop_reason : str
        The stopping rule that fired (``"optimality"``, ``"step"`` or
        ``"objective"``), or ``"max_iter"``, ``"callback"``, or ``"stalled"`` when
        rounding stopped all progress.
    n_iter : int
        The number of steps taken.
    history : dict of ndarray
        For each step: ``objective``, ``optimality``, ``step_size``, ``beta``,
        ``time``, and with a fixed step ``lyapunov``.
    """

    x: Array
    objective: float
    optimality: float
    converged: bool
    stop_reason: str
    n_iter: int
    history: dict[str, Array]
