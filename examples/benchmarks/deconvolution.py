"""``deconvolve`` with no settings against the best that Richardson-Lucy can do.

Richardson-Lucy gets padded edges, and is stopped at its best iteration by peeking at
the truth. The scene runs past the frame, as real ones do. Under a wrong model the
comparison is with the input instead.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import scenes
from scipy import ndimage

from skbpge import deconvolve

CAP = 4.0  # dB; no one scene may carry the mean
# Each takes the counts, the truth and the PSF's σ, and returns them as they are used.
MODELS = {
    "exact": lambda y, x, sigma: (y, x, sigma),
    "shifted": lambda y, x, sigma: (*map(shifted, (y, x)), sigma),
    "rotated": lambda y, x, sigma: (*map(rotated, (y, x)), sigma),
    "smoothed": lambda y, x, sigma: (ndimage.gaussian_filter(y, 0.8), x, sigma),
    "wide": lambda y, x, sigma: (y, x, 1.2 * sigma),
    "narrow": lambda y, x, sigma: (y, x, 0.8 * sigma),
}


def shifted(image):
    return ndimage.shift(image, 0.5, order=1, mode="nearest")


def rotated(image):
    return ndimage.rotate(image, 7, (-1, -2), reshape=False, order=1, mode="nearest")


def collection(rng, photographs):
    """Return each scene's maker, and its number of axes."""
    drawn = {
        "stars": (partial(scenes.stars, sky=0.003, area=400), 2),
        "faint stars": (partial(scenes.stars, sky=0.0005, area=200), 2),
        "filaments": (partial(scenes.filaments, width=0.7, haze=0.03), 2),
        "thick filaments": (partial(scenes.filaments, width=1.2, area=2000), 2),
        "spots": (partial(scenes.spots, width=1.2, body=0.3), 2),
        "small spots": (partial(scenes.spots, width=0.8, body=0.1), 2),
        "3-D organelles": (scenes.organelles, 3),
        "3-D filaments": (partial(scenes.filaments, width=1.0, area=6000), 3),
    }
    return {name: (partial(scenes.photograph, name), 2) for name in photographs} | {
        name: (partial(make, rng=rng), ndim) for name, (make, ndim) in drawn.items()
    }


def compare(model, image, truth, sigma):
    """Return the gain in dB, and whether there was a warning."""
    image, truth, sigma = MODELS[model](image, truth, sigma)
    psf = scenes.gaussian(sigma, image.ndim)

    def quality(x):
        return -10 * np.log10(np.mean((x - truth) ** 2))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = quality(deconvolve(image, psf))
    if model == "exact":
        return ours - scenes.best_richardson_lucy(image, psf, quality)[0], bool(caught)
    return ours - quality(image), bool(caught)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--sigma", type=float, default=2.0, help="of the Gaussian PSF")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--photographs", nargs="+", default=scenes.PHOTOGRAPHS)
    args = parser.parse_args()
    rng, table = np.random.default_rng(args.seed), []
    print(f"{'scene (* warned)':18}{'peak':>6}", *(f"{m:>9}" for m in args.models))
    for name, (make, ndim) in collection(rng, args.photographs).items():
        shape, sigma = (args.size,) * 2, np.full(2, args.sigma)
        if ndim == 3:
            shape, sigma = (24, 44, 44), args.sigma * np.array([1, 0.7, 0.7])
        for peak in (30, 1000):
            # A star's peak is that of its image, as an astronomer would quote it.
            psf = scenes.gaussian(sigma, ndim)
            truth, image = scenes.observe(make, shape, psf, peak, rng, name == "stars")
            row = [compare(model, image, truth, sigma) for model in args.models]
            table.append([gain for gain, _ in row])
            cells = (f"{gain:+8.1f}{'*' if warned else ' '}" for gain, warned in row)
            print(f"{name:18}{peak:6}", *cells, flush=True)
    means, worst = np.minimum(table, CAP).mean(axis=0), np.min(table, axis=0)
    print(f"{'capped mean':24}", *(f"{gain:+8.2f} " for gain in means))
    print(f"{'worst':24}", *(f"{gain:+8.2f} " for gain in worst))


if __name__ == "__main__":
    main()
