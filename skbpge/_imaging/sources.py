"""Whether a scene is mostly lone sources, and whether those are points."""

from itertools import product

import numpy as np

from .._numeric import Array, inner
from .blur import Blur
from .filters import smooth
from .guidance import Guide
from .points import PRICE, find_peaks, fit_points
from .solver import TRIAL_STEPS, Solver
from .yardsticks import CERTAIN, LIKELY

# The share of the variance that peaks must hold: less tries the slow point fit oftener.
DOMINANCE = 0.7
# The variance, in cells², of a source that is resolved: less is fooled by blends.
WIDENED = 0.4
# The most clumping of lone sources, 1 if random: more takes a cell's spots for stars.
CLUMPING = 1.5
# How far from round to ridged their tops may be: more takes filaments for stars.
RIDGE = 0.35


def judge_sources(
    solver: Solver, guide: Guide, *, is_rising: bool, is_resampled: bool
) -> tuple[bool, bool]:
    """Tell whether the scene is mostly lone sources, and whether they are points."""
    gain = guide.gain
    blur, peaks, estimate = solver.blur, find_peaks(solver, gain), solver.x
    whole = blur.forward(estimate)
    light = whole - blur.forward(peaks.ground)
    if not peaks.cells.size or light.var() < DOMINANCE * whole.var():
        return False, False
    if _roundness(estimate - peaks.ground, blur) < 1 - RIDGE / len(blur.grid):
        return False, False
    patience = solver.patience
    loss = fit_points(solver, guide, peaks)[0]
    fitted, misfit = solver.x, solver.misfit

    def misfits(variance: float) -> Array:
        """Return the misfit in blocks about the size of a star."""
        loss.variance, solver.x = variance, fitted
        solver.run(loss, 0.0, steps=TRIAL_STEPS)
        mean, counts = misfit.mean(loss.transform(solver.x)), misfit.counts
        rows = misfit.valid * (mean - counts * np.log(mean.astype(float))) / gain
        rows = rows.reshape(blur.shape)
        for axis, width in enumerate(np.maximum(blur.widths, 1)):
            starts = np.arange(0, blur.shape[axis], round(8 * width))
            rows = np.add.reduceat(rows, starts, axis)
        return rows

    # Points in a row or a heap stand for something larger.
    are_lone = _clumping(blur.crop(loss.points(fitted)), blur.widths) < CLUMPING
    are_points = False
    if are_lone and not is_resampled:  # which spreads a point over cells
        exact = misfits(0.0)
        # No block outweighs the price of a star, or a close pair would outvote all.
        narrow, wide = (
            float(np.clip(misfits(variance) - exact, -PRICE, PRICE).sum())
            for variance in (-WIDENED, WIDENED)
        )
        # The vertex of the parabola through the three is the sources' variance.
        bend, decisive = narrow + wide, CERTAIN**2 / 3
        vertex = (narrow - wide) / (2 * bend) if bend > 0 else np.inf
        # Few photons make points seem narrower than the PSF, the more on an empty sky,
        # where the ground takes their stray photons.
        is_dark = np.median(peaks.noise) < LIKELY * gain
        least = -np.inf if is_dark else -0.25 if is_rising else -1.25
        are_points = bend > decisive and least < vertex < 2 / 3
        are_points |= bool(is_dark and wide > -PRICE)
        # Sources clearly narrower than the PSF could be anything.
        are_lone = are_points or is_dark or narrow >= 0 or wide - narrow <= decisive
    solver.x, solver.patience = estimate, patience
    return bool(are_lone), are_points


def _roundness(peaks: Array, blur: Blur) -> float:
    """Return 1 if the tops bend alike along all n axes, and 1 − 1/n for ridges."""
    widths = np.maximum(blur.widths, 0.8)
    image = smooth(peaks.reshape(blur.grid), widths).astype(float)
    axes = [a for a, n in enumerate(image.shape) if n > 1]
    trace, square = np.zeros((2, *image.shape))
    for a, b in product(axes, repeat=2):
        bend = widths[a] * widths[b] * np.gradient(np.gradient(image, axis=a), axis=b)
        square += bend * bend
        trace -= bend * (a == b)
    weights = blur.crop(np.maximum(trace, 0) ** 3)
    ratio = blur.crop(trace * trace / (len(axes) * square + 1e-300))
    return float((weights * ratio).sum() / (weights.sum() or 1.0))


def _clumping(points: Array, widths: Array) -> float:
    """Return the points' contrast from afar, over that of points strewn at random."""
    widths = 2.5 * np.maximum(widths, 1)
    # One bright pair, or the core of a cluster, must not speak for the whole field.
    heap = np.unravel_index(np.argmax(smooth(points, widths)), points.shape)
    reach = np.ceil(2 * widths).astype(int)
    rest = points.copy()
    rest[
        tuple(slice(max(i - r, 0), i + r + 1) for i, r in zip(heap, reach, strict=True))
    ] = 0
    return min(_contrast(points, widths), _contrast(rest, widths))


def _contrast(points: Array, widths: Array) -> float:
    padded = np.pad(points - points.mean(), [(int(3 * w),) * 2 for w in widths])
    seen = smooth(padded, widths).ravel()
    # A bell's squared values sum to 1 / (2√π σ) along each axis.
    alone = points.size * float(points.var()) / np.prod(2 * np.sqrt(np.pi) * widths)
    return inner(seen, seen) / alone if alone else np.inf
