"""
Finding a few emitters from few intensities
===========================================

Ten of a thousand positions hold an emitter, and only 200 intensities are measured.
With an l1 penalty the estimator grows the signal from a single position, and need not
be told how many emitters there are.
"""

import matplotlib.pyplot as plt
import numpy as np

from skbpge import QuadraticInverseRegressor, align_phase
from skbpge.datasets import make_quadratic_inverse

X, y, signal = make_quadratic_inverse(200, 1000, density=0.01, random_state=0)
est = QuadraticInverseRegressor(theta=1).fit(X, y)
estimate = align_phase(est.coef_, signal)

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
on = np.flatnonzero(signal)
ax.plot(on, signal[on], "o", color="C1", fillstyle="none", markersize=10, label="truth")
ax.plot(estimate, linewidth=1, label="recovered")
ax.set(xlabel="Position", ylabel="Amplitude")
ax.legend()
plt.show()
