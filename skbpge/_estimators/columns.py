"""Solving many right-hand sides, a block at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from .._problems.base import Problem, Settings, Solutions, Task
from .._problems.term import Term
from .workers import workers

# Shares of the columns for each worker: more balance the load, fewer send X less often.
SHARES_PER_WORKER = 4
# A block of so many columns is all arithmetic on long vectors, which threads can share.
# Shorter ones loop in Python, or would fight over BLAS's threads.
LONG_BLOCK = 1024


def solve_columns(
    problem: Problem,
    task: Task,
    term: Term,
    settings: Settings,
    n_jobs: int | None,
    X: Any,
) -> Iterator[Solutions]:
    """Yield the solutions of one share of the columns after another."""
    block, count = problem.block_size(term, settings), effective_n_jobs(n_jobs)
    size = block
    if count > 1 and block == 1:
        size = -(-len(task) // (SHARES_PER_WORKER * count))
    calls = (
        (problem, part[k : k + size], term, settings)
        for part in problem.started(task, term, settings)
        for k in range(0, len(part), size)
    )
    with workers(n_jobs, X, threads=block >= LONG_BLOCK) as spread:
        yield from spread(solve_all, calls)


def solve_all(
    problem: Problem, task: Task, term: Term, settings: Settings
) -> Solutions:
    """Solve any number of right-hand sides in turn, perhaps on a worker."""
    size = problem.block_size(term, settings)
    with clear_overflow():
        blocks = (task[k : k + size] for k in range(0, len(task), size))
        return Solutions.joined([problem.solve(b, term, settings) for b in blocks])


@contextmanager
def clear_overflow() -> Iterator[None]:
    """Let trial steps overflow quietly, and explain an overflow that is fatal."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (FloatingPointError, OverflowError, ZeroDivisionError) as error:
        raise ValueError(
            f"The fit left the range of floating point ({str(error).rstrip('.')}). "
            "Rescale X, y or init, and check that a custom penalty is finite."
        ) from error
