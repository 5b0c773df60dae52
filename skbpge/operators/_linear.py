"""Linear operators that know their shapes, and can be indexed by rows."""

import math
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._numeric import Array
from .._stencil import Stencil


class Traits(NamedTuple):
    """What is known of an operator without probing it."""

    # The adjoint is exact, and products keep the vector's precision whatever dtype is.
    is_trusted: bool = True
    # Each unknown reaches only nearby rows, by way of an FFT.
    is_blur: bool = False
    # Whether an entry is negative; None if that is not known.
    is_signed: bool | None = None


class Operator(LinearOperator):
    """A SciPy operator on flattened arrays, with shapes and row indexing."""

    def __init__(
        self, dtype: Any, input_shape: tuple[int, ...], output_shape: tuple[int, ...]
    ) -> None:
        super().__init__(dtype, (math.prod(output_shape), math.prod(input_shape)))
        self.input_shape, self.output_shape = input_shape, output_shape

    def __getitem__(self, key: Any) -> "Operator":
        return RowSubset(self, row_indices(key, self.shape[0]))

    # SciPy routes every other spelling of a multiple, sum or product through these.
    def dot(self, x: Any) -> Any:
        """Apply the operator to an array, or multiply it by a number or an operator."""
        return _kept(super().dot(x))

    def __rmul__(self, x: Any) -> Any:
        return _kept(super().__rmul__(x))

    def __truediv__(self, x: Any) -> Any:
        return _kept(super().__truediv__(x))

    def __add__(self, x: Any) -> Any:
        return _kept(super().__add__(x))

    def __neg__(self) -> Any:
        return _kept(super().__neg__())

    def __pow__(self, power: Any) -> Any:
        is_product = isinstance(power, int) and power > 0
        return (
            reduce(Operator.dot, [self] * power)
            if is_product
            else super().__pow__(power)
        )

    def _adjoint(self) -> "Operator":
        return Adjoint(self)

    def _transpose(self) -> Any:
        return super()._transpose() if self.dtype.kind == "c" else Adjoint(self)

    @property
    def _traits(self) -> Traits:
        return Traits()

    def _column_power(self, weights: Array) -> Array | None:
        """Return Σᵢ weightsᵢ |Xᵢⱼ|², if there is a formula for it."""
        return None

    def _as_sparse(self) -> Any:
        """Return the operator as a sparse matrix, if it holds one."""
        return None

    def _as_stencil(self) -> Stencil | None:
        """Return the operator as a blur, if it is known to be one."""
        return None

    @property
    def _n_views(self) -> int:
        return 0

    def _views(self, k: int, count: int) -> "tuple[Array, Operator] | None":
        """Return the rows of every ``count``-th view, and their operator, if any."""
        return None

    def _exposures(self, count: int, single: bool) -> "list[Operator]":
        """Split the rows into at most so many runs, if those are like random ones.

        Together they cost what the whole does, or less in ``single`` precision.
        """
        return [self]


class Adjoint(Operator):
    """An operator's conjugate transpose."""

    def __init__(self, parent: Operator) -> None:
        super().__init__(parent.dtype, parent.output_shape, parent.input_shape)
        self.parent = parent

    @property
    def _traits(self) -> Traits:
        return self.parent._traits

    def _matvec(self, x: Array) -> Array:
        return self.parent.rmatvec(x.ravel())

    def _rmatvec(self, v: Array) -> Array:
        return self.parent.matvec(v.ravel())

    def _adjoint(self) -> Operator:
        return self.parent


class RowSubset(Operator):
    """Some rows of an operator, in any order and perhaps repeated."""

    def __init__(self, parent: Operator, rows: Array) -> None:
        super().__init__(parent.dtype, parent.input_shape, rows.shape)
        self.parent, self.rows = parent, rows

    @property
    def _traits(self) -> Traits:
        return self.parent._traits

    def _matvec(self, x: Array) -> Array:
        return self.parent.matvec(x.ravel())[self.rows]

    def _rmatvec(self, v: Array) -> Array:
        return self.parent.rmatvec(self._scatter(v.ravel()))

    def _column_power(self, weights: Array) -> Array | None:
        return self.parent._column_power(self._scatter(weights))

    def _as_sparse(self) -> Any:
        matrix = self.parent._as_sparse()
        return None if matrix is None else matrix[self.rows]

    def _as_stencil(self) -> Stencil | None:
        whole = self.parent._as_stencil()
        if whole is None:
            return None
        rows = self.rows if whole.rows is None else whole.rows[self.rows]
        return replace(whole, rows=rows)

    def _scatter(self, v: Array) -> Array:
        full = np.zeros(self.parent.shape[0], np.result_type(v, np.float32))
        np.add.at(full, self.rows, v)
        return full


class Foreign(Operator):
    """Somebody else's operator."""

    def __init__(self, operator: Any) -> None:
        m, d = map(int, operator.shape)
        super().__init__(
            getattr(operator, "dtype", None) or np.float64,
            _grid(operator, ("input_shape", "dims"), d, -1),
            _grid(operator, ("output_shape", "dimsd"), m, 1),
        )
        self.operator = operator

    @property
    def _traits(self) -> Traits:
        return Traits(is_trusted=False)

    def _matvec(self, x: Array) -> Array:
        return self.operator.matvec(x.ravel())

    def _rmatvec(self, v: Array) -> Array:
        return self.operator.rmatvec(v.ravel())


class Combination(Foreign):
    """SciPy's multiple, sum or product of operators, with what they all share."""

    @property
    def _traits(self) -> Traits:
        parts = [as_design(a)._traits for a in self.operator.args if np.ndim(a)]
        factor = self._factor
        is_positive = np.isreal(factor) and factor.real >= 0
        return Traits(
            all(part.is_trusted for part in parts),
            all(part.is_blur for part in parts),
            False if is_positive and all(p.is_signed is False for p in parts) else None,
        )

    @property
    def _factor(self) -> Any:
        return np.prod([a for a in self.operator.args if not np.ndim(a)])

    def _column_power(self, weights: Array) -> Array | None:
        first, second = self.operator.args
        power = None if np.ndim(second) else as_design(first)._column_power(weights)
        return None if power is None else abs(self._factor) ** 2 * power

    def _as_sparse(self) -> Any:
        first, second = self.operator.args
        matrix = None if np.ndim(second) else as_design(first)._as_sparse()
        return None if matrix is None else self._factor * matrix

    def _as_stencil(self) -> Stencil | None:
        first, second = self.operator.args
        blur = None if np.ndim(second) else as_design(first)._as_stencil()
        return blur and replace(blur, psf=self._factor * blur.psf)


def _kept(result: Any) -> Any:
    return Combination(result) if isinstance(result, LinearOperator) else result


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


def _grid(
    operator: Any, names: tuple[str, ...], size: int, order: int
) -> tuple[int, ...]:
    """Find the shape of ``size`` cells in an operator, or in those it is made of."""
    for name in names:
        shape = getattr(operator, name, None)
        if isinstance(shape, tuple | list) and math.prod(shape) == size:
            return tuple(map(int, shape))
    parts = getattr(operator, "args", ())
    for part in parts[::order] if isinstance(parts, tuple) else ():
        if hasattr(part, "matvec") and len(own := _grid(part, names, size, order)) > 1:
            return own
    return (size,)
