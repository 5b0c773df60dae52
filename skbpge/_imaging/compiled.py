"""Numba's twins of the passes in ``loops``, which documents them.

Inner loops run from zero over slices, the form that the compiler vectorises.
"""

import numpy as np

from .._jit import compiled
from .._numeric import Array

# Cells a run: more need fewer calls, and fewer stay in the first-level cache.
RUN = 512


@compiled
def _differences(
    root: Array, start: int, n: int, shifts: Array, scales: Array, terms: Array
) -> None:
    ndim = len(shifts)
    here, k = root[start:], 2 * ndim
    for a in range(ndim):
        s = shifts[a]
        ahead, behind = root[start + s :], root[start - s :]
        slope, along, first, second = (
            terms[a],
            terms[ndim + a],
            scales[a],
            scales[ndim + a],
        )
        for i in range(n):
            slope[i] = ahead[i] - here[i]
        for i in range(n):
            along[i] = behind[i] - here[i]
        for i in range(n):
            along[i] = second * (along[i] + slope[i])
        for t in shifts[a + 1 :]:
            far, beside, mixed, scale = (
                root[start + s + t :],
                root[start + t :],
                terms[k],
                scales[k],
            )
            for i in range(n):
                mixed[i] = far[i] - beside[i]
            for i in range(n):
                mixed[i] = scale * (mixed[i] - slope[i])
            k += 1
        for i in range(n):
            slope[i] *= first


@compiled
def _add_product(
    total: Array, n: int, scale: float, first: Array, second: Array
) -> None:
    factor = total.dtype.type(scale)
    for i in range(n):
        total[i] += factor * first[i] * second[i]


@compiled
def _steer(
    terms: Array, tensor: Array, start: int, n: int, table: Array, flows: Array
) -> None:
    ndim, half = len(table), 0.5**0.5
    flows[:] = 0
    for a in range(ndim):
        for c in range(ndim):
            w = tensor[table[a, c]][start:]
            _add_product(flows[a], n, 1.0, w, terms[c])
            for b in range(ndim):  # a mixed bend is stored times √2
                scale = (1.0 if a == b else half) * (1.0 if c == b else half)
                bend = terms[ndim + table[c, b]]
                _add_product(flows[ndim + table[a, b]], n, scale, w, bend)


@compiled
def _add(target: Array, start: int, n: int, scale: float, flow: Array) -> None:
    cells, factor = target[start:], target.dtype.type(scale)
    for i in range(n):
        cells[i] += factor * flow[i]


@compiled
def _scatter(
    flows: Array, start: int, n: int, shifts: Array, scales: Array, gradient: Array
) -> None:
    ndim = len(shifts)
    k = 2 * ndim
    for a in range(ndim):
        s, ahead, along, second = shifts[a], flows[a], flows[ndim + a], scales[ndim + a]
        first = scales[a]
        for i in range(n):
            ahead[i] = first * ahead[i] + second * along[i]
        for t in shifts[a + 1 :]:
            _add(ahead, 0, n, -scales[k], flows[k])
            _add(gradient, start + s + t, n, scales[k], flows[k])
            _add(gradient, start + t, n, -scales[k], flows[k])
            k += 1
        _add(gradient, start + s, n, 1.0, ahead)
        _add(gradient, start - s, n, second, along)
        here = gradient[start:]
        for i in range(n):
            here[i] -= ahead[i] + second * along[i]


@compiled
def bend(
    root: Array,
    weights: Array,
    table: Array,
    shifts: Array,
    scales: Array,
    delta: float,
    gradient: Array,
) -> float:
    """Return the penalty, and add on its gradient."""
    real, reach, total = root.dtype.type, shifts.sum(), 0.0
    is_tensor, small = len(weights) > 1, real(delta)
    terms = np.empty((len(scales), RUN), root.dtype)
    flows = np.empty_like(terms) if is_tensor else terms
    square, factor = np.empty(RUN, root.dtype), np.empty(RUN, root.dtype)
    for start in range(reach, len(root) - reach, RUN):
        n, w = min(RUN, len(root) - reach - start), weights[0][start:]
        _differences(root, start, n, shifts, scales, terms)
        if is_tensor:
            _steer(terms, weights, start, n, table, flows)
            factor[:] = 1
        else:
            for i in range(n):
                factor[i] = w[i]
        square[:] = 0
        for k in range(len(terms)):
            term, flow = terms[k], flows[k]
            for i in range(n):
                square[i] += term[i] * flow[i]
        part = real(0)
        if delta:
            for i in range(n):
                weighted = square[i] * factor[i]
                norm = np.sqrt(weighted + small * small)
                part += weighted / (norm + small)
                factor[i] /= norm
        else:
            for i in range(n):
                part += real(0.5) * square[i] * factor[i]
        total += part
        if gradient.size:
            for k in range(0 if is_tensor and not delta else len(flows)):
                flow = flows[k]
                for i in range(n):
                    flow[i] *= factor[i]
            _scatter(flows, start, n, shifts, scales, gradient)
    return total


@compiled
def descend(
    y: Array, gradient: Array, diagonal: Array, size: float, lower: Array
) -> Array:
    """Return max(y − size · gradient / diagonal, lower)."""
    x, step, least = np.empty_like(y), y.dtype.type(size), lower[0]
    if len(lower) > 1:
        for i in range(len(x)):
            x[i] = max(y[i] - step * (gradient[i] / diagonal[i]), lower[i])
    else:
        for i in range(len(x)):
            x[i] = max(y[i] - step * (gradient[i] / diagonal[i]), least)
    return x


@compiled
def squared_distance(x: Array, y: Array, diagonal: Array) -> float:
    """Return Σ diagonal · (x − y)²."""
    total = 0.0
    for i in range(len(x)):
        move = x[i] - y[i]
        total += move * move * diagonal[i]
    return total


@compiled
def along(gradient: Array, x: Array, y: Array) -> float:
    """Return Σ gradient · (x − y)."""
    total = 0.0
    for i in range(len(x)):
        total += gradient[i] * (x[i] - y[i])
    return total
