"""Intensities that are plainly counts, which spare the search its further starts."""

import numpy as np
import pytest
from helpers import error, noisy

from skbpge import QuadraticInverseRegressor
from skbpge._problems.quadratic.photons import (
    gaussian_evenness,
    is_photon_noise,
    quantum,
)
from skbpge._problems.quadratic.starts import RankOneStarts
from skbpge.datasets import make_quadratic_inverse


@pytest.fixture
def guesses(monkeypatch):
    """The point of each start."""
    seen, charged = [], RankOneStarts._charged

    def counted(self, x, *arguments):
        seen.append(x)
        return charged(self, x, *arguments)

    monkeypatch.setattr(RankOneStarts, "_charged", counted)
    return seen


def test_the_quantum_is_found_only_in_counts():
    rng = np.random.default_rng(0)
    counts = rng.poisson(20 * rng.exponential(size=500))
    assert quantum(0.37 * counts) == pytest.approx(0.37)
    assert quantum(counts + rng.normal(0, 0.1, 500)) == 0
    assert quantum(np.sqrt(counts)) == 0
    assert quantum(np.ones(500)) == 0


@pytest.mark.parametrize("photons", [0.3, 4, 60, 1e4])
@pytest.mark.parametrize("parts", [1, 2])
def test_evenness_agrees_with_simulation(photons, parts):
    rng = np.random.default_rng(0)
    y = rng.poisson(photons * rng.chisquare(parts, 400_000) / parts)
    simulated = np.sqrt(y).mean() ** 2 / y.mean()
    assert gaussian_evenness(photons, parts == 2) == pytest.approx(simulated, abs=0.004)


def test_other_misfits_are_not_taken_for_photon_noise():
    rng = np.random.default_rng(0)
    mean = 50 * rng.exponential(size=5000)
    y = 1.0 * rng.poisson(mean)
    assert is_photon_noise(y, mean, 0)
    assert not is_photon_noise(y, mean * rng.normal(1, 0.08, 5000), 0)
    assert not is_photon_noise(y, (mean + 3 * y) / 4, 0)  # too good for counts
    assert not is_photon_noise(y[:100], mean[:100], 0)
    y[np.argmin(mean)] = 30  # too little to show in the sum
    assert not is_photon_noise(y, mean, 0)


@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize("photons", [5, 300])
def test_one_start_is_enough_for_counts(photons, field, guesses):
    X, y, x = noisy(2000, 60, field, photons)
    est = QuadraticInverseRegressor().fit(X, y)
    assert len(guesses) == 1
    from_truth = QuadraticInverseRegressor(init=x).fit(X, y)
    assert est.objective_ == pytest.approx(from_truth.objective_, rel=1e-5)


@pytest.mark.parametrize(("d", "field"), [(400, "real"), (200, "complex")])
def test_one_start_is_enough_for_counts_in_few_rows(d, field, guesses):
    X, y, x = noisy(1000, d, field, 500)
    est = QuadraticInverseRegressor().fit(X, y)
    assert len(guesses) == 1
    from_truth = QuadraticInverseRegressor(init=x).fit(X, y)
    assert est.objective_ == pytest.approx(from_truth.objective_, rel=1e-5)


def test_a_hot_pixel_gets_a_second_start(guesses):
    X, y, x = noisy(2000, 60, photons=300)
    y[0] = y.max()
    with pytest.warns(UserWarning, match="pulled off by row 0,"):
        assert error(QuadraticInverseRegressor().fit(X, y).coef_, x) < 0.1
    assert len(guesses) > 1


def test_exact_uneven_rows_leave_the_engine_little():
    X, _, x = make_quadratic_inverse(4000, 300, density=1, random_state=0)
    X = X * np.exp(0.5 * np.random.default_rng(0).standard_normal((4000, 1)))
    est = QuadraticInverseRegressor().fit(X, (X @ x) ** 2)
    assert error(est.coef_, x) < 1e-6
    assert est.n_iter_ < 15
