"""Star fields: a smooth ground plus points."""

import math
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import expit, softmax

from .._numeric import SINGLE_EPS, TINY, Array, inner
from ..engine import Point
from .filters import dilate, erode, neighbour_mean, smooth
from .guidance import Guide
from .objective import Objective
from .solver import FINE, TRIAL_STEPS, Solver
from .yardsticks import CERTAIN, LIKELY, REACH, SURE

# What a point must earn, in log-likelihood, for each factor e of its flux.
PRICE = SURE**2 / 2
# Steps without that price: more part closer pairs of stars, and take longer.
FREE_STEPS = 100


class Peaks(NamedTuple):
    """An estimate, parted into a smooth ground and the light above it in some cells."""

    ground: Array
    cells: Array
    fluxes: Array
    noise: Array  # of the flux of a point in each of those cells


class WithPoints(Objective):
    """The objective of a smooth scene, followed by the fluxes of points."""

    least_constant = 0.01  # sharpening a star barely changes its image

    def __init__(self, ground: Objective, peaks: Peaks, variance: float) -> None:
        super().__init__(ground.misfit, ground.penalty)
        self.ground, self.cells, self.noise = ground, peaks.cells, peaks.noise
        self.size, self.price = len(peaks.ground), 0.0
        self.variance = variance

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
        return widen(x.reshape(self.misfit.blur.grid), self.variance).ravel()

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


def widen(image: Array, variance: float) -> Array:
    """Add a variance along each axis; unlike ``smooth``, this is its own adjoint."""
    for axis in range(image.ndim if variance > 0 else 0):
        image = ndimage.correlate1d(image, _bell(variance), axis, mode="reflect")
    return image


@lru_cache(1)
def _bell(variance: float) -> Array:
    """Return weights with just this variance, however small."""
    passes = math.ceil(3 * variance)  # three taps are most like a bell at a third
    side = variance / passes / 2
    bell = reduce(np.convolve, [np.array([side, 1 - 2 * side, side])] * passes)
    return bell[bell > SINGLE_EPS]


def find_peaks(solver: Solver, gain: float) -> Peaks:
    """Part the estimate into its clear peaks and the rest."""
    blur = solver.blur
    x, widths = solver.x.reshape(blur.grid), np.maximum(blur.widths, 0.8)
    radii, wider = (np.round(k * widths).astype(int) for k in (2.5, REACH + 1))
    # The estimate has dark rings, which would sink the ground; its image has none.
    image = blur.extend(blur.forward(solver.x).reshape(blur.shape))
    ground = smooth(dilate(erode(image, wider), wider), REACH / 2 * widths)
    sharpness = inner(blur.psf, blur.psf)
    information = solver.misfit.information(blur.forward(ground))
    variance = gain / sharpness / np.maximum(blur.adjoint(information), 1e-12)
    noise = np.sqrt(variance + gain**2)  # that of the ground's light, or one photon
    scatter = sharpness * noise.reshape(blur.grid)  # that of a point's image
    # The opening follows the troughs of the noise: raise it to their mean.
    is_sky = (image - ground < CERTAIN * scatter).astype(x.dtype)
    lack, share = (
        smooth(a, REACH * widths) for a in (is_sky * (image - ground), is_sky)
    )
    ground += lack / (share + 0.03)  # and by nothing where no sky is near
    # A peak must stand out in the estimate, and to a filter matched to a point.
    sharp = smooth(x - ground, widths / 2) / 2
    matched = 2 * smooth(image - ground, widths)  # the penalty halves a faint star
    peaks = dilate(np.minimum(sharp, matched) > LIKELY * scatter, [1] * x.ndim)
    cover = smooth(dilate(peaks, radii).astype(x.dtype), widths / 2)
    cells, above = np.flatnonzero(peaks), (cover * (x - ground)).ravel()
    return Peaks(solver.x - above, cells, np.maximum(above[cells], 0), noise[cells])


def fit_points(
    solver: Solver, guide: Guide, peaks: Peaks, variance: float
) -> tuple[WithPoints, Array]:
    """Refit as a ground and priced points; return the unpriced points too."""
    ground = solver.guided(peaks.ground, guide._replace(steers=False))
    loss = WithPoints(ground, peaks, variance)
    solver.x = np.concatenate([peaks.ground, peaks.fluxes])
    solver.patience *= 3  # a star's last steps gain little, and sharpen it most
    for share, steps in ((FINE, TRIAL_STEPS), (0.0, FREE_STEPS)):
        solver.x[: loss.size] = _levelled(loss, solver.x)
        solver.run(loss, share, steps=steps)
    free, loss.price = loss.points(solver.x), PRICE * guide.gain
    for limit, tol in ((TRIAL_STEPS, None), (None, solver.settings.tol)):
        fluxes = _gathered(loss.points(solver.x))[peaks.cells]
        solver.x = np.concatenate([_levelled(loss, solver.x), fluxes])
        solver.run(loss, FINE, steps=limit, tol=tol)
    return loss, free


def restore_points(solver: Solver, guide: Guide, variance: float) -> None:
    """Replace the estimate by a smooth ground plus points."""
    peaks, blur, misfit = find_peaks(solver, guide.gain), solver.blur, solver.misfit
    first = solver.x
    loss, free = fit_points(solver, guide, peaks, variance)
    points, z, noise = (
        loss.points(solver.x),
        loss.transform(solver.x),
        loss.points(peaks.noise),
    )
    # The price says where the stars are, and the free fit how bright.
    bright, priced = (_around(_around(a.astype(float))) for a in (free, points))
    points = points * np.clip(bright / (priced + TINY**0.5), 0.5, 1.5)
    slopes = blur.adjoint(misfit.slopes(z)).reshape(blur.grid) / guide.gain
    slopes, widths = widen(slopes, variance), np.sqrt(blur.widths**2 + variance)
    # Where the free fit is clearly the better, the price has merged two stars.
    gains = ndimage.uniform_filter((points - free) * slopes, 5) * 5**points.ndim / 2
    share = expit(dilate(gains, [1] * gains.ndim) - 2 * PRICE)
    points = _shared(points, slopes, _doubt(points, noise, guide.gain), widths)
    # Where a star's cell is in doubt, any one fit alone is a gamble.
    doubt = _doubt(free, noise, guide.gain) * widths.max()
    hedge = np.exp(-0.5 * (0.5 / doubt) ** 2) / 3
    points += np.maximum(share, hedge) * (free - points)
    x = solver.x[: loss.size] + widen(points, variance).ravel().astype(blur.dtype)
    # The first pass has its say too, by one weight, so that no flux changes hands.
    weight = 0.5 * float(np.average(hedge, weights=points**2 + TINY))
    solver.x = x + weight * (first - x)


def _levelled(loss: WithPoints, x: Array) -> Array:
    """Return the ground after a smooth step of Fisher's scoring.

    Its penalty is so stiff that the engine's steps would take hundreds to do this.
    """
    blur, z = loss.misfit.blur, loss.transform(x)
    lack, weight = (
        smooth(blur.adjoint(v).reshape(blur.grid), REACH * np.maximum(blur.widths, 1))
        for v in (-loss.misfit.slopes(z), loss.misfit.information(z))
    )
    lack /= weight + 1e-3 * weight.mean()
    return np.maximum(x[: loss.size] + lack.ravel(), 0)


def _shared(points: Array, slopes: Array, doubt: Array, widths: Array) -> Array:
    """Share each star with the cells beside it, by the chance that it is there."""
    flux, moves = _around(points), np.arange(-2, 3)[:, None]
    lit = np.flatnonzero(dilate(points > 0, [2] * points.ndim))
    for axis, width in enumerate(widths):
        if points.shape[axis] < len(moves):
            continue
        # The doubt is twice the variance, so the slope is halved to match.
        pull = (flux * np.gradient(slopes, axis=axis)).flat[lit] / 2
        odds = -moves * pull - 0.5 * (moves / (width * doubt.flat[lit])) ** 2
        given, shared = np.zeros_like(points), np.zeros_like(points)
        for chance, move in zip(softmax(odds, axis=0), moves.flat, strict=True):
            given.flat[lit] = chance * points.flat[lit]
            shared += np.roll(given, move, axis)
        points = shared
    return points


def _doubt(points: Array, noise: Array, gain: float) -> Array:
    """Return the error of the place of each cell's star, in widths of the PSF."""
    flux = _around(points.astype(float)) + 1e-30
    return np.sqrt(2 * gain / flux + (2 * _around(points * noise) / flux**2) ** 2)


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
