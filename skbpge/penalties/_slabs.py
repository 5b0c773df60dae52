"""Large grids, cut into slabs that stay in the cache and are shared among threads."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._costs import BLOCK
from .._numeric import Array
from .._threads import available_threads, in_threads


class Slab(NamedTuple):
    """Layers of cells, of which the outer ones may be there only as neighbours."""

    image: Array
    # The finest spacing over that of each axis.
    scales: list[float]
    # The layers whose terms count in the value.
    own: slice = slice(None)


# Returns a slab's value. Given an array of zeros, it also leaves a result at each cell.
Local = Callable[[Slab, Array | None], float]


def in_slabs(
    local: Local, image: Array, scales: list[float], out: Array | None
) -> float:
    """Apply to a whole image a function that looks only at adjacent cells."""
    if image.size < 2 * BLOCK:
        return local(Slab(image, scales), out)
    # The longest axis but the last, across which a slab would be slow to copy.
    axis = int(np.argmax(image.shape[:-1])) if image.ndim > 1 else 0
    image, scales = image.swapaxes(0, axis), scales.copy()
    scales[0], scales[axis] = scales[axis], scales[0]
    # Two layers of each slab are only neighbours, so thinner ones would waste work.
    depth = max(BLOCK // (2 * image[0].size), 8)

    def value_from(start: int) -> float:
        before = min(start, 1)
        part = np.ascontiguousarray(image[start - before : start + depth + 1])
        slab = Slab(part, scales, slice(before, before + depth))
        if out is None:
            return local(slab, None)
        value = local(slab, result := np.zeros(part.shape, out.dtype))
        out.swapaxes(0, axis)[start : start + depth] = result[slab.own]
        return value

    starts = np.arange(0, len(image), depth)
    shares = np.array_split(starts, min(available_threads(), len(starts)))
    values = in_threads([partial(list, map(value_from, share)) for share in shares])
    return float(np.concatenate(values).sum())
