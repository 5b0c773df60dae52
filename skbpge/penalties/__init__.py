"""The penalties g, whose strength is an estimator's ``theta``."""

from ._base import SmoothPenalty
from ._separable import L1, L2, Entropy
from ._spatial import RelativeDifference, Roughness, TotalVariation

__all__ = [
    "L1",
    "L2",
    "Entropy",
    "RelativeDifference",
    "Roughness",
    "SmoothPenalty",
    "TotalVariation",
]
