"""Starts that need no fit of their own, which must not change the answer."""

import pytest
from helpers import error, noisy

from skbpge import QuadraticInverseRegressor
from skbpge._problems.quadratic.search import Search
from skbpge._problems.quadratic.starts import RankOneStarts


@pytest.fixture(autouse=True)
def unknown_noise(monkeypatch):
    """Counts would otherwise need no second start."""
    monkeypatch.setattr(Search, "_leaves_photon_noise", lambda self, result: False)


@pytest.fixture
def runs(monkeypatch):
    """The objective of each full fit."""
    seen, run = [], Search.run

    def counted(self, *arguments, **changes):
        result = run(self, *arguments, **changes)
        seen.append(result.objective)
        return result

    monkeypatch.setattr(Search, "run", counted)
    return seen


@pytest.mark.parametrize("loss", ["intensity", "amplitude"])
@pytest.mark.parametrize(
    "size", [(800, 80, "real"), (800, 40, "complex"), (20000, 60, "real")]
)
def test_a_second_start_confirms_the_first_without_a_fit(size, loss, runs):
    X, y, x = noisy(*size)
    est = QuadraticInverseRegressor(loss=loss).fit(X, y)
    assert len(runs) == 1
    from_truth = QuadraticInverseRegressor(loss=loss, init=x).fit(X, y)
    assert est.objective_ == pytest.approx(from_truth.objective_, rel=1e-5)


def test_starts_that_are_asked_for_are_all_fitted(runs):
    QuadraticInverseRegressor(n_init=3).fit(*noisy(800, 80)[:2])
    assert len(runs) == 3


@pytest.mark.parametrize("size", [(200, 80, "real"), (220, 40, "complex")])
def test_few_rows_need_no_second_fit_of_intensities(size, runs):
    X, y, x = noisy(*size, photons=1000)
    est = QuadraticInverseRegressor().fit(X, y)
    assert len(runs) == 1
    from_truth = QuadraticInverseRegressor(init=x).fit(X, y)
    assert est.objective_ == pytest.approx(from_truth.objective_, rel=1e-5)


@pytest.mark.parametrize(
    ("m", "photons", "loss"), [(200, 1000, "amplitude"), (800, 1, "intensity")]
)
def test_close_minima_or_few_counts_get_every_fit(m, photons, loss, runs):
    QuadraticInverseRegressor(loss=loss).fit(*noisy(m, 80, photons=photons)[:2])
    assert len(runs) > 1


def test_a_start_in_a_wrong_minimum_is_passed_over(runs, monkeypatch):
    X, y, x = noisy(800, 80)
    fit = RankOneStarts._fit

    def stuck_once(self, start, *arguments):
        if start is not vars(self).get("_spectral"):
            return fit(self, start, *arguments)
        return fit(self, self._random(), 1)

    monkeypatch.setattr(RankOneStarts, "_fit", stuck_once)
    # With this loss the second start is the spectral one.
    est = QuadraticInverseRegressor(loss="amplitude").fit(X, y)
    assert len(runs) == 1
    assert error(est.coef_, x) < 0.05
