"""``deconvolve`` with no settings against the best that Richardson-Lucy can do.

Richardson-Lucy gets padded edges, and is stopped at its best iteration by peeking at
the truth. The scene runs past the frame, as real ones do.
"""

import argparse
from time import perf_counter

import numpy as np
from problems import gaussian_psf, machine
from scipy.signal import fftconvolve
from skimage import color, data, util

from skbpge import deconvolve

PHOTOGRAPHS = ["camera", "astronaut", "chelsea", "coffee", "coins", "moon", "brick"]
PICTURES = [*PHOTOGRAPHS, "hubble_deep_field"]


def observe(name, size, psf, peak, rng):
    """Return the truth inside the frame, and its blurred counts."""
    scene = util.img_as_float(getattr(data, name)())
    scene = color.rgb2gray(scene) if scene.ndim == 3 else scene
    margin = len(psf) // 2
    shape = np.minimum(scene.shape, size + 2 * margin)
    top, left = (scene.shape - shape) // 2
    scene = scene[top : top + shape[0], left : left + shape[1]]
    scene = scene * peak / scene.max()
    counts = rng.poisson(np.maximum(fftconvolve(scene, psf, "valid"), 0))
    return scene[margin:-margin, margin:-margin], counts


def richardson_lucy(image, psf):
    """Yield the iterates, computed with mirrored edges and then cropped."""
    pad = 2 * len(psf)
    padded = np.pad(image.astype(float), pad, "symmetric")
    x = np.full(padded.shape, padded.mean())
    while True:
        ratio = padded / np.maximum(fftconvolve(x, psf, "same"), 1e-12)
        x = x * fftconvolve(ratio, psf[::-1, ::-1], "same")
        yield x[pad:-pad, pad:-pad]


def best_richardson_lucy(image, psf, quality):
    """Return the best quality of any iterate, and its number."""
    best = (-np.inf, 0)
    for k, x in enumerate(richardson_lucy(image, psf), 1):
        best = max(best, (quality(x), k))
        if k > 1.5 * best[1] + 10:
            return best


def compare(name, size, psf, peak, seed):
    truth, image = observe(name, size, psf, peak, np.random.default_rng(seed))

    def psnr(x):
        return 10 * np.log10(peak**2 / np.mean((x - truth) ** 2))

    began = perf_counter()
    ours = psnr(deconvolve(image, psf))
    elapsed = perf_counter() - began
    theirs, k = best_richardson_lucy(image, psf, psnr)
    gain = ours - theirs
    row = f"{name:18}{peak:6}{ours:8.2f}{theirs:8.2f}{k:6}{gain:+8.2f}{elapsed:7.1f}"
    print(row, flush=True)
    return gain


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", nargs="*", default=PICTURES)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--sigma", type=float, default=2.0, help="of the Gaussian PSF")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(machine())
    print(f"{'picture':18}{'peak':>6}{'ours':>8}{'RL':>8}{'at':>6}{'dB':>8}{'s':>7}")
    psf = gaussian_psf(args.sigma)
    gains = [
        compare(name, args.size, psf, peak, args.seed)
        for name in args.pictures
        for peak in (30, 1000)
    ]
    print(f"mean gain {np.mean(gains):+.2f} dB, worst {min(gains):+.2f} dB")


if __name__ == "__main__":
    main()
