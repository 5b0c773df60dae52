import numpy as np
import pytest
from helpers import error
from numpy.testing import assert_allclose
from scipy.special import kl_div
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut

from skbpge import (
    PoissonInverseRegressor,
    PoissonInverseRegressorCV,
    QuadraticInverseRegressorCV,
)
from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse
from skbpge.operators import Convolution
from skbpge.penalties import TotalVariation

BLUR = Convolution(np.hanning(9) / 4, (150,), "reflect")
STEPS = np.repeat([20.0, 100.0, 40.0], 50)
COUNTS = np.random.default_rng(0).poisson(BLUR @ STEPS)


def test_scores_are_those_of_separate_fits_with_one_smoothing():
    X, y, _ = make_poisson_inverse(60, 8, scale=9, random_state=0)
    est = PoissonInverseRegressorCV(
        thetas=[0.1, 2], penalty="tv", cv=KFold(3), tol=1e-7
    )
    est.fit(X, y, background=1.0)
    penalty = TotalVariation(smoothing=est.smoothing_)
    for theta, scores in zip(est.thetas_, est.cv_scores_, strict=True):
        single = PoissonInverseRegressor(theta * 2 / 3, penalty=penalty, tol=1e-7)
        deviances = [
            kl_div(y[b], single.fit(X[a], y[a], background=1.0).predict(X[b])).sum()
            for a, b in KFold(3).split(X)
        ]
        expected = 1 - np.array(deviances) / (kl_div(y, y.mean()).sum() / 3)
        assert_allclose(scores, expected, rtol=1e-5)
    refit = single.set_params(theta=est.theta_).fit(X, y, background=1.0)
    assert_allclose(est.coef_, refit.coef_, rtol=1e-4)


@pytest.mark.parametrize("cv", [5, "thinning"])
def test_the_grid_widens_to_a_good_strength_and_penalty(cv):
    est = PoissonInverseRegressorCV(thetas=2, penalty=["l2", "tv"], cv=cv).fit(
        BLUR, COUNTS
    )
    assert est.penalty_ == "tv"
    assert est.thetas_[-1] < est.theta_ < est.thetas_[0]
    assert np.linalg.norm(est.coef_ - STEPS) < 0.6 * np.linalg.norm(COUNTS - STEPS)


@pytest.mark.parametrize(("penalty", "power"), [("l1", 1), ("l2", 2), ("roughness", 1)])
def test_the_grid_follows_the_units(penalty, power):
    X, y, _ = make_poisson_inverse(50, 12, random_state=0)
    plain, scaled = (
        PoissonInverseRegressorCV(penalty=penalty).fit(s * X, y) for s in (1, 1e6)
    )
    assert scaled.theta_ == pytest.approx(1e6**power * plain.theta_)


def test_leave_one_out_ranks_strengths_by_held_out_deviance():
    X, y, _ = make_poisson_inverse(15, 3, scale=50, random_state=0)
    est = PoissonInverseRegressorCV(thetas=[0.01, 1, 10], cv=LeaveOneOut()).fit(X, y)
    assert (np.diff(est.cv_scores_.mean(axis=1)) > 0).all()


def test_thinning_needs_whole_counts():
    with pytest.raises(ValueError, match="whole-number"):
        PoissonInverseRegressorCV(cv="thinning").fit(BLUR, COUNTS / 3)


def test_sparse_phase_retrieval_escapes_zero():
    X, y, x = make_quadratic_inverse(150, 200, density=0.02, noise=0.05, random_state=0)
    est = QuadraticInverseRegressorCV(thetas=[1e6, 100, 30, 10], cv=3).fit(X, y)
    assert error(est.coef_, x) < 0.05


def test_one_theta_for_all_columns_on_any_number_of_workers():
    Y = np.c_[COUNTS, COUNTS[::-1]]
    serial, parallel = (
        PoissonInverseRegressorCV(thetas=[0.1, 1], penalty="tv", cv=2, n_jobs=n).fit(
            BLUR, Y
        )
        for n in (None, 2)
    )
    assert serial.coef_.shape == (2, 150)
    assert_allclose(serial.cv_scores_, parallel.cv_scores_, rtol=1e-6)


def test_one_fold_of_little_spread_does_not_decide_theta():
    X = np.c_[[1, 2, 5, 3, 4, 6, 7, 8, 5, 9]]
    y = [96, 195, 470, 310, 395, 610, 690, 815, 471, 905]
    assert PoissonInverseRegressorCV().fit(X, y).coef_ == pytest.approx(99.1, abs=0.5)


@pytest.mark.parametrize("CV", [PoissonInverseRegressorCV, QuadraticInverseRegressorCV])
def test_groups_are_held_out_together(CV):
    X, y, _ = make_poisson_inverse(40, 3, scale=9, random_state=0)
    groups = np.array(list("abcd")).repeat(10)
    splits = list(GroupKFold(4).split(X, groups=groups))
    expected = CV(thetas=[0.1, 1], cv=splits).fit(X, y).cv_scores_
    for cv in (GroupKFold(4), 5):
        est = CV(thetas=[0.1, 1], cv=cv).fit(X, y, groups=groups)
        assert_allclose(est.cv_scores_, expected)
    with pytest.raises(ValueError, match="groups must"):
        est.fit(X, y, groups=groups[1:])
    with pytest.warns(UserWarning, match="groups has only one label"):
        est.fit(X, y, groups=np.ones(40))
