"""The size that lone sources share, as a variance beyond the PSF's, in cells²."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats
from scipy.special import softmax

from .._numeric import EPS, TINY, Array
from .filters import dilate, smooth
from .points import WithPoints, widen
from .yardsticks import REACH

# What a measured variance may be off by in any light: less takes points for discs.
FINEST = 0.02


class Size(NamedTuple):
    """The sources' variance and its error, and the best guess if it cannot be < 0."""

    variance: float
    error: float
    guess: float


def common_size(loss: WithPoints, x: Array, gain: float) -> Size:
    """Pool the sources' variances; a blend or a galaxy is larger, and has no say."""
    values, errors, fluxes = _variances(loss, x, gain)
    scale = float(np.mean(np.maximum(loss.misfit.blur.widths, 1) ** 2))
    grid = FINEST * np.arange(-round(scale / FINEST), round(scale / FINEST) + 1)
    excess, errors = values - grid[:, None], np.hypot(errors, FINEST)
    # Half are alone; the others have a neighbour, which is far fainter or is not.
    density = stats.norm.pdf(excess, 0, errors)
    for more in (scale / 16, scale / 4):
        density += stats.cauchy.pdf(excess, more, np.hypot(errors, more)) / 2
    # Specks of noise, or of something large, must not outvote a star.
    evidence = np.log(density) @ np.minimum(fluxes * len(fluxes) / fluxes.sum(), 1)
    # The width of the highest peak, as the tails say only that all may be blends.
    error = FINEST / (np.sqrt(2 * np.pi) * softmax(evidence).max())
    variance, error = float(grid[evidence.argmax()]), float(np.hypot(error, FINEST))
    # Points are as likely as all sizes up to a cell, and those are alike.
    sizes = grid[grid >= 0]
    prior = -np.log(FINEST) * (sizes == 0)
    chances = softmax(evidence[grid >= 0] + prior)
    # Too narrow a picture is much further from the truth than too wide a one.
    mean = chances @ sizes
    guess = float(mean + np.sqrt(chances @ (sizes - mean) ** 2) / 2)
    return Size(variance, error, guess if guess > FINEST else 0.0)


def _variances(loss: WithPoints, x: Array, gain: float) -> tuple[Array, Array, Array]:
    """Return each source's variance, its error, and its flux.

    The first is that of the points which stand for the source, plus one step of
    Fisher's scoring on what they leave unexplained.
    """
    misfit, blur = loss.misfit, loss.misfit.blur
    points, widths = loss.points(x).astype(float), np.maximum(blur.widths, 1)
    light, seen = widen(points, loss.variance), smooth(points, widths)
    tops = (seen == dilate(seen, np.round(widths).astype(int))) & (seen > 0)
    names, count = ndimage.label(tops, np.ones((3,) * tops.ndim))
    distance, nearest = ndimage.distance_transform_edt(
        ~tops, 1 / widths, return_indices=True
    )
    cells = (names[tuple(nearest)] * (distance < REACH + 1)).ravel()
    pixels = blur.crop(cells).ravel()

    def total(values: Array, owners: Array) -> Array:
        return np.bincount(owners, values.ravel(), count + 1)[1:]

    points *= distance < REACH / 2
    flux, spread = total(points, cells) + TINY, np.zeros(count)
    for place in np.ix_(*map(np.arange, points.shape)):
        centre = total(points * place, cells) / flux
        spread += total(points * place**2, cells) / flux - centre**2
        spread -= (centre % 1) * (-centre % 1)  # a point between two cells is in both
    # The ground may have taken a source's wings, so it is levelled, and fitted anew.
    ground = smooth(x[: loss.size].reshape(blur.grid), 2 * REACH * widths)
    z = blur.forward((ground + light).ravel())
    wider = (widen(light, FINEST) - light) / FINEST
    shapes = [blur.forward(wider.ravel()), blur.forward(light.ravel()), np.ones(1)]
    slopes, information = misfit.slopes(z) / gain, misfit.information(z) / gain
    score = np.array([total(-slopes * a, pixels) for a in shapes])
    fisher = [[total(information * a * b, pixels) for a in shapes] for b in shapes]
    row = np.linalg.pinv(np.transpose(fisher), 100 * EPS)[:, 0].T
    values = loss.variance + spread / points.ndim + (row * score).sum(axis=0)
    # A fitted centre lies nearer its photons than the true one, by its own variance.
    values += points.ndim * row[0] / (2 * np.mean(widths**2))
    kept = row[0] > 0
    return values[kept], np.sqrt(row[0, kept]), flux[kept]
