"""
A power grid with a bad meter
=============================

Squared voltages and the powers into each line are quadratic forms of the complex
voltages. One meter is wired backwards. The plain fit warns that it is far outside the
stated noise; ``robust=True`` names the meter, and gets the voltages right.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

from skbpge import QuadraticInverseRegressor, align_phase
from skbpge.operators import QuadraticForms

n, rng = 30, np.random.default_rng(0)
lines = [(i, (i + hop) % n) for i in range(n) for hop in (1, 4)[: 1 + (i % 3 == 0)]]

forms = [sparse.coo_array(([1], ([i], [i])), (n, n)) for i in range(n)]
for line in lines:
    admittance = (1 - 5j) * rng.uniform(1, 4)
    for i, j in (line, line[::-1]):
        flow = sparse.coo_array(([admittance, -admittance], ([i, i], [i, j])), (n, n))
        forms += [flow, 1j * flow]  # active and reactive power
meters = QuadraticForms(forms)

turn = 2 * np.pi * np.arange(n) / n
voltages = (1 + 0.03 * np.cos(2 * turn)) * np.exp(0.2j * np.sin(turn))
readings = rng.normal(meters(voltages), 0.01)
bad = n + np.argmax(readings[n:])
readings[bad] *= -1

plain = QuadraticInverseRegressor().fit(meters, readings, 0.01**-2)
robust = QuadraticInverseRegressor(robust=True).fit(meters, readings, 0.01**-2)
print(f"meter {bad} is bad; named: {np.flatnonzero(robust.outliers_)}")

figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
for label, est in (("robust=False", plain), ("robust=True", robust)):
    ax.semilogy(np.abs(align_phase(est.coef_, voltages) - voltages), "o-", label=label)
ax.set(xlabel="Bus", ylabel="Error of the voltage (per unit)")
ax.legend()
plt.show()
