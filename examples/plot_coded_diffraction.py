"""
Imaging without a lens
======================

A camera records only the intensity of light diffracted by a sample. Four exposures
through different random phase masks determine both the sample's transmission and the
phase that it adds. Under photon noise, the amplitude loss beats the default one.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, transform

from skbpge import QuadraticInverseRegressor, align_phase
from skbpge.operators import CodedDiffraction

rng, shape = np.random.default_rng(0), (96, 96)
transmission, phase = (
    transform.resize(a, shape) for a in (data.camera(), data.coins())
)
sample = 30 * (0.3 + transmission) * np.exp(2j * phase)

X = CodedDiffraction(np.exp(2j * np.pi * rng.random((4, *shape))))
y = rng.poisson(np.abs(X @ sample.ravel()) ** 2)

est = QuadraticInverseRegressor(loss="amplitude").fit(X, y)
estimate = align_phase(est.coef_, sample)
error = np.linalg.norm(estimate - sample) / np.linalg.norm(sample)
print(f"relative error {error:.1%} at {y.mean():.0f} photons a pixel")

pictures = {
    "One of four exposures": y.reshape(X.output_shape)[0],
    "Recovered amplitude": np.abs(estimate),
    "Recovered phase": np.angle(estimate),
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, cmap="gray")
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
