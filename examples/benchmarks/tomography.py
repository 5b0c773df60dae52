"""Penalised tomography against preconditioned SVRG, and a large reconstruction.

SVRG is that of Ehrhardt, Kereta and Schramm (2025): subsets of views, an OSEM epoch
first, and the step 1 / (sensitivity / x + θ · curvature). It gets the best of several
subset counts and step lengths. Both are stopped within 1% of the optimal image. Our
time is a whole ``fit``; SVRG is timed from X as well, and from subsets cut beforehand.
"""

import argparse
import tracemalloc
from itertools import count
from time import perf_counter

import numpy as np
from problems import machine, picture, projector
from scipy import sparse

from skbpge import PoissonInverseRegressor
from skbpge.operators import ParallelBeam
from skbpge.penalties import RelativeDifference, Roughness, TotalVariation

PICTURES = ["shepp_logan_phantom", "camera", "coins", "text", "moon", "cell"]
# Each penalty's θ, for one view and one count in a pixel.
STRENGTHS = {Roughness: 0.05, TotalVariation: 0.05, RelativeDifference: 0.1}


def with_spots(image, rng):
    """Return the middle of a picture, with six spots up to 30 times as bright."""
    i, j = np.indices(image.shape) / len(image) - 0.5
    image = image / image.mean() * (np.hypot(i / 0.4, j / 0.3) < 1)
    for down, across in rng.uniform(-0.2, 0.2, (6, 2)):
        spot = np.hypot(i - down, j - across) < rng.uniform(0.015, 0.04)
        image += spot * 10 ** rng.uniform(0.5, 1.5)
    return image


class Scan:
    """A scan of random size, views, counts, randoms, attenuation and smoothing.

    A harsh one has hot spots, a hundredth of the counts, and a wider range of θ.
    """

    def __init__(self, name, rng, is_harsh=False):
        self.n = n = int(rng.integers(64, 193))
        self.views = int(n * rng.uniform(0.5, 1.5))
        self.X, counts = projector(n, self.views), n * n * 10 ** rng.uniform(1.3, 3)
        image, octaves = picture(name, n), 2
        if is_harsh:
            image, octaves, counts = with_spots(image, rng), 3.5, counts / 100
        mean, self.exposure = self.X @ image.ravel(), None
        if rng.random() < 0.5:
            body = np.hypot(*np.indices((n, n)).reshape(2, -1) / n - 0.5) < 0.45
            seen = np.exp(-2.5 / n * (self.X @ body)) * rng.uniform(0.8, 1.2, len(mean))
            self.exposure = seen / seen.mean()
            mean *= self.exposure
        self.weighted = self.X  # SVRG gets the exposure built into its matrix
        if self.exposure is not None:
            self.weighted = sparse.diags_array(self.exposure) @ self.X
        self.background = 10 ** rng.uniform(-2, -0.5) * counts / len(mean)
        self.y = rng.poisson(mean * counts / mean.sum() + self.background).astype(float)
        # The noise in a pixel falls as the root of the counts, and so should θ.
        self.theta = 2 ** rng.uniform(-octaves, octaves) * self.views * n / counts**0.5

    def fit(self, est):
        return est.fit(
            self.X, self.y, background=self.background, exposure=self.exposure
        )

    def cut(self, size):
        """Return SVRG's subsets."""
        X, rows = self.weighted, np.arange(len(self.y)).reshape(self.views, -1)
        cuts = [rows[k::size].ravel() for k in range(size)]
        return [(part := X[cut], part.T, self.y[cut]) for cut in cuts]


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


def compare(scan, kind):
    """Return SVRG's time over ours: from X, and from subsets that are cut."""
    shape, theta = (scan.n, scan.n), STRENGTHS[kind] * scan.theta
    est = PoissonInverseRegressor(theta, penalty=kind(shape), tol=1e-5)
    best = scan.fit(est).coef_
    g, limit = kind(shape, smoothing=est.smoothing_), 1e-4 * np.sum(best**2)

    def is_near(x):
        return np.sum((x - best) ** 2) <= limit

    def ours():
        began = perf_counter()
        scan.fit(est.set_params(callback=lambda state: is_near(state.x)))
        return perf_counter() - began

    def theirs(subsets, length, cap):
        began = perf_counter()
        for k, x in enumerate(svrg(subsets, scan.background, theta, g, length)):
            if (k % 4 == 0 and is_near(x)) or perf_counter() - began > cap:
                return perf_counter() - began if is_near(x) else np.inf

    cap = peer = 8 * ours()
    setting = 26, 1
    for size in (size for size in (26, 15, 40, 8, 60) if size <= scan.views):
        subsets = scan.cut(size)
        for length in (1, 2, 3, 0.5):
            if (t := theirs(subsets, length, peer)) < peer:
                peer, setting = t, (size, length)
    (size, length), times = setting, []
    for _ in range(7):  # in turns, as the machine's speed drifts
        began = perf_counter()
        subsets = scan.cut(size)
        cutting = perf_counter() - began
        times.append((cutting, min(theirs(subsets, length, cap), cap), ours()))
    cutting, peer, fast = np.min(times, axis=0)
    ratios = (cutting + peer) / fast, peer / fast
    print(
        f"{scan.n:5}{scan.views:6}{kind.__name__:>20}{est.n_iter_:6}"
        f"{1e3 * fast:6.0f} ms{1e3 * peer:6.0f} ms"
        f"{ratios[0]:8.2f}{ratios[1]:8.2f}  {setting}",
        flush=True,
    )
    return ratios


def race(seed, is_harsh):
    print(" side views             penalty steps     ours     SVRG  from X pre-cut")
    rng = np.random.default_rng(seed)
    scans = (Scan(name, rng, is_harsh) for name in 2 * PICTURES)
    ratios = np.array([[compare(scan, kind) for kind in STRENGTHS] for scan in scans])
    for label, table in zip(("from X", "pre-cut"), ratios.T, strict=True):
        for kind, own in zip(STRENGTHS, table, strict=True):
            print(
                f"{kind.__name__:>18}, {label}: median {np.median(own):.2f}, "
                f"least {own.min():.2f}, lost {(own < 1).sum()} of {len(own)}"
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
    parser.add_argument("--seed", type=int, default=7, help="which scans to draw")
    parser.add_argument("--harsh", action="store_true", help="dim, with hot spots")
    arguments = parser.parse_args()
    print(machine())
    if arguments.volume:
        volume()
    else:
        race(arguments.seed, arguments.harsh)
