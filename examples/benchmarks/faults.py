"""Phase retrieval with a few faulty rows: how often a ruined fit gives no warning."""

import argparse
import warnings

import numpy as np
from groups import gaussian
from recovery import error
from responses import between

from skbpge import QuadraticInverseRegressor

# Each gives the faulty rows' values, from theirs and from all of y.
FAULTS = {
    "hot": lambda rng, own, y: own + between(rng, 3, 1000) * y.mean(),
    "saturated": lambda rng, own, y: between(rng, 1.5, 8) * y.max(),
    "dead": lambda rng, own, y: 0.0,
}


def instance(rng):
    field = "complex" if rng.random() < 0.5 else "real"
    n = int(between(rng, 4, 250))
    m, d = int(n * between(rng, 2, 40)), n // (1 + (field == "complex"))
    X, x = gaussian(rng, (m, d), field), gaussian(rng, d, field)
    if rng.random() < 0.3:
        X *= rng.lognormal(0, between(rng, 0.2, 1), (m, 1))
    photons = between(rng, 3, 3000)
    x *= np.sqrt(photons / np.mean(np.abs(X @ x) ** 2))
    mean = np.abs(X @ x) ** 2
    noises = (
        1.0 * rng.poisson(mean),
        rng.normal(mean, photons**0.5),
        mean * rng.lognormal(0, 0.7 / photons**0.5, m),
    )
    return X, noises[rng.integers(3)], x


def outcome(X, y, x, **settings):
    """Return a fit's error, whether it warns, and whether it blames some rows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        est = QuadraticInverseRegressor(**settings).fit(X, y)
    blames = any("pulled off" in str(warning.message) for warning in caught)
    return error(est.coef_, x), bool(caught), blames


def trial(fault, seed):
    rng = np.random.default_rng(seed)
    X, y, x = instance(rng)
    loss = "intensity" if rng.random() < 0.7 else "amplitude"
    clean, _, blames = outcome(X, y, x, loss=loss)
    rows = rng.choice(len(y), min(rng.choice([1, 1, 2, 5]), 1 + len(y) // 30), False)
    y[rows] = fault(rng, y[rows], y)
    plain, warns, _ = outcome(X, y, x, loss=loss)
    robust = outcome(X, y, x, loss=loss, robust=True)[0]
    is_ruined = plain > 3 * clean
    is_silent = is_ruined and not warns
    return is_ruined, is_silent, is_silent and len(y) < 100, robust > 3 * clean, blames


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    args = parser.parse_args()
    print(f"of {args.seeds:<7}    ruined  unwarned  small X  if robust  sound, blamed")
    for k, (name, fault) in enumerate(FAULTS.items()):
        counts = np.sum([trial(fault, [seed, k]) for seed in range(args.seeds)], axis=0)
        print("{:10}{:10}{:10}{:9}{:11}{:15}".format(name, *counts), flush=True)
