"""A NumPy array, in memory or mapped from disk."""

from __future__ import annotations

import platform
from collections.abc import Callable
from functools import cached_property, partial, reduce
from operator import iadd
from typing import Any

import numpy as np

from .._costs import CALL_COST, MEMORY
from .._numeric import EPS, Array, abs2, as_real, double
from .design import (
    ROW_SHARE,
    Design,
    block_gram,
    check_entries,
    dense_row_gram,
    row_blocks,
    surely_nonnegative,
)

# Terms summed in single precision at a time: more lose digits, fewer need more calls.
SINGLE_TERMS = 4096
# Whether BLAS takes a strided result at full speed; elsewhere it may lose its SIMD.
MAY_STRIDE = platform.machine().lower() in ("x86_64", "amd64")


def times(matrix: Array, v: Array) -> Array:
    """Return ``matrix @ v``, up to three times as fast for a tall X's adjoint.

    OpenBLAS's threads add to a contiguous result over and over, and so fight for the
    cache lines between their parts. A strided one they sum in buffers of their own.
    """
    is_short = matrix.size >= CALL_COST and len(matrix) < len(v)
    if not (MAY_STRIDE and is_short and matrix.strides[0] < matrix.strides[1]):
        return matrix @ v
    result = np.empty((len(matrix), 2), np.result_type(matrix, v))[:, 0]
    return np.matmul(matrix, v, out=result).copy()


def apply(product: Callable[[Array], Array], v: Array, dtype: np.dtype[Any]) -> Array:
    """Apply a matrix of ``dtype`` to v without making NumPy convert the matrix."""
    if v.dtype.kind == "c" and dtype.kind != "c":
        return apply(product, v.real, dtype) + 1j * apply(product, v.imag, dtype)
    if dtype.char in "dD":
        return product(v)
    size = np.abs(v).max() or 1.0  # keeps v within single precision's range
    return size * double(product((v * (1 / size)).astype(dtype)))


class Dense(Design):
    """An array that BLAS can read where it lies."""

    has_row_gram = True

    def __init__(self, matrix: Array, *, on_disk: bool = False) -> None:
        self.matrix, self.shape = matrix, (matrix.shape[0], matrix.shape[1])
        self.is_complex = matrix.dtype.kind == "c"
        self.eps = float(np.finfo(matrix.dtype).eps)
        self.on_disk = on_disk
        self.cost = matrix.nbytes / 8
        self.stored = 0.0 if on_disk else self.cost
        self.may_round = self.eps == EPS and CALL_COST <= self.stored <= 2 * MEMORY

    def forward(self, x: Array) -> Array:
        return self._times(self.matrix, x)

    def forward_all(self, x: Array) -> Array:
        if len(x) == 1 or self.eps > EPS or self.on_disk:
            return super().forward_all(x)
        return x @ self.matrix.T

    def adjoint(self, v: Array) -> Array:
        if self.is_complex:
            return self._times(self.matrix.T, v.conj()).conj()
        return self._times(self.matrix.T, v)

    def _times(self, matrix: Array, v: Array) -> Array:
        if self.eps == EPS:
            return apply(partial(times, matrix), v, matrix.dtype)
        spans = (slice(k, k + SINGLE_TERMS) for k in range(0, len(v), SINGLE_TERMS))
        parts = (apply(partial(times, matrix[:, s]), v[s], matrix.dtype) for s in spans)
        return reduce(iadd, parts)

    def exact(self) -> Design:
        from .blocked import Mapped  # which is built on this class

        return self if self.eps == EPS else Mapped(self.matrix)

    @cached_property
    def rounded(self) -> Design | None:
        from .rounded import Rounded  # which is built on this class

        return Rounded.of(self.matrix) if self.may_round else None

    def as_array(self) -> Array:
        return double(self.matrix)

    def gram(self, scale: Array, columns: Array | None = None) -> Array:
        def part(rows: slice) -> Array:
            block = self.matrix[rows]
            block = block if columns is None else block.take(columns, axis=1)
            return block_gram(block, scale[rows])

        width = self.shape[1] if columns is None else len(columns)
        return reduce(iadd, map(part, row_blocks(self.shape[0], width, width // 2)))

    def row_gram(self, scale: Array, columns: Array) -> Array:
        return dense_row_gram(self.matrix, scale, columns)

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
            power = double((real[:, None] @ real[:, :, None]).ravel())
            if real.itemsize == 8 or is_safe_in_single(power):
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

    def rows(self, index: Array) -> Design | None:
        if self.on_disk:
            return None
        if self.matrix.flags.c_contiguous:
            return Dense(double(self.matrix.take(index, axis=0)))
        if self.matrix.flags.f_contiguous:
            return Dense(double(self.matrix.T.take(index, axis=1).T))
        return Dense(double(self.matrix[index]))

    def shortened(self, index: Array) -> Design | None:
        pays = len(index) * self.shape[1] <= ROW_SHARE * self.cost
        return self.rows(index) if pays else None

    def sketch(self, stride: int, single: bool) -> tuple[Design, int]:
        if self.matrix.flags.f_contiguous and (self.on_disk or stride < 4):
            stride = 1  # BLAS cannot skip rows here, and a copy would be large
        rows, power = self.matrix[::stride], self._squared_norms
        if single and not self.on_disk and is_safe_in_single(power[power > 0]):
            dtype = np.complex64 if self.is_complex else np.float32
            rows = rows.astype(dtype, copy=False)
        if not has_unit_stride(rows):
            rows = np.ascontiguousarray(rows)
        return Dense(rows, on_disk=self.on_disk), stride

    @cached_property
    def in_single(self) -> Design:
        """All the rows, in single precision if that is safe; fits share the copy."""
        return self.sketch(1, True)[0]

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


def has_unit_stride(matrix: Array) -> bool:
    """Tell whether BLAS can read a matrix where it lies."""
    if matrix.flags.forc:
        return matrix.flags.aligned
    (m, d), (down, across), size = matrix.shape, matrix.strides, matrix.itemsize
    by_rows = across == size and down >= d * size and down % size == 0
    by_columns = down == size and across >= m * size and across % size == 0
    return matrix.flags.aligned and (by_rows or by_columns)


def is_safe_in_single(power: Array) -> bool:
    """Tell whether squared norms leave room for products in single precision."""
    return bool(((power > 1e-24) & (power < 1e24)).all())
