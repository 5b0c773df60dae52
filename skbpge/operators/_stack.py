"""How general quadratic forms are held, and multiplied."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from .._checks import as_finite, as_numbers, check_finite
from .._costs import BLOCK
from .._numeric import Array, abs2, as_real, double


class Stack:
    """Hermitian matrices, one above the other, so that all Aᵢx are one product.

    Row r is row ``row[r]`` of the matrix ``owner[r]``; empty ones are left out.
    """

    def __init__(self, m: int, rows: Any, owner: Array, row: Array) -> None:
        self.rows, self.owner, self.row = rows, owner, row
        self.shape: tuple[int, int] = (m, rows.shape[1])
        self.is_sparse = bool(sparse.issparse(rows))
        self.is_complex = rows.dtype.kind == "c"
        self._bounds = np.searchsorted(owner, np.arange(m + 1))

    def take(self, chosen: Array) -> "Stack":
        """Return some of the matrices."""
        counts = np.diff(self._bounds)[chosen]
        shift = self._bounds[chosen] - (np.cumsum(counts) - counts)
        rows = np.arange(counts.sum()) + np.repeat(shift, counts)
        owner = np.repeat(np.arange(len(chosen)), counts)
        return Stack(len(chosen), self.rows[rows], owner, self.row[rows])

    def images(self, x: Array) -> Array:
        """Return all the Aᵢx, stacked."""
        if x.dtype.kind == "c" and not self.is_complex:
            return self.rows @ x.real + 1j * (self.rows @ x.imag)
        return self.rows @ x

    def pair(self, x: Array, images: Array) -> Array:
        """Return Re⟨x, Aᵢv⟩, given the images of v."""
        if not self.is_sparse:
            return (images.reshape(self.shape) @ x.conj()).real
        return self.by_matrix((x[self.row].conj() * images).real)

    def by_matrix(self, values: Array) -> Array:
        """Add up a value for each row, matrix by matrix."""
        return double(np.bincount(self.owner, values, self.shape[0]))

    def jacobian(self, images: Array) -> Any:
        """Arrange the images of x as an (m, d) matrix with the rows Aᵢx."""
        if not self.is_sparse:
            return images.reshape(self.shape)
        return sparse.csr_array((images, self.row, self._bounds), self.shape)

    def gram(self, images: Array, scale: Array) -> Any:
        """Return JᵀJ, for J the real matrix with the rows scaleᵢ Aᵢx."""
        images = images * scale[self.owner]
        jacobian = self.jacobian(images)
        if not self.is_sparse:
            jacobian = as_real(jacobian)
        elif images.dtype.kind == "c":
            columns = (2 * self.row[:, None] + [0, 1]).ravel()
            parts = (as_real(images), columns, 2 * jacobian.indptr)
            jacobian = sparse.csr_array(parts, (self.shape[0], 2 * self.shape[1]))
        return jacobian.T @ jacobian

    def row_power(self, weights: Array) -> Array:
        """Return the weighted squared norm of each row of the stack."""
        if self.is_sparse:
            return abs(self.rows).power(2) @ weights
        real = as_real(self.rows)
        return np.einsum("ij,ij,j->i", real, real, weights.repeat(1 + self.is_complex))

    def traces(self, weights: Array) -> Array:
        """Return the weighted trace of each matrix."""
        if not len(self.row):
            return np.zeros(self.shape[0])
        diagonal = self.rows[np.arange(len(self.row)), self.row]
        return self.by_matrix(diagonal.real * weights[self.row])

    def norms(self) -> Array:
        """Return the spectral norm of each matrix."""
        m, d = self.shape
        if not self.is_sparse:
            return np.abs(np.linalg.eigvalsh(self.rows.reshape(m, d, d))).max(axis=1)
        bounds = self._bounds
        norms = np.zeros(m)
        for i in np.flatnonzero(np.diff(bounds)):
            rows = slice(bounds[i], bounds[i + 1])
            core = self.rows[rows][:, self.row[rows]]
            if core.shape[0] ** 2 <= BLOCK:
                values = np.linalg.eigvalsh(core.toarray())
            else:
                start = np.random.default_rng(0).standard_normal(core.shape[0])
                values = eigsh(core, 1, v0=start, return_eigenvectors=False)
            norms[i] = np.sqrt(abs2(values).max())
        return norms


def stacked(matrices: Sequence[Any] | Array) -> Stack:
    """Validate matrices, and stack their Hermitian parts."""
    if isinstance(matrices, np.ndarray) and matrices.dtype != object:
        return Stack(*_stack_dense(matrices))
    if not np.iterable(matrices) or sparse.issparse(matrices):
        raise ValueError("matrices must be a sequence of square matrices.")
    items = list(matrices)
    is_sparse = any(map(sparse.issparse, items))
    return Stack(*(_stack_sparse if is_sparse else _stack_dense)(items))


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
