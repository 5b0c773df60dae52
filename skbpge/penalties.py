"""The penalties g, whose strength is an estimator's ``theta``."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from ._checks import check_grid, check_number, check_shape, is_auto
from ._grid import (
    add_adjoint_difference,
    add_edge_ends,
    difference,
    laplacian,
    soft_root,
)
from ._numeric import Array, abs2, inner
from .engine import Convex, ElasticNet

__all__ = ["L1", "L2", "Roughness", "SmoothPenalty", "TotalVariation"]


class _Norm(BaseEstimator, Convex):
    """A penalty that the engine's kernels take in closed form."""

    _unit: ElasticNet

    def value(self, x: Array) -> float:
        """Return g(x)."""
        return self._unit.value(np.asarray(x))

    def prox(self, v: Array, step: float | Array) -> Array:
        """Return the x that minimises g(x) + ‖x − v‖² / (2 step)."""
        return self._unit.prox(np.asarray(v), step)


class L1(_Norm):
    """The sparsity penalty Σ abs(xⱼ), named ``"l1"``.

    Examples
    --------
    >>> from skbpge.penalties import L1
    >>> L1().value([3 + 4j, -1])
    6.0
    """

    _unit = ElasticNet(l1=1.0)


class L2(_Norm):
    """The ridge penalty ½ Σ abs(xⱼ)², named ``"l2"``."""

    _unit = ElasticNet(l2=1.0)


class SmoothPenalty(ABC):
    """The base of differentiable penalties, your own included.

    A subclass defines three methods. Each gets x in the operator's ``input_shape``,
    or flat if X is a matrix. The penalty should be non-negative and convex. It is
    also evaluated at extrapolated points, which may be slightly negative.
    """

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return g(x)."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """Return ∇g(x), in the shape of x."""

    @abstractmethod
    def curvature(self, x: Array) -> Array | float:
        """Return a diagonal that bounds ∇²g near x; it affects only the speed."""

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        return self.value(x), self.gradient(x)

    def _hessian(self, x: Array) -> Any:
        """Return a sparse matrix that bounds ∇²g near x."""
        diagonal = np.broadcast_to(self.curvature(x), x.shape)
        return sparse.diags_array(diagonal.ravel().astype(float))

    def _bind(self, grid: tuple[int, ...], level: float) -> "SmoothPenalty":
        """Return the penalty for an x of this shape and typical size."""
        return self


class _Spatial(BaseEstimator, SmoothPenalty):
    """A penalty on forward differences, with none across the border."""

    # "auto" smoothing, as a share of the typical size of x.
    _share: float

    def __init__(
        self, shape: tuple[int, ...] | None = None, smoothing: float | str = "auto"
    ) -> None:
        self.shape = shape
        self.smoothing = smoothing

    def gradient(self, x: Array) -> Array:
        """Return ∇g(x), in the shape of x."""
        return self._value_and_gradient(x)[1]

    def _bind(self, grid: tuple[int, ...], level: float) -> "SmoothPenalty":
        bound = copy.copy(self)
        bound.shape = grid if self.shape is None else check_shape("shape", self.shape)
        check_grid("The penalty's shape", bound.shape, int(np.prod(grid)))
        if is_auto(self.smoothing):
            bound.smoothing = self._share * level
        else:
            bound.smoothing = check_number(
                "smoothing", self.smoothing, "(0, inf)", "auto"
            )
        return bound

    def _on_grid(self, x: Array) -> tuple[Array, float]:
        """Return x as an image, and δ."""
        if isinstance(self.smoothing, str):
            raise ValueError(
                "smoothing must be a number to evaluate the penalty outside a fit; a "
                "fitted estimator shows its own as smoothing_."
            )
        x = np.asarray(x, np.result_type(np.asarray(x), np.float64))
        return x if self.shape is None else x.reshape(self.shape), self.smoothing


class TotalVariation(_Spatial):
    """Smoothed total variation Σ (√(‖∇x‖² + δ²) − δ), named ``"tv"``.

    It keeps edges sharp, and suits photographs and piecewise smooth objects.

    Parameters
    ----------
    shape : tuple of int, optional
        The grid; by default the operator's ``input_shape``, else a line.
    smoothing : float or "auto", default="auto"
        δ, in the units of x. ``"auto"`` is 2% of the mean of x, as estimated from
        the data.
    """

    _share = 0.02

    def value(self, x: Array) -> float:
        """Return g(x)."""
        image, delta = self._on_grid(x)
        return float((_slope(image, delta) - delta).sum())

    def curvature(self, x: Array) -> Array:
        """Return a diagonal that bounds ∇²g near x."""
        weights = 1 / _slope(*self._on_grid(x))
        return 2 * add_edge_ends(weights).reshape(np.shape(x))

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        image, delta = self._on_grid(x)
        slope, gradient = _slope(image, delta), np.zeros(image.shape, image.dtype)
        for axis in range(image.ndim):
            flow = difference(image, axis)
            flow /= slope
            add_adjoint_difference(gradient, flow, axis)
        slope -= delta
        return float(slope.sum()), gradient.reshape(np.shape(x))

    def _hessian(self, x: Array) -> Any:
        return laplacian(1 / _slope(*self._on_grid(x)))


class Roughness(_Spatial):
    """Good's roughness 2 Σ ‖∇√(x + δ)‖², named ``"roughness"``; Poisson only.

    It smooths in step with the photon noise, and suits star fields and spectra.

    Parameters
    ----------
    shape : tuple of int, optional
        The grid; by default the operator's ``input_shape``, else a line.
    smoothing : float or "auto", default="auto"
        δ, in the units of x. ``"auto"`` is 10% of the mean of x, as estimated from
        the data.
    """

    _share = 0.1

    def value(self, x: Array) -> float:
        """Return g(x)."""
        root, _ = soft_root(*self._on_grid(x))
        steps = (difference(root, axis) for axis in range(root.ndim))
        return 2 * sum(inner(step, step) for step in steps)

    def curvature(self, x: Array) -> Array:
        """Return a diagonal that bounds ∇²g near x."""
        _, stretch = soft_root(*self._on_grid(x))
        return (4 * stretch.ndim / stretch**2).reshape(np.shape(x))

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        root, stretch = soft_root(*self._on_grid(x))
        value, gradient = 0.0, np.zeros(root.shape)
        for axis in range(root.ndim):
            step = difference(root, axis)
            value += 2 * inner(step, step)
            add_adjoint_difference(gradient, step, axis)
        gradient /= 0.5 * stretch
        return value, gradient.reshape(np.shape(x))

    def _hessian(self, x: Array) -> Any:
        _, stretch = soft_root(*self._on_grid(x))
        scale = sparse.diags_array(1 / stretch.ravel())
        return scale @ laplacian(np.ones_like(stretch)) @ scale


def _slope(image: Array, delta: float) -> Array:
    """Return √(‖∇x‖² + δ²) at each cell."""
    total = np.full(image.shape, delta * delta)
    for axis in range(image.ndim):
        total += abs2(difference(image, axis))
    return np.sqrt(total, out=total)
