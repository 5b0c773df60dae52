"""Two real data sets: Chandra's Sgr A*, and a PET sinogram.

One exposure of Sgr A* is restored and then predicts the other, beside the iterate of
Richardson-Lucy that predicts it best. The sinogram is reconstructed with total
variation, whose strength is chosen by cross-validation.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from problems import DATA
from scenes import best_richardson_lucy
from scipy import ndimage, sparse
from scipy.special import kl_div

from skbpge import PoissonInverseRegressorCV, deconvolve
from skbpge.operators import Convolution
from skbpge.penalties import TotalVariation


def centred(psf):
    """Pad a PSF to an odd size with its peak in the middle, and normalise it."""
    peak = np.unravel_index(psf.argmax(), psf.shape)
    half = max(psf.shape) // 2 + 1
    pads = [(half - k, half + k + 1 - n) for k, n in zip(peak, psf.shape, strict=True)]
    return np.pad(psf / psf.sum(), pads)


def sgr_a(seen, unseen):
    data = np.load(DATA / "sgra.npz")
    image, other = data[f"counts_{seen}"], data[f"counts_{unseen}"]
    psf = centred(data[f"psf_{seen}"])
    blur = Convolution(centred(data[f"psf_{unseen}"]), image.shape, "reflect")

    def deviance(x):
        mean = np.maximum(blur @ x.ravel(), 1e-9)
        return 2 * kl_div(other.ravel(), mean * other.sum() / mean.sum()).sum()

    restored = deconvolve(image, psf)
    best, k = best_richardson_lucy(image, psf, lambda x: -deviance(x))
    print(
        f"Sgr A* {seen} predicts {unseen} with deviance {deviance(restored):.0f}; "
        f"Richardson-Lucy at its best iteration, {k}: {-best:.0f}"
    )
    return image, restored


def lines_of_response(first, second, n, width):
    """Return the length of each line between two crystals within each pixel."""
    start, end = (335 * np.exp(2j * np.pi * k.ravel() / 504) for k in (first, second))
    direction = (end - start) / np.abs(end - start)
    along = np.arange(-0.72, 0.72, 0.5 / n) * width
    points = ((start + end) / 2)[:, None] + direction[:, None] * along
    i, j = (
        np.floor((a / width + 0.5) * n).astype(np.int32)
        for a in (points.imag, points.real)
    )
    inside = (i >= 0) & (i < n) & (j >= 0) & (j < n)
    rows = np.nonzero(inside)[0].astype(np.int32)
    entries = np.full(len(rows), 0.5), (rows, (i * n + j)[inside])
    return sparse.csr_array(entries, (len(start), n * n))


def pet(n=80, width=400):
    data = np.load(DATA / "mmr.npz")
    live = data["live"].astype(float)
    # Delayed coincidences are noisy counts themselves, so smooth them first.
    delayed = ndimage.gaussian_filter(live * data["delayeds"], 8)
    background = delayed / ndimage.gaussian_filter(live, 8)
    X = lines_of_response(data["detector_1"], data["detector_2"], n, width)
    est = PoissonInverseRegressorCV(
        thetas=3, penalty=TotalVariation((n, n)), cv=2, fit_intercept=True, tol=1e-3
    ).fit(X, data["prompts"].ravel(), live.ravel(), background.ravel())
    print(f"PET: theta {est.theta_:.3g}, converged {est.converged_}")
    return data["prompts"], est.coef_.reshape(n, n)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", help="where to save the pictures")
    path = parser.parse_args().figure
    if not DATA.exists():
        raise SystemExit(f"Skipped: no data in {DATA}. SKBPGE_DATA names the folder.")
    sgr_a(4684, 4683)
    pictures = [*map(np.sqrt, sgr_a(4683, 4684)), *pet()]
    titles = ["Sgr A*, √counts", "restored", "PET prompts", "reconstructed"]
    figure, axes = plt.subplots(2, 2, figsize=(9, 9), layout="constrained")
    for ax, picture, title in zip(axes.flat, pictures, titles, strict=True):
        ax.imshow(picture, cmap="magma", vmax=np.quantile(picture, 0.9995))
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)


if __name__ == "__main__":
    main()
