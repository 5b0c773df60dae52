"""Forward differences on a grid, with none across the border.

The edge from a cell to its next neighbour is stored at that cell. Work is done on
flat views, where every axis is one contiguous shift.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ._numeric import Array


def _shift(shape: tuple[int, ...], axis: int) -> int:
    return math.prod(shape[axis + 1 :])


def _clear_last(edges: Array, axis: int) -> Array:
    edges[(slice(None),) * axis + (-1,)] = 0
    return edges


def difference(image: Array, axis: int) -> Array:
    """Return the next cell minus this one; zero in the last cell."""
    flat, shift = image.ravel(), _shift(image.shape, axis)
    edges = np.empty_like(flat)
    np.subtract(flat[shift:], flat[:-shift], out=edges[:-shift])
    return _clear_last(edges.reshape(image.shape), axis)


def add_adjoint_difference(total: Array, edges: Array, axis: int) -> None:
    """Add the adjoint of ``difference`` to a C-ordered ``total``."""
    flat, shift = total.reshape(-1), _shift(total.shape, axis)
    flat -= edges.ravel()
    flat[shift:] += edges.ravel()[:-shift]


def add_adjoint_sum(total: Array, edges: Array, axis: int) -> None:
    """Add each edge's value to both of its ends; those of the last cell must be 0."""
    flat, shift = total.reshape(-1), _shift(total.shape, axis)
    flat += edges.ravel()
    flat[shift:] += edges.ravel()[:-shift]


def add_edge_ends(weights: Array | list[Array]) -> Array:
    """Return, at each cell, the total weight of the edges that meet there.

    The weights are one array for all the axes, or a list with one for each.
    """
    each = weights if isinstance(weights, list) else [weights] * weights.ndim
    total = np.zeros(each[0].shape)
    for axis, edges in enumerate(each):
        add_adjoint_sum(total, _clear_last(edges.copy(), axis), axis)
    return total


def laplacian(weights: list[Array]) -> Any:
    """Return the sparse Hessian of ½ Σ weights (∇x)², with weights for each axis."""
    matrix, shape = sparse.diags_array(add_edge_ends(weights).ravel()), weights[0].shape
    for axis in np.flatnonzero(np.array(shape) > 1).tolist():
        shift = _shift(shape, axis)
        edges = -_clear_last(weights[axis].copy(), axis).ravel()[:-shift]
        matrix = matrix + sparse.diags_array([edges, edges], offsets=[shift, -shift])
    return matrix


class Tridiagonal(NamedTuple):
    """A symmetric matrix: its diagonal, and the entries beside it."""

    main: Array
    side: Array

    def times(self, v: Array) -> Array:
        """Return the product with a vector."""
        product = self.main * v
        product[1:] += self.side * v[:-1]
        product[:-1] += self.side * v[1:]
        return product

    def add_to(self, matrix: Array) -> None:
        """Add it to a dense matrix."""
        n = len(matrix)
        for start, band in ((0, self.main), (1, self.side), (n, self.side)):
            matrix.flat[start :: n + 1] += band


def soft_root(image: Array, delta: float) -> tuple[Array, Array]:
    """Return √(x + δ), and half the reciprocal of its derivative.

    Below zero, where only extrapolated points go, it continues along its tangent.
    """
    if image.min() >= 0:
        root = np.sqrt(image + delta)
        return root, root
    root = np.sqrt(np.maximum(image, 0.0) + delta)
    return root + np.minimum(image, 0.0) * (0.5 / delta**0.5), root
