"""Algorithm 2: how far to extrapolate."""

import math
from dataclasses import dataclass

from .._checks import check_number, is_auto
from ._kernels import Kernel
from ._loss import Point

# After this many failed trials, take β = 0, which always passes.
MAX_TRIALS = 1000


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

    def _search(
        self, h: Kernel, previous: Point, current: Point, t: float, contraction: float
    ) -> float:
        """Shrink β until D(xᵏ, y) ≤ ρ Cₖ D(xᵏ⁻¹, xᵏ) with y inside the domain."""
        beta = (t - 1) / nesterov(t) if is_auto(self.beta0) else float(self.beta0)
        if beta == 0 or self.rho == 0:
            return 0.0
        reach = current.loss.reach(previous, current)
        bound = self.rho * contraction
        for _ in range(MAX_TRIALS):
            if beta <= reach and h._stretch(previous.x, current.x, beta) <= bound:
                return beta
            beta *= self.eta
        return 0.0


def nesterov(t: float) -> float:
    """Return the term after t in Nesterov's sequence, which starts at 1."""
    return 0.5 + math.sqrt(0.25 + t * t)
