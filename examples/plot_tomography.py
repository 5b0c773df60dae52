"""
Emission tomography
===================

A scanner counts photons along lines through a patient, over a known background of
random coincidences. The maximum-likelihood image is noisy; total variation, with its
strength chosen by thinning the counts, recovers the anatomy.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from skimage import data, transform

from skbpge import PoissonInverseRegressor, PoissonInverseRegressorCV
from skbpge.penalties import TotalVariation

n, n_angles, n_bins = 48, 48, 70
activity = 12 * transform.resize(data.shepp_logan_phantom(), (n, n))

# At each angle, a pixel's photons are shared between the two nearest bins.
v, u = np.indices((n, n)).reshape(2, -1) - (n - 1) / 2
views = []
for angle in np.linspace(0, np.pi, n_angles, endpoint=False):
    position = u * np.cos(angle) + v * np.sin(angle) + (n_bins - 1) / 2
    overlap = np.maximum(1 - np.abs(np.arange(n_bins)[:, None] - position), 0)
    views.append(sparse.csr_array(overlap))
X = sparse.vstack(views)
y = np.random.default_rng(0).poisson(X @ activity.ravel() + 3)

plain = PoissonInverseRegressor().fit(X, y, background=3)
smooth = PoissonInverseRegressorCV(
    thetas=3, penalty=TotalVariation((n, n)), cv="thinning", tol=1e-3
).fit(X, y, background=3)

figure, axes = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
axes[0].imshow(y.reshape(n_angles, n_bins), cmap="magma", aspect=n_bins / n_angles)
for ax, x in zip(axes[1:], (activity, plain.coef_, smooth.coef_), strict=True):
    ax.imshow(x.reshape(n, n), cmap="magma", vmin=0, vmax=8)
titles = ["Sinogram", "Activity", "No penalty", f"TV, θ = {smooth.theta_:.2g}"]
for ax, title in zip(axes, titles, strict=True):
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
