"""From X as the user holds it to a Design."""

import mmap
from typing import Any

import numpy as np
from scipy import sparse

from .._checks import as_numbers, is_dask
from .._numeric import double
from ..operators import QuadraticForms, as_design
from ..operators._forms import stack_of
from ..operators._stack import Stack
from .blocked import Mapped, stored, working_dtype
from .dask import Distributed
from .dense import Dense, has_unit_stride
from .design import Design
from .implicit import Implicit

# An X of up to this many entries (128 kB) is copied into a dense float64 array,
# whatever its form: that is faster, and gives exact norms and Hessians.
SMALL = 2**14


def to_model(X: Any, *, quadratic: bool, real: bool = False) -> Design | Stack:
    """Wrap X without reading its entries.

    Only a quadratic X may be complex or 3-D; ``real`` says that its unknowns are real.
    """
    if isinstance(X, list | tuple) and any(map(sparse.issparse, X)):
        X = QuadraticForms(X)
    if isinstance(X, QuadraticForms):
        if not quadratic:
            raise ValueError("X is QuadraticForms: use QuadraticInverseRegressor.")
        _check_shape(X.shape)
        return stack_of(X)
    X = _sparse_frame(X) if hasattr(X, "iloc") and X.ndim == 2 else X
    if hasattr(X, "matvec"):
        _check_shape(X.shape)
        design = _from_operator(as_design(X), real)
    elif is_dask(X) or sparse.issparse(X):
        _check_shape(X.shape)
        design = Distributed(X) if is_dask(X) else stored(X)
    else:
        array = as_numbers("X", X)
        if quadratic and array.ndim == 3:
            return stack_of(QuadraticForms(array))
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
        dense = design.densify(nonnegative)
        dense.check(nonnegative)
        return dense
    matrix = design.matrix  # type: ignore[attr-defined]
    matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
    dense = Dense(np.array(double(matrix), order="C"))
    dense.grid = design.grid
    return dense


def is_mapped(array: Any) -> bool:
    """Tell whether an array is a memory map, or a view of one."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def _from_operator(operator: Any, real: bool) -> Design:
    matrix = operator._as_sparse()
    if matrix is None:
        return Implicit(operator, takes_real=real)
    design = stored(matrix)
    design.grid = operator.input_shape
    return design


def _from_array(array: Any) -> Design:
    if not is_mapped(array):
        return stored(array)
    if array.dtype == working_dtype(array.dtype) and has_unit_stride(array):
        return Dense(array, on_disk=True)
    return Mapped(array)


def _sparse_frame(frame: Any) -> Any:
    """Return a pandas frame as a sparse matrix, if any of its columns is one."""
    fills = [getattr(dtype, "fill_value", None) for dtype in frame.dtypes]
    is_sparse = np.array([np.isscalar(fill) and fill == 0 for fill in fills], bool)
    if not is_sparse.any():
        return frame
    parts = [frame.loc[:, is_sparse].sparse.to_coo()]
    if not is_sparse.all():
        parts.append(
            sparse.coo_array(double(as_numbers("X", frame.loc[:, ~is_sparse])))
        )
    order = np.argsort(np.argsort(~is_sparse, kind="stable"))
    return sparse.hstack(parts, "csc")[:, order]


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
