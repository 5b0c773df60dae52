"""Scenes with a known truth, and Richardson-Lucy as the independent yardstick."""

import numpy as np
from scipy import ndimage, signal


def gaussian(sigma, reach=8):
    psf = np.ones(())
    for width in np.broadcast_to(sigma, max(np.size(sigma), 2)):
        profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        psf = np.multiply.outer(psf, profile)
    return psf / psf.sum()


def blurred(scene, psf):
    pads = [((k - 1) // 2, k // 2) for k in psf.shape]
    return np.maximum(signal.fftconvolve(np.pad(scene, pads, "edge"), psf, "valid"), 0)


def observe(scene, psf, seed=0):
    return np.random.default_rng(seed).poisson(blurred(scene, psf)).astype(float)


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def best_richardson_lucy(image, psf, truth, steps=150):
    pads = [(k // 2,) * 2 for k in psf.shape]
    frame = tuple(slice(a, -a) for a, _ in pads)
    padded = np.pad(image, pads, "symmetric")
    x, errors = np.full(padded.shape, image.mean()), []
    while len(errors) < min(steps, 10 + 2 * np.argmin(errors or [0])):
        x = x * blurred(padded / (blurred(x, psf) + 1e-12), np.flip(psf))
        errors.append(error(x[frame], truth))
    return min(errors)


def sprinkled(shape, count, seed=0):
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    cells = tuple(rng.integers(4, n - 4, count) for n in shape)
    scene[cells] = rng.uniform(0.2, 1, count)
    return scene


def stars():
    return sprinkled((64, 64), 14) + 0.001


def filaments():
    scene, along = np.zeros((64, 64)), np.linspace(0, 63, 500)
    for phase in range(3):
        across = (32 + 20 * np.sin(along / (14 + 5 * phase) + 2 * phase)).astype(int)
        cells = (along.astype(int), across)
        np.add.at(scene, cells[:: (-1) ** phase], 1)
    scene = ndimage.gaussian_filter(scene, 0.9)
    return scene / scene.max() + 0.03


def spots():
    cell = np.hypot(*np.ogrid[-32:32, -32:32]) < 25
    dots = ndimage.gaussian_filter(sprinkled(cell.shape, 25) * cell, 1.1)
    return dots / dots.max() + 0.2 * ndimage.gaussian_filter(1.0 * cell, 1.5) + 0.02


PSF = gaussian(2.0)
SQUARE = np.pad(np.full((24, 24), 200.0), 12, constant_values=50)
COUNTS = observe(SQUARE, PSF)
