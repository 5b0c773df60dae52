"""
Emission tomography
===================

A scanner counts photons along lines through a patient. Attenuation is each line's
exposure, and random coincidences are its background. The maximum-likelihood image is
noisy; the relative difference penalty of clinical PET, with its strength chosen by
thinning the counts, recovers the anatomy.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, transform

from skbpge import PoissonInverseRegressor, PoissonInverseRegressorCV
from skbpge.operators import ParallelBeam

n = 64
activity = 12 * transform.resize(data.shepp_logan_phantom(), (n, n))
X = ParallelBeam((n, n), np.arange(0, 180, 3))
survival = np.exp(-0.02 * (X @ (activity > 0.1).ravel()))
y = np.random.default_rng(0).poisson(survival * (X @ activity.ravel()) + 3)

known = {"exposure": survival, "background": 3}
plain = PoissonInverseRegressor().fit(X, y, **known)
smooth = PoissonInverseRegressorCV(
    thetas=3, penalty="relative_difference", cv="thinning", tol=1e-3
).fit(X, y, **known)

figure, axes = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
axes[0].imshow(y.reshape(X.output_shape), cmap="magma", aspect=X.n_bins / len(X.angles))
for ax, x in zip(axes[1:], (activity, plain.coef_, smooth.coef_), strict=True):
    ax.imshow(x.reshape(n, n), cmap="magma", vmin=0, vmax=8)
titles = ["Sinogram", "Activity", "No penalty", f"Penalised, θ = {smooth.theta_:.2g}"]
for ax, title in zip(axes, titles, strict=True):
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
