"""A quadratic fit that a few faulty rows decide says so."""

import numpy as np
import pytest
from helpers import Counted, error, noisy
from instruments import grid, ptychography
from numpy.testing import assert_array_equal

from skbpge import QuadraticInverseRegressor, QuadraticInverseRegressorCV

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def pulled(rows):
    return pytest.warns(UserWarning, match=f"pulled off by {rows},.*robust=True")


@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize("loss", ["intensity", "amplitude"])
@pytest.mark.parametrize("height", [100, 3000])
def test_a_hot_pixel_is_named_and_the_advice_mends_it(height, loss, field):
    X, y, x = noisy(400, 40, field, photons=1000)
    est = QuadraticInverseRegressor(loss=loss)
    clean = error(est.fit(X, y).coef_, x)
    y[7] += height * y.mean()
    with pulled("row 7"):
        assert error(est.fit(X, y).coef_, x) > 3 * clean
    assert error(est.fit(X, y, np.arange(400) != 7).coef_, x) < 1.2 * clean
    assert error(est.set_params(robust=True).fit(X, y).coef_, x) < 1.2 * clean


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_rows_are_named_worst_first_at_any_scale(scale):
    X, y, _ = noisy(2000, 20)
    y[[5, 900]] = 60 * y.mean(), 200 * y.mean()
    with pulled("rows 900, 5"):
        QuadraticInverseRegressor().fit(X, scale * y)


def test_a_dead_row():
    X, y, _ = noisy(300, 30, photons=1e4)
    dead = np.argsort(y)[-20]
    y[dead] = 0
    with pulled(f"row {dead}"):
        QuadraticInverseRegressor().fit(X, y)


def test_a_row_that_is_truly_bright_is_not_blamed(rng):
    X, _, x = noisy(300, 30)
    X[0] = x * np.linalg.norm(X[0]) / np.linalg.norm(x)
    y = rng.lognormal(0, 0.02, 300) * (X @ x) ** 2
    y[0] *= 1.05
    assert y[0] > 2 * y[1:].max()
    assert error(QuadraticInverseRegressor().fit(X, y).coef_, x) < 0.03


@pytest.mark.parametrize(
    "est",
    [
        QuadraticInverseRegressor(0.01),
        QuadraticInverseRegressor(0.01, penalty="tv"),
        QuadraticInverseRegressor(fit_intercept=True),
        QuadraticInverseRegressorCV(thetas=[1e-3, 1e-2], cv=2, n_init=1),
    ],
)
def test_other_models_warn_too(est):
    X, y, _ = noisy(300, 20)
    y[7] += 40 * y.mean()
    with pulled("row 7"):
        est.fit(X, y)


def test_the_check_is_no_part_of_the_fit():
    X, y, _ = noisy(300, 20)
    y[7] += 40 * y.mean()
    seen = []
    with pulled("row 7"):
        est = QuadraticInverseRegressor(n_init=1, callback=seen.append).fit(X, y)
    assert len(seen) == est.n_iter_
    assert_array_equal(np.abs(seen[-1].x), np.abs(est.coef_))


def test_a_sound_fit_is_judged_without_a_product():
    X, y, _ = noisy(600, 40)
    X, counts = Counted(X), []
    est = QuadraticInverseRegressor(
        n_init=1, callback=lambda _: counts.append(X.forwards)
    )
    est.fit(X, y)
    assert X.forwards == counts[-1]


def test_columns(rng):
    X, x = rng.standard_normal((60, 5)), rng.standard_normal((5, 400))
    y = rng.poisson(1000 * (X @ x / np.linalg.norm(x, axis=0)) ** 2)
    est = QuadraticInverseRegressor().fit(X, y)
    y[3, [10, 300]] = 1.5 * y.max()
    with pytest.warns(UserWarning, match="columns 10, 300 .*pulled off by row 3,"):
        est.fit(X, y)
    y[3] = 9000
    with pytest.warns(UserWarning, match=r"up to 3\d\d more.* by row 3,"):
        est.fit(X, y)


def test_the_worst_of_many_small_sound_columns_is_not_blamed(rng):
    X = rng.standard_normal((12, 3))
    y = rng.poisson(30 * (X @ rng.standard_normal((3, 3000))) ** 2)
    assert QuadraticInverseRegressor().fit(X, y).converged_.all()


def test_hot_pixels_in_diffraction_patterns(rng):
    X, x, _, _ = ptychography(rng, width=16, step=3, count=7)
    y = np.abs(X @ x) ** 2
    y = rng.poisson(300 * y / y.mean())
    est = QuadraticInverseRegressor(loss="amplitude", tol=1e-2).fit(X, y)
    y[[100, 5000]] = 10 * y.max()
    with pulled("rows (100, 5000|5000, 100)"):
        est.fit(X, y)


def test_a_bad_meter_without_stated_noise(real_data, rng):
    forms, voltages, errors = grid(real_data("pglib.npz"), "case14_ieee", rng)
    y = rng.normal(forms(voltages), errors)
    est = QuadraticInverseRegressor().fit(forms, y)
    bad = 3 * 14 + np.abs(y[3 * 14 :]).argmax()
    y[bad] *= -1
    with pytest.warns(UserWarning, match=f"pulled off by rows? {bad},"):
        est.fit(forms, y)


@pytest.mark.parametrize("height", [3, 10])
def test_a_hot_pixel_with_few_rows_to_spare(height):
    X, y, _ = noisy(400, 100, "complex", photons=1e4)
    y[7] = height * y.max()
    with pulled("row 7"):
        QuadraticInverseRegressor().fit(X, y)


def test_a_lone_count_is_no_fault(rng):
    X, y = rng.standard_normal((60, 3)), 1.0 * (np.arange(60) == 7)
    assert QuadraticInverseRegressor(loss="amplitude").fit(X, y).converged_


@pytest.mark.parametrize("loss", ["intensity", "amplitude", "poisson"])
def test_the_few_rows_that_see_a_sparse_signal_are_not_blamed(loss, rng):
    X = rng.standard_normal((300, 30)) * (rng.random((300, 30)) < 0.05)
    est = QuadraticInverseRegressor(10, loss=loss)
    est.fit(X, rng.poisson((10 * X[:, 0]) ** 2))
    assert est.coef_[0] == pytest.approx(10, rel=0.2)


def test_the_photons_of_a_dim_emccd_are_not_blamed(rng):
    X, y, x = noisy(2000, 10, photons=1e6)
    y = 30 * rng.gamma(rng.poisson(0.1 * y / y.mean())) + rng.standard_normal(2000)
    found = QuadraticInverseRegressor().fit(X, y).coef_
    assert abs(found @ x) > 0.8 * np.linalg.norm(found) * np.linalg.norm(x)


def test_the_papers_step_is_not_advised_to_be_robust():
    X, y, _ = noisy(300, 3)
    y[7] += 40 * y.mean()
    with pytest.warns(UserWarning, match="row 7, .*at fault, give each"):
        QuadraticInverseRegressor(step="fixed").fit(X, y)
