"""Image restoration."""

from .deconvolution import deconvolve
from .deconvolver import Deconvolver

__all__ = ["Deconvolver", "deconvolve"]
