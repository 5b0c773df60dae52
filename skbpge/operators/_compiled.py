"""Numba's twins of SciPy's products with a CSR matrix.

SciPy adds a row's terms one after another; here the compiler may regroup them.
"""

import numpy as np

from .._jit import compiled
from .._numeric import Array


@compiled
def gather(pointers: Array, indices: Array, data: Array, v: Array) -> Array:
    """Return the matrix times v."""
    out = np.empty(len(pointers) - 1)
    for i in range(len(out)):
        total = 0.0
        for k in range(pointers[i], pointers[i + 1]):
            total += data[k] * v[indices[k]]
        out[i] = total
    return out


@compiled
def scatter(
    pointers: Array, indices: Array, data: Array, v: Array, width: int
) -> Array:
    """Return v times the matrix."""
    out = np.zeros(width)
    for i in range(len(v)):
        factor = v[i]
        if factor != 0:
            for k in range(pointers[i], pointers[i + 1]):
                out[indices[k]] += data[k] * factor
    return out


@compiled
def gather_all(pointers: Array, indices: Array, data: Array, v: Array) -> Array:
    """Return the matrix times the columns of v."""
    out = np.zeros((len(pointers) - 1, v.shape[1]))
    for i in range(len(out)):
        for k in range(pointers[i], pointers[i + 1]):
            entry, j = data[k], indices[k]
            for column in range(v.shape[1]):
                out[i, column] += entry * v[j, column]
    return out


@compiled
def scatter_all(
    pointers: Array, indices: Array, data: Array, v: Array, width: int
) -> Array:
    """Return the transpose times the columns of v."""
    out = np.zeros((width, v.shape[1]))
    for i in range(len(v)):
        for k in range(pointers[i], pointers[i + 1]):
            entry, j = data[k], indices[k]
            for column in range(v.shape[1]):
                out[j, column] += entry * v[i, column]
    return out
