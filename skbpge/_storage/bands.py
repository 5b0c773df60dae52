"""Runs of rows of a CSR matrix, multiplied where they lie."""

from functools import lru_cache, partial, reduce
from itertools import pairwise
from operator import iadd, matmul
from typing import Any

import numpy as np
from scipy import sparse

from .._numeric import Array
from .._threads import in_threads
from .design import Subset


class Bands:
    """All the rows, in a run of equal work for each of so many threads."""

    def __init__(self, matrix: Any, threads: int) -> None:
        work = np.arange(1, threads) * matrix.nnz // threads
        cuts = [0, *np.searchsorted(matrix.indptr, work), matrix.shape[0]]
        places = [slice(*ends) for ends in pairwise(cuts)]
        self._bands = [(place, *run_of(matrix, place)) for place in places]

    def gather(self, v: Array) -> Array:
        """Return the matrix times v."""
        tasks = [partial(matmul, rows, v) for _, rows, _ in self._bands]
        return np.concatenate(in_threads(tasks))

    def scatter(self, v: Array) -> Array:
        """Return its transpose times v."""
        tasks = [partial(matmul, back, v[place]) for place, _, back in self._bands]
        return reduce(iadd, in_threads(tasks))


def joined(matrix: Any, runs: list[tuple[int, int]]) -> Subset:
    """Return the rows between ascending starts and stops, for one call a product."""
    # Laid out last run first, the row between two runs ends before it begins, and so
    # a product finds it empty.
    places = np.concatenate([np.arange(start, stop + 1) for start, stop in runs[::-1]])
    is_row = places[1:] > places[:-1]
    rows, back = _views(matrix, matrix.indptr[places])

    def adjoint(v: Array) -> Array:
        padded = np.zeros(len(is_row))
        padded[is_row] = v
        return back @ padded

    return Subset(places[:-1][is_row], lambda x: (rows @ x)[is_row], adjoint)


def run_of(matrix: Any, rows: slice) -> tuple[Any, Any]:
    """Return some consecutive rows of an array or a CSR matrix, and their transpose."""
    if not sparse.issparse(matrix):
        return matrix[rows], matrix[rows].T
    part, back = _views(matrix, matrix.indptr[rows.start : rows.stop + 1])
    return part, back


def _views(matrix: Any, pointers: Array) -> list[Any]:
    """Return the rows between these pointers and their transpose, for products only."""
    views = []
    for blank in _blanks(len(pointers) - 1, matrix.shape[1]):
        view = object.__new__(type(blank))  # the constructor would copy the entries
        vars(view).update(vars(blank))
        view.data, view.indices, view.indptr = matrix.data, matrix.indices, pointers
        views.append(view)
    return views


@lru_cache(8)
def _blanks(height: int, width: int) -> tuple[Any, Any]:
    return sparse.csr_array((height, width)), sparse.csc_array((width, height))
