"""Spreading columns and folds over ``n_jobs`` workers."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

Spread = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterable[Any]]


@contextmanager
def workers(n_jobs: int | None, X: Any, *, threads: bool = False) -> Iterator[Spread]:
    """Yield a function that maps a function over its calls, in order.

    While this is open, joblib shares a large array with its processes only once.
    """
    # A cluster spreads each product itself, and its blocks mean nothing elsewhere.
    if effective_n_jobs(n_jobs) == 1 or getattr(X, "is_remote", False):
        yield lambda function, calls: (function(*call) for call in calls)
        return
    # joblib would rebuild a view of a memory map in its parent's order.
    require = "sharedmem" if threads or getattr(X, "on_disk", False) else None
    try:
        parallel = Parallel(n_jobs, return_as="generator", require=require)
    except ValueError:  # a backend that cannot stream its results
        parallel = Parallel(n_jobs, require=require)
    with parallel:
        yield lambda function, calls: parallel(delayed(function)(*c) for c in calls)
