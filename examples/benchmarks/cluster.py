"""Fit an X that is larger than the workers' memory, on one worker and on two.

X lives in files, one for each block, which the workers read on every pass.
"""

import argparse
import tempfile
import tracemalloc
from pathlib import Path
from time import perf_counter

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
from problems import machine

from skbpge import PoissonInverseRegressor

D, BLOCK_ROWS, WORKER_MEMORY = 400, 12_500, 600e6


def write_problem(folder, n_blocks):
    rng = np.random.default_rng(0)
    x, blocks, counts = 100 * rng.random(D), [], []
    for k in range(n_blocks):
        block, path = rng.random((BLOCK_ROWS, D)), Path(folder) / f"{k}.npy"
        np.save(path, block)
        blocks.append(da.from_delayed(dask.delayed(np.load)(path), block.shape, float))
        counts.append(rng.poisson(block @ x))
    return da.concatenate(blocks), np.concatenate(counts), x


def iteration_time(X, y):
    """Return the median time of a first-order iteration, which is two passes."""
    est = PoissonInverseRegressor(
        kernel="diagonal", callback=lambda s: s.n_iter == 7, tol=0
    )
    return np.median(np.diff(est.fit(X, y).history_["time"]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=40)
    n_blocks = parser.parse_args().blocks
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        X, y, x = write_problem(folder, n_blocks)
        print(
            f"X: {X.shape}, {X.nbytes / 1e6:.0f} MB in {n_blocks} blocks; y: "
            f"{y.nbytes / 1e6:.0f} MB; each worker may use {WORKER_MEMORY / 1e6:.0f} MB"
        )
        for n_workers in (1, 2):
            cluster = LocalCluster(
                n_workers=n_workers,
                threads_per_worker=1,
                memory_limit=WORKER_MEMORY,
                host="127.0.0.1",
                dashboard_address=None,
            )
            with cluster, Client(cluster):
                # So few entries take no time, which leaves the scheduling.
                tiny = da.random.default_rng(0).random(
                    (20 * n_blocks, 10), chunks=(20, -1)
                )
                overhead = iteration_time(tiny.persist(), y[: 20 * n_blocks])
                began = perf_counter()
                est = PoissonInverseRegressor().fit(X, y)
                elapsed, passes = perf_counter() - began, iteration_time(X, y)
                tracemalloc.start()
                PoissonInverseRegressor().fit(X, y)
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
            print(
                f"{n_workers} worker(s): {elapsed:.1f} s for {est.n_iter_} iterations, "
                f"converged {est.converged_}, error "
                f"{np.linalg.norm(est.coef_ - x) / np.linalg.norm(x):.1%}; first-order "
                f"iteration {passes:.2f} s, of which overhead {overhead:.2f} s; client "
                f"and scheduler peak {peak / 1e6:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
