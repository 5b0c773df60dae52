"""Numba's twins of SciPy's products with a band of a CSR matrix.

SciPy adds a row's terms one after another; here the compiler may regroup them.
"""

import numpy as np

from .._jit import compiled
from .._numeric import Array


@compiled
def gather(pointers: Array, indices: Array, data: Array, v: Array) -> Array:
    """Return the band times v."""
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
    """Return v times the band."""
    out = np.zeros(width)
    for i in range(len(v)):
        factor = v[i]
        if factor != 0:
            for k in range(pointers[i], pointers[i + 1]):
                out[indices[k]] += data[k] * factor
    return out
