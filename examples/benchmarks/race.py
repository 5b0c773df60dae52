"""Race skbpge against its peers, to a stated accuracy: nine problems, three of each.

Our time is a whole ``fit``, validation and start included. Like the peers, it is
stopped the moment it is accurate enough. L-BFGS-B gets the better of one and two
BLAS threads; we run with the machine's default. Nothing here uses Numba.
"""

import argparse
import warnings
from dataclasses import replace
from time import perf_counter

import numpy as np
from peers import batch_em, peers_for
from problems import INSTANCES, machine, problems
from scipy.stats import gmean
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from skbpge import PoissonInverseRegressor, QuadraticInverseRegressor, align_phase

# Seconds for which a contestant runs again and again. Its first runs share the cores
# with BLAS threads that the last contestant left spinning.
BURST = 0.6


class Stop(Exception):
    """Ends a peer's run."""


def fit(problem, **settings):
    if problem.truth is not None:
        return QuadraticInverseRegressor(**settings).fit(problem.X, problem.y)
    settings |= {"theta": problem.theta, "penalty": problem.penalty}
    estimator = PoissonInverseRegressor(fit_intercept=problem.fit_intercept, **settings)
    return estimator.fit(problem.X, problem.y, background=problem.background)


def best_objective(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return fit(problem, tol=1e-5, max_iter=4000).objective_


def error(problem, optimum, measure):
    """Return the relative excess of an objective, or the relative error of an x."""
    if problem.truth is None:
        return (measure - optimum) / np.maximum(optimum, problem.floor)
    miss = align_phase(measure, problem.truth) - problem.truth
    return np.linalg.norm(miss) / np.linalg.norm(problem.truth)


def time_ours(problem, optimum, stop_early=True):
    """Return the time of a fit, and its worst error."""

    def is_accurate(state):
        measure = state.objective if problem.truth is None else state.x
        return error(problem, optimum, measure) <= problem.accuracy

    can_stop = stop_early and problem.y.ndim == 1
    began = perf_counter()
    est = fit(problem, callback=is_accurate) if can_stop else fit(problem)
    elapsed = perf_counter() - began
    measure = est.objective_ if problem.truth is None else est.coef_
    return elapsed, np.max(error(problem, optimum, measure))


def time_peer(peer, problem, optimum, cap):
    """Return the time to the accuracy, or infinity if it is not reached."""
    if problem.y.ndim == 2 and peer is not batch_em:
        return time_columns(peer, problem, optimum, cap)
    began, reached = perf_counter(), False

    def finish(measure):
        nonlocal reached
        reached = np.max(error(problem, optimum, measure)) <= problem.accuracy
        if reached or perf_counter() - began > cap:
            raise Stop

    try:
        with np.errstate(all="ignore"):
            peer(problem, finish)
    except (Stop, ArithmeticError, AssertionError, ValueError, np.linalg.LinAlgError):
        pass  # finished, or broke down
    return perf_counter() - began if reached else np.inf


def time_columns(peer, problem, optima, cap):
    """Time columns in turn. A peer that gives up early on one is not charged for it."""
    began = perf_counter()
    for y, optimum in zip(problem.y.T, optima, strict=True):
        left = cap - (perf_counter() - began)
        time_peer(peer, replace(problem, y=y.copy()), optimum, left)
        if perf_counter() - began > cap:
            return np.inf
    return perf_counter() - began


def best_of_burst(timer, *args):
    began, times = perf_counter(), []
    while perf_counter() - began < BURST:
        times.append(timer(*args))
    return min(times)


def time_us(problem, optimum):
    """Return our time to the accuracy, and that of the default fit."""
    runs = (
        best_of_burst(time_ours, problem, optimum, early) for early in (True, False)
    )
    return [t if reached <= problem.accuracy else np.inf for t, reached in runs]


def race(problem, repeats, cap, only_lbfgsb):
    """Return our best times, and each peer's; rounds alternate, to share any noise."""
    optimum = best_objective(problem) if problem.truth is None else None
    peers = peers_for(problem)
    if only_lbfgsb:
        peers = {
            k: peer for k, peer in peers.items() if k.startswith(("L-BFGS", "vec"))
        }
    ours, theirs = np.full(2, np.inf), dict.fromkeys(peers, np.inf)
    for _ in range(repeats):
        ours = np.minimum(ours, time_us(problem, optimum))
        for name, peer in list(peers.items()):
            is_main = name.startswith("L-BFGS-B")
            try:
                for threads in (1, 2) if is_main else (2,):
                    # A run need only be followed until it has lost.
                    limit = min(cap, *theirs.values())
                    with threadpool_limits(threads):
                        run = time_peer, peer, problem, optimum, limit
                        theirs[name] = min(theirs[name], best_of_burst(*run))
            except ImportError:
                del peers[name], theirs[name]
                continue
            # A long run averages its own noise, and a lost cause needs no repeat.
            if theirs[name] > 2:
                del peers[name]
    return ours, theirs


def seconds(t):
    return (
        "not reached" if t == np.inf else f"{1e3 * t:.0f} ms" if t < 1 else f"{t:.1f} s"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(problems(0))}")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--cap", type=float, default=40, help="seconds for a peer")
    parser.add_argument("--only-lbfgsb", action="store_true")
    parser.add_argument("--seed", type=int, default=0, help="for the drawn sizes")
    args = parser.parse_args()
    print(machine())
    print("problem       ours    peer  ratio default")
    table = []
    for name in args.problems or INSTANCES:
        for make in problems(args.seed)[name]:
            try:
                problem = make()
            except (FileNotFoundError, ImportError) as reason:
                print(f"{name:10}skipped: {reason}")
                continue
            ours, theirs = race(problem, args.repeats, args.cap, args.only_lbfgsb)
            # A peer that never arrived is credited with the cap: a lower bound.
            winner = min(theirs, key=theirs.get)
            best = min(theirs[winner], args.cap)
            table.append(best / ours)
            ratios = "{:7.1f}{:8.1f}".format(*table[-1])
            print(
                f"{name:10}{seconds(ours[0]):>8}{seconds(best):>8}{ratios}  "
                f"{winner}, {problem.X.shape[0]} x {problem.X.shape[1]}",
                flush=True,
            )
    for label, summary in (
        ("geometric mean", gmean),
        ("median", np.median),
        ("least", np.min),
    ):
        print("{:26}{:7.1f}{:8.1f}".format(label, *summary(table, axis=0)))


if __name__ == "__main__":
    main()
