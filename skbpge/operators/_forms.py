"""General quadratic measurements Re(xᴴAᵢx)."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from .._checks import as_finite, as_numbers, check_finite
from .._numeric import Array, abs2, as_real, double
from ._blocked import stored
from ._linear import row_indices

# Above this size a matrix's norm comes from Lanczos instead of all its eigenvalues.
DENSE_EIGENVALUES = 500


class QuadraticForms:
    """The measurements qᵢ(x) = Re(xᴴAᵢx), for any square matrices Aᵢ.

    Only the symmetric (Hermitian) part of each matrix matters, and only that is kept.
    If any matrix is sparse, memory follows the number of stored entries.

    Parameters
    ----------
    matrices : array-like of shape (m, d, d), or sequence of matrices
        The Aᵢ: dense or sparse, real or complex, definite or not.

    Attributes
    ----------
    shape : tuple of int
        The numbers of measurements and of unknowns, (m, d).
    dtype : dtype
        float64 or complex128.

    Examples
    --------
    >>> from skbpge.operators import QuadraticForms
    >>> forms = QuadraticForms([[[1, 0], [0, -1]], [[0, 2], [0, 0]]])
    >>> forms([3, 2])
    array([ 5., 12.])
    """

    def __init__(self, matrices: Sequence[Any] | Array) -> None:
        # Row r of the stack is row _row[r] of the matrix _owner[r]; empty ones are
        # left out. All the Aᵢx are then one product with it.
        if isinstance(matrices, np.ndarray) and matrices.dtype != object:
            m, stack, owner, row = _stack_dense(matrices)
        elif not np.iterable(matrices) or sparse.issparse(matrices):
            raise ValueError("matrices must be a sequence of square matrices.")
        elif any(map(sparse.issparse, items := list(matrices))):
            m, stack, owner, row = _stack_sparse(items)
        else:
            m, stack, owner, row = _stack_dense(items)
        self._stack, self._owner, self._row = stack, owner, row
        self.shape: tuple[int, int] = (m, stack.shape[1])
        self.dtype = stack.dtype

    def __call__(self, x: Any) -> Array:
        """Return the m measurements of a vector x."""
        x = as_finite("x", x, allow_complex=True)
        if x.shape != self.shape[1:]:
            raise ValueError(f"x must have the shape {self.shape[1:]}; got {x.shape}.")
        return self._pair(x, self._images(x))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> "QuadraticForms":
        chosen = row_indices(key, len(self))
        bounds = np.searchsorted(self._owner, np.arange(len(self) + 1))
        counts = np.diff(bounds)[chosen]
        shift = bounds[chosen] - (np.cumsum(counts) - counts)
        rows = np.arange(counts.sum()) + np.repeat(shift, counts)
        subset = copy.copy(self)
        subset._stack, subset._row = self._stack[rows], self._row[rows]
        subset._owner = np.repeat(np.arange(len(chosen)), counts)
        subset.shape = (len(chosen), self.shape[1])
        return subset

    def __repr__(self) -> str:
        m, d = self.shape
        return f"<QuadraticForms: {m} matrices of {d}x{d} with dtype={self.dtype}>"

    @property
    def _is_sparse(self) -> bool:
        return bool(sparse.issparse(self._stack))

    def _images(self, x: Array) -> Array:
        """Return all the Aᵢx, stacked."""
        if x.dtype.kind == "c" and self.dtype.kind != "c":
            return self._stack @ x.real + 1j * (self._stack @ x.imag)
        return self._stack @ x

    def _pair(self, x: Array, images: Array) -> Array:
        """Return Re⟨x, Aᵢv⟩, given the images of v."""
        if not self._is_sparse:
            return (images.reshape(self.shape) @ x.conj()).real
        return self._by_matrix((x[self._row].conj() * images).real)

    def _by_matrix(self, values: Array) -> Array:
        return double(np.bincount(self._owner, values, len(self)))

    def _rows(self, images: Array) -> Any:
        """Arrange the images of x as an (m, d) matrix with the rows Aᵢx."""
        if not self._is_sparse:
            return images.reshape(self.shape)
        bounds = np.searchsorted(self._owner, np.arange(len(self) + 1))
        return sparse.csr_array((images, self._row, bounds), self.shape)

    def _gram(self, images: Array, scale: Array) -> Any:
        """Return JᵀJ, for J the real matrix with the rows scaleᵢ Aᵢx."""
        images = images * scale[self._owner]
        jacobian = self._rows(images)
        if not self._is_sparse:
            jacobian = as_real(jacobian)
        elif images.dtype.kind == "c":
            columns = (2 * self._row[:, None] + [0, 1]).ravel()
            parts = (as_real(images), columns, 2 * jacobian.indptr)
            jacobian = sparse.csr_array(parts, (len(self), 2 * self.shape[1]))
        return jacobian.T @ jacobian

    def _row_power(self, weights: Array) -> Array:
        """Return the weighted squared norm of each row of the stack."""
        return stored(self._stack).row_power(weights)

    def _traces(self, weights: Array) -> Array:
        """Return the weighted trace of each matrix."""
        if not len(self._row):
            return np.zeros(len(self))
        diagonal = self._stack[np.arange(len(self._row)), self._row]
        return self._by_matrix(diagonal.real * weights[self._row])

    def _norms(self) -> Array:
        """Return the spectral norm of each matrix."""
        m, d = self.shape
        if not self._is_sparse:
            return np.abs(np.linalg.eigvalsh(self._stack.reshape(m, d, d))).max(axis=1)
        bounds = np.searchsorted(self._owner, np.arange(m + 1))
        norms = np.zeros(m)
        for i in np.flatnonzero(np.diff(bounds)):
            rows = slice(bounds[i], bounds[i + 1])
            core = self._stack[rows][:, self._row[rows]]
            if core.shape[0] <= DENSE_EIGENVALUES:
                values = np.linalg.eigvalsh(core.toarray())
            else:
                start = np.random.default_rng(0).standard_normal(core.shape[0])
                values = eigsh(core, 1, v0=start, return_eigenvectors=False)
            norms[i] = np.sqrt(abs2(values).max())
        return norms


def _stack_dense(matrices: Any) -> tuple[int, Any, Array, Array]:
    array = as_numbers("matrices", matrices)
    if array.ndim != 3 or array.shape[1] != array.shape[2] or not array.size:
        raise ValueError(
            f"Quadratic forms must be square matrices of one size, of shape (m, d, d); "
            f"matrices has the shape {array.shape}."
        )
    m, d, _ = array.shape
    hermitian = np.empty(array.shape, double(array[:0]).dtype)
    np.conjugate(array.transpose(0, 2, 1), out=hermitian, dtype=hermitian.dtype)
    hermitian += array
    hermitian *= 0.5
    check_finite("X (matrices)", array)
    return m, hermitian.reshape(m * d, d), *np.divmod(np.arange(m * d), d)


def _stack_sparse(matrices: list[Any]) -> tuple[int, Any, Array, Array]:
    d = next(a.shape[0] for a in matrices if sparse.issparse(a))
    keys, columns, values = [], [], []
    for i, matrix in enumerate(matrices):
        if not sparse.issparse(matrix):
            matrix = as_finite("matrices", matrix, allow_complex=True)
        if matrix.shape != (d, d):
            raise ValueError(
                f"matrices must all be square and of one size, {(d, d)}; number {i} "
                f"has the shape {matrix.shape}."
            )
        entries = sparse.coo_array(matrix)
        half = 0.5 * double(entries.data)
        keys += [i * d + index.astype(np.int64) for index in entries.coords]
        columns += [entries.col, entries.row]
        values += [half, half.conj()]
    data = np.concatenate(values)
    check_finite("X (matrices)", data)
    present, rows = np.unique(np.concatenate(keys), return_inverse=True)
    stack = sparse.csr_array((data, (rows, np.concatenate(columns))), (len(present), d))
    return len(matrices), stack, *np.divmod(present, d)
