"""Complex phase retrieval: recovery against m/d, and the two losses under noise."""

import argparse
import warnings

import numpy as np

from skbpge import QuadraticInverseRegressor, align_phase
from skbpge.datasets import make_quadratic_inverse


def error(estimate, truth):
    return np.linalg.norm(align_phase(estimate, truth) - truth) / np.linalg.norm(truth)


def problems(ratio, d, seeds):
    for seed in range(seeds):
        yield make_quadratic_inverse(
            round(ratio * d), d, density=1, field="complex", random_state=seed
        )


def solvers():
    found = {
        "skbpge": lambda X, y: QuadraticInverseRegressor().fit(X, y).coef_,
        "skbpge, n_init=1": lambda X, y: (
            QuadraticInverseRegressor(n_init=1).fit(X, y).coef_
        ),
    }
    try:
        import solvephase
    except ImportError:
        print("solvephase is not installed")
        return found

    def peer(**settings):
        return lambda X, y: (
            solvephase.wirtinger(solvephase.MatrixOperator(X), y, seed=0, **settings).x
        )

    found["solvephase, default"] = peer()
    found["solvephase, L-BFGS"] = peer(method="lbfgs", init="optimal")
    return found


def recovery(d, seeds):
    ratios = (2.25, 2.5, 2.75, 3, 3.5, 4)
    print(f"Signals recovered to 1e-3, of {seeds}, at d = {d}")
    print(f"{'m/d':22}" + "".join(f"{ratio:6}" for ratio in ratios))
    for name, solve in solvers().items():
        counts = [
            sum(error(solve(X, y), x) < 1e-3 for X, y, x in problems(ratio, d, seeds))
            for ratio in ratios
        ]
        print(f"{name:22}" + "".join(f"{count:6}" for count in counts), flush=True)


def losses(d, seeds):
    print("\nMedian relative error at m/d = 8")
    print(f"{'noise':30}{'intensity':>11}{'amplitude':>11}")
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
        medians = [
            np.median([error(est.fit(X, y).coef_, x) for X, y, x in data])
            for est in (
                QuadraticInverseRegressor(loss=k) for k in ("intensity", "amplitude")
            )
        ]
        print(f"{name:30}{medians[0]:11.4f}{medians[1]:11.4f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unknowns", type=int, default=128)
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # failures are the point here
    recovery(args.unknowns, args.seeds)
    losses(args.unknowns, args.seeds)
