"""Rerun the experiments of Zhang, Barrio, Martínez, Jiang and Cheng (2019).

The paper leaves some choices open. Ours: β₀ = 0.99, η = 0.9, data without noise, and a
start drawn like the true x but dense. Accuracy is the share of the start's excess
objective that is left, measured from the best objective found.
"""

import argparse
import csv
import warnings
from pathlib import Path
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import kl_div

from skbpge import (
    ConvergenceDisplay,
    PoissonInverseRegressor,
    QuadraticInverseRegressor,
)
from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse

# For each (m, d): the paper's BPGe iterations, and their ratio to BPG's, at λ = 1/L
# and at λ = 1/(3L).
TABLE_1 = {
    (1000, 10): (74, 0.07, 279, 0.21),
    (1000, 50): (336, 0.15, 155, 0.15),
    (1000, 100): (574, 0.40, 187, 0.09),
    (1000, 200): (665, 0.49, 226, 0.07),
    (5000, 10): (605, 0.23, 745, 0.21),
    (5000, 50): (1291, 0.26, 1353, 0.32),
    (5000, 100): (2602, 0.52, 4460, 0.89),
    (5000, 200): (3577, 0.72, 5000, 1.00),
    (10000, 10): (699, 0.17, 141, 0.03),
    (10000, 50): (1543, 0.31, 3255, 0.65),
    (10000, 100): (3441, 0.69, 5000, 1.00),
    (10000, 200): (4770, 0.95, 5000, 1.00),
    (100, 1000): (369, 0.14, 1314, 0.26),
    (200, 1000): (1754, 0.67, 1298, 0.26),
    (300, 1000): (1760, 0.67, 1315, 0.26),
    (500, 5000): (1085, 0.22, 5000, 1.00),
    (700, 5000): (1378, 0.28, 5000, 1.00),
    (1000, 5000): (1565, 0.31, 5000, 1.00),
    (1000, 10000): (3284, 0.66, 5000, 1.00),
    (2000, 10000): (4271, 0.85, 5000, 1.00),
    (3000, 10000): (5000, 1.00, 5000, 1.00),
}
TABLE_2 = {
    (10000, 10): (146, 0.35, 248, 0.20),
    (10000, 50): (271, 0.14, 480, 0.10),
    (10000, 100): (339, 0.08, 655, 0.13),
    (10000, 200): (608, 0.12, 1668, 0.33),
    (20000, 10): (143, 0.34, 304, 0.26),
    (20000, 50): (266, 0.14, 465, 0.09),
    (20000, 100): (323, 0.09, 605, 0.12),
    (20000, 200): (602, 0.12, 1413, 0.28),
    (30000, 10): (145, 0.35, 231, 0.20),
    (30000, 50): (261, 0.15, 472, 0.10),
    (30000, 100): (331, 0.09, 594, 0.12),
    (30000, 200): (554, 0.11, 1341, 0.27),
}
QUICK = {
    "poisson": [
        size for size in TABLE_1 if size[0] * size[1] <= 500_000 or size == (500, 5000)
    ],
    "quadratic": [size for size in TABLE_2 if size[0] * size[1] <= 1_000_000],
}
STEPS = {1: "1/L", 2: "1/(2L)", 3: "1/(3L)"}


class Experiment:
    """One random problem, its start, and the default fit to compare with."""

    def __init__(self, kind, m, d):
        self.title, rng = f"{kind}, m = {m}, d = {d}", np.random.default_rng(1)
        if kind == "poisson":
            self.X, self.y, _ = make_poisson_inverse(m, d, noise=False, random_state=0)
            self.x0, self.make = rng.random(d), PoissonInverseRegressor
            self.at_start = kl_div(self.y, self.X @ self.x0).sum()
        else:
            self.X, self.y, _ = make_quadratic_inverse(m, d, random_state=0)
            self.x0 = rng.standard_normal(d)
            self.make = lambda **settings: QuadraticInverseRegressor(1.0, **settings)
            misfit = 0.25 * np.sum(((self.X @ self.x0) ** 2 - self.y) ** 2)
            self.at_start = misfit + np.abs(self.x0).sum()
        self.default, self.default_time = self.timed(self.make())
        precise = self.make(tol=1e-8).fit(self.X, self.y).objective_
        self.optimum = 0.0 if kind == "poisson" else precise

    def timed(self, est):
        began = perf_counter()
        return est.fit(self.X, self.y), perf_counter() - began

    def run(self, **changes):
        paper = {"step": "fixed", "beta0": 0.99, "stopping": "step", "tol": 1e-6}
        return self.timed(self.make(init=self.x0, **(paper | changes)))

    def accuracy(self, est):
        return max(est.objective_ - self.optimum, 0) / (self.at_start - self.optimum)

    def plot(self, fits, ax):
        ConvergenceDisplay.from_estimator(fits, optimum=self.optimum, ax=ax)
        ax.set(title=self.title, xscale="log")
        ax.legend(fontsize=8)


def table_row(experiment, divisor, published):
    (fast, fast_time), (slow, slow_time) = (
        experiment.run(lambda_scale=1 / divisor, rho=rho) for rho in (0.99, 0)
    )
    return {
        "m": experiment.X.shape[0],
        "d": experiment.X.shape[1],
        "lambda": STEPS[divisor],
        "N": fast.n_iter_,
        "N paper": published[0],
        "N/BPG": f"{fast.n_iter_ / slow.n_iter_:.2f}",
        "N/BPG paper": published[1],
        "seconds": f"{fast_time:.2f}",
        "T/BPG": f"{fast_time / slow_time:.2f}",
        "accuracy": f"{experiment.accuracy(fast):.0e}",
        "BPG accuracy": f"{experiment.accuracy(slow):.0e}",
        "default N": experiment.default.n_iter_,
        "default s": f"{experiment.default_time:.3f}",
        "default accuracy": f"{experiment.accuracy(experiment.default):.0e}",
    }


def table(kind, published, sizes, path):
    print(f"\n{path.stem}: {kind}, {2 * len(sizes)} rows. N is BPGe's iterations.")
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        for size in sizes:
            experiment, figures = Experiment(kind, *size), published[size]
            for divisor, pair in ((1, figures[:2]), (3, figures[2:])):
                row = table_row(experiment, divisor, pair)
                for cells in [row.values()] if file.tell() else [row, row.values()]:
                    writer.writerow(cells)
                    print(
                        *(
                            f"{c:>{max(len(k), 5)}}"
                            for k, c in zip(row, cells, strict=True)
                        ),
                        sep="  ",
                        flush=True,
                    )
                file.flush()


def panels(path, count):
    """Yield axes one by one, saving the figure after each."""
    print(f"drawing {path.name}", flush=True)
    figure, axes = plt.subplots(
        count // 2, 2, figsize=(10, 3.4 * (count // 2)), layout="constrained"
    )
    for ax in axes.flat:
        yield ax
        figure.savefig(path)


def sweeps(sizes, path):
    axes = panels(path, 2 * len(sizes))
    for size in sizes:
        experiment = Experiment("poisson", *size)
        steps = {f"λ = {STEPS[k]}": {"lambda_scale": 1 / k} for k in (1, 2, 3)}
        rhos = {f"ρ = {rho}": {"rho": rho} for rho in (0.5, 0.95, 0.99)}
        for sweep in (steps, rhos):
            fits = {name: experiment.run(tol=0, **s)[0] for name, s in sweep.items()}
            experiment.plot(fits, next(axes))
    next(axes, None)


def convergence(problems, path):
    for ax, (kind, m, d) in zip(panels(path, len(problems)), problems, strict=True):
        experiment = Experiment(kind, m, d)
        max_iter = 20000 if kind == "quadratic" and m < d else 5000
        fits = {
            name: experiment.run(rho=rho, tol=0, max_iter=max_iter)[0]
            for name, rho in (("BPG", 0), ("BPGe", 0.99))
        }
        experiment.plot(fits, ax)
        left = ", ".join(f"{k} {experiment.accuracy(v):.0e}" for k, v in fits.items())
        print(
            f"  {experiment.title}, {max_iter} iterations, accuracy: {left}", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="every size of the paper")
    parser.add_argument("--out", type=Path, default=Path("paper-results"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", UserWarning)  # the tables show the accuracy

    for number, (kind, published) in enumerate(
        {"poisson": TABLE_1, "quadratic": TABLE_2}.items(), 1
    ):
        sizes = list(published) if args.full else QUICK[kind]
        table(kind, published, sizes, args.out / f"table{number}.csv")
    swept = [(1000, 100), (100, 1000)]
    curves = [
        ("poisson", 1000, 100),
        ("poisson", 100, 1000),
        ("quadratic", 10000, 50),
        ("quadratic", 250, 400),
    ]
    if args.full:
        swept = [(m, 100) for m in (1000, 5000, 10000)] + [
            (m, 5000) for m in (500, 700, 1000)
        ]
        curves += [
            ("poisson", 10000, 200),
            ("poisson", 1000, 5000),
            ("quadratic", 30000, 200),
            ("quadratic", 700, 1000),
        ]
    print()
    sweeps(swept, args.out / "sweeps.png")
    convergence(curves, args.out / "convergence.png")
    print(f"Saved in {args.out}")


if __name__ == "__main__":
    main()
