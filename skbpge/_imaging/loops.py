"""The elementwise passes of an iteration, in NumPy; ``compiled`` has their twins.

All work on flat arrays, in which a neighbour along any axis is one fixed shift away.
"""

import sys
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from .._jit import loops
from .._numeric import Array, inner

# Cells a chunk: more need fewer calls, and fewer keep their temporaries in the cache.
CHUNK = 2**15
# Cells from which Numba repays its import, and the default trades quality for speed.
COMPILED_FROM = 750_000


def loops_for(is_large: bool) -> Any:
    """Return the module whose loops suit a job."""
    fast = loops("._imaging.compiled") if is_large else None
    return fast or sys.modules[__name__]


def chunks(start: int, stop: int) -> Iterator[slice]:
    """Yield slices that cover a range."""
    return (slice(a, min(a + CHUNK, stop)) for a in range(start, stop, CHUNK))


def differences(root: Array, part: slice, shifts: Array, scales: Array) -> list[Array]:
    """Return the slopes, the bends along each axis, and the mixed bends, scaled."""

    def at(shift: int) -> Array:
        return root[part.start + shift : part.stop + shift]

    slopes = [at(s) - at(0) for s in shifts]
    terms = slopes + [g + (at(-s) - at(0)) for g, s in zip(slopes, shifts, strict=True)]
    for a, s in enumerate(shifts):
        terms += [at(s + t) - at(t) - slopes[a] for t in shifts[a + 1 :]]
    for term, scale in zip(terms, scales, strict=True):
        if scale != 1:
            term *= scale
    return terms


def bend(
    root: Array,
    weights: Array,
    table: Array,
    shifts: Array,
    scales: Array,
    delta: float,
    gradient: Array,
) -> float:
    """Return Σ (√(q + δ²) − δ), or Σ q / 2 if δ = 0, and add on its gradient.

    Here q is the weighted square of the differences of ``root`` at a cell. The
    weights are one row, or the rows of a tensor in the places that ``table`` gives.
    An empty ``gradient`` is left alone.
    """
    total, reach, ndim = 0.0, int(shifts.sum()), len(shifts)
    for part in chunks(reach, len(root) - reach):
        terms, w = differences(root, part, shifts, scales), weights[:, part]
        flows = terms if len(w) == 1 else _steered(terms, w, table)
        square = dot(terms, flows)
        factor = w[0] if len(w) == 1 else np.ones((), root.dtype)
        square *= factor
        if delta:
            norm = np.sqrt(square + delta * delta)
            square /= norm + delta
            factor = factor / norm
        total += float(square.sum()) * (1.0 if delta else 0.5)
        if not gradient.size:
            continue
        for flow, scale in zip(flows, scales, strict=True):
            flow *= factor if scale == 1 else scale * factor
        mixed = iter(flows[2 * ndim :])
        start, stop = part.start, part.stop
        for a, s in enumerate(shifts):
            ahead, along = flows[a], flows[ndim + a]
            ahead += along
            for t in shifts[a + 1 :]:
                flow = next(mixed)
                ahead -= flow
                gradient[start + s + t : stop + s + t] += flow
                gradient[start + t : stop + t] -= flow
            gradient[start + s : stop + s] += ahead
            gradient[start - s : stop - s] += along
            ahead += along
            gradient[part] -= ahead
    return total


def places(ndim: int) -> Array:
    """Return where a symmetric matrix's entries are stored, the diagonal first."""
    table = np.diag(np.arange(ndim))
    table[np.triu_indices(ndim, 1)] = np.arange(ndim, ndim * (ndim + 1) // 2)
    return np.maximum(table, table.T)


def _steered(terms: list[Array], tensor: Array, table: Array) -> list[Array]:
    """Return W∇u and the symmetric part of W∇²u, stored as the differences are."""
    ndim = len(table)
    flows = [dot([tensor[k] for k in row], terms) for row in table]
    # A mixed bend is stored times √2.
    w = [*tensor[:ndim], *(0.5**0.5 * tensor[ndim:])]
    bends = terms[ndim:]
    flows += [dot([w[k] for k in row], [bends[k] for k in row]) for row in table]
    for a, b in combinations(range(ndim), 2):
        k = table[a, b]
        flow = 0.5 * (w[a] + w[b]) * bends[k] + w[k] * (bends[a] + bends[b])
        for c in set(range(ndim)) - {a, b}:
            ac, bc = table[a, c], table[b, c]
            flow += 0.5**0.5 * (w[ac] * bends[bc] + w[bc] * bends[ac])
        flows.append(flow)
    return flows


def dot(first: list[Array], second: list[Array]) -> Array:
    """Return the sum of the products of paired arrays."""
    total = first[0] * second[0]
    for a, b in zip(first[1:], second[1:], strict=False):
        total += a * b
    return total


def descend(
    y: Array, gradient: Array, diagonal: Array, size: float, lower: Array
) -> Array:
    """Return max(y − size · gradient / diagonal, lower); that may have one entry."""
    x = np.empty_like(y)
    for part in chunks(0, len(x)):
        move = gradient[part] / diagonal[part]
        move *= -size
        move += y[part]
        np.maximum(move, lower[part] if len(lower) > 1 else lower, out=x[part])
    return x


def squared_distance(x: Array, y: Array, diagonal: Array) -> float:
    """Return Σ diagonal · (x − y)²."""
    total = 0.0
    for part in chunks(0, len(x)):
        move = x[part] - y[part]
        total += inner(move * diagonal[part], move)
    return total


def along(gradient: Array, x: Array, y: Array) -> float:
    """Return Σ gradient · (x − y)."""
    return sum(inner(gradient[p], x[p] - y[p]) for p in chunks(0, len(x)))
