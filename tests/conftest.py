import os
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

DATA = Path(
    os.environ.get("SKBPGE_DATA", Path(__file__).parents[2] / "shared" / "data")
)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread_for_each_worker():
    with threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def spy(monkeypatch):
    """Give a list that grows with each call of a function, which still does its job."""

    def watch(owner, name):
        calls, function = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a: calls.append(1) or function(*a))
        return calls

    return watch


@pytest.fixture
def real_data():
    def load(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not in {DATA}; SKBPGE_DATA names the data folder")
        return np.load(DATA / name)

    return load
