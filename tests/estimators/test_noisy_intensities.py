"""The shortcuts for noisy intensities, which must not change the answer."""

import numpy as np
import pytest
from helpers import error, noisy
from scipy.optimize import least_squares

from skbpge import QuadraticInverseRegressor
from skbpge._problems.quadratic.starts import RankOneStarts
from skbpge._storage.anchored import Anchored
from skbpge._storage.dense import Dense


def optimum(X, y, x):
    def jacobian(x):
        return 2 * (X @ x)[:, None] * X

    tols = {"xtol": 1e-13, "ftol": None, "gtol": None}
    return least_squares(lambda x: (X @ x) ** 2 - y, x, jacobian, **tols).x


@pytest.fixture
def rough_fits(monkeypatch):
    seen, rough = [], RankOneStarts.rough

    def counted(self, x):
        seen.append(x)
        return rough(self, x)

    monkeypatch.setattr(RankOneStarts, "rough", counted)
    return seen


@pytest.mark.parametrize("photons", [5, 50, 5000])
def test_the_mean_of_a_pass_needs_no_rough_fit(photons, rough_fits):
    X, y, x = noisy(1500, 100, photons=photons)
    est = QuadraticInverseRegressor().fit(X, y)
    assert not rough_fits
    assert error(est.coef_, optimum(X, y, x)) < 1e-5


@pytest.mark.parametrize("field", ["real", "complex"])
def test_that_mean_is_nearly_as_close_as_the_optimum(field):
    X, y, x = noisy(3000, 150, field)
    first = QuadraticInverseRegressor(callback=lambda state: True, lambda_scale=1e-6)
    best = QuadraticInverseRegressor().fit(X, y)
    # A pass's last point is over twice as far.
    assert error(first.fit(X, y).coef_, x) < 1.7 * error(best.coef_, x)


@pytest.mark.parametrize(
    ("loss", "spread"), [("poisson", 0), ("amplitude", 0), ("intensity", 0.5)]
)
def test_a_rugged_loss_gets_a_rough_fit(loss, spread, rough_fits):
    X, y, _ = noisy(1500, 100, photons=500, spread=spread)
    QuadraticInverseRegressor(loss=loss).fit(X, y)
    assert rough_fits


@pytest.mark.parametrize("is_noisy", [False, True])
def test_a_tall_X_is_copied_only_for_a_fit_with_far_to_go(is_noisy, monkeypatch):
    X, y, x = noisy(20000, 60, photons=30)
    y = y if is_noisy else (X @ x) ** 2
    strides, sketch = [], Dense.sketch

    def counted(self, stride, single):
        strides.append(stride)
        return sketch(self, stride, single)

    monkeypatch.setattr(Dense, "sketch", counted)
    est = QuadraticInverseRegressor().fit(X, y)
    assert strides.count(1) == is_noisy
    assert est.converged_
    assert error(est.coef_, optimum(X, y, x)) < 1e-6
    misfit = np.sum(((X @ est.coef_) ** 2 - y) ** 2) / 4
    assert est.objective_ == pytest.approx(misfit, rel=1e-8, abs=1e-16 * y @ y)
    strides.clear()
    est.fit(X, np.c_[y, 2 * y])
    assert strides.count(1) == is_noisy


def test_single_precision_errs_by_a_share_of_the_step(rng):
    X, x = rng.standard_normal((500, 50)), rng.standard_normal(50)
    design = Anchored(Dense(X), None, np.ones(50))
    design.forward(x)
    for size in 0.1 * 0.5 ** np.arange(30):
        x = x + size * rng.standard_normal(50)
        assert error(design.forward(x), X @ x) < max(1e-4 * size, 1e-9)
    assert design.single.matrix.dtype == np.float32
    assert np.array_equal(design.forward(-x), X @ -x)
