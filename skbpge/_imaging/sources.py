"""Whether a scene is mostly lone sources, and of what size."""

from itertools import product

import numpy as np

from .._numeric import Array, inner
from .blur import Blur
from .filters import smooth
from .guidance import Guide
from .points import find_peaks, fit_points
from .sizes import common_size
from .solver import Solver
from .yardsticks import SURE

# The share of the variance that peaks must hold: less tries the slow point fit oftener.
DOMINANCE = 0.5
# The most error, in cells², of a variance that is of use: more gambles on faint stars.
VAGUE = 0.6
# The most clumping of lone sources, 1 if random: more takes a cell's spots for stars.
CLUMPING = 1.5
# How far from round to ridged their tops may be: more takes filaments for stars.
RIDGE = 0.35


def judge_sources(
    solver: Solver, guide: Guide, *, is_rising: bool, is_resampled: bool
) -> tuple[bool, float | None]:
    """Tell whether the scene is mostly lone sources, and their variance if known."""
    blur, peaks, estimate = solver.blur, find_peaks(solver, guide.gain), solver.x
    whole = blur.forward(estimate)
    light = whole - blur.forward(peaks.ground)
    if not peaks.cells.size or light.var() < DOMINANCE * whole.var():
        return False, None
    if _roundness(estimate - peaks.ground, blur) < 1 - RIDGE / len(blur.grid):
        return False, None
    patience, known = solver.patience, None
    loss = fit_points(solver, guide, peaks, 0.0)[0]
    are_lone = True
    if not is_resampled:  # the errors assume white noise
        size = common_size(loss, solver.x, guide.gain)
        if size.guess:  # the step from points falls short, so take one from beyond
            loss = fit_points(solver, guide, peaks, size.guess + size.error)[0]
            size = common_size(loss, solver.x, guide.gain)
        # Sources narrower than the PSF could be anything.
        are_lone = size.variance > -SURE * size.error
        is_narrow = size.variance < -(1 if is_rising else SURE) * size.error
        if not is_narrow and size.error < VAGUE:
            known = size.guess
    # Sources in a row or a heap stand for something larger.
    clumping = _clumping(blur.crop(loss.points(solver.x)), blur.widths)
    solver.x, solver.patience = estimate, patience
    return (are_lone, known) if clumping < CLUMPING else (False, None)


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
    rest, pairs = points.copy(), zip(heap, reach, strict=True)
    rest[tuple(slice(max(i - r, 0), i + r + 1) for i, r in pairs)] = 0
    return min(_contrast(points, widths), _contrast(rest, widths))


def _contrast(points: Array, widths: Array) -> float:
    padded = np.pad(points - points.mean(), [(int(3 * w),) * 2 for w in widths])
    seen = smooth(padded, widths).ravel()
    # A bell's squared values sum to 1 / (2√π σ) along each axis.
    alone = points.size * float(points.var()) / np.prod(2 * np.sqrt(np.pi) * widths)
    return inner(seen, seen) / alone if alone else np.inf
