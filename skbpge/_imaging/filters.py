"""Local averages and extremes, by whole-array shifts.

Unlike ``scipy.ndimage``, which copies each line out and back, these keep to the order
of memory, and their cost grows only as the logarithm of the width.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from .._numeric import Array


def _with_neighbours(
    image: Array, axis: int, lag: int, combine: Callable[..., Array]
) -> Array:
    """Combine the cells ``lag`` ahead and behind; the border repeats."""
    rows = np.moveaxis(image, axis, 0)
    result = np.empty_like(image)
    out, n = np.moveaxis(result, axis, 0), len(rows)
    if n > 2 * lag:
        combine(rows[: -2 * lag], rows[2 * lag :], out=out[lag:-lag])
        combine(rows[:1], rows[lag : 2 * lag], out=out[:lag])
        combine(rows[-2 * lag : -lag], rows[-1:], out=out[-lag:])
    else:
        cells = np.arange(n)
        behind, ahead = np.maximum(cells - lag, 0), np.minimum(cells + lag, n - 1)
        combine(rows[behind], rows[ahead], out=out)
    return result


def neighbour_mean(image: Array, axis: int) -> Array:
    """Return the mean of each cell's two neighbours along an axis."""
    return 0.5 * _with_neighbours(image, axis, 1, np.add)


def smooth(image: Array, widths: Iterable[float]) -> Array:
    """Blur by a bell with this standard deviation along each axis."""
    for axis, width in enumerate(widths):
        variance, lag = float(width) ** 2, 1
        while variance > 1e-3:  # three taps at doubling lags, whose variances add
            lag = min(lag, math.ceil(math.sqrt(2 * variance)))
            weight = min(0.25, variance / (2 * lag * lag))
            blurred = _with_neighbours(image, axis, lag, np.add)
            blurred *= weight / (1 - 2 * weight)
            blurred += image
            blurred *= 1 - 2 * weight
            image, variance, lag = blurred, variance - 2 * weight * lag * lag, 2 * lag
    return image


def dilate(image: Array, radii: Iterable[int]) -> Array:
    """Return the largest value within this distance along each axis."""
    for axis, radius in enumerate(radii):
        covered = 0
        while covered < radius:
            lag = min(2 * covered + 1, int(radius) - covered)
            wider = _with_neighbours(image, axis, lag, np.maximum)
            image, covered = np.maximum(wider, image, out=wider), covered + lag
    return image


def erode(image: Array, radii: Iterable[int]) -> Array:
    """Return the least value within this distance along each axis."""
    return -dilate(-image, radii)
