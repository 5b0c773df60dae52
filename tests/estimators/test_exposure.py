"""Exposure and read noise."""

import numpy as np
import pytest
import sklearn
from helpers import Counted, poisson_optimum
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import kl_div
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import KFold, cross_val_score

from skbpge import PoissonInverseRegressor, PoissonInverseRegressorCV
from skbpge.operators import Convolution

RNG = np.random.default_rng(0)
X = RNG.random((400, 50)) ** 4
EXPOSURE = RNG.uniform(0.1, 5, 400) * (np.arange(400) % 50 > 0)
BACKGROUND = RNG.uniform(1, 3, 400)
MEAN = EXPOSURE * (X @ RNG.exponential(1, 50) + 3) + BACKGROUND
Y = RNG.poisson(MEAN)


def lazy(matrix):
    return pytest.importorskip("dask.array").from_array(matrix, chunks=(150, -1))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, Counted, lazy])
def test_both_agree_with_another_solver_on_scaled_rows(form):
    y = Y + np.random.default_rng(1).normal(0, 6, 400)
    assert y.min() < 0
    rows = EXPOSURE[:, None] * np.c_[X, np.ones(400)]
    optimum, x = poisson_optimum(
        rows, y + 36, background=BACKGROUND + 36, l1=np.r_[np.full(50, 0.1), 0]
    )
    est = PoissonInverseRegressor(0.1, fit_intercept=True, read_noise=6, tol=1e-7)
    known = {"background": BACKGROUND, "exposure": EXPOSURE}
    est.fit(form(X), y, **known)
    assert est.objective_ == pytest.approx(optimum, rel=1e-9)
    assert est.dual_gap_ < 1e-3
    mean = rows @ x + BACKGROUND
    assert_allclose(np.asarray(est.predict(form(X), **known)), mean, rtol=1e-4)
    expected = d2_tweedie_score(y + 36, mean + 36, power=1)
    assert est.score(form(X), y, **known) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("cv", [3, "thinning"])
def test_the_search_equals_that_on_scaled_rows(cv):
    est = PoissonInverseRegressorCV(thetas=3, penalty="l2", cv=cv, tol=1e-7)
    scaled = sklearn.clone(est).fit(EXPOSURE[:, None] * X, Y, background=BACKGROUND)
    est.fit(X, Y, background=BACKGROUND, exposure=EXPOSURE)
    assert_allclose(est.thetas_, scaled.thetas_)
    assert_allclose(est.cv_scores_, scaled.cv_scores_, rtol=1e-5)


def test_a_number_is_remembered_and_an_array_is_routed():
    est = PoissonInverseRegressor().fit([[1], [1]], [8, 12], exposure=5)
    assert_allclose([est.coef_[0], est.predict([[3]])[0]], [2, 30])
    known = {"background": BACKGROUND, "exposure": EXPOSURE}
    with pytest.raises(ValueError, match="exposure is missing"):
        est.fit(X, Y, **known).predict(X, BACKGROUND)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(est, X, Y, params=known, cv=KFold(2))
    scaled, known = EXPOSURE[:, None] * X, {"background": BACKGROUND[200:]}
    est.fit(scaled[200:], Y[200:], **known)
    assert scores[0] == pytest.approx(
        est.score(scaled[:200], Y[:200], None, BACKGROUND[:200])
    )


def test_counts_without_exposure_are_left_out():
    with pytest.warns(UserWarning, match="row 1 were left out: X or exposure"):
        est = PoissonInverseRegressor().fit([[1], [1]], [6, 2], exposure=[2, 0])
    assert_allclose(est.coef_, [3])


def test_values_below_the_shift_are_not_clipped_in_silence():
    with pytest.warns(UserWarning, match="1 of the 2 values of y lie below"):
        PoissonInverseRegressor(read_noise=2).fit([[1], [1]], [-5, 20])


@pytest.mark.parametrize("exposure", [-1, 0, np.nan, [1, 2, 3], [[1], [2]], "long"])
def test_bad_exposure(exposure):
    with pytest.raises(ValueError, match="exposure"):
        PoissonInverseRegressor().fit([[1], [1]], [6, 2], exposure=exposure)


@pytest.mark.parametrize(
    "est",
    [
        *(PoissonInverseRegressor(read_noise=v) for v in (-1, np.inf, "2", [1, 2])),
        PoissonInverseRegressorCV(read_noise=1, cv="thinning"),
    ],
)
def test_bad_read_noise(est):
    with pytest.raises(ValueError, match="read_noise"):
        est.fit([[1], [1]], [6, 2])


def test_dicentrics_give_the_coefficients_of_r(real_data):
    data = real_data("dicentrics.npz")
    est = PoissonInverseRegressor(fit_intercept=True)
    est.fit(np.c_[data["dose"], data["dose"] ** 2], data["y"], exposure=data["cells"])
    assert_allclose([est.intercept_, *est.coef_], data["coef"], rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_exposure_elsewhere_does_not_shift_a_blur_s_faint_counts(seed):
    rng = np.random.default_rng(seed)
    blur = Convolution(rng.random((5, 5)) / 12, (16, 16), "periodic")
    exposure = np.where(np.arange(256) % 37, 1.0, 1e7)
    y = rng.poisson(exposure * (blur @ np.repeat([3e3, 1.0], 128)) + 0.1)
    data = {"exposure": exposure, "background": 0.1}
    est = PoissonInverseRegressor().fit(blur, y, **data)
    mean = exposure * (blur @ est.coef_) + 0.1
    assert est.objective_ == pytest.approx(kl_div(y, mean).sum(), rel=1e-5)
    dense = PoissonInverseRegressor().fit(abs(blur @ np.eye(256)), y, **data)
    assert est.objective_ == pytest.approx(dense.objective_, rel=1e-4)
