"""Error bars, p-values and the goodness of a fit."""

from ._display import FitDisplay
from ._result import Inference, infer

__all__ = ["FitDisplay", "Inference", "infer"]
