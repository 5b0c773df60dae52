"""scikit-learn estimators for Poisson and quadratic inverse problems."""

from . import datasets, engine, operators, penalties
from ._estimators import (
    PoissonInverseRegressor,
    PoissonInverseRegressorCV,
    QuadraticInverseRegressor,
    QuadraticInverseRegressorCV,
)
from ._imaging import deconvolve
from ._phase import align_phase
from ._plotting import ConvergenceDisplay

__version__ = "1.0.0"

__all__ = [
    "ConvergenceDisplay",
    "PoissonInverseRegressor",
    "PoissonInverseRegressorCV",
    "QuadraticInverseRegressor",
    "QuadraticInverseRegressorCV",
    "align_phase",
    "datasets",
    "deconvolve",
    "engine",
    "operators",
    "penalties",
]
