"""Ptychography with photon noise and a background, against PIE.

PIE has the known probe, the background in its projection, the best of three step sizes,
and is stopped when it is within 5% of its least error in 40 sweeps, by peeking at the
truth. We are stopped at that error too; the default fit, which runs to its own test, is
shown beside.
"""

import warnings
from time import perf_counter

import numpy as np
from instruments import ptychography
from problems import machine
from recovery import error
from scipy import fft

from skbpge import QuadraticInverseRegressor


def pie(y, background, probe, cells, truth, step, sweeps=40):
    """Return the time and error after each sweep, with the regularised update."""
    rng, power = np.random.default_rng(0), np.abs(probe) ** 2
    update = step * probe.conj() / (0.75 * power + 0.25 * power.max())
    frames, elapsed, record = y.reshape(cells.shape), 0.0, []
    level = np.sqrt((y - background).sum() / len(cells) / power.sum())
    x = np.full(len(truth), level, complex)
    for _ in range(sweeps):
        began = perf_counter()
        for k in rng.permutation(len(cells)):
            z = fft.fft2(probe * x[cells[k]], norm="ortho")
            z *= np.sqrt(frames[k] / (np.abs(z) ** 2 + background)) - 1
            x[cells[k]] += update * fft.ifft2(z, norm="ortho")
        elapsed += perf_counter() - began
        record.append((elapsed, error(x, truth)))
    return record


def compare(seed, photons, background, loss, **scan):
    rng = np.random.default_rng(seed)
    X, x, probe, cells = ptychography(rng, **scan)
    x *= np.sqrt(photons / np.mean(np.abs(X @ x) ** 2))
    y = rng.poisson(np.abs(X @ x) ** 2 + background)
    records = [pie(y, background, probe, cells, x, step) for step in (1, 0.5, 0.2)]
    target = 1.05 * min(miss for record in records for _, miss in record)
    theirs = min(t for record in records for t, miss in record if miss <= target)
    results = []
    for callback in (lambda state: error(state.x, x) <= target, None):
        est, began = (
            QuadraticInverseRegressor(loss=loss, callback=callback),
            perf_counter(),
        )
        est.fit(X, y, background=background)
        results += [error(est.coef_, x), (perf_counter() - began) / theirs]
    print(
        f"{photons:8}{background:11}{target:8.4f}{theirs:6.2f}"
        "{:8.4f}{:7.1f}{:9.4f}{:7.1f}".format(*results),
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print(machine())
    print(" photons background     PIE     s    ours  ratio  default  ratio")
    for loss in ("poisson", "amplitude"):
        print(f"loss={loss!r}")
        compare(0, 30, 1, loss)
        compare(1, 300, 10, loss, phase=1.0)
        compare(2, 1000, 100, loss, width=48, step=10, count=9)
