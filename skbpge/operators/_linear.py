"""Linear operators that can be indexed by rows."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._numeric import Array


class Operator(LinearOperator):
    """A SciPy operator on flattened arrays, with shapes and row indexing."""

    # Whether products keep the precision of the vector, whatever ``dtype`` is.
    _follows_precision = True
    # Whether each unknown reaches only nearby measurements.
    _is_local = False
    # Whether an entry is negative; None if that is not known.
    _is_signed: bool | None = None

    def __init__(
        self, dtype: Any, input_shape: tuple[int, ...], output_shape: tuple[int, ...]
    ) -> None:
        super().__init__(dtype, (math.prod(output_shape), math.prod(input_shape)))
        self.input_shape, self.output_shape = input_shape, output_shape

    def __getitem__(self, key: Any) -> "Operator":
        return RowSubset(self, row_indices(key, self.shape[0]))

    def _column_power(self, weights: Array) -> Array | None:
        """Return Σᵢ weightsᵢ |Xᵢⱼ|², if there is a formula for it."""
        return None


class RowSubset(Operator):
    """Some rows of an operator, in any order and perhaps repeated."""

    def __init__(self, parent: Operator, rows: Array) -> None:
        super().__init__(parent.dtype, parent.input_shape, rows.shape)
        self.parent, self.rows = parent, rows
        self._follows_precision = parent._follows_precision
        self._is_local, self._is_signed = parent._is_local, parent._is_signed

    def _matvec(self, x: Array) -> Array:
        return self.parent.matvec(x.ravel())[self.rows]

    def _rmatvec(self, v: Array) -> Array:
        return self.parent.rmatvec(self._scatter(v.ravel()))

    def _column_power(self, weights: Array) -> Array | None:
        return self.parent._column_power(self._scatter(weights))

    def _scatter(self, v: Array) -> Array:
        full = np.zeros(self.parent.shape[0], np.result_type(v, np.float32))
        np.add.at(full, self.rows, v)
        return full


class Foreign(Operator):
    """Somebody else's operator."""

    _follows_precision = False

    def __init__(self, operator: Any) -> None:
        m, d = map(int, operator.shape)
        super().__init__(
            getattr(operator, "dtype", None) or np.float64,
            _grid(operator, ("input_shape", "dims"), d),
            _grid(operator, ("output_shape", "dimsd"), m),
        )
        self.operator = operator

    def _matvec(self, x: Array) -> Array:
        return self.operator.matvec(x.ravel())

    def _rmatvec(self, v: Array) -> Array:
        return self.operator.rmatvec(v.ravel())


def as_design(operator: Any) -> LinearOperator:
    """Make a linear operator indexable by rows, so that scikit-learn can split it.

    A subset of rows costs as much to apply as the whole operator.

    Parameters
    ----------
    operator : LinearOperator, array or sparse matrix
        A SciPy or PyLops operator, or anything with ``shape``, ``matvec`` and
        ``rmatvec``.

    Returns
    -------
    LinearOperator
        The same map, with ``[rows]``, ``input_shape`` and ``output_shape``. It can be
        pickled if ``operator`` can.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import aslinearoperator
    >>> from skbpge.operators import as_design
    >>> X = as_design(aslinearoperator(np.diag([1.0, 2.0, 3.0])))
    >>> X[[2, 0]] @ np.ones(3)
    array([3., 1.])
    """
    if isinstance(operator, Operator):
        return operator
    if isinstance(operator, np.ndarray) or sparse.issparse(operator):
        operator = aslinearoperator(operator)
    if not all(hasattr(operator, name) for name in ("shape", "matvec", "rmatvec")):
        raise ValueError(
            "operator must have shape, matvec and rmatvec (its adjoint); got "
            f"{type(operator).__name__}."
        )
    return Foreign(operator)


def row_indices(key: Any, n_rows: int) -> Array:
    """Turn ``[rows]``, ``[rows, :]`` or ``[rows, ...]`` into an array of indices."""
    rows, *rest = key if isinstance(key, tuple) else (key,)
    if not all(
        k is Ellipsis or (isinstance(k, slice) and k == slice(None)) for k in rest
    ):
        raise IndexError("An operator can be indexed by rows only.")
    return np.arange(n_rows)[rows].reshape(-1)


def _grid(operator: Any, names: tuple[str, ...], size: int) -> tuple[int, ...]:
    for name in names:
        shape = getattr(operator, name, None)
        if isinstance(shape, tuple | list) and math.prod(shape) == size:
            return tuple(map(int, shape))
    return (size,)
