"""Phase retrieval: recovery against m/d, and the losses under noise."""

import argparse
import warnings

import numpy as np

from skbpge import QuadraticInverseRegressor, align_phase
from skbpge.datasets import make_quadratic_inverse


def error(estimate, truth):
    return np.linalg.norm(align_phase(estimate, truth) - truth) / np.linalg.norm(truth)


def problems(ratio, d, seeds, field="complex", density=1):
    for seed in range(seeds):
        yield make_quadratic_inverse(
            round(ratio * d), d, density=density, field=field, random_state=seed
        )


def recovery(d, seeds):
    print(f"Signals recovered to 1e-3, of {seeds}, at d = {d}")
    est = QuadraticInverseRegressor()
    for field, ratios in (("real", (1.25, 1.35, 1.5)), ("complex", (2.15, 2.25, 2.5))):
        for ratio in ratios:
            cases = problems(ratio, d, seeds, field)
            count = sum(error(est.fit(X, y).coef_, x) < 1e-3 for X, y, x in cases)
            print(f"{field:8} m/d = {ratio:4}: {count}", flush=True)
    est, cases = (
        QuadraticInverseRegressor(1.0),
        problems(0.125, 1000, seeds, "real", 0.01),
    )
    count = sum(error(est.fit(X, y).coef_, x) < 1e-2 for X, y, x in cases)
    print(f"10 non-zeros of 1,000 from 125 rows, to 1e-2: {count}")


def losses(d, seeds):
    print("\nMedian relative error at m/d = 8")
    print(f"{'noise':30}{'intensity':>11}{'amplitude':>11}{'poisson':>11}")
    noises = {
        f"Poisson, {n} photons a row": lambda y, rng, n=n: (
            rng.poisson(y * n / y.mean()) * y.mean() / n
        )
        for n in (3, 30, 300, 3000)
    }
    noises["Gaussian, 10% of the mean"] = lambda y, rng: rng.normal(y, 0.1 * y.mean())
    for name, noisy in noises.items():
        rng = np.random.default_rng(0)
        data = [(X, noisy(y, rng), x) for X, y, x in problems(8, d, seeds)]
        medians = []
        for loss in ("intensity", "amplitude", "poisson")[: 2 + ("Poisson" in name)]:
            est = QuadraticInverseRegressor(loss=loss)
            medians.append(
                np.median([error(est.fit(X, y).coef_, x) for X, y, x in data])
            )
        print(f"{name:30}" + "".join(f"{m:11.4f}" for m in medians), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unknowns", type=int, default=128)
    parser.add_argument("--seeds", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # failures are the point here
    recovery(args.unknowns, args.seeds)
    losses(args.unknowns, 20)
