import os
from pathlib import Path

import numpy as np
import pytest

DATA = Path(
    os.environ.get("SKBPGE_DATA", Path(__file__).parents[2] / "shared" / "data")
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def real_data():
    def load(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not in {DATA}; SKBPGE_DATA names the data folder")
        return np.load(DATA / name)

    return load
