"""From the ``penalty`` argument to an object."""

from typing import Any

from ..engine import Convex
from ..penalties import (
    L1,
    L2,
    Entropy,
    RelativeDifference,
    Roughness,
    SmoothPenalty,
    TotalVariation,
)

Penalty = Convex | SmoothPenalty

PENALTIES = {
    "l1": L1,
    "l2": L2,
    "tv": TotalVariation,
    "roughness": Roughness,
    "relative_difference": RelativeDifference,
    "entropy": Entropy,
}


def as_penalty(penalty: Any) -> Penalty:
    """Return the penalty that a name stands for, or the object itself."""
    if isinstance(penalty, str) and penalty in PENALTIES:
        return PENALTIES[penalty]()
    if not isinstance(penalty, Penalty):
        raise ValueError(
            f"penalty must be one of {', '.join(map(repr, PENALTIES))}, a penalty from "
            f"skbpge.penalties, or a skbpge.engine.Convex; got {penalty!r}."
        )
    return penalty
