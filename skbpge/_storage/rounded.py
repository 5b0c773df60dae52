"""A float32 copy of a non-negative array, for the steps that are far from the end."""

from __future__ import annotations

from functools import reduce
from operator import iadd

import numpy as np

from .._numeric import SAMPLE, Array
from .dense import Dense, apply
from .design import row_blocks

# Entries far below this share of a large one become zero, as subnormals are slow.
FAINT = 2.0**-36
# Large entries must be within this factor of 1, which keeps their squares in range.
RANGE = 1e15


class Rounded(Dense):
    """A float32 array whose entries can be squared as they are."""

    @classmethod
    def of(cls, matrix: Array) -> Rounded | None:
        """Return the copy, unless the entries are out of its range."""
        large = float(matrix[:: 1 + len(matrix) // SAMPLE].max())
        if not 1 / RANGE < large < RANGE:
            return None
        copy, faint = np.empty_like(matrix, np.float32), np.float32(FAINT * large)
        source, target = (matrix.T, copy.T) if np.isfortran(copy) else (matrix, copy)
        for rows in row_blocks(len(source), 2 * source.shape[1]):
            block = target[rows]
            block[...] = source[rows]
            block += faint
            block -= faint
        return cls(copy)

    def column_power(self, weights: Array) -> Array:
        def power(v: Array) -> Array:
            blocks = row_blocks(*self.shape)
            return reduce(iadd, (v[s] @ np.square(self.matrix[s]) for s in blocks))

        return apply(power, weights, self.matrix.dtype)
