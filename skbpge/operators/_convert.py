"""From X as the user holds it to a Design."""

import mmap
from typing import Any

import numpy as np
from scipy import sparse

from .._checks import as_numbers
from .._numeric import double
from ._blocked import Mapped, stored, working_dtype
from ._dask import Distributed, is_dask
from ._design import Design
from ._forms import QuadraticForms
from ._implicit import Implicit
from ._linear import as_design
from ._stored import Dense, has_unit_stride

# An X with at most this many entries (128 kB) is fitted as a dense float64 array,
# whatever its form: that is faster, and gives exact norms and Hessians.
SMALL = 2**14


def to_model(X: Any, *, quadratic: bool) -> Design | QuadraticForms:
    """Wrap X without reading its entries. Only a quadratic X may be complex or 3-D."""
    if isinstance(X, list | tuple) and any(map(sparse.issparse, X)):
        X = QuadraticForms(X)
    if isinstance(X, QuadraticForms):
        if not quadratic:
            raise ValueError("X is QuadraticForms: use QuadraticInverseRegressor.")
        _check_shape(X.shape)
        return X
    if hasattr(X, "matvec"):
        _check_shape(X.shape)
        design: Design = Implicit(as_design(X))
    elif is_dask(X) or sparse.issparse(X):
        _check_shape(X.shape)
        design = Distributed(X) if is_dask(X) else stored(X)
    else:
        array = as_numbers("X", X)
        if quadratic and array.ndim == 3:
            return QuadraticForms(array)
        _check_shape(array.shape)
        design = _from_array(array)
    if design.is_complex and not quadratic:
        raise ValueError("Complex data not supported: X must be real for counts.")
    return design


def checked(design: Design, *, nonnegative: bool) -> Design:
    """Validate the entries of X, and return the form of it that is best to fit."""
    design.check(nonnegative)
    if design.is_remote or design.shape[0] * design.shape[1] > SMALL:
        return design
    if isinstance(design, Implicit):
        dense = design.densify()
        dense.check(nonnegative)
        return dense
    matrix = design.matrix  # type: ignore[attr-defined]
    matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
    return Dense(np.ascontiguousarray(double(matrix)))


def _from_array(array: Any) -> Design:
    owner = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if not isinstance(owner, mmap.mmap):
        return stored(array)
    if array.dtype == working_dtype(array.dtype) and has_unit_stride(array):
        return Dense(array, on_disk=True)
    return Mapped(array)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"X must be a 2D matrix with one row for each measurement; got the shape "
            f"{shape}. Reshape your data, with X.reshape(-1, 1) for one unknown."
        )
    for size, what in zip(shape, ("sample", "feature"), strict=True):
        if size == 0:
            raise ValueError(
                f"X has 0 {what}(s) (shape={shape}) while a minimum of 1 is required."
            )
