"""
Your own problem on the engine
==============================

Radar speckle multiplies a signal instead of adding to it, so its likelihood is the
Itakura–Saito divergence, which neither estimator covers. One small class puts it on
the engine, with Burg's entropy as the kernel that keeps x positive.
"""

import matplotlib.pyplot as plt
import numpy as np

from skbpge import ConvergenceDisplay
from skbpge.engine import BurgKernel, Extrapolation, Loss, minimize


class ItakuraSaito(Loss):
    """f(x) = Σ y/z − log(y/z) − 1, with z = Xx."""

    def __init__(self, X, y):
        self.X, self.y = X, y

    def transform(self, x):
        return self.X @ x

    def value(self, point):
        ratio = self.y / point.z
        return np.sum(ratio - np.log(ratio) - 1)

    def gradient(self, point):
        return self.X.T @ ((1 - self.y / point.z) / point.z)


# A smooth reflectivity, made of 12 bumps, seen through four-look speckle.
rng, distance = np.random.default_rng(0), np.linspace(0, 1, 800)
X = np.exp(-0.5 * ((distance[:, None] - np.linspace(0, 1, 12)) / 0.06) ** 2)
reflectivity = X @ rng.uniform(1, 10, 12)
y = reflectivity * rng.gamma(4, 1 / 4, len(distance))

results = {
    name: minimize(
        ItakuraSaito(X, y),
        np.ones(12),
        kernel=BurgKernel(),
        extrapolation=Extrapolation(rho=rho),
    )
    for name, rho in {"BPG": 0, "BPGe": 0.99}.items()
}

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(distance, y, ".", color="0.75", markersize=3, label="echo")
left.plot(distance, reflectivity, label="truth")
left.plot(distance, X @ results["BPGe"].x, label="fit")
left.set(xlabel="Range", ylabel="Reflectivity")
left.legend()
ConvergenceDisplay({name: r.history for name, r in results.items()}).plot(right)
plt.show()
