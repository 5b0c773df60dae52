"""The settings of the two step rules."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._checks import as_finite, check_number
from .._numeric import Array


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
        The first L to try, and the highest to try after the kernel is refitted. If it
        proves far too high, the first step is taken again.
    """

    scale: float = 1.0
    initial: float = 1.0

    def __post_init__(self) -> None:
        check_number("scale", self.scale, "(0, 1]")
        check_number("initial", self.initial, "(0, inf)")
