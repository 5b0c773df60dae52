"""scikit-learn estimators for Poisson and quadratic inverse problems."""

from . import datasets, engine, operators, penalties
from ._estimators import (
    PoissonInverseRegressor,
    PoissonInverseRegressorCV,
    QuadraticInverseRegressor,
    QuadraticInverseRegressorCV,
)
from ._phase import align_phase

__version__ = "1.0.0"

__all__ = [
    "PoissonInverseRegressor",
    "PoissonInverseRegressorCV",
    "QuadraticInverseRegressor",
    "QuadraticInverseRegressorCV",
    "align_phase",
    "datasets",
    "engine",
    "operators",
    "penalties",
]
