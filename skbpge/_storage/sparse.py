"""A SciPy sparse matrix."""

from __future__ import annotations

from functools import cached_property, partial, reduce
from operator import iadd
from typing import Any

import numpy as np
from scipy import sparse

from .._costs import BLOCK, MEMORY
from .._numeric import Array, abs2
from .._threads import in_threads, threads_for
from .bands import Bands, joined
from .dense import apply
from .design import (
    Design,
    Subset,
    block_gram,
    check_entries,
    row_blocks,
    surely_nonnegative,
)

# The cost of a stored entry. A multiply-add of two sparse matrices costs five such.
SPARSE_COST = 8.0


class Sparse(Design):
    """A CSR or CSC matrix of doubles without duplicates, multiplied in bands."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        self.is_complex = matrix.dtype.kind == "c"
        self.cost = SPARSE_COST * matrix.nnz + sum(matrix.shape)
        self.stored = 1.5 * matrix.nnz
        self._by_rows = matrix.format == "csr"
        self._cuts: dict[int, Bands] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cuts": {}}  # views, which pickle would copy

    def forward(self, x: Array) -> Array:
        times = self._gather if self._by_rows else self._scatter
        return apply(times, x, self.matrix.dtype)

    def adjoint(self, v: Array) -> Array:
        times = self._scatter if self._by_rows else self._gather
        if self.is_complex:
            return times(v.conj()).conj()
        return apply(times, v, self.matrix.dtype)

    def as_array(self) -> Array:
        return self.matrix.toarray()

    def _bands(self) -> Bands:
        """Return a band for each thread that the caller may use now."""
        count = _threads(self.matrix.nnz)
        if count not in self._cuts:
            rows = self.matrix if self._by_rows else self.matrix.T
            self._cuts[count] = Bands(rows, count)
        return self._cuts[count]

    def _gather(self, v: Array) -> Array:
        return self._bands().gather(v)

    def _scatter(self, v: Array) -> Array:
        return self._bands().scatter(v)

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
        return 5 * SPARSE_COST * entries * (1 + entries / self.shape[0])

    def column_power(self, weights: Array) -> Array:
        return weights @ self._squares()

    def row_power(self, weights: Array) -> Array:
        return self._squares() @ weights

    def _squares(self) -> Any:
        a = self.matrix
        return type(a)((abs2(a.data), a.indices, a.indptr), a.shape)

    def check(self, nonnegative: bool) -> None:
        parts = np.array_split(self.matrix.data, _threads(self.matrix.nnz))
        tasks = [partial(surely_nonnegative, part) for part in parts]
        if not (nonnegative and all(in_threads(tasks))):
            check_entries(self.matrix.data, nonnegative)

    def subset(self, k: int, count: int) -> list[Subset]:
        m, d = self.shape
        if not self._by_rows or m < 8 * count or self.matrix.nnz < 4 * count * d:
            return []  # a subset must still see every column several times
        n = self._period if self._period >= 2 * count else 8 * count
        runs = [(i * m // n, (i + 1) * m // n) for i in range(k, n, count)]
        # Each thread takes its share there and back, and needs two runs to pay.
        threads = min(_threads(2 * self.matrix.nnz // count), len(runs) // 2)
        return [joined(self.matrix, runs[j::threads]) for j in range(threads)]

    @property
    def n_views(self) -> int:
        m, d = self.shape
        # With short rows, the search would cost more than products do.
        may_have = self._by_rows and self.matrix.nnz >= 8 * m
        return self._period if may_have and self._period * d <= self.matrix.nnz else 0

    @cached_property
    def _period(self) -> int:
        """How often the rows' lengths repeat, as from view to view; 0 if they don't."""
        swing = np.abs(np.fft.rfft(np.diff(self.matrix.indptr))[1:])
        # Each view costs a little to cut, so unless they are few it must be large.
        likely = swing[: max(128 * self.matrix.nnz // BLOCK, 128)]
        is_clear = likely.max(initial=0) > 10 * swing.mean()
        return 1 + int(likely.argmax()) if is_clear else 0

    def columns(self, index: Array) -> Design | None:
        return Sparse(self._by_columns[:, index])

    @cached_property
    def _by_columns(self) -> Any:
        """The matrix from which to take columns, which CSC gives ten times faster."""
        return self.matrix.tocsc() if self.matrix.nnz <= MEMORY else self.matrix


def _threads(entries: int) -> int:
    return threads_for(3 * entries)  # these take longer to read than dense ones
