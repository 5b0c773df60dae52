"""Poisson inverse problems: Σ w KL(y, Xx + background) + θ g(x) over x ≥ 0."""

from .problem import PoissonProblem

__all__ = ["PoissonProblem"]
