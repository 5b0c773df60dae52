"""Phase retrieval from rows that are uneven or local: how often is it wrong?

A fit is wrong if one from the true signal ends lower. Sizes and counts are drawn.
"""

import argparse
import warnings

import numpy as np
from responses import between

from skbpge import QuadraticInverseRegressor


def gaussian(rng, shape, field):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if field == "complex" else real


def blocks(rng, m, d):
    """Up to five groups, and some rows that see them all."""
    k = rng.integers(2, 6)
    is_link = np.arange(m)[:, None] < between(rng, 2 * k, m / 5)
    return (rng.integers(k, size=(m, 1)) == np.arange(d) % k) | is_link


def crosstalk(rng, m, d):
    k = rng.integers(2, 6)
    is_own = rng.integers(k, size=(m, 1)) == np.arange(d) % k
    return np.where(is_own, 1, between(rng, 0.003, 0.2))


def windows(rng, m, d):
    offsets = rng.uniform(0, d, (m, 1)) - np.arange(d)
    return np.exp(-0.5 * (offsets / between(rng, 1.5, d / 6)) ** 2)


def scattered(rng, m, d):
    return rng.random((m, d)) < between(rng, 2, 10) / d


def uneven(rng, m, d):
    """Dense rows whose lengths are log-normal, as under speckled light."""
    return np.exp(rng.uniform(0.3, 1.6) * rng.standard_normal((m, 1)))


def spectrogram(rng, d, field):
    """Hann windows that overlap three to eight times, padded to twice their length."""
    width = int(between(rng, 8, 48))
    hop = max(1, int(width / between(rng, 3, 8)))
    tones = np.arange(2 * width if field == "complex" else width + 1)[:, None]
    frame = np.exp(-1j * np.pi * tones * np.arange(width) / width)
    frame *= np.hanning(width + 2)[1:-1]
    starts = range(hop - width, d, hop)
    return np.concatenate([frame @ np.eye(width, d, start) for start in starts])


def instance(kind, seed):
    rng = np.random.default_rng(seed)
    field = "complex" if rng.random() < 0.4 else "real"
    n = int(between(rng, 30, 400))
    m, d = int(n * between(rng, 5, 30)), n // (1 + (field == "complex"))
    if kind is spectrogram:
        X = spectrogram(rng, d, field)
    else:
        X = gaussian(rng, (m, d), field) * kind(rng, m, d)
    x = gaussian(rng, d, field)
    y = np.abs(X @ x) ** 2
    if rng.random() < 0.75:
        gain = between(rng, 20, 3000) / y.mean()
        y = rng.poisson(gain * y) / gain
    return X, y, x, field


def outcome(X, y, x, field):
    """Return whether the default fit is wrong, and whether it warns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = QuadraticInverseRegressor(field=field).fit(X, y).objective_
        warns = bool(caught)
        best = QuadraticInverseRegressor(field=field, init=x).fit(X, y).objective_
    return found > 1.002 * best + 1e-8 * (y @ y), warns


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first", type=int, default=1000)
    args = parser.parse_args()
    print(
        f"{'of ' + str(args.seeds):14}{'wrong':>7}{'unwarned':>10}{'false alarms':>14}"
    )
    for kind in (blocks, crosstalk, windows, scattered, spectrogram, uneven):
        seeds = range(args.first, args.first + args.seeds)
        wrong, warns = np.transpose([outcome(*instance(kind, seed)) for seed in seeds])
        counts = wrong.sum(), (wrong & ~warns).sum(), (warns & ~wrong).sum()
        print("{:14}{:7}{:10}{:14}".format(kind.__name__, *counts), flush=True)
