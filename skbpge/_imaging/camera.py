"""The camera's noise, variance = gain · (mean + shift), from the scatter of pixels."""

import math
from typing import NamedTuple

import numpy as np

from .._numeric import SAMPLE, Array
from .filters import dilate, smooth
from .objective import Frame
from .yardsticks import CERTAIN, SURE

# The largest shift, over the image's range: more suits pure read noise, but rounds.
LARGEST_SHIFT = 10.0


class Camera(NamedTuple):
    """Counts plus ``shift`` and ``floor`` scatter as ``gain`` times Poisson counts."""

    gain: float
    # Joins the background: read noise. It is negative if part of that is an offset.
    shift: float
    # Joins the scene, which may so fall below zero: a sky that was subtracted.
    floor: float
    # The noise where there is no light, for the record.
    read_noise: float = 0.0

    def pedestal(self, frame: Frame) -> float:
        """Return all that is added to a typical pixel of a frame."""
        return self.shift + self.floor * float(frame.exposure.mean())


def scatter(image: Array, valid: Array, lag: int = 1) -> tuple[Array, Array]:
    """Return local means, and squared differences whose mean is the variance there."""
    means = smooth(image, [1.5] * image.ndim)
    usable = ~dilate(~valid, [lag] * image.ndim)
    axes = np.argsort(image.shape)[::-1][:2].tolist()
    for axis in axes if len(axes) > 1 else [0, 0]:
        n, before = image.shape[axis] - 2 * lag, (slice(None),) * axis
        if n > 0:
            a, b, c = ((*before, slice(k * lag, k * lag + n)) for k in range(3))
            image = image[a] - 2 * image[b] + image[c]
            # On a line the difference is taken twice, and the two are not independent.
            image /= math.sqrt(6 if len(axes) > 1 else math.sqrt(70))
            means, usable = means[b], usable[a] & usable[b] & usable[c]
    return means[usable], image[usable] ** 2


def typical(squares: Array) -> Array:
    """Tell which squared differences are noise; at low counts most are zero."""
    moving = squares[squares > 0]
    if moving.size < 30:
        return np.ones(squares.shape, bool)
    return squares <= CERTAIN**2 / 2 * np.quantile(moving, 0.75)


def _bins(means: Array, squares: Array) -> tuple[Array, Array, Array]:
    """Return each bin's level, its variance, and its worth in independent pixels."""
    order = np.argsort(means, kind="stable")
    rows = []
    count = min(len(order) // SAMPLE, len(order).bit_length())  # Sturges' rule
    for members in np.array_split(order, max(count, 1)):
        kept = members[typical(squares[members])]
        # A difference shares pixels with its neighbours, so four are worth one.
        rows.append((means[kept].mean(), squares[kept].mean(), len(kept) / 4))
    level, variance, worth = np.array(rows).T
    return level, variance, worth


def _line(level: Array, variance: Array, worth: Array) -> tuple[float, float, float]:
    """Fit variance = slope · level + base; return those, and the base's error."""
    if len(level) < 3 or np.ptp(level) <= 1e-9 * np.abs(level).max():
        return 0.0, float(variance.mean()), math.inf
    design, expected = np.c_[level, np.ones_like(level)], variance
    for _ in range(4):
        root = np.sqrt(worth / 2) / np.maximum(expected, 0.02 * variance.mean())
        solver = np.linalg.pinv(design * root[:, None])
        slope, base = solver @ (variance * root)
        expected = np.maximum(slope * level + base, 0.5 * variance)
    misfit = np.mean(((variance - expected) * root) ** 2)
    error = np.linalg.norm(solver[1]) * math.sqrt(max(misfit, 1.0))
    return float(slope), float(base), float(error)


def measure(
    frame: Frame, lowest: float, gain: float | None, read_noise: float | None
) -> Camera:
    """Complete what is known of the camera; ``lowest`` is the whole image's low end."""
    scale = float(np.abs(frame.counts).max()) or 1.0
    means, squares = scatter(frame.flattened(float) / scale, frame.valid)
    lack, exposure = max(-lowest, 0.0), float(frame.exposure.mean())
    if not squares.any():  # nothing scatters
        gain = gain or 0.0
        shift = (read_noise or 0.0) ** 2 / gain if gain else 0.0
        return Camera(gain, shift, max(lack - shift, 0.0) / exposure)
    level, variance, worth = _bins(means, squares)
    slope, base, error = _line(level, variance, worth)
    level, variance = level * scale, variance * scale**2
    slope, base, error = slope * scale, base * scale**2, error * scale**2
    least = float(variance.mean()) / (LARGEST_SHIFT * scale)
    weights = 1 / np.maximum(variance, 0.02 * variance.mean()) ** 2
    if gain is not None:
        slope, base = gain, float(np.average(variance - gain * level, weights=weights))
        error = math.sqrt(2 / float(weights @ worth))
    total = base / max(slope, least) if abs(base) > SURE * error or lack else 0.0
    offset, has_background = float(frame.background.min()), frame.background.any()
    if read_noise is not None:
        if gain is None and not lack:
            rest = float((variance - read_noise**2).sum() / max(level.sum(), least))
            slope = max(rest, least)
        shift = read_noise**2 / max(slope, least)
        # Only a subtracted sky explains much more than the stated noise.
        is_sky = lack and total > 1.5 * shift and base - read_noise**2 > SURE * error
        total = total if is_sky else shift
        sky = max(total - shift, lack - 5 * read_noise, 0.0)
        total = max(total, shift + sky)
    elif lack:
        total = max(total, lack)
        sky = 0.0 if has_background else total / 2
    else:
        total, sky = max(total, 0.0 - offset), 0.0
    floor = min(sky, 2 * lack)
    if gain is None:
        gain = float(variance.sum() / np.maximum(level + total, least).sum())
    dark = total + offset if total < 0 else total
    return Camera(gain, total - floor, floor / exposure, math.sqrt(gain * dark))
