"""How many threads a job may use, and running its parts on them."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ._costs import LARGE

_POOL: ContextVar[ThreadPoolExecutor] = ContextVar("pool")


@cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def available_threads() -> int:
    """Follow the limit set for BLAS, which joblib lowers inside its workers."""
    if threading.current_thread() is not threading.main_thread():
        return 1  # the caller is already spreading work over threads
    return min((library.get_num_threads() or 1 for library in _blas()), default=1)


def threads_for(size: int) -> int:
    """Return the number of threads for a job on ``size`` entries."""
    return available_threads() if size >= LARGE else 1


@contextmanager
def pooled() -> Iterator[ThreadPoolExecutor]:
    """Keep the threads of ``in_threads`` for as long as this is open, and no longer."""
    pool = _POOL.get(None)
    if pool is not None:
        yield pool
        return
    with ThreadPoolExecutor() as pool:  # which starts a thread only when one is needed
        token = _POOL.set(pool)
        try:
            yield pool
        finally:
            _POOL.reset(token)


def in_threads(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    """Run tasks side by side."""
    if len(tasks) == 1:
        return [tasks[0]()]
    with pooled() as pool:
        state: Any = np.geterr()  # which another thread would not inherit
        others = [pool.submit(np.errstate(**state)(task)) for task in tasks[1:]]
        return [tasks[0](), *(future.result() for future in others)]
