"""
Unfolding a gamma-ray spectrum
==============================

A detector records most photons near their energy, and the rest on a shelf below it.
Unfolding removes the shelf and separates two lines that the detector merges. Good's
roughness, with its strength chosen from the counts, keeps the noise down.
"""

import matplotlib.pyplot as plt
import numpy as np

from skbpge import PoissonInverseRegressorCV

energy = np.linspace(50, 1500, 200)  # keV
recorded = energy[:, None]
peak = np.exp(-0.5 * ((recorded - energy) / (0.9 * np.sqrt(energy))) ** 2)
shelf = recorded <= energy
X = 0.6 * peak / peak.sum(axis=0) + 0.4 * shelf / shelf.sum(axis=0)

spectrum = 8000 * np.exp(-energy / 400)
for centre, height in [(511, 3e4), (1173, 2e4), (1245, 1.5e4)]:
    spectrum += height * np.exp(-0.5 * ((energy - centre) / 12) ** 2)
y = np.random.default_rng(0).poisson(X @ spectrum)

est = PoissonInverseRegressorCV(thetas=4, penalty="roughness", cv="thinning").fit(X, y)

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.fill_between(energy, spectrum, color="0.85", label="true spectrum")
ax.step(energy, y, where="mid", label="recorded counts")
ax.plot(energy, est.coef_, label=f"unfolded, θ = {est.theta_:.2g}")
ax.set(xlabel="Energy (keV)", ylabel="Counts in a bin", ylim=(0, None))
ax.legend()
plt.show()
