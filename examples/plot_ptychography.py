"""
Ptychography
============

A known probe steps across a specimen, and a camera counts the photons diffracted at
each position. The operator is a few lines of NumPy. Some pixels are hot, and
``robust=True`` finds them.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from skimage import data, transform

from skbpge import QuadraticInverseRegressor, align_phase

n, width, rng = 72, 24, np.random.default_rng(0)
moon, camera = (transform.resize(f(), (n, n)) for f in (data.moon, data.camera))
specimen = (0.5 + moon) * np.exp(1.5j * camera)

v, u = np.indices((width, width)) - width / 2
probe = 40 * np.exp((u**2 + v**2) * (-15 + 40j) / width**2)
corners = 6 * np.indices((12, 12)).reshape(2, -1, 1) + rng.integers(0, 3, (2, 144, 1))
rows, columns = (corners + np.arange(width)) % n
cells = n * rows[:, :, None] + columns[:, None]  # the pixels under each position


def diffract(x):
    return fft.fft2(probe * x.ravel()[cells], norm="ortho").ravel()


def gather(fields):
    x = np.zeros(n * n, complex)
    np.add.at(
        x, cells, probe.conj() * fft.ifft2(fields.reshape(cells.shape), norm="ortho")
    )
    return x


X = LinearOperator((cells.size, n * n), diffract, gather, dtype=complex)
y = rng.poisson(np.abs(diffract(specimen)) ** 2 + 0.2)
y[rng.choice(len(y), 12)] = 10 * y.max()

est = QuadraticInverseRegressor(loss="poisson", robust=True, tol=1e-2)
found = align_phase(est.fit(X, y, background=0.2).coef_, specimen)
print(f"{est.outliers_.sum()} pixels were left out")

pictures = {
    "One pattern": np.log1p(fft.fftshift(y.reshape(cells.shape)[0])),
    "Amplitude": np.abs(found),
    "Phase": np.angle(found),
    "True phase": np.angle(specimen),
}
figure, axes = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, cmap="gray")
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
