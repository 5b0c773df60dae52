"""
The transmission matrix of a fibre
==================================

Random phase patterns go into a multimode fibre, and a camera counts the photons that
come out. Each pixel is a phase retrieval problem for one row of the matrix, and all
share the patterns, so they are the columns of one fit. The rows then tell which pattern
focuses.
"""

import matplotlib.pyplot as plt
import numpy as np

from skbpge import QuadraticInverseRegressor

side, modes, rng = 15, 32, np.random.default_rng(0)
fibre = rng.normal(size=(side * side, 2 * modes)).view(complex)
patterns = np.exp(2j * np.pi * rng.random((6 * modes, modes)))
counts = rng.poisson(np.abs(patterns @ fibre.T) ** 2)

rows = QuadraticInverseRegressor(loss="poisson").fit(patterns, counts).coef_

# Each row has a phase of its own, which a focus does not need.
focusing = np.exp(-1j * np.angle(rows[side * side // 2]))
figure, axes = plt.subplots(1, 2, figsize=(7, 3.2), layout="constrained")
for ax, pattern, title in zip(
    axes,
    (patterns[0], focusing),
    ("A random pattern", "The pattern from the fit"),
    strict=True,
):
    image = ax.imshow(
        np.abs(fibre @ pattern).reshape(side, side) ** 2, vmin=0, vmax=1500
    )
    ax.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, label="Photons")
plt.show()
