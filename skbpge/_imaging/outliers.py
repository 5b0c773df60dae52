"""Pixels too sharp to have come through the PSF: hot, dead, or struck by a ray."""

import numpy as np
from scipy import ndimage

from .._numeric import Array
from .blur import extents, widths
from .camera import scatter, typical
from .filters import dilate, erode, neighbour_mean, smooth
from .objective import Frame
from .yardsticks import CERTAIN, LIKELY, REACH

# How much sharper than stated the PSF may be: more spares stars, and misses faint hits.
SLACK = 2.0
# Rounds in which a thick streak is peeled: more reach thicker ones, slowly.
ROUNDS = 4


def noise_scale(frame: Frame, shift: float) -> float:
    """Return variance / (mean + shift), at a lag that resampling leaves alone."""
    means, squares = scatter(frame.flattened(float), frame.valid, lag=2)
    if len(means) < 30:
        return 0.0
    means = np.maximum(means + shift, 0)
    pivot = float(np.median(means[means > 0])) if means.any() else 1.0
    weights = 1 / (means + pivot)
    kept = typical(squares * weights)
    if np.count_nonzero(squares) < 30 or not means[kept].any():
        return 0.0
    return float((squares * weights)[kept].sum() / (means * weights)[kept].sum())


def filled(image: Array, valid: Array) -> Array:
    """Replace the pixels that are not valid by the mean of those nearby."""
    if valid.all():
        return image
    known, ones = np.where(valid, image, 0), [1.0] * image.ndim
    mean = float(known.sum(dtype=float)) / max(int(valid.sum()), 1)
    guess = smooth(known, ones) + 1e-6 * mean
    guess /= smooth(valid.astype(image.dtype), ones) + 1e-6
    return np.where(valid, image, guess)


def find_outliers(frame: Frame, psf: Array, gain: float, shift: float) -> Array:
    """Return a mask of the valid pixels that no scene could have given."""
    found = np.zeros(frame.counts.shape, bool)
    if not gain:  # without noise there is no scale on which to call a pixel wrong
        return found
    valid, image = frame.valid, frame.flattened(float)
    image += shift
    image = (image / gain).astype(np.float32)  # in photons
    response = frame.exposure, float(frame.exposure.mean())
    for sign in (1, -1):  # hot first, because a hot pixel's neighbours look cold
        limits = _limits(psf, sign)
        for _ in range(ROUNDS):
            image = filled(image, valid)
            new = _too_sharp(image, sign, psf, limits, response) & valid
            if not new.any():
                break
            found |= new
            valid = valid & ~new
    return found


def _limits(psf: Array, sign: int) -> list[tuple[int, float, float]]:
    """Return the axes with the PSF's sharpness along them, and its wings' roughness.

    Less its neighbours' mean, the PSF is at most sharpness · itself + roughness · peak.
    """
    psf = np.pad(psf / psf.max(), 1)
    limits = []
    for axis in range(psf.ndim):
        bend = psf - neighbour_mean(psf, axis)
        own = max(float(bend.flat[psf.argmax()]), 0.0)
        sharpness = min(SLACK * own, (1 + own) / 2)
        rest = bend - sharpness * psf if sign > 0 else -bend
        if sharpness < 0.9:
            limits.append((axis, sharpness, max(float(rest.max()), 0.0)))
    return limits


def _too_sharp(
    image: Array,
    sign: int,
    psf: Array,
    limits: list[tuple[int, float, float]],
    response: tuple[Array, float],
) -> Array:
    score, root = np.zeros_like(image), _root(image)
    ground = top = None
    for axis, sharpness, roughness in limits:
        around = neighbour_mean(image, axis)
        jump = 2 * sign * (root - _root(around))
        if ground is None and jump.max() < CERTAIN:
            continue
        cells = np.flatnonzero(jump > LIKELY)
        if ground is None or top is None:
            radii = np.ceil(REACH * widths(psf)).astype(int).tolist()
            calm = sign * smooth(image, [0.7] * image.ndim)
            ground = erode(calm, radii)
            # The brightest source nearby, unless that is itself one sharp pixel.
            wide = [max(span) for span in extents(psf, 1e-3)]
            top = dilate(np.minimum(sign * image, sign * around), wide)
        low, mean = ground.flat[cells], sign * around.flat[cells]
        allowed = mean + np.maximum(mean - low, 0) * (sharpness / (1 - sharpness))
        allowed += SLACK * roughness * np.maximum(top.flat[cells] - low, 0)
        excess = sign * (_root(image.flat[cells]) - _root(sign * allowed))
        excess *= 2 * np.sqrt(np.minimum(response[0].flat[cells] / response[1], 1))
        spread = np.sqrt(1 + 0.5 / (1 - sharpness) ** 2)
        score.flat[cells] = np.maximum(score.flat[cells], excess / spread)
    if score.max() <= CERTAIN:
        return score > CERTAIN
    # A streak that holds one certain pixel takes its likely ones with it.
    labels, _ = ndimage.label(score > LIKELY, np.ones([3] * image.ndim))
    return np.isin(labels, labels[score > CERTAIN])


def _root(photons: Array) -> Array:
    """Return Anscombe's transform, halved: its noise is 1/2 at any count."""
    return np.sqrt(np.maximum(photons, 0) + 0.375)
