"""
A spectrum with its band, and a dose with its interval
======================================================

A falling spectrum is unfolded with a rough guess of its shape as the prior. The band is
the scatter of that smoothed estimate. The dose is a weighted sum of the bins, and its
interval comes from the likelihood alone, so it owes nothing to the prior.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from skbpge import PoissonInverseRegressor, PoissonInverseRegressorCV
from skbpge.inference import FitDisplay, infer
from skbpge.penalties import Roughness

edges = np.geomspace(1, 100, 25)
energy = np.sqrt(edges[:-1] * edges[1:])
X = np.diff(stats.norm.cdf(np.log(edges)[:, None], np.log(energy), 0.2), axis=0)
spectrum = 3e4 * energy**-2 * (1 + np.exp(-2 * np.log(energy / 15) ** 2))
y = np.random.default_rng(0).poisson(X @ spectrum)

est = PoissonInverseRegressorCV(penalty=Roughness(prior=energy**-1.7), cv="thinning")
result = infer(est.fit(X, y), X, y)
weights = 1e-3 * energy
lower, upper = result.interval(weights)

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
band = est.coef_ + np.c_[[-2, 2]] * result.stderr
ax.fill_between(energy, *(band * energy**2), alpha=0.3, label="± 2 standard errors")
ax.plot(energy, est.coef_ * energy**2, label="unfolded")
ax.plot(energy, spectrum * energy**2, "k--", label="true")
title = (
    f"Dose {lower:.1f} to {upper:.1f} at 95%; the true one is {weights @ spectrum:.1f}"
)
ax.set(xscale="log", xlabel="Energy", ylabel="Counts in a bin × energy²", title=title)
ax.legend()

# %%
# With few unknowns no penalty is needed. ``FitDisplay`` shows each with its interval,
# and the residuals. The second of these three decays is absent.

X = np.exp(-np.linspace(0, 10, 60)[:, None] / [0.5, 2, 6])
y = np.random.default_rng(0).poisson(X @ [50, 0, 10] + 1)
FitDisplay.from_estimator(
    PoissonInverseRegressor().fit(X, y, background=1), X, y, background=1
)
plt.show()
