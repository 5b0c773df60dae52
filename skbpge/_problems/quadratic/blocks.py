"""X in runs of rows, for a start that takes them in turn."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._storage.bands import run_of
from ..._storage.design import Subset
from ...operators._linear import Operator

# Rows of a block, unless the unknowns are many: fewer gain little, and cost calls.
HEIGHT = 256


class Blocks(NamedTuple):
    """All the rows in several blocks, whose products take and give ``dtype``."""

    dtype: np.dtype[Any]
    parts: list[Subset]

    @classmethod
    def of_matrix(cls, matrix: Any, n_real: int) -> Blocks:
        """Cut up an array or a CSR matrix, where it lies."""

        def block(rows: slice) -> Subset:
            part, back = run_of(matrix, rows)
            return Subset(rows, part.__matmul__, lambda v: (back @ v.conj()).conj())

        count = _count(m := matrix.shape[0], n_real)
        runs = _runs(m * k // count for k in range(count + 1))
        return cls(matrix.dtype, [block(rows) for rows in runs])

    @classmethod
    def of_operator(cls, operator: Operator, n_real: int, single: bool) -> Blocks:
        """Cut an operator between its exposures, if it has several."""
        own = operator._exposures(_count(operator.shape[0], n_real), single)
        runs = _runs(accumulate((part.shape[0] for part in own), initial=0))
        parts = [
            Subset(rows, part._matvec, part._rmatvec)
            for rows, part in zip(runs, own, strict=True)
        ]
        return cls(own[0].dtype, parts)


def _count(m: int, n_real: int) -> int:
    return m // max(n_real // 2, min(HEIGHT, m // 4)) or 1


def _runs(cuts: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(cuts)]
