"""A Dask array, which stays on the workers."""

import copy
import math
from functools import partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import numpy as np

from .._numeric import EPS, Array
from .blocked import Blocked, Work, add_lists, stored, working_dtype
from .design import Design

# Partial sums joined by one task: more make fewer tasks, but hold more at once.
FAN_IN = 8


class Distributed(Blocked):
    """A Dask array with dense or SciPy-sparse blocks."""

    is_remote = True

    def __init__(self, array: Any) -> None:
        if any(map(math.isnan, array.shape)):
            raise ValueError(
                "X has chunks of unknown size. Call X.compute_chunk_sizes() first."
            )
        if array.dtype.kind not in "biufc":
            raise ValueError(f"X must be numeric, but holds {array.dtype} values.")
        if array.numblocks[1] > 1:
            # The tallest blocks of whole rows that are no larger than today's.
            height = max(1, math.prod(array.chunksize) // array.shape[1])
            array = array.rechunk((max(height, array.chunksize[0] // FAN_IN), -1))
        self.shape = array.shape
        self.is_complex, self.cost = array.dtype.kind == "c", float(array.size)
        self.eps = float(np.finfo(working_dtype(array.dtype)).eps)
        spans = pairwise(np.cumsum([0, *array.chunks[0]]))
        # Built once: each pass adds one layer to this graph, and then drops it.
        self._blocks = [
            (block, slice(start, stop))
            for block, (start, stop) in zip(
                array.to_delayed()[:, 0], spans, strict=True
            )
            if stop > start
        ]

    def exact(self) -> Design:
        if self.eps == EPS:
            return self
        twin = copy.copy(self)
        twin.eps = EPS
        return twin

    def _tasks(self, work: Work, *row_values: Array) -> list[Any]:
        return [
            _task(
                partial(_run, work, self.eps == EPS, [v[rows] for v in row_values]),
                block,
            )
            for block, rows in self._blocks
        ]

    def _each(self, work: Work) -> list[Any]:
        import dask

        return list(dask.compute(*self._tasks(work), optimize_graph=False))

    def _total(self, work: Work, *row_values: Array) -> list[Array]:
        level = self._tasks(work, *row_values)
        while len(level) > 1:
            starts = range(0, len(level), FAN_IN)
            level = [_task(add_lists, *level[i : i + FAN_IN]) for i in starts]
        # Arrays that crossed the network may be read-only.
        return [np.array(a) for a in level[0].compute(optimize_graph=False)]

    def predict(self, function: Any, *row_values: Array) -> Any:
        import dask.array as da

        columns = row_values[0].shape[1:]
        tasks = self._tasks(function, *row_values)
        parts = [
            da.from_delayed(task, (rows.stop - rows.start, *columns), np.float64)
            for task, (_, rows) in zip(tasks, self._blocks, strict=True)
        ]
        return da.concatenate(parts)


def _task(function: Work, *arguments: Any) -> Any:
    import dask

    # A given name spares Dask from hashing the vectors inside the function.
    name = f"skbpge-{uuid4().hex}"
    return dask.delayed(function, name=f"{name}-f")(*arguments, dask_key_name=name)


def _run(work: Work, is_exact: bool, row_values: list[Array], block: Any) -> Any:
    design = stored(block)
    with np.errstate(all="ignore"):
        return work(design.exact() if is_exact else design, *row_values)
