"""Random responses of unlike shapes, and spectra to see through them."""

import numpy as np

SHAPES = "lines", "tails", "wings", "blocks", "peaked", "lognormal"


def between(rng, low, high):
    return low * (high / low) ** rng.random()


def response(shape, m, d, rng, width=1.0):
    """Return an X with lines of 0.2 to 3 times ``width`` unknowns, or with no lines."""
    if shape == "blocks":
        count = int(between(rng, 3, 40))
        is_seen = rng.integers(count, size=(m, 1)) == rng.integers(count, size=d)
        return rng.random((m, d)) * is_seen + 1e-3
    if shape == "peaked":
        return rng.random((m, d)) ** between(rng, 2, 100)
    if shape == "lognormal":
        return rng.lognormal(0, between(rng, 0.5, 3), (m, d))
    t = (np.linspace(0, d, m)[:, None] - np.arange(d) - 0.5) / between(rng, 0.2, 3)
    t /= width
    if shape == "wings":
        return (1 + t * t) ** -1.5
    tail = between(rng, 0.003, 0.1) * (t < 0) * np.exp(-abs(t) / between(rng, 3, 100))
    return np.exp(-t * t / 2) + (shape == "tails") * tail


def spectra(d, k, rng):
    """Return k columns: all level, all falling, all lines, or lines on a slope."""
    level = rng.gamma(3, 1 / 3, (d, k))
    falling = level * np.exp(-np.linspace(0, 6, d))[:, None]
    lines = level * (rng.random((d, k)) < 0.2)
    return (level, falling, lines, falling + 30 * lines)[rng.integers(4)]
