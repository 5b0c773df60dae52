"""Four real frames as they come, beside Richardson-Lucy and ``deconvolve``."""

import argparse
from itertools import islice

import matplotlib.pyplot as plt
import numpy as np
from problems import DATA
from scenes import richardson_lucy

from skbpge import Deconvolver


def versions(name, image, psf, sky=0.0, **settings):
    """Return the image and its two restorations; Richardson-Lucy needs the sky back."""
    deconvolver = Deconvolver(psf, **settings)
    ours = deconvolver.fit_transform(image)
    print(
        f"{name:8}gain {deconvolver.gain_:.3g}, flux {ours.sum() / image.sum():.3f} of "
        f"the frame's, peak {ours.max() / image.max():.1f} times, "
        f"{deconvolver.n_iter_} iterations"
    )
    theirs = next(islice(richardson_lucy(image + sky, psf.clip(0)), 29, None)) - sky
    return image, theirs, ours


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", help="where to save the pictures")
    path = parser.parse_args().figure
    if not DATA.exists():
        raise SystemExit(f"Skipped: no data in {DATA}. SKBPGE_DATA names the folder.")
    eels, sdss, sgra, dapi = (
        np.load(DATA / f"{name}.npz")
        for name in ("eels", "sdss_ic3478", "sgra", "dapi_widefield")
    )
    low = eels["low_loss"]
    low = np.pad(low, (len(low) - 1 - 2 * low.argmax(), 0))  # zero lag to the centre
    columns = zip(
        ["Observed", "Richardson-Lucy, 30 steps", "deconvolve"],
        versions("EELS", eels["core_loss"], low),
        versions("SDSS", sdss["image"], sdss["psf"], sdss["sky"]),
        versions("Sgr A*", sgra["counts_4683"], sgra["psf_4683"]),
        versions("DAPI", dapi["image"], dapi["psf"], spacing=dapi["voxel_nm"]),
        strict=True,
    )
    figure, axes = plt.subplots(5, 3, figsize=(13, 17), layout="constrained")
    for ax, (title, spectrum, galaxy, centre, stack) in zip(
        axes.T, columns, strict=True
    ):
        ax[0].plot(spectrum, linewidth=0.7)
        ax[0].set(title=title, ylim=(0, 55000))
        ax[1].imshow(np.arcsinh(galaxy / 8), cmap="magma", vmin=-1, vmax=6)
        ax[2].imshow(np.sqrt(centre[60:200, 60:200].clip(0)), cmap="magma", vmax=4)
        ax[3].imshow(stack[20].T, cmap="gray")
        ax[4].imshow(stack[:, :, 50], cmap="gray", aspect=300 / 130)
    figure.savefig(path)


if __name__ == "__main__":
    main()
