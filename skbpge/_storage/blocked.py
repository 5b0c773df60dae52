"""A matrix that is only ever touched a block of rows at a time."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from .._checks import check_unmasked
from .._numeric import Array, double
from .dense import Dense, has_unit_stride
from .design import Design, Swept, dense_row_gram, row_blocks
from .sparse import Sparse

Work = Callable[..., Any]


class Blocked(Swept):
    """Every operation as work on each block, joined or summed in a fixed order."""

    @abstractmethod
    def _each(self, work: Work) -> list[Any]:
        """Return ``work(block)`` for each block."""

    @abstractmethod
    def _total(self, work: Work, *row_values: Array) -> list[Array]:
        """Sum the lists ``work(block, *the block's rows of each value)``."""

    def forward(self, x: Array) -> Array:
        return np.concatenate(self._each(partial(_call, "forward", x)))

    def row_power(self, weights: Array) -> Array:
        return np.concatenate(self._each(partial(_call, "row_power", weights)))

    def sweep(
        self,
        vectors: Sequence[Array],
        scale: Array | None = None,
        columns: Array | None = None,
    ) -> list[Array]:
        values = [*vectors] if scale is None else [*vectors, scale]
        return self._total(partial(_sweep, scale is not None, columns), *values)

    def column_power(self, weights: Array) -> Array:
        return self._total(_column_power, weights)[0]

    def check(self, nonnegative: bool) -> None:
        reports = self._each(partial(_inspect, nonnegative))
        for message, _ in reports:
            if message:
                raise ValueError(message)
        self.cost = sum(cost for _, cost in reports)


class Mapped(Blocked):
    """An array read in double precision, a block at a time, and never copied whole."""

    on_disk = has_row_gram = True

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.shape = matrix, (matrix.shape[0], matrix.shape[1])
        self.is_complex, self.cost = matrix.dtype.kind == "c", float(matrix.size)

    def row_gram(self, scale: Array, columns: Array) -> Array:
        return dense_row_gram(self.matrix, scale, columns)

    def _block(self, rows: slice) -> Design:
        return stored(double(self.matrix[rows]))

    def _each(self, work: Work) -> list[Any]:
        return [work(self._block(rows)) for rows in row_blocks(*self.shape)]

    def _total(self, work: Work, *row_values: Array) -> list[Array]:
        parts = (
            work(self._block(rows), *(v[rows] for v in row_values))
            for rows in row_blocks(*self.shape)
        )
        return reduce(add_lists, parts)


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Keep single and double precision; make all else double."""
    if dtype.char in "fdFD":
        return np.dtype(dtype.char)
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def stored(matrix: Any) -> Dense | Sparse:
    """Wrap a matrix, copying it only if BLAS or SciPy cannot use it as it is."""
    dtype = working_dtype(matrix.dtype)
    if not sparse.issparse(matrix):
        check_unmasked("X", matrix)
        matrix = np.asarray(matrix, dtype)
        return Dense(matrix if has_unit_stride(matrix) else np.array(matrix, order="C"))
    dtype = np.promote_types(dtype, "d")  # SciPy sums in the matrix's own precision
    if matrix.format == "coo":  # before duplicates are summed, which may overflow
        parts = (matrix.data.astype(dtype, copy=False), (matrix.row, matrix.col))
        matrix = sparse.coo_array(parts, matrix.shape)
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    kind = sparse.csr_array if matrix.format == "csr" else sparse.csc_array
    is_canonical = matrix.has_canonical_format  # which SciPy remembers
    data = matrix.data.astype(dtype, copy=False)
    matrix = kind((data, matrix.indices, matrix.indptr), matrix.shape)
    if not is_canonical:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return Sparse(matrix)


def add_lists(*lists: list[Array]) -> list[Array]:
    """Add lists of arrays, position by position."""
    return [reduce(np.add, terms) for terms in zip(*lists, strict=True)]


def _call(method: str, argument: Array, block: Design) -> Array:
    return getattr(block, method)(argument)


def _sweep(
    has_scale: bool, columns: Array | None, block: Design, *values: Array
) -> list[Array]:
    if has_scale:
        return block.sweep(values[:-1], values[-1], columns)
    return block.sweep(values)


def _column_power(block: Design, weights: Array) -> list[Array]:
    return [block.column_power(weights)]


def _inspect(nonnegative: bool, block: Design) -> tuple[str, float]:
    """Report a block's fault as a value, so that no worker logs a failure."""
    try:
        block.check(nonnegative)
    except ValueError as error:
        return str(error), block.cost
    return "", block.cost
