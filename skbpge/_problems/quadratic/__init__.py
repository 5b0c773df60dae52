"""Quadratic inverse problems: fit qᵢ(x) = |(Xx)ᵢ|² or Re(xᴴAᵢx) to y."""

from .problem import QuadraticProblem

__all__ = ["QuadraticProblem"]
