"""scikit-learn's contract: validation, names into parts, and fitted attributes."""

from .poisson import PoissonInverseRegressor
from .quadratic import QuadraticInverseRegressor
from .search import PoissonInverseRegressorCV, QuadraticInverseRegressorCV

__all__ = [
    "PoissonInverseRegressor",
    "PoissonInverseRegressorCV",
    "QuadraticInverseRegressor",
    "QuadraticInverseRegressorCV",
]
