"""Scenes that scientists deconvolve, how they are observed, and Richardson-Lucy."""

import numpy as np
from scipy import fft, ndimage, signal

# The default's constants were chosen on the first list, and are reported on the second.
TRAINING = ["camera", "coins", "moon", "brick", "hubble_deep_field"]
PHOTOGRAPHS = ["astronaut", "chelsea", "coffee", "gravel", "text"]


def gaussian(sigma, ndim=2):
    """Return a Gaussian PSF, out to four σ; ``sigma`` may be one for each axis."""
    psf = np.ones(())
    for s in np.broadcast_to(sigma, ndim):
        reach = int(np.ceil(4 * s))
        profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / s) ** 2)
        psf = np.multiply.outer(psf, profile)
    return psf / psf.sum()


def widefield(n):
    """Return a double cone of light that fills its n³ box."""
    z, y, x = np.ogrid[(slice(-(n // 2), n - n // 2),) * 3]
    width = 1 + z**2 / 4
    psf = np.exp(-(x**2 + y**2) / (2 * width)) / width
    return psf / psf.sum()


def photograph(name, shape):
    from skimage import color, data, util

    scene = util.img_as_float(getattr(data, name)())
    scene = color.rgb2gray(scene) if scene.ndim == 3 else scene
    lack = np.maximum(np.subtract(shape, scene.shape), 0)
    scene = np.pad(scene, [(0, k) for k in lack], "symmetric")
    top, left = np.subtract(scene.shape, shape) // 2
    return scene[top : top + shape[0], left : left + shape[1]]


def points(shape, fluxes, rng):
    scene = np.zeros(shape)
    np.add.at(scene, tuple(rng.integers(n, size=len(fluxes)) for n in shape), fluxes)
    return scene


def stars(shape, rng, sky=0.002, area=300, width=0.0):
    fluxes = 10 ** rng.uniform(-1.5, 0, np.prod(shape) // area)
    scene = ndimage.gaussian_filter(points(shape, fluxes, rng), width)
    return scene / scene.max() + sky


def filaments(shape, rng, width=0.8, haze=0.02, area=1200):
    scene, length = np.zeros(shape), 400
    for _ in range(np.prod(shape) // area):
        turns = ndimage.gaussian_filter1d(rng.normal(size=(length, len(shape))), 40, 0)
        steps = rng.normal(size=len(shape)) + 12 * turns
        steps /= 4 * np.linalg.norm(steps, axis=1, keepdims=True)
        path = rng.uniform(0, shape) + steps.cumsum(0) - steps[: length // 2].sum(0)
        path = path[((path >= 0) & (path < shape)).all(1)].astype(int)
        np.add.at(scene, tuple(path.T), rng.uniform(0.4, 1))
    scene = ndimage.gaussian_filter(scene, width)
    return scene / scene.max() + haze


def radius(shape, centre, axes):
    grid = np.ogrid[tuple(map(slice, shape))]
    return np.sqrt(
        sum(((g - c) / a) ** 2 for g, c, a in zip(grid, centre, axes, strict=True))
    )


def spots(shape, rng, width=1.0, body=0.2):
    size = np.array(shape)
    cell = radius(shape, size / 2, size * rng.uniform(0.3, 0.45, len(shape))) < 1
    dots = points(shape, rng.uniform(0.3, 1, size.prod() // 200), rng) * cell
    dots = ndimage.gaussian_filter(dots, width)
    return dots / dots.max() + body * ndimage.gaussian_filter(1.0 * cell, 1.5) + 0.02


def organelles(shape, rng):
    """Return hollow and solid balls, and a few beads."""
    scene = np.full(shape, 0.02)
    for k in range(np.prod(shape) // 12000):
        size = rng.uniform(3, 8)
        r = radius(shape, rng.uniform(0.2, 0.8, 3) * shape, [1, 1, 1])
        scene += np.exp(-0.5 * (r - size) ** 2) if k % 2 else 0.5 * (r < size)
    beads = ndimage.gaussian_filter(points(shape, np.ones(20), rng), 1)
    return scene + beads / beads.max()


def observe(make, shape, psf, peak, rng, of_blurred=False):
    """Return the truth inside the frame and its counts; the scene runs past it."""
    scene = make(tuple(n + k - 1 for n, k in zip(shape, psf.shape, strict=True)))
    mean = np.maximum(signal.fftconvolve(scene, psf, "valid"), 0)
    starts = [(k - 1) // 2 for k in psf.shape]
    truth = scene[tuple(slice(a, a + n) for a, n in zip(starts, shape, strict=True))]
    scale = peak / (mean if of_blurred else truth).max()
    return scale * truth, rng.poisson(scale * mean).astype(float)


def richardson_lucy(image, psf):
    """Yield the iterates: mirrored edges, and real transforms of fast sizes."""
    pads = [
        (k // 2, fft.next_fast_len(n + k - 1, real=True) - n - k // 2)
        for n, k in zip(image.shape, psf.shape, strict=True)
    ]
    padded = np.pad(image.astype(float), pads, "symmetric")
    frame = tuple(slice(a, a + n) for (a, _), n in zip(pads, image.shape, strict=True))
    placed = np.zeros(padded.shape)
    placed[tuple(map(slice, psf.shape))] = psf / psf.sum()
    otf = fft.rfftn(np.roll(placed, [-(k // 2) for k in psf.shape], range(psf.ndim)))
    back = otf.conj()
    x = np.full(padded.shape, padded.mean())
    while True:
        mean = fft.irfftn(fft.rfftn(x) * otf, x.shape)
        ratio = padded / np.maximum(mean, 1e-12)
        x = x * fft.irfftn(fft.rfftn(ratio) * back, x.shape)
        yield x[frame]


def best_richardson_lucy(image, psf, quality, limit=2000):
    """Return the best quality of any iterate, and its number."""
    # A wider mirror than speed calls for, so that the wrap does not handicap it.
    pads = [(k // 2 + 1,) * 2 for k in psf.shape]
    frame = tuple(slice(a, -a) for a, _ in pads)
    best = (-np.inf, 0)
    for k, x in enumerate(richardson_lucy(np.pad(image, pads, "symmetric"), psf), 1):
        best = max(best, (quality(x[frame]), k))
        if k > 1.5 * best[1] + 10 or k == limit:
            return best
