"""Phase retrieval and state estimation as instruments pose them."""

import warnings

import numpy as np
import pytest
from helpers import IGNORE_CONVERGENCE, error, numerical_gradient
from instruments import (
    fourier_ptychography,
    grid,
    meters,
    ptychography,
    specimen,
    through_focus,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.special import kl_div

from skbpge import QuadraticInverseRegressor, QuadraticInverseRegressorCV
from skbpge.datasets import make_quadratic_inverse
from skbpge.operators import CodedDiffraction

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOSSES = ["intensity", "amplitude", "poisson"]


def gaussian(m, d, field="complex", seed=0):
    return make_quadratic_inverse(m, d, density=1, field=field, random_state=seed)


@pytest.mark.parametrize("seed", range(5))
def test_a_dominant_unknown(seed):
    rng = np.random.default_rng(seed)
    X = np.exp(2j * np.pi * rng.random((90, 31)))
    x = np.r_[rng.standard_normal(60).view(complex) / 2**0.5, 77]
    assert error(QuadraticInverseRegressor().fit(X, np.abs(X @ x) ** 2).coef_, x) < 1e-6


def test_a_mirror_minimum():
    beacons, x = np.array([[-6, -2], [1, 0], [11, 1]]), np.array([-3, -6, 1])
    forms = [np.block([[np.eye(2), -b[:, None]], [-b, b @ b]]) for b in beacons]
    forms = np.array([*forms, np.diag([0, 0, 1])])
    found = QuadraticInverseRegressor().fit(forms, forms @ x @ x).coef_
    assert_allclose(found / found[2], x, rtol=1e-6)


def test_coded_diffraction_from_three_masks(rng):
    X = CodedDiffraction(np.exp(2j * np.pi * rng.random((3, 24, 24))))
    x = rng.standard_normal(2 * 24 * 24).view(complex)
    assert error(QuadraticInverseRegressor().fit(X, np.abs(X @ x) ** 2).coef_, x) < 1e-5


def lazy(matrix):
    return pytest.importorskip("dask.array").from_array(matrix)


@pytest.mark.parametrize(
    ("field", "loss", "form"),
    [
        *(
            (field, loss, np.asarray)
            for field in ("real", "complex")
            for loss in LOSSES
        ),
        ("complex", "poisson", lazy),
    ],
)
def test_the_detectors_model_is_stationary(field, loss, form, rng):
    X, _, x = gaussian(120, 5, field)
    known = {
        "reference": 3 * gaussian(120, 1, field, 1)[0][:, 0],
        "background": rng.random(120),
    }
    x *= 4

    def mean(v, c):
        return np.abs(X @ v + known["reference"]) ** 2 + known["background"] + c

    def misfit(v, c):
        if loss == "amplitude":
            eps = 1e-3 * y.mean()
            return 0.5 * np.sum((np.sqrt(mean(v, c) + eps) - np.sqrt(y + eps)) ** 2)
        return np.sum(
            kl_div(y, mean(v, c)) if loss == "poisson" else (mean(v, c) - y) ** 2 / 4
        )

    y = rng.poisson(mean(x, 20))
    est = QuadraticInverseRegressor(loss=loss, fit_intercept=True, tol=1e-7, n_init=1)
    v, c = est.fit(form(X), y, **known).coef_, est.intercept_
    assert np.linalg.norm(v - x) < 0.05 * np.linalg.norm(x)  # the phase too
    assert est.objective_ == pytest.approx(misfit(v, c))
    assert np.abs(numerical_gradient(lambda u: misfit(u, c), v)).max() < 0.01
    assert misfit(v, c) <= min(misfit(v, c - 1e-3), misfit(v, c + 1e-3))
    assert_allclose(np.asarray(est.predict(form(X), **known)), mean(v, c))
    with pytest.raises(ValueError, match="reference is missing"):
        est.predict(X, background=0)


@pytest.mark.parametrize("seed", range(8))
def test_a_weak_reference_fixes_the_sign(seed):
    X, _, x = gaussian(60, 10, "real", seed)
    reference = 0.1 * np.random.default_rng(seed).standard_normal(60)
    est = QuadraticInverseRegressor().fit(
        X, (X @ x + reference) ** 2, reference=reference
    )
    assert_allclose(est.coef_, x, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_complex_signal_behind_real_rows_and_a_real_reference(seed):
    X, x = gaussian(100, 6, "real", seed)[0], gaussian(1, 6, seed=seed)[2]
    y, est = np.abs(X @ x + 3) ** 2, QuadraticInverseRegressor(field="complex")
    with pytest.warns(UserWarning, match="conjugate"):
        assert est.fit(X, y, reference=3).score(X, y) > 1 - 1e-9


def test_weights_of_order_one_state_no_noise(rng):
    X, y, _ = gaussian(100, 4)
    est = QuadraticInverseRegressor().fit(X, rng.poisson(100 * y), rng.poisson(1, 100))
    assert est.converged_


def test_general_forms_with_an_offset(rng):
    A, x = rng.standard_normal((40, 4, 4)), rng.standard_normal(4)
    est = QuadraticInverseRegressor(fit_intercept=True)
    est.fit(A, A @ x @ x - 3, background=2)
    assert (error(est.coef_, x), est.intercept_) == pytest.approx((0, -5), abs=1e-6)
    assert_allclose(est.predict(A), A @ x @ x - 3, atol=1e-5)


def test_the_search_has_the_whole_model(rng):
    X, _, x = gaussian(150, 4)
    reference = rng.standard_normal((150, 2))
    Y = rng.poisson(np.abs((X @ (9 * x))[:, None] + 9 * reference) ** 2 + 30)
    Y[5, 1] = 10**5
    est = QuadraticInverseRegressorCV(
        thetas=[0.01, 30], cv=2, loss="poisson", fit_intercept=True, robust=True
    )
    est.fit(X, Y, background=10, reference=9 * reference)
    assert est.theta_ == 0.01
    assert_allclose(est.coef_, [9 * x] * 2, atol=0.5)
    assert_allclose(est.intercept_, 20, atol=8)
    assert np.argwhere(est.outliers_).tolist() == [[1, 5]]


@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize(
    "settings", [{}, {"loss": "poisson"}, {"theta": 0.1, "penalty": "l2"}]
)
def test_a_batch_equals_its_single_fits(settings, field, rng):
    X = gaussian(60, 4, field)[0]
    Y = rng.poisson(np.abs(X @ (8 * gaussian(4, 30, field, 1)[0])) ** 2 + 5)
    Y[:, 5] = 5  # nothing but the background
    est = QuadraticInverseRegressor(**settings, tol=1e-6)
    batch = est.fit(X, Y, background=5).coef_
    assert [h["objective"][-1] for h in est.history_] == est.objective_.tolist()
    singles = [est.fit(X, y, background=5).coef_ for y in Y.T[::5]]
    assert_allclose(batch[::5], singles, atol=1e-4)


@pytest.mark.parametrize("loss", LOSSES)
def test_hot_pixels(loss, rng):
    X, x, _, _ = ptychography(rng, width=16, step=3, count=7)
    x *= np.sqrt(300 / np.mean(np.abs(X @ x) ** 2))
    y, hot = rng.poisson(np.abs(X @ x) ** 2), rng.choice(X.shape[0], 6)
    est = QuadraticInverseRegressor(loss=loss, tol=1e-2, n_init=1)
    clean = error(est.fit(X, y).coef_, x)
    assert est.set_params(robust=True).fit(X, y).outliers_.mean() < 5e-4
    y[hot] = 10 * y.max()
    assert error(est.fit(X, y).coef_, x) < 1.5 * clean
    assert est.outliers_[hot].all()
    assert est.outliers_.mean() < 1e-3


@pytest.mark.parametrize("share", [0, 0.08])
@pytest.mark.parametrize("noise", ["none", "photon", "even", "relative"])
def test_robust_finds_just_the_gross_errors(noise, share, rng):
    X, q, x = gaussian(400, 30, "real")
    y = {
        "none": q,
        "photon": rng.poisson(q) * 1.0,
        "even": rng.normal(q, 2),
        "relative": q * rng.normal(1, 0.03, 400),
    }[noise]
    clean, bad = (
        error(QuadraticInverseRegressor().fit(X, y).coef_, x),
        rng.random(400) < share,
    )
    y = y + bad * q.max() * rng.uniform(3, 20, 400)
    est = QuadraticInverseRegressor(robust=True).fit(X, y)
    assert_array_equal(est.outliers_, bad)
    assert error(est.coef_, x) < 1.5 * clean + 1e-6


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_robust_finds_the_saturated_rows(seed):
    X, q, x = gaussian(400, 20, "real", seed)
    y, bad = np.random.default_rng(seed).normal(q, 0.01 * q.mean()), np.argsort(q)[-8:]
    y[bad] = 0.6 * q[bad].min()
    est = QuadraticInverseRegressor(robust=True).fit(X, y)
    assert set(np.flatnonzero(est.outliers_)) == set(bad)
    assert error(est.coef_, x) < 0.003


@pytest.mark.parametrize("seed", range(2))
def test_idle_unknowns_do_not_absorb_hot_rows(seed):
    X, y, x = make_quadratic_inverse(
        200, 120, density=0.04, noise=0.02, random_state=seed
    )
    y[:3] += 3 * y.max()
    est = QuadraticInverseRegressor(10, robust=True).fit(X, y)
    assert np.flatnonzero(est.outliers_).tolist() == [0, 1, 2]
    assert error(est.coef_, x) < 0.05


@pytest.mark.parametrize("seed", [0, 4, 6])
def test_hot_rows_do_not_mislead_a_robust_search(seed):
    X, q, x = gaussian(200, 10, "real", seed)
    y = np.random.default_rng(seed).normal(q, 0.01 * q.mean())
    y[:4] += 20 * q.max()
    est = QuadraticInverseRegressorCV(thetas=4, cv=3, robust=True).fit(X, y)
    assert np.flatnonzero(est.outliers_).tolist() == [0, 1, 2, 3]
    assert error(est.coef_, x) < 0.003


@pytest.mark.parametrize("seed", [2, 3])
def test_outliers_do_not_hide_behind_a_strong_penalty(seed):
    X, q, x = gaussian(160, 10, "real", seed)
    y = np.random.default_rng(seed).normal(q, 0.003 * q.mean())
    y[:8] *= 3
    est = QuadraticInverseRegressorCV(thetas=4, cv=3, robust=True).fit(X, y)
    assert error(est.coef_, x) < 0.002


def test_a_wrong_minimum_does_not_last_along_the_path():
    rng = np.random.default_rng(273)  # where a strong θ leads the folds into one
    X, x = rng.standard_normal((40, 10)), rng.standard_normal(10)
    q = (X @ x) ** 2
    est = QuadraticInverseRegressorCV(thetas=4, cv=3, penalty="tv")
    assert error(est.fit(X, rng.normal(q, 0.01 * q.mean())).coef_, x) < 0.01


def test_a_path_scores_warm_and_cold_columns_as_it_does_each_alone(rng):
    X = rng.standard_normal((60, 3))
    Y = rng.normal((X @ rng.normal(0, 2, (3, 4))) ** 2, 0.1)
    Y[:, 2] = rng.normal(Y[:, 2], Y[:, 2].std())  # too noisy to start from
    est = QuadraticInverseRegressorCV(thetas=[0.1, 1], penalty="l2", cv=2, tol=1e-7)
    left = [(1 - est.fit(X, y).cv_scores_) * y.var() for y in Y.T]
    pooled = (1 - est.fit(X, Y).cv_scores_) * Y.var(axis=0).sum()
    assert_allclose(pooled, np.sum(left, axis=0), rtol=1e-4)


@pytest.mark.parametrize("columns", [1, 6])
@pytest.mark.parametrize("seed", range(3))
def test_one_blinding_row_does_not_hide_the_misfit_of_the_rest(seed, columns):
    rng = np.random.default_rng(seed)
    X, x = rng.standard_normal((200, 6)), rng.normal(0, 3, 6)
    X[0] = 3000 * x / np.linalg.norm(x)
    y = rng.normal((X @ x) ** 2)
    peer = least_squares(
        lambda v: (X @ v) ** 2 - y, x, lambda v: 2 * (X @ v)[:, None] * X, method="lm"
    )
    est = QuadraticInverseRegressor().fit(X, np.tile(y, (columns, 1)).T.squeeze())
    assert np.max(est.objective_) < 1.001 * peer.cost / 2


def test_a_large_grid_and_its_bad_meter(real_data, rng):
    forms, voltages, errors = grid(real_data("pglib.npz"), "case1354_pegase", rng)
    y, weights = rng.normal(forms(voltages), errors), errors**-2
    flat = QuadraticInverseRegressor(init=np.ones(1354)).fit(forms, y, weights)
    assert (
        error(QuadraticInverseRegressor().fit(forms, y, weights).coef_, flat.coef_)
        < 1e-6
    )
    bad = 3 * 1354 + np.argsort(np.abs(y[3 * 1354 :]))[-3]
    y[bad] *= -1
    est = QuadraticInverseRegressor(robust=True).fit(forms, y, weights)
    assert np.flatnonzero(est.outliers_).tolist() == [bad]
    assert error(est.coef_, voltages) < 1.1 * error(flat.coef_, voltages)


def test_a_dead_voltmeter(rng):
    start, end = (
        np.r_[np.arange(20), np.arange(0, 20, 4)],
        np.r_[np.arange(1, 21), np.arange(2, 22, 4)] % 20,
    )
    forms = meters(start, end, np.full(25, 2 - 9j), 20)
    voltages = np.exp(0.3j * np.sin(np.arange(20) * np.pi / 10))
    y = rng.normal(forms(voltages), 0.01)
    y[11] = 0
    est = QuadraticInverseRegressor(robust=True).fit(forms, y, 1e4)
    assert np.flatnonzero(est.outliers_).tolist() == [11]
    assert error(est.coef_, voltages) < 0.03


LINE = meters(np.arange(3), np.arange(1, 4), np.full(3, 2 - 9j), 4)
VOLTAGES = np.array([1.02, 1, 0.99, 0.98]) * np.exp(-0.05j * np.arange(4))


def test_a_branch_without_a_meter():
    kept = LINE[[0, 1, 2, 3, 4, 5, 10, 11, 12, 13, 16, 17]]
    with pytest.warns(UserWarning, match=r"cannot determine unknowns (0, 1|2, 3):"):
        QuadraticInverseRegressor().fit(kept, kept(VOLTAGES))
    assert (
        error(QuadraticInverseRegressor().fit(LINE, LINE(VOLTAGES)).coef_, VOLTAGES)
        < 1e-6
    )


def test_groups_of_real_unknowns_with_signs_of_their_own():
    X = block_diag(gaussian(20, 3, "real")[0], gaussian(20, 2, "real")[0])
    with pytest.warns(UserWarning, match="cannot determine unknowns 3, 4:"):
        QuadraticInverseRegressor().fit(X, X.sum(axis=1) ** 2)


def test_one_row_of_many_determines_an_unknown(rng):
    X = rng.standard_normal((200, 5))
    X[:, 4] = X[:, 3]
    with pytest.warns(UserWarning, match="cannot determine unknowns 3, 4:"):
        QuadraticInverseRegressor().fit(X, X.sum(axis=1) ** 2)
    X[1, 4] += 1  # which no sample of every k-th row holds
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        QuadraticInverseRegressor().fit(X, X.sum(axis=1) ** 2)


def test_a_fit_far_outside_the_stated_noise_warns():
    y = LINE(VOLTAGES) * np.where(np.arange(18) == 14, -1, 1)
    with pytest.warns(UserWarning, match="inverse variances.*robust=True"):
        QuadraticInverseRegressor().fit(LINE, y, np.full(18, 1e4))


def test_a_fit_worse_than_a_constant_warns():
    X, y, _ = gaussian(100, 5)
    with pytest.warns(UserWarning, match="no better than a constant.*fit_intercept"):
        QuadraticInverseRegressor().fit(X, y + 1000)


def test_counts_in_a_row_that_sees_nothing():
    with pytest.warns(UserWarning, match="row 1 were left out"):
        est = QuadraticInverseRegressor(loss="poisson").fit([[1], [0], [2]], [4, 3, 16])
    assert_allclose(est.coef_, [2])


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({"loss": "poisson"}, {"y": [-1, 1]}, "needs counts"),
        ({}, {"reference": [1, 2, 3]}, "reference must"),
        ({}, {"reference": np.nan}, "reference contains NaN"),
        ({}, {"background": -1}, "background must"),
        ({}, {"X": np.ones((2, 1, 1)), "reference": 1}, "reference is added to Xx"),
        ({"step": "fixed"}, {"reference": 1}, "reference needs"),
        ({"step": "fixed", "robust": True}, {}, "robust and fit_intercept need"),
    ],
)
def test_bad_input(settings, data, message):
    with pytest.raises(ValueError, match=message):
        QuadraticInverseRegressor(**settings).fit(
            **{"X": [[1], [2]], "y": [1, 4], **data}
        )


@pytest.mark.filterwarnings(IGNORE_CONVERGENCE)
def test_fourier_ptychography(real_data, rng):
    X, seen = fourier_ptychography(real_data("fpm_blood.npz"))
    x = fft.fftshift(fft.fft2(specimen(144, rng, grain=3))).ravel() * seen
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The measurements cannot determine")
        est = QuadraticInverseRegressor().fit(X, np.abs(X @ x) ** 2)
    assert error(est.coef_, x) < 1e-4


def test_real_frames_do_not_stall_the_poisson_loss(real_data):
    data = real_data("fpm_blood.npz")
    X, y = fourier_ptychography(data)[0], data["amplitude"].astype(float).ravel() ** 2
    est = QuadraticInverseRegressor(loss="poisson", n_init=1, max_iter=400)
    with pytest.warns(UserWarning, match="cannot determine"):
        assert est.fit(X, y).converged_


def test_a_field_may_step_to_near_zero_in_a_row_with_counts():
    # The last row has next to no weight, and so must not shorten the others' steps.
    X, y = [[1, 0], [0, 1], [1, -2]], [400, 100, 50]
    est = QuadraticInverseRegressor(loss="poisson", init=[25, 8])
    est.fit(X, y, sample_weight=[1, 1, 1e-9])
    assert_allclose(est.coef_, [20, 10], rtol=1e-4)
    assert est.n_iter_ <= 15


def test_a_camera_offset(real_data):
    data = real_data("pyotf_psf.npz")
    est = QuadraticInverseRegressor(loss="amplitude", fit_intercept=True)
    est.fit(*through_focus(data, np.arange(-8, 9, 2)))
    X, y = through_focus(data, np.arange(-7, 9, 2))
    assert np.sqrt(np.mean((np.sqrt(est.predict(X)) - np.sqrt(y)) ** 2)) < 1.62


def test_the_rows_of_a_fibre(real_data, rng):
    rows = real_data("mmf_tm.npz")["TM"][::10]
    X = np.exp(2j * np.pi * rng.random((440, 110)))
    rows = rows * np.sqrt(1000 / np.mean(np.abs(X @ rows.T) ** 2))
    est = QuadraticInverseRegressor(loss="poisson").fit(
        X, rng.poisson(np.abs(X @ rows.T) ** 2)
    )
    assert max(map(error, est.coef_, rows)) < 0.06
