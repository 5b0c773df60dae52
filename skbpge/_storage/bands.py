"""Runs of rows of a CSR matrix, multiplied where they lie."""

import copy
from collections.abc import Iterable
from functools import lru_cache, partial, reduce
from itertools import pairwise
from operator import iadd
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._numeric import Array
from .._threads import in_threads


class Band(NamedTuple):
    """Views of one run and of its transpose, with its place among the runs."""

    place: slice
    rows: Any
    transpose: Any


class Bands:
    """The rows between some starts and stops, dealt out to so many threads."""

    def __init__(
        self, matrix: Any, runs: Iterable[tuple[int, int]], threads: int
    ) -> None:
        width, bands, height = matrix.shape[1], [], 0
        for start, stop in runs:
            pointers = matrix.indptr[start : stop + 1]
            entries, n = slice(pointers[0], pointers[-1]), int(stop - start)
            views = [*map(copy.copy, _blanks(n, width))]
            for view in views:  # the constructors would copy the slices
                view.data, view.indices = matrix.data[entries], matrix.indices[entries]
                view.indptr = pointers - pointers[0]
            bands.append(Band(slice(height, height + n), *views))
            height += n
        count = min(threads, len(bands))
        cuts = [k * len(bands) // count for k in range(count + 1)]
        self._shares = [bands[a:b] for a, b in pairwise(cuts)]

    @classmethod
    def even(cls, matrix: Any, threads: int) -> "Bands":
        """Return all the rows, in a run of equal work for each thread."""
        work = np.arange(1, threads) * matrix.nnz // threads
        cuts = [0, *np.searchsorted(matrix.indptr, work), matrix.shape[0]]
        return cls(matrix, pairwise(cuts), threads)

    def gather(self, v: Array) -> Array:
        """Return the rows times v."""

        def work(bands: list[Band]) -> list[Array]:
            return [band.rows @ v for band in bands]

        found = in_threads([partial(work, share) for share in self._shares])
        return np.concatenate(reduce(iadd, found))

    def scatter(self, v: Array) -> Array:
        """Return their transpose times v."""

        def work(bands: list[Band]) -> Array:
            return reduce(iadd, (band.transpose @ v[band.place] for band in bands))

        return reduce(
            iadd, in_threads([partial(work, share) for share in self._shares])
        )


@lru_cache(4)
def _blanks(height: int, width: int) -> tuple[Any, Any]:
    return sparse.csr_array((height, width)), sparse.csc_array((width, height))
