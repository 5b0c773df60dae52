"""How often intervals cover the truth, and how often a true model is rejected."""

import argparse
from time import perf_counter

import numpy as np
from problems import DATA, machine

from skbpge import PoissonInverseRegressor
from skbpge.inference import infer


def simulated(X, x, runs, rng):
    Y = rng.poisson(X @ x, (runs, len(X))).T
    return infer(PoissonInverseRegressor().fit(X, Y), X, Y)


def mixture(signatures, counts, runs, rng):
    """Return the coverage of eight signatures, three absent, and the rejections."""
    X = signatures[:, rng.choice(signatures.shape[1], 8, replace=False)]
    x = counts * np.r_[rng.dirichlet(np.full(5, 3)), 0, 0, 0]
    result = simulated(X, x, runs, rng)
    lower, upper = result.interval()
    covered = ((lower <= x) & (x <= upper)).mean(axis=0)
    return covered, np.mean(result.goodness_of_fit < 0.05), np.mean(X @ x < 1)


def dose(data, spectrum, counts, runs, rng):
    """Return the dose's coverage, and its interval's median ends over the truth."""
    x = (
        data["spectra"][spectrum]
        * counts
        / (data["A"] @ data["spectra"][spectrum]).sum()
    )
    weights = data["h10"] * data["A"].any(axis=0)  # no sphere sees four of the bins
    lower, upper = simulated(data["A"], x, runs, rng).interval(weights) / (
        data["h10"] @ x
    )
    return np.mean((lower <= 1) & (upper >= 1)), np.median(lower), np.median(upper)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs, rng = parser.parse_args().runs, np.random.default_rng(0)
    print(machine())
    tumours = np.load(DATA / "pcawg.npz")
    print("counts  rows under 1  present: least, most  absent: least, most  rejected")
    for counts in (30, 100, 300, 1000, 10000):
        covered, rejected, dark = map(
            np.array,
            zip(
                *(mixture(tumours["A"], counts, runs, rng) for _ in range(5)),
                strict=True,
            ),
        )
        ranges = (
            f"{a.min():11.1%}{a.max():7.1%}"
            for a in (covered[:, :5], covered[:, 5:], rejected)
        )
        print(f"{counts:6}{dark.mean():14.0%}", *ranges, flush=True)
    spheres = np.load(DATA / "bonner.npz")
    doses = np.array([dose(spheres, k, 1e4, runs // 5, rng) for k in range(0, 20, 2)])
    print("dose: coverage, lower and upper end; least and median over ten spectra")
    print(doses.min(axis=0).round(3), np.median(doses, axis=0).round(3))
    times = []
    for y in tumours["B"].T[::140]:
        began = perf_counter()
        infer(
            PoissonInverseRegressor().fit(tumours["A"], y), tumours["A"], y
        ).interval()
        times.append(perf_counter() - began)
    print(
        f"65 intervals of a tumour: median {np.median(times):.2f} s, most "
        f"{max(times):.2f} s"
    )


if __name__ == "__main__":
    main()
