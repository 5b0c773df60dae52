"""Dense and sparse matrices held in memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial, reduce
from itertools import pairwise
from operator import iadd
from typing import Any

import numpy as np
from scipy import sparse

from .._numeric import Array, abs2, as_real, double
from ._design import (
    Design,
    block_gram,
    check_entries,
    row_blocks,
    surely_nonnegative,
)
from ._threads import available_threads

# The cost of a stored sparse entry, and of a multiply-add in a sparse product.
SPARSE_COST, SPARSE_GEMM_COST = 8.0, 40.0
# A thread must get this many entries to repay its start.
ENTRIES_PER_THREAD = 2_000_000
# The most entries for which a second copy, by columns, is kept during a fit.
CSC_COPY = 10_000_000
# Squared norms within this range are safe in single precision.
SINGLE_RANGE = 1e-24, 1e24


def apply(product: Callable[[Array], Array], v: Array, dtype: np.dtype[Any]) -> Array:
    """Apply a matrix of ``dtype`` to v without making NumPy convert the matrix."""
    if v.dtype.kind == "c" and dtype.kind != "c":
        return apply(product, v.real, dtype) + 1j * apply(product, v.imag, dtype)
    if dtype.char in "dD":
        return product(v)
    size = np.abs(v).max() or 1.0  # keeps v within single precision's range
    return size * double(product((v * (1 / size)).astype(dtype)))


class Stored(Design):
    """What dense and sparse matrices share."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        self.is_complex = matrix.dtype.kind == "c"
        self.eps = float(np.finfo(matrix.dtype).eps)

    def forward(self, x: Array) -> Array:
        return apply(self._times, x, self.matrix.dtype)

    def adjoint(self, v: Array) -> Array:
        if self.is_complex:
            return apply(self._transposed_times, v.conj(), self.matrix.dtype).conj()
        return apply(self._transposed_times, v, self.matrix.dtype)

    def _times(self, x: Array) -> Array:
        return self.matrix @ x

    def _transposed_times(self, v: Array) -> Array:
        return v @ self.matrix


class Dense(Stored):
    """A NumPy array that BLAS can read. One on disk is never copied whole."""

    def __init__(self, matrix: Array, *, on_disk: bool = False) -> None:
        super().__init__(matrix)
        self.on_disk = on_disk
        self.cost = matrix.nbytes / 8
        self.stored = 0.0 if on_disk else self.cost

    def gram(self, scale: Array, columns: Array | None = None) -> Array:
        def part(rows: slice) -> Array:
            block = self.matrix[rows]
            block = block if columns is None else block.take(columns, axis=1)
            return block_gram(block, scale[rows])

        width = self.shape[1] if columns is None else len(columns)
        return reduce(iadd, map(part, row_blocks(self.shape[0], width, width // 2)))

    def column_power(self, weights: Array) -> Array:
        if weights.min() == weights.max():
            return weights[0] * self._squared_norms
        return self._weighted_power(weights)

    def row_power(self, weights: Array) -> Array:
        if (
            weights.min() == weights.max()
            and self.matrix.strides[1] == self.matrix.itemsize
        ):
            real = self.matrix.view(self.matrix.real.dtype)
            power = double(np.einsum("ij,ij->i", real, real))
            if real.itemsize == 8 or _is_safe_in_single(power):
                return weights[0] * power
        blocks = row_blocks(*self.shape)
        return np.concatenate([self._squares(rows) @ weights for rows in blocks])

    def check(self, nonnegative: bool) -> None:
        if nonnegative and surely_nonnegative(self.matrix):
            return
        if not nonnegative and np.isfinite(self._squared_norms).all():
            return
        for rows in row_blocks(*self.shape):
            check_entries(self.matrix[rows], nonnegative)

    def columns(self, index: Array) -> Design | None:
        if self.on_disk:
            return None
        if self.matrix.flags.c_contiguous:
            return Dense(self.matrix.take(index, axis=1))
        return Dense(self.matrix[:, index])

    def sketch(self, stride: int, single: bool) -> tuple[Design, int]:
        if self.matrix.flags.f_contiguous and (self.on_disk or stride < 4):
            stride = 1  # BLAS cannot skip rows here, and a copy would be large
        rows, power = self.matrix[::stride], self._squared_norms
        if single and not self.on_disk and _is_safe_in_single(power[power > 0]):
            dtype = np.complex64 if self.is_complex else np.float32
            rows = rows.astype(dtype, copy=False)
        if not has_unit_stride(rows):
            rows = np.ascontiguousarray(rows)
        return Dense(rows, on_disk=self.on_disk), stride

    @cached_property
    def _squared_norms(self) -> Array:
        if self.matrix.dtype.char not in "dD" or not self.matrix.flags.c_contiguous:
            return self._weighted_power(np.ones(self.shape[0]))
        real = as_real(self.matrix)
        return np.einsum("ij,ij->j", real, real).reshape(self.shape[1], -1).sum(axis=1)

    def _weighted_power(self, weights: Array) -> Array:
        blocks = row_blocks(*self.shape)
        return reduce(iadd, (weights[rows] @ self._squares(rows) for rows in blocks))

    def _squares(self, rows: slice) -> Array:
        return abs2(double(self.matrix[rows]))


class Sparse(Stored):
    """A CSR or CSC matrix without duplicates, multiplied in bands on threads."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        self.cost = SPARSE_COST * matrix.nnz + sum(matrix.shape)
        self.stored = 1.5 * matrix.nnz
        self._by_rows = matrix.format == "csr"
        count = matrix.nnz // ENTRIES_PER_THREAD
        count = min(count, available_threads()) if count > 1 else 1
        self._bands = _bands(matrix if self._by_rows else matrix.T, count)

    def _times(self, x: Array) -> Array:
        return self._gather(x) if self._by_rows else self._scatter(x)

    def _transposed_times(self, v: Array) -> Array:
        return self._scatter(v) if self._by_rows else self._gather(v)

    def _gather(self, v: Array) -> Array:
        tasks = [partial(band.dot, v) for _, band, _ in self._bands]
        return np.concatenate(_in_threads(tasks))

    def _scatter(self, v: Array) -> Array:
        tasks = [partial(transpose.dot, v[span]) for span, _, transpose in self._bands]
        return reduce(iadd, _in_threads(tasks))

    def gram(self, scale: Array, columns: Array | None = None) -> Array:
        matrix = (self.matrix if columns is None else self.matrix[:, columns]).tocsr()
        m, n = matrix.shape
        if super().gram_cost(n) <= self._sparse_gram_cost(n):
            blocks = row_blocks(m, n, n // 2)
            parts = (block_gram(matrix[rows].toarray(), scale[rows]) for rows in blocks)
            return reduce(iadd, parts)
        jacobian = sparse.diags_array(scale) @ matrix
        if scale.dtype.kind == "c":
            order = np.arange(2 * n).reshape(2, n).T.ravel()
            jacobian = sparse.hstack([jacobian.real, -jacobian.imag], "csr")[:, order]
        return (jacobian.T @ jacobian).toarray()

    def gram_cost(self, n: int) -> float:
        return 4 * self.cost + min(super().gram_cost(n), self._sparse_gram_cost(n))

    def _sparse_gram_cost(self, n: int) -> float:
        entries = self.matrix.nnz * n / self.shape[1]
        return SPARSE_GEMM_COST * entries * (1 + entries / self.shape[0])

    def column_power(self, weights: Array) -> Array:
        return weights @ self._squares()

    def row_power(self, weights: Array) -> Array:
        return self._squares() @ weights

    def _squares(self) -> Any:
        a = self.matrix
        return type(a)((abs2(double(a.data)), a.indices, a.indptr), a.shape)

    def check(self, nonnegative: bool) -> None:
        if not (nonnegative and surely_nonnegative(self.matrix.data)):
            check_entries(self.matrix.data, nonnegative)

    def columns(self, index: Array) -> Design | None:
        return Sparse(self._by_columns[:, index])

    @cached_property
    def _by_columns(self) -> Any:
        """The matrix from which to take columns, which CSC gives ten times faster."""
        return self.matrix.tocsc() if self.matrix.nnz <= CSC_COPY else self.matrix


def has_unit_stride(matrix: Array) -> bool:
    """Tell whether BLAS can read a matrix where it lies."""
    if matrix.flags.forc:
        return matrix.flags.aligned
    (m, d), (down, across), size = matrix.shape, matrix.strides, matrix.itemsize
    by_rows = across == size and down >= d * size and down % size == 0
    by_columns = down == size and across >= m * size and across % size == 0
    return matrix.flags.aligned and (by_rows or by_columns)


def _is_safe_in_single(power: Array) -> bool:
    low, high = SINGLE_RANGE
    return bool(((low < power) & (power < high)).all())


def _bands(matrix: Any, count: int) -> list[tuple[slice, Any, Any]]:
    """Cut a CSR matrix into bands of equal work, each with its transpose."""
    n_rows, width = matrix.shape
    cuts = np.searchsorted(matrix.indptr, np.arange(1, count) * matrix.nnz // count)
    bands = []
    for start, stop in pairwise([0, *cuts, n_rows]):
        pointers = matrix.indptr[start : stop + 1]
        entries = slice(pointers[0], pointers[-1])
        band = sparse.csr_array((stop - start, width), dtype=matrix.dtype)
        transpose = sparse.csc_array((width, stop - start), dtype=matrix.dtype)
        for view in (band, transpose):  # the constructors would copy the slices
            view.data, view.indices = matrix.data[entries], matrix.indices[entries]
            view.indptr = pointers - pointers[0]
        bands.append((slice(start, stop), band, transpose))
    return bands


def _in_threads(tasks: Sequence[Callable[[], Array]]) -> list[Array]:
    """Run tasks side by side. The pool is not kept, so no thread outlives a fit."""
    if len(tasks) == 1:
        return [tasks[0]()]
    with ThreadPoolExecutor(len(tasks) - 1) as pool:
        others = [pool.submit(task) for task in tasks[1:]]
        return [tasks[0](), *(future.result() for future in others)]
