"""
Deblurring beside Richardson–Lucy
=================================

A dim photograph through a blurred lens. Richardson–Lucy is smooth after a few
iterations and noisy after many, and nothing says when to stop.
:func:`~skbpge.deconvolve` learns the noise and its own penalty strength from the image.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import fftconvolve
from skimage import data, metrics, restoration

from skbpge import deconvolve

profile = np.exp(-0.5 * (np.arange(-8, 9) / 2.0) ** 2)
psf = np.outer(profile, profile) / profile.sum() ** 2
scene = data.camera()[60:236, 160:336] * (300 / 255)  # at most 300 photons a pixel
truth = scene[8:-8, 8:-8]
image = np.random.default_rng(0).poisson(fftconvolve(scene, psf, "valid"))

restored = deconvolve(image, psf)


def richardson_lucy(iterations):
    padded = np.pad(image.astype(float), 32, "symmetric")  # or the edges ring
    return restoration.richardson_lucy(padded, psf, iterations, clip=False)[
        32:-32, 32:-32
    ]


pictures = {
    "Observed": image,
    "Richardson–Lucy, 15 steps": richardson_lucy(15),
    "Richardson–Lucy, 150 steps": richardson_lucy(150),
    "deconvolve": restored,
}
figure, axes = plt.subplots(1, 4, figsize=(10, 3), layout="constrained")
for ax, (name, picture) in zip(axes, pictures.items(), strict=True):
    psnr = metrics.peak_signal_noise_ratio(truth, 1.0 * picture, data_range=300)
    ax.imshow(picture, cmap="gray", vmin=0, vmax=300)
    ax.set_title(f"{name}\n{psnr:.1f} dB", fontsize=11)
    ax.axis("off")
plt.show()
