"""Numba's twins of SciPy's products of a CSR matrix with many vectors at once."""

import numpy as np

from .._jit import compiled
from .._numeric import Array


@compiled
def gather(pointers: Array, indices: Array, data: Array, v: Array) -> Array:
    """Return the matrix times the columns of v."""
    out = np.zeros((len(pointers) - 1, v.shape[1]))
    for i in range(len(out)):
        for k in range(pointers[i], pointers[i + 1]):
            entry, j = data[k], indices[k]
            for column in range(v.shape[1]):
                out[i, column] += entry * v[j, column]
    return out


@compiled
def scatter(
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
