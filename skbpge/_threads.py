"""How many threads a job may use, and running its parts on them."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from queue import SimpleQueue
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ._costs import LARGE

Job = Callable[[], Any]

_POOL: ContextVar["Pool"] = ContextVar("pool")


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


class Pool:
    """Threads that wait for jobs. An executor's futures cost as much as a small job."""

    def __init__(self) -> None:
        self.process = os.getpid()
        self._jobs: SimpleQueue[Any] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def run(self, jobs: Sequence[Job]) -> list[Any]:
        """Do the first job here, and the others meanwhile."""
        while len(self._threads) < len(jobs) - 1:
            thread = threading.Thread(target=self._serve, daemon=True)
            thread.start()
            self._threads.append(thread)
        state = np.geterr()  # which another thread would not inherit
        replies: list[SimpleQueue[Any]] = [SimpleQueue() for _ in jobs[1:]]
        for job, reply in zip(jobs[1:], replies, strict=True):
            self._jobs.put((job, state, reply))
        results = [jobs[0](), *(reply.get() for reply in replies)]
        for result in results:
            if isinstance(result, BaseException):
                raise result
        return results

    def close(self) -> None:
        """End the threads, once they have done their jobs."""
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _serve(self) -> None:
        for job, state, reply in iter(self._jobs.get, None):
            try:
                with np.errstate(**state):
                    reply.put(job())
            except BaseException as error:  # the caller raises it
                reply.put(error)
            del job  # and with it the arrays that it holds


@contextmanager
def pooled() -> Iterator[Pool]:
    """Keep the threads of ``in_threads`` for as long as this is open, and no longer."""
    pool = _POOL.get(None)
    if pool and pool.process == os.getpid():  # a fork copies a pool, but no threads
        yield pool
        return
    token = _POOL.set(pool := Pool())
    try:
        yield pool
    finally:
        _POOL.reset(token)
        pool.close()


def in_threads(jobs: Sequence[Job]) -> list[Any]:
    """Run jobs side by side."""
    if len(jobs) == 1:
        return [jobs[0]()]
    with pooled() as pool:
        return pool.run(jobs)
