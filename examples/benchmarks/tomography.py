"""Penalised tomography against preconditioned SVRG, and a large reconstruction.

SVRG is that of Ehrhardt, Kereta and Schramm (2025): subsets of views, an OSEM epoch
first, and the step 1 / (sensitivity / x + θ · curvature). It gets the best of several
subset counts and step lengths, and its subsets are cut beforehand, for free. Both are
stopped within 1% of the optimal image; our time is a whole ``fit``.
"""

import argparse
import tracemalloc
from itertools import count, product
from time import perf_counter

import numpy as np
from problems import machine, picture, tomo

from skbpge import PoissonInverseRegressor
from skbpge.operators import ParallelBeam
from skbpge.penalties import RelativeDifference, Roughness, TotalVariation

# The picture, its side, the views and the counts.
SCANS = [
    ("shepp_logan_phantom", 128, 120, 1e6),
    ("camera", 96, 90, 3e6),
    ("shepp_logan_phantom", 192, 180, 1e7),
    ("coins", 112, 64, 5e5),
    ("text", 160, 200, 2e6),
    ("moon", 128, 100, 1e7),
]


def svrg(subsets, background, theta, g, length):
    """Yield the iterate after each subset's step."""
    n, rng = len(subsets), np.random.default_rng(0)
    sums = [back @ np.ones(len(y)) for _, back, y in subsets]
    total = sum(sums)
    x = np.full(len(total), sum(y.sum() for *_, y in subsets) / total.sum())

    def pull(k):
        forward, back, y = subsets[k]
        return back @ (y / (forward @ x + background))

    for k in rng.permutation(n):
        x = x * pull(k) / sums[k]
    for epoch in count():
        if epoch < 3:
            lifted = x + 1e-3 * x.max()
            step = length / (total / lifted + theta * g.curvature(x))
        if epoch % 2 == 0:
            anchors = [pull(k) for k in range(n)]
            full = total - sum(anchors)
        for i, k in enumerate(rng.permutation(n)):
            slope = (
                full if i == 0 and epoch % 2 == 0 else full + n * (anchors[k] - pull(k))
            )
            x = np.maximum(
                x - step / (1 + 0.02 * epoch) * (slope + theta * g.gradient(x)), 0
            )
            yield x


def compare(name, n, views, counts, kind, strength):
    problem = tomo(name, n, views, counts, 0)
    X, y, background = problem.X, problem.y, problem.background
    # The noise in a pixel falls as the root of the counts, and so should θ.
    theta = strength * views * (n * n / counts) ** 0.5
    est = PoissonInverseRegressor(theta, penalty=kind((n, n)), tol=1e-5)
    best = est.fit(X, y, background=background).coef_
    g, limit = kind((n, n), smoothing=est.smoothing_), 1e-4 * np.sum(best**2)

    def is_near(x):
        return np.sum((x - best) ** 2) <= limit

    def ours():
        began = perf_counter()
        est.set_params(callback=lambda state: is_near(state.x))
        est.fit(X, y, background=background)
        return perf_counter() - began

    def theirs(subsets, length, cap):
        began = perf_counter()
        for k, x in enumerate(svrg(subsets, background, theta, g, length)):
            if (k % 4 == 0 and is_near(x)) or perf_counter() - began > cap:
                return perf_counter() - began if is_near(x) else np.inf

    fast = min(ours() for _ in range(4))
    rows, peer, setting = np.arange(len(y)).reshape(views, -1), 10 * fast, None
    for size, length in product((15, 26, 8, 40), (1, 2, 0.5)):
        cuts = [rows[k::size].ravel() for k in range(size)]
        subsets = [(part := X[cut], part.T, y[cut]) for cut in cuts]
        if (t := theirs(subsets, length, peer)) < peer:
            peer, setting = min(t, theirs(subsets, length, peer)), (size, length)
    print(
        f"{n:5}{kind.__name__:>20}{est.n_iter_:7}{1e3 * fast:6.0f} ms{1e3 * peer:6.0f} "
        f"ms{peer / fast:7.1f}  {setting}",
        flush=True,
    )


def volume():
    X = ParallelBeam((32, 256, 256), np.arange(180.0))
    x = np.linspace(0.5, 1, 32)[:, None, None] * picture("shepp_logan_phantom", 256)
    tracemalloc.start()
    y, began = np.random.default_rng(0).poisson(X @ x.ravel() + 2), perf_counter()
    est = PoissonInverseRegressor(5, penalty="relative_difference", tol=1e-2).fit(
        X, y, background=2
    )
    print(
        f"32 x 256 x 256 from 180 views: {est.n_iter_} steps, "
        f"{perf_counter() - began:.0f} s, "
        f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB, converged "
        f"{est.converged_}, error "
        f"{np.linalg.norm(est.coef_ - x.ravel()) / np.linalg.norm(x):.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volume", action="store_true", help="the large one instead")
    print(machine())
    if parser.parse_args().volume:
        volume()
    else:
        print(" side             penalty  steps     ours     SVRG  ratio")
        for scan in SCANS:
            compare(*scan, Roughness, 0.05)
            compare(*scan, TotalVariation, 0.05)
            compare(*scan, RelativeDifference, 0.1)
