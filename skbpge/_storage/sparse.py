"""A SciPy sparse matrix."""

from __future__ import annotations

from functools import cached_property, partial, reduce
from itertools import pairwise
from operator import iadd
from typing import Any

import numpy as np
from scipy import sparse

from .._costs import BLOCK, MEMORY
from .._numeric import SAMPLE, Array, abs2
from .._threads import in_threads, threads_for
from .bands import Bands, joined
from .dense import apply
from .design import (
    ROW_SHARE,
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

    has_row_gram = True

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

    def row_gram(self, scale: Array, columns: Array) -> Array:
        if not columns.size:
            return np.zeros((self.shape[0],) * 2)
        return Sparse(self._by_columns[:, columns].T).gram(scale)

    def gram_cost(self, n: int) -> float:
        return 4 * self.cost + min(super().gram_cost(n), self._sparse_gram_cost(n))

    def _sparse_gram_cost(self, n: int) -> float:
        entries = self.matrix.nnz * n / max(self.shape[1], 1)
        return product_cost(entries, self.shape[0])

    def sketch(self, stride: int, single: bool) -> tuple[Sparse, int]:
        if stride > 1 and self._by_rows:
            some = Sparse(self.matrix[np.arange(0, self.shape[0], stride)])
            if some.column_depths().all():  # or it would hide whole groups of unknowns
                return some, stride
        return self, 1

    def some_rows(self, stride: int) -> Design | None:
        return Sparse(self.matrix[::stride])

    def column_power(self, weights: Array) -> Array:
        return weights @ self._squares()

    def row_power(self, weights: Array) -> Array:
        return self._squares() @ weights

    def column_depths(self) -> Array:
        matrix, n = self.matrix, self.shape[1]
        if not self._by_rows:
            return np.diff(matrix.indptr)
        # In parts, as bincount copies its input to wider integers.
        parts = np.array_split(matrix.indices, 1 + matrix.nnz // max(BLOCK, n))
        return reduce(iadd, (np.bincount(part, minlength=n) for part in parts))

    def _squares(self) -> Any:
        a = self.matrix
        return type(a)((abs2(a.data), a.indices, a.indptr), a.shape)

    def check(self, nonnegative: bool) -> None:
        parts = np.array_split(self.matrix.data, _threads(self.matrix.nnz))
        tasks = [partial(surely_nonnegative, part) for part in parts]
        if not (nonnegative and all(in_threads(tasks))):
            check_entries(self.matrix.data, nonnegative)

    def subset(self, k: int, count: int) -> list[Subset]:
        m = self.shape[0]
        if not self._by_rows or m < 8 * count or self.depth < 4 * count:
            return []  # a subset must still see every column several times
        edges = self._edges if len(self._edges) > 2 * count else _even(m, 8 * count)
        runs = list(pairwise(edges))[k::count]
        # Each thread takes its share there and back, and needs two runs to pay.
        threads = min(_threads(2 * self.matrix.nnz // count), len(runs) // 2)
        return [joined(self.matrix, runs[j::threads]) for j in range(threads)]

    @property
    def n_views(self) -> int:
        # With short rows, the search would cost more than products do.
        may_have = self._by_rows and self.matrix.nnz >= 8 * self.shape[0]
        n = len(self._edges) - 1 if may_have else 0
        return n if n <= self.depth else 0

    @cached_property
    def depth(self) -> float:
        """The mean number of rows that see a column."""
        return self.matrix.nnz / self.shape[1]

    @cached_property
    def _edges(self) -> list[int]:
        """The bounds of the runs in which the rows' lengths repeat, as views' do."""
        swing = np.abs(np.fft.rfft(np.diff(self.matrix.indptr))[1:])
        # Each view costs a little to cut, so unless they are few it must be large.
        likely = swing[: max(128 * self.matrix.nnz // BLOCK, 128)]
        is_clear = likely.max(initial=0) > 10 * swing.mean()
        return _even(self.shape[0], 1 + int(likely.argmax())) if is_clear else [0]

    def shortened(self, index: Array) -> Design | None:
        matrix = self.matrix
        if self._by_rows:
            share = np.diff(matrix.indptr)[index].sum() / max(matrix.nnz, 1)
        else:  # counting them all would cost as much as the copy
            rows = matrix.indices[:: 1 + matrix.nnz // SAMPLE**2]
            share = np.isin(rows, index).sum() / max(len(rows), 1)
        return Shortened(self, index) if share <= ROW_SHARE else None

    def columns(self, index: Array) -> Design | None:
        return Sparse(self._by_columns[:, index])

    @cached_property
    def _by_columns(self) -> Any:
        """The matrix from which to take columns, which CSC gives ten times faster."""
        return self.matrix.tocsc() if self.matrix.nnz <= MEMORY else self.matrix


class Shortened(Sparse):
    """The rows with counts of a sparse matrix, still cut by its views."""

    def __init__(self, whole: Sparse, index: Array) -> None:
        super().__init__(whole.matrix[index])
        self._edges = [0]
        if whole.n_views:  # whose subsets are no noisier without the dark rows
            self._edges = np.unique(np.searchsorted(index, whole._edges)).tolist()
            self.depth = whole.depth

    @property
    def n_views(self) -> int:
        return len(self._edges) - 1


def product_cost(entries: float, n_rows: int) -> float:
    """Return the cost of a sparse matrix's transpose times itself."""
    return 5 * SPARSE_COST * entries * (1 + entries / n_rows)


def _even(m: int, count: int) -> list[int]:
    """Return the bounds of so many equal runs of m rows."""
    return [i * m // count for i in range(count + 1)]


def _threads(entries: int) -> int:
    return threads_for(3 * entries)  # these take longer to read than dense ones
