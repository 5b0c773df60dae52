"""Intensities that are plainly counts, and so state their own noise.

This only spares starts. It never changes the objective, and earns no warning.
"""

import math

import numpy as np
from scipy.special import gammaln

from ..._numeric import SAMPLE, Array, inner

# The most that noise may be of y's variance: with more, wrong minima fit within it.
NOISIEST = 0.25


def quantum(y: Array) -> float:
    """Return what one count adds to y, or 0 if y is not made of counts."""
    some = y[:: 1 + len(y) // (10 * SAMPLE)]
    values = np.unique(some)
    if not 2 < len(values) <= len(some) - 10:  # counts repeat, and other values do not
        return 0.0
    step = np.diff(values).min()
    counts = (values - values[0]) / step
    return float(step) if np.abs(counts - counts.round()).max() < 0.01 else 0.0


def gaussian_evenness(photons: float, is_complex: bool) -> float:
    """Return (E √y)² / E y for Gaussian rows, with so many photons in a mean row."""
    if not 0 < photons < SAMPLE:
        return math.pi / 4 if is_complex else 2 / math.pi
    # Poisson counts of a χ² mean are negative binomial.
    k, r = np.arange(1.0, 30 * photons + 30), 1.0 if is_complex else 0.5
    logs = gammaln(k + r) - gammaln(k + 1) - gammaln(r) - r * math.log1p(photons / r)
    return inner(np.sqrt(k), np.exp(logs - k * math.log1p(r / photons))) ** 2 / photons


def is_photon_noise(y: Array, mean: Array, n_real: int) -> bool:
    """Tell whether a fit of so many unknowns leaves just the noise of counts y."""
    step = quantum(y)
    if not (step and y.min() >= 0):
        return False
    counts, mean = y / step, np.maximum(mean / step, 0.0)
    total, squares = counts.sum(), inner(counts, counts)
    # Bright rows have the most leverage, so the fit absorbs more than its share.
    share = 1 / (1 + n_real * max(squares / total - 1, 0.0) / total)
    left = inner(counts - mean, counts - mean)
    doubt = 3 * math.sqrt(2 * squares)
    if not (3 * doubt <= total and total / 2 <= left / share <= total + doubt):
        return False  # too few rows to tell, or another noise
    if left > NOISIEST * (1 - n_real / len(y)) ** 2 * (squares - total**2 / len(y)):
        return False
    # A fault in a few rows hides in the sum. These gaps each have a variance near 1
    # (Anscombe), and chance gives the largest a square of about 2 log m.
    gaps = 2 * (np.sqrt(counts + 3 / 8) - np.sqrt(mean + 3 / 8))
    return bool(np.max(gaps * gaps) <= 4 * math.log(len(y)))
