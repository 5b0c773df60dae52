"""Star fields: a smooth scene plus points, where the data show that they are points."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .._numeric import Array, inner
from ..engine import Point
from .blur import Blur
from .filters import dilate, erode, neighbour_mean, smooth
from .guidance import Guide
from .objective import Objective
from .solver import FINE, Solver

# A peak may become a point if it is this many times the noise of a point's flux.
DETECTION = 2.5
# The price of a point, in units of the log-likelihood for each factor e of its flux.
# Less leaves a star split among cells; more erases faint ones.
PRICE = 5.0
# Steps without that price, in which close stars part before they are pulled together.
FREE_STEPS = 20
# Times that light is gathered into the brightest cells.
GATHERINGS = 2
# Peaks must hold this share of the image's variance for it to be a star field.
DOMINANCE = 0.7
# The sources are made wider and narrower by this variance, in cells². The two trials
# must together cost this log-likelihood, of which no one star gives more than a vote.
RESOLVED, DECISIVE, VOTE = 0.4, 15.0, 7.5
# Points seem to have a variance of up to this, as blends raise it.
POINTLIKE = 0.27
# Lone sources get this share of the penalty: the evidence speaks for the sky between.
LONE = 0.3
# A sky is empty if the noise of a point's flux on it is under this many photons.
DARK = 2.5
# If a typical star's place is less certain than this, in cells, points are only half
# believed.
CERTAIN = 0.18
# Lone sources are no more clumped than this, where 1 is a random field.
CLUMPING = 1.5
# Nor are their tops further than this along the way from round to ridged.
RIDGE = 0.35


class Peaks(NamedTuple):
    """An estimate, parted into a smooth ground and the light above it in some cells."""

    ground: Array
    cells: Array
    fluxes: Array
    noise: Array  # of the flux of a point in each of those cells


class WithPoints(Objective):
    """The objective of a smooth scene, followed by the fluxes of points."""

    def __init__(self, ground: Objective, peaks: Peaks) -> None:
        super().__init__(ground.misfit, ground.penalty)
        self.ground, self.cells, self.noise = ground, peaks.cells, peaks.noise
        self.size, self.price = len(peaks.ground), 0.0
        self.variance = 0.0

    def points(self, x: Array) -> Array:
        """Return the points on the grid."""
        points = np.zeros_like(x, shape=self.size)
        points[self.cells] = x[len(x) - len(self.cells) :]
        return points.reshape(self.misfit.blur.grid)

    def transform(self, x: Array) -> Array:
        return super().transform(x[: self.size] + self._widen(self.points(x)))

    def spread(self, values: Array) -> Array:
        spread = super().spread(values)
        return np.concatenate([spread, self._widen(spread)[self.cells]])

    def _widen(self, x: Array) -> Array:
        """Add the variance, which may be negative, to the width of every source."""
        image = x.reshape(self.misfit.blur.grid)
        for axis in range(image.ndim if self.variance else 0):
            image = image + self.variance * (neighbour_mean(image, axis) - image)
        return image.ravel()

    def penalise(self, x: Array, gradient: Array | None) -> float:
        n = self.size
        ratio = x[n:] / self.noise
        held = np.maximum(ratio, 0)
        value = self.price * float((np.log1p(held) + ratio - held).sum())
        if gradient is None:
            return value + super().penalise(x[:n], None)
        gradient[n:] += self.price / ((1 + held) * self.noise)
        return value + super().penalise(x[:n], gradient[:n])

    def curvature(self, point: Point) -> Array:
        n = self.size
        ground = self.ground.curvature(Point(self.ground, point.x[:n], point.z))
        light = np.maximum(point.x[n:], 0) + 0.3 * self.noise
        return np.concatenate([ground, 1 / light])


def find_peaks(solver: Solver, gain: float) -> Peaks:
    """Part the estimate into its clear peaks and the rest."""
    blur = solver.blur
    x, widths = solver.x.reshape(blur.grid), np.maximum(blur.widths, 0.8)
    radii = np.round(2.5 * widths).astype(int).tolist()
    ground = smooth(dilate(erode(x, radii), radii), widths)
    sharpness = inner(blur.psf, blur.psf)
    information = solver.misfit.information(blur.forward(ground))
    variance = gain / sharpness / np.maximum(blur.adjoint(information), 1e-12)
    noise = np.sqrt(variance + gain**2)  # that of the ground's light, or one photon
    flux = smooth(x - ground, widths / 2) / (2 * sharpness)
    peaks = dilate(flux > DETECTION * noise.reshape(blur.grid), [1] * x.ndim)
    cover = smooth(dilate(peaks, radii).astype(x.dtype), widths / 2)
    cells, above = np.flatnonzero(peaks), (cover * (x - ground)).ravel()
    return Peaks(solver.x - above, cells, np.maximum(above[cells], 0), noise[cells])


def fit_points(solver: Solver, guide: Guide, peaks: Peaks) -> WithPoints:
    """Refit the estimate as a ground followed by points."""
    loss = WithPoints(solver.guided(peaks.ground, guide._replace(steers=False)), peaks)
    solver.x = np.concatenate([peaks.ground, peaks.fluxes])
    solver.patience *= 3  # a star's last steps gain little, and sharpen it most
    for _ in range(GATHERINGS):
        solver.run(loss, FINE, steps=FREE_STEPS)
        fluxes = _gathered(loss.points(solver.x))[peaks.cells]
        solver.x = np.concatenate([solver.x[: loss.size], fluxes])
        loss.price = PRICE * guide.gain
    solver.run(loss, FINE, tol=solver.settings.tol)
    return loss


def restore_points(solver: Solver, guide: Guide) -> None:
    """Replace the estimate by a smooth ground plus points."""
    peaks = find_peaks(solver, guide.gain)
    loss = fit_points(solver, guide, peaks)
    points = loss.points(solver.x)
    flux = _around(points).astype(float) + 1e-30
    noise = _around(points * loss.points(peaks.noise)) / flux
    # A faint star's cell is uncertain, so share it with the next by their chances.
    doubt = _doubt(flux, noise, guide.gain)
    for axis, width in enumerate(solver.blur.widths):
        chance = np.minimum(ndtr(-0.5 / (width * doubt)), 1 / 3)
        given = (2 * chance * points).astype(points.dtype)
        points = points - given + neighbour_mean(given, axis)
    solver.x = solver.x[: loss.size] + points.ravel()


def _doubt(flux: Any, noise: Any, gain: float) -> Any:
    """Return the error of a star's place, in widths of the PSF."""
    return np.sqrt(2 * gain / flux + (2 * noise / flux) ** 2)


def _around(image: Array) -> Array:
    """Return the sum over each cell and those that touch it."""
    for axis in range(image.ndim):
        image = image + 2 * neighbour_mean(image, axis)
    return image


def _gathered(points: Array) -> Array:
    """Move light to the brightest cells nearby, which the steps alone do slowly."""
    pull = (points / max(float(points.max()), 1e-30)).astype(float) ** 3
    gathered = pull * _around(points / (_around(pull) + 1e-100))
    return gathered.astype(points.dtype).ravel()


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
    padded = np.pad(points - points.mean(), [(int(3 * w),) * 2 for w in widths])
    seen = smooth(padded, widths).ravel()
    # A bell's squared values sum to 1 / (2√π σ) along each axis.
    alone = points.size * float(points.var()) / np.prod(2 * np.sqrt(np.pi) * widths)
    return inner(seen, seen) / alone if alone else np.inf


def judge_sources(solver: Solver, guide: Guide, least: float) -> tuple[bool, float]:
    """Tell whether the scene is mostly lone sources, and how surely they are points.

    Points must seem to have a variance of at least ``least``, or the PSF is too wide.
    """
    gain = guide.gain
    blur, peaks, estimate = solver.blur, find_peaks(solver, gain), solver.x
    whole = blur.forward(estimate)
    light = whole - blur.forward(peaks.ground)
    if not peaks.cells.size or light.var() < DOMINANCE * whole.var():
        return False, 0.0
    if _roundness(estimate - peaks.ground, blur) < 1 - RIDGE / len(blur.grid):
        return False, 0.0
    patience = solver.patience
    loss = fit_points(solver, guide, peaks)
    fitted, misfit = solver.x, solver.misfit
    clumping = _clumping(blur.crop(loss.points(fitted)), blur.widths)

    def misfits(variance: float) -> Array:
        """Return the misfit in blocks about the size of a star."""
        loss.variance, solver.x = variance, fitted
        solver.run(loss, 0.0, steps=FREE_STEPS)
        mean, counts = misfit.mean(loss.transform(solver.x)), misfit.counts
        rows = misfit.valid * (mean - counts * np.log(mean.astype(float))) / gain
        rows = rows.reshape(blur.shape)
        for axis, width in enumerate(np.maximum(blur.widths, 1)):
            starts = np.arange(0, blur.shape[axis], round(8 * width))
            rows = np.add.reduceat(rows, starts, axis)
        return rows

    # Points in a row or a heap stand for something larger.
    are_lone, belief = clumping < CLUMPING, 0.0
    if are_lone and least < POINTLIKE:
        exact = misfits(0.0)
        # No block has more than one vote, or a close pair would outweigh all the rest.
        narrow, wide = (
            np.clip(misfits(variance) - exact, -VOTE, VOTE).sum()
            for variance in (-RESOLVED, RESOLVED)
        )
        # The vertex of the parabola through the three is the sources' variance.
        bend = float(narrow + wide)
        variance = RESOLVED * float(narrow - wide) / (2 * bend) if bend > 0 else np.inf
        # On an empty sky the ground takes a star's stray photons, which narrows it.
        is_dark = np.median(peaks.noise) < DARK * gain
        is_narrow = not is_dark and narrow < 0 and wide - narrow > DECISIVE
        are_points = bend > DECISIVE and variance < POINTLIKE
        are_points = bool(are_points and (is_dark or variance > least))
        belief = float(are_points)
        fluxes = fitted[loss.size :].astype(float)
        typical = inner(fluxes, fluxes) / max(fluxes.sum(), 1e-30) + 1e-30
        doubt = _doubt(typical, np.median(peaks.noise), gain) * blur.widths.max()
        if doubt > CERTAIN and (are_points or (is_dark and wide > -VOTE)):
            belief = 0.5  # a few photons a star: either answer alone is a gamble
        # Sources clearly narrower than the PSF could be anything.
        are_lone = are_points or not is_narrow
    solver.x, solver.patience = estimate, patience
    return are_lone, belief
