"""The top eigenvector behind the spectral starts."""

from collections.abc import Callable

import numpy as np

from ..._numeric import EPS, SINGLE_EPS, Array, overlap


def top_eigenvector(
    forward: Callable[[Array], Array],
    descend: Callable[[Array], Array],
    weights: Array,
    values: Array,
    power: Array | None,
    start: Array,
    steps: int,
) -> Array:
    """Maximise Σ w T |Xv|² / Σ power |v|² over v, for T the ``values``.

    Without ``power`` the denominator is Σ w |Xv|², which allows for correlated columns
    but needs more rows to find the signal.

    This is LOBPCG on one vector, with ``descend`` a preconditioned Xᴴ. SciPy's would
    apply the two matrices separately; keeping the images Xv halves the products.
    """
    project = np.real if start.dtype.kind != "c" else np.asarray
    vectors, images = [start], [forward(start)]
    height = -np.inf
    for step in range(steps + 1):
        form = project(_pairings(images, weights * values))
        gram = project(
            _pairings(images, weights) if power is None else _pairings(vectors, power)
        )
        sizes = np.sqrt(gram.diagonal().real)
        if not sizes.min() > 0:
            break
        spread, basis = np.linalg.eigh(gram / sizes / sizes[:, None])
        keep = spread > EPS**0.5  # drops nearly dependent directions
        basis = basis[:, keep] / np.sqrt(spread[keep]) / sizes[:, None]
        heights, mixes = np.linalg.eigh(basis.conj().T @ form @ basis)
        mix = basis @ mixes[:, -1]
        vectors, images = _advance(mix, vectors), _advance(mix, images)
        gain, height = heights[-1] - height, heights[-1]
        if step == steps or gain <= SINGLE_EPS * (1 + abs(height)):
            break
        if power is None:
            vectors.append(descend(weights * (values - height) * images[0]))
        else:
            vectors.append(descend(weights * values * images[0]) - height * vectors[0])
        images.append(forward(vectors[-1]))
    return vectors[0]


def _pairings(vectors: list[Array], weights: Array) -> Array:
    weighted = (weights * v for v in vectors)
    return np.array([[overlap(a, b) for b in vectors] for a in weighted])


def _advance(mix: Array, parts: list[Array]) -> list[Array]:
    """Return the new vector, and the step that led to it."""
    if len(parts) == 1:
        return [mix[0] * parts[0]]
    step = mix[1] * parts[1]
    if len(parts) == 3:
        step += mix[2] * parts[2]
    return [mix[0] * parts[0] + step, step]
