"""How many threads a sparse product or an FFT may use."""

import threading
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# Smaller transforms finish before a second thread has started.
THREADED_FFT = 2**20


@cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def available_threads() -> int:
    """Follow the limit set for BLAS, which joblib lowers inside its workers."""
    if threading.current_thread() is not threading.main_thread():
        return 1  # the caller is already spreading work over threads
    return min((library.get_num_threads() or 1 for library in _blas()), default=1)


def fft_workers(size: int) -> int:
    """Return the number of workers for a transform of ``size`` entries."""
    return available_threads() if size >= THREADED_FFT else 1
