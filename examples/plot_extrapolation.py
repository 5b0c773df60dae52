"""
What extrapolation buys: BPGe against BPG
=========================================

Counts from overlapping sources, the paper's Poisson problem, fitted four ways.
Extrapolation speeds up the paper's fixed step. The default keeps the iteration, but
finds L locally and uses a better kernel, which gains far more.
"""

import warnings

import matplotlib.pyplot as plt
from sklearn.exceptions import ConvergenceWarning

from skbpge import ConvergenceDisplay, PoissonInverseRegressor
from skbpge.datasets import make_poisson_inverse

X, y, _ = make_poisson_inverse(1000, 20, scale=100, random_state=0)
fits = {
    "BPG, fixed step": PoissonInverseRegressor(step="fixed", rho=0),
    "BPGe, fixed step": PoissonInverseRegressor(step="fixed", beta0=0.99),
    "BPGe, adaptive step": PoissonInverseRegressor(kernel="burg"),
    "default": PoissonInverseRegressor(),
}
with warnings.catch_warnings():
    warnings.simplefilter("ignore", ConvergenceWarning)  # BPG runs out of iterations
    for est in fits.values():
        est.fit(X, y)

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
ConvergenceDisplay.from_estimator(fits, ax=axes[0])
ConvergenceDisplay.from_estimator(fits, x="time", y="optimality", ax=axes[1])
for ax in axes:
    ax.set_xscale("log")
axes[0].get_legend().remove()
plt.show()
