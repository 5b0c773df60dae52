"""Bregman proximal gradient with extrapolation (BPGe), for any f, g and h.

:func:`minimize` minimises Ψ = f + g for a smooth :class:`Loss` f and a
:class:`Convex` g, in the geometry of a :class:`Kernel` h. With
``Extrapolation(rho=0)`` it is BPG, and with :class:`EuclideanKernel` these two are
PGe and PG.

The method is that of X. Zhang, R. Barrio, M. A. Martínez, H. Jiang and L. Cheng,
"Bregman Proximal Gradient Algorithm with Extrapolation for a class of Nonconvex
Nonsmooth Minimization Problems", 2019.
"""

from ._convex import Convex, ElasticNet
from ._diagonal import DiagonalKernel
from ._extrapolation import Extrapolation
from ._hessian import HessianKernel
from ._kernels import BurgKernel, EuclideanKernel, Kernel, QuarticKernel
from ._loss import Loss, Point
from ._minimize import minimize
from ._result import Result, State
from ._steps import AdaptiveStep, FixedStep

__all__ = [
    "AdaptiveStep",
    "BurgKernel",
    "Convex",
    "DiagonalKernel",
    "ElasticNet",
    "EuclideanKernel",
    "Extrapolation",
    "FixedStep",
    "HessianKernel",
    "Kernel",
    "Loss",
    "Point",
    "QuarticKernel",
    "Result",
    "State",
    "minimize",
]
