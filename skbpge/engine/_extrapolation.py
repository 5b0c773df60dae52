"""Algorithm 2: how far to extrapolate."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._checks import check_number, is_auto
from .._numeric import UNTHREADED_DOT
from ._kernels import Kernel
from ._loss import Point

# Trials before β = 0, which always passes: more lets η be nearer 1.
MAX_SHRINKS = 1000


@dataclass(frozen=True, kw_only=True)
class Extrapolation:
    """The settings of the paper's Algorithm 2, the search for β.

    Parameters
    ----------
    rho : float in [0, 1), default=0.99
        How far to extrapolate, as a share of the last step's Bregman distance.
        0 turns extrapolation off.
    beta0 : float in [0, 1) or "auto", default="auto"
        The first trial. ``"auto"`` is Nesterov's sequence, restarted whenever
        momentum stops helping.
    eta : float in (0, 1), default=0.9
        The factor by which a failed trial shrinks.
    """

    rho: float = 0.99
    beta0: float | str = "auto"
    eta: float = 0.9

    def __post_init__(self) -> None:
        check_number("rho", self.rho, "[0, 1)")
        check_number("eta", self.eta, "(0, 1)")
        if not is_auto(self.beta0):
            check_number("beta0", self.beta0, "[0, 1)", "auto")


class Momentum(NamedTuple):
    """Nesterov's sequence since its last restart, and how fast Ψ is settling."""

    t: float = 1.0
    beta: float = 0.0
    decrease: float = math.inf
    rate: float = 0.0  # the last decrease over the one before

    def after(self, decrease: float, *, restart: bool) -> "Momentum":
        """Return the state after a step that lowered Ψ by ``decrease``."""
        t = 1.0 if restart else _successor(self.t)
        rate = max(decrease, 0.0) / self.decrease if self.decrease > 0 else 0.0
        return Momentum(t, (t - 1) / _successor(t), decrease, rate)


def search(
    settings: Extrapolation,
    h: Kernel,
    previous: Point,
    current: Point,
    momentum: Momentum,
    C: float,
) -> float:
    """Shrink β until D(xᵏ, y) ≤ ρ Cₖ D(xᵏ⁻¹, xᵏ), with y inside the domain."""
    beta, rho = _first_trial(settings, h, momentum), settings.rho
    # On long vectors, so little momentum would not repay its arithmetic.
    is_slight = h._momentum and beta < 0.05 and current.z.size > UNTHREADED_DOT
    if beta == 0 or rho == 0 or (is_slight and is_auto(settings.beta0)):
        return 0.0
    reach = current.loss.reach(previous, current)
    for _ in range(MAX_SHRINKS):
        if beta <= reach and h._stretch(previous.x, current.x, beta) <= rho * C:
            return beta
        beta *= settings.eta
    return 0.0


def _first_trial(settings: Extrapolation, h: Kernel, momentum: Momentum) -> float:
    if not is_auto(settings.beta0):
        return float(settings.beta0)
    # The sequence tends to 1. Left to fail the test it would be cut by η, and a
    # long run would lose nine tenths of its momentum.
    beta = min(momentum.beta, 0.99999 * math.sqrt(max(settings.rho, 0.99)))
    # A kernel that may be close to f needs momentum only as far as steps are slow.
    return beta if h._momentum is None else min(beta, h._momentum * momentum.rate)


def _successor(t: float) -> float:
    return 0.5 + math.sqrt(0.25 + t * t)
