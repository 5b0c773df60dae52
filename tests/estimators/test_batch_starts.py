"""Columns of intensities whose first starts end in different minima."""

import numpy as np
import pytest

from skbpge import QuadraticInverseRegressor
from skbpge._problems.quadratic.problem import QuadraticProblem


def banded(m, d, rng):
    is_seen = np.abs((np.arange(m) % d)[:, None] - np.arange(d)) <= 1
    return rng.standard_normal((m, d)) * is_seen


@pytest.fixture
def singly(spy):
    """Gain an entry for each column that is fitted alone."""
    return spy(QuadraticProblem, "_solve")


def test_noisy_columns_stay_in_the_batch_and_find_the_optimum(rng, singly):
    X, x = rng.standard_normal((16, 5)), rng.standard_normal((5, 300))
    y = rng.poisson(2 * (X @ x) ** 2)
    # The best of the truth and forty random starts stands for the optimum.
    starts = [x.T, *(1.5 * rng.standard_normal((40, 300, 5)))]
    fits = (QuadraticInverseRegressor(init=start).fit(X, y) for start in starts)
    lowest = np.min([fit.objective_ for fit in fits], axis=0)

    singly.clear()
    est = QuadraticInverseRegressor().fit(X, y)
    assert len(singly) < 10
    assert np.count_nonzero(est.objective_ > 1.001 * lowest) < 0.03 * 300


def test_exact_columns_with_few_rows_all_end_exact(rng):
    X = rng.standard_normal((60, 20))
    y = (X @ rng.standard_normal((20, 400))) ** 2
    np.testing.assert_allclose(
        QuadraticInverseRegressor().fit(X, y).predict(X), y, atol=1e-4
    )


def test_columns_of_a_band_repeat_no_wrong_sign(rng):
    X = banded(40, 8, rng)
    y = (X @ rng.standard_normal((8, 400))) ** 2
    assert QuadraticInverseRegressor().fit(X, y).objective_.max() < 1e-9


def test_a_batch_warns_of_rows_that_deny_a_fit(rng):
    X = banded(400, 6, rng)
    y = rng.poisson(50 * (X @ rng.uniform(1, 2, (6, 40))) ** 2)
    y[y.argmin(axis=0), np.arange(40)] += 1000
    with pytest.warns(UserWarning, match="7 and 32 more misses a few rows"):
        QuadraticInverseRegressor().fit(X, y)


def test_noisy_columns_among_exact_ones_stay_in_the_batch(rng, singly):
    X = rng.standard_normal((40, 5))
    y = 20 * (X @ rng.standard_normal((5, 100))) ** 2
    y[:, 60:] = rng.poisson(y[:, 60:])
    est = QuadraticInverseRegressor().fit(X, y)
    assert len(singly) < 5
    alone = [QuadraticInverseRegressor().fit(X, own).objective_ for own in y.T[60:]]
    np.testing.assert_allclose(est.objective_[60:], alone, rtol=1e-6)
