"""Image restoration, as a thin layer on the estimators."""

from .deconvolution import deconvolve

__all__ = ["deconvolve"]
