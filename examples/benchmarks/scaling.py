"""How time and memory grow: dense and sparse X, coded diffraction.

Memory is the peak that a fit allocates beyond its input, as ``tracemalloc`` sees it.
"""

import argparse
import tracemalloc
from time import perf_counter

import numpy as np
from problems import machine, picture
from scipy import sparse

from skbpge import (
    PoissonInverseRegressor,
    QuadraticInverseRegressor,
    align_phase,
)
from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse
from skbpge.operators import CodedDiffraction

RNG = np.random.default_rng(0)


def measure(label, size, function, *arguments, repeats=3, **settings):
    tracemalloc.start()
    result = function(*arguments, **settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    for _ in range(repeats):
        began = perf_counter()
        function(*arguments, **settings)
        times.append(perf_counter() - began)
    print(
        f"{label:36}{size / 1e6:10.1f}{peak / 1e6:10.0f}{min(times):9.3f}", flush=True
    )
    return result


def dense():
    for m in (20_000, 200_000):
        X, y, _ = make_poisson_inverse(m, 400, scale=100, random_state=0)
        measure(f"Poisson {m}x400", X.nbytes, PoissonInverseRegressor().fit, X, y)
        X, y, _ = make_quadratic_inverse(m, 400, density=1, random_state=0)
        measure(f"quadratic {m}x400", X.nbytes, QuadraticInverseRegressor().fit, X, y)
    X, y, _ = make_poisson_inverse(2000, 20_000, random_state=0)
    measure(
        "Poisson 2000x20000", X.nbytes, PoissonInverseRegressor().fit, X, y, repeats=1
    )


def sparse_rows():
    for m in (50_000, 500_000):
        X = sparse.random_array((m, 5000), density=0.008, rng=RNG, format="csr")
        y = RNG.poisson(X @ RNG.uniform(0, 10, 5000))
        size = X.data.nbytes + X.indices.nbytes
        measure(
            f"Poisson sparse, {X.nnz} entries",
            size,
            PoissonInverseRegressor().fit,
            X,
            y,
        )


def diffraction():
    image = picture("camera", 256) * np.exp(2j * picture("moon", 256))
    X = CodedDiffraction(np.exp(2j * np.pi * RNG.random((4, 256, 256))))
    y = np.abs(X @ image.ravel()) ** 2
    fit = QuadraticInverseRegressor().fit
    est = measure(
        "256x256 from 4 masks", X.masks.nbytes + y.nbytes, fit, X, y, repeats=1
    )
    error = np.linalg.norm(align_phase(est.coef_, image) - image) / np.linalg.norm(
        image
    )
    print(f"  relative error {error:.0e}")


def main():
    parts = {f.__name__: f for f in (dense, sparse_rows, diffraction)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    names = parser.parse_args().parts or parts
    print(machine())
    print(f"{'':36}{'input MB':>10}{'peak MB':>10}{'s':>9}")
    for name in names:
        parts[name]()


if __name__ == "__main__":
    main()
