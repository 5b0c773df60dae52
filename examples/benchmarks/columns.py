"""A lifetime image: many columns of decays, beside 1,000 vectorised EM steps."""

import tracemalloc
from itertools import islice
from time import perf_counter

import numpy as np
from peers import vectorised_em
from problems import decays, machine
from scipy.special import kl_div

from skbpge import PoissonInverseRegressor


def timed(function, repeats):
    times = []
    for _ in range(repeats):
        began = perf_counter()
        result = function()
        times.append(perf_counter() - began)
    return min(times), result


def compare(photons, seed):
    problem = decays(20_000, seed, photons)
    X, Y = problem.X, problem.y
    theirs, x = timed(lambda: next(islice(vectorised_em(X, Y), 999, None)), 2)
    ours, est = timed(lambda: PoissonInverseRegressor().fit(X, Y), 5)
    excess = np.max(est.objective_ - kl_div(Y, X @ x).sum(axis=0))
    print(
        f"{photons:8}{1e3 * ours:6.0f} ms{theirs / ours:7.1f}"
        f"{est.converged_.mean():11.0%}{excess:14.0e}"
    )


if __name__ == "__main__":
    print(machine())
    print(" photons     ours  ratio  converged  worst excess")
    for seed, photons in enumerate((30, 300, 30_000)):
        compare(photons, seed)
    problem = decays(1_000_000, 0)
    tracemalloc.start()
    elapsed, est = timed(lambda: PoissonInverseRegressor().fit(problem.X, problem.y), 1)
    peak = tracemalloc.get_traced_memory()[1] + problem.y.nbytes
    print(
        f"a million columns: {elapsed:.1f} s, {peak / 1e6:.0f} MB with y, all "
        f"converged: {est.converged_.all()}"
    )
