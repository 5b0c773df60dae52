"""Products with a CSR matrix: compiled if that is to be had and pays, else SciPy's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._jit import loops
from .._numeric import Array

# Entries from which a product is compiled: with fewer, importing Numba never pays.
COMPILED_FROM = 2**18


def product(
    matrix: Any, transpose: Any, v: Array, *, back: bool
) -> Callable[[], Array]:
    """Return the task of multiplying v by a matrix, or ``back`` by its transpose."""
    is_large = matrix.nnz >= COMPILED_FROM and matrix.dtype == v.dtype == np.float64
    fast = loops(".operators._compiled") if is_large else None
    if fast is None:
        return partial((transpose if back else matrix).dot, v)
    # Unsigned indices need no test for a sign.
    pointers, indices = (
        a.view(f"u{a.itemsize}") for a in (matrix.indptr, matrix.indices)
    )
    arrays = pointers, indices, matrix.data, np.ascontiguousarray(v)
    if back:
        scatter = fast.scatter if v.ndim == 1 else fast.scatter_all
        return partial(scatter, *arrays, matrix.shape[1])
    return partial(fast.gather if v.ndim == 1 else fast.gather_all, *arrays)
