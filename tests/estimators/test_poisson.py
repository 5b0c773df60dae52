import numpy as np
import pytest
from helpers import IGNORE_CONVERGENCE, Counted, poisson_optimum
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import kl_div
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score

from skbpge import PoissonInverseRegressor
from skbpge.datasets import make_poisson_inverse

DEAD_ROW = [[1, 0], [0, 0], [0, 1]]
CASES = {
    "zero counts": ([[1, 0], [0, 1], [1, 1]], [0, 4, 4], [0, 4]),
    "no counts": ([[1, 0], [0, 1], [1, 1]], [0, 0, 0], [0, 0]),
    "dead row": (DEAD_ROW, [3, 0, 5], [3, 5]),
    "dead column": ([[1, 0], [2, 0]], [3, 6], [3, 0]),
    "other units": ([[1, 0], [0, 1e-9], [1, 0]], [4, 7, 6], [5, 7e9]),
    "small integers": (np.ones((2, 1), "u2"), np.full(2, 60000, "u2"), [60000]),
    "boundary": ([[1, 0], [1, 1], [1, 2], [1, 3]], [0, 0, 1, 9], [0, 5 / 3]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kernel", ["auto", "diagonal"])
@pytest.mark.parametrize("case", CASES)
def test_known_answers(case, kernel):
    X, y, expected = CASES[case]
    est = PoissonInverseRegressor(kernel=kernel).fit(X, y)
    assert_allclose(est.coef_, expected, rtol=1e-6 if kernel == "auto" else 1e-4)
    assert est.converged_


def test_counts_that_nothing_explains():
    with pytest.warns(UserWarning, match="row 1 .*background.*fit_intercept"):
        est = PoissonInverseRegressor().fit(DEAD_ROW, [3, 2, 5])
    assert_allclose(est.coef_, [3, 5], rtol=1e-6)
    assert est.objective_ == pytest.approx(0, abs=1e-9)
    assert np.isfinite(est.score(DEAD_ROW, [3, 2, 5]))


def test_known_background():
    est = PoissonInverseRegressor().fit(
        np.ones((4, 1)), [97, 99, 103, 105], background=100
    )
    assert_allclose(est.coef_, [1], rtol=1e-6)
    assert_allclose(est.predict([[2]]), [102], rtol=1e-6)


@pytest.mark.parametrize("kernel", ["auto", "diagonal"])
@pytest.mark.parametrize("init", [[0, 100], [0, 0], [1e-9, 1e9]])
def test_poor_starts(init, kernel):
    est = PoissonInverseRegressor(init=init, kernel=kernel)
    assert_allclose(
        est.fit([[0.9, 0.1], [0.1, 0.9]], [82, 18]).coef_, [90, 10], rtol=1e-4
    )


def test_burg_kernel_does_not_take_a_heavily_shrunk_x_for_zero():
    est = PoissonInverseRegressor(1e12, penalty="l2", kernel="burg").fit([[1]], [1])
    assert_allclose(est.coef_, [1e-6], rtol=1e-3)


def test_large_float32_counts_do_not_cancel():
    X, y = np.ones((1000, 1), "f4"), np.full(1000, 1e6, "f4")
    est = PoissonInverseRegressor().fit(X, y, background=np.float32(1e6 + 30))
    assert est.objective_ == pytest.approx(0.45, rel=1e-4)


@pytest.mark.parametrize("kernel", ["auto", "diagonal", "hessian"])
@pytest.mark.parametrize("penalty", ["l1", "l2"])
@pytest.mark.parametrize("shape", [(150, 20), (50, 120)])
def test_agrees_with_lbfgsb(shape, penalty, kernel, rng):
    X = rng.random(shape) ** 6
    weights, background = rng.integers(0, 4, shape[0]), rng.random(shape[0])
    y = rng.poisson(X @ rng.exponential(5, shape[1]) + background + 30)
    strength = {penalty: np.r_[np.full(shape[1], 0.3), 0]}
    optimum, _ = poisson_optimum(
        np.c_[X, np.ones(len(X))], y, weights, background, **strength
    )
    est = PoissonInverseRegressor(
        0.3, penalty=penalty, kernel=kernel, fit_intercept=True
    )
    est.fit(X, y, weights, background)
    assert est.objective_ == pytest.approx(optimum, rel=1e-5)
    assert est.objective_ - optimum <= est.dual_gap_ < 0.05 * optimum


@pytest.mark.filterwarnings(IGNORE_CONVERGENCE)
@pytest.mark.parametrize("max_iter", [1, 3, 10])
@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_dual_gap_bounds_an_unfinished_fit(penalty, max_iter):
    X, y, _ = make_poisson_inverse(60, 15, scale=10, random_state=0)
    est = PoissonInverseRegressor(
        1.0, penalty=penalty, kernel="burg", max_iter=max_iter
    )
    est.fit(X, y, background=2.0)
    excess = est.objective_ - poisson_optimum(X, y, 1, 2.0, **{penalty: 1.0})[0]
    assert 0 < excess <= est.dual_gap_


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, np.float32])
def test_working_set_finds_a_constructed_optimum(form, rng):
    # y = Xx with a sparse x and X >= 0 has no other non-negative solution.
    X = rng.random((500, 2000)) * (rng.random((500, 2000)) < 0.3)
    x = np.where(np.arange(2000) % 50 == 0, 10.0, 0)
    est = PoissonInverseRegressor().fit(form(X), X @ x)
    assert_allclose(est.coef_, x, atol=1e-2)


def test_one_product_each_way_an_iteration(rng):
    X = rng.random((200, 400)) ** 8
    y, counts = rng.poisson(X.sum(axis=1)), []
    for max_iter in (30, 130):
        operator = Counted(X)
        with pytest.warns(ConvergenceWarning):
            PoissonInverseRegressor(kernel="diagonal", tol=0, max_iter=max_iter).fit(
                operator, y
            )
        counts.append(np.array([operator.forwards, operator.adjoints]))
    assert (counts[1] - counts[0] <= 115).all()


def test_score_is_d2(rng):
    X, y, _ = make_poisson_inverse(80, 4, scale=9, random_state=0)
    est, weights = PoissonInverseRegressor().fit(X, y), rng.random(80)
    expected = d2_tweedie_score(y, X @ est.coef_, sample_weight=weights, power=1)
    assert est.score(X, y, weights) == pytest.approx(expected)


def test_a_background_for_each_row_cannot_be_forgotten(rng):
    X, y, _ = make_poisson_inverse(30, 4, random_state=0)
    est = PoissonInverseRegressor().fit(X, y, background=rng.random(30))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        est.score(X, y)
    assert_array_equal(est.predict(X, background=0), X @ est.coef_)


@pytest.mark.parametrize(
    ("name", "published", "deviance"),
    [
        ("rep1", [0.997, -1.344, -0.169, 0.524], 656.3),
        ("rep2", [-0.095, -0.385, 0.618, 0.530], 604.0),
        ("full", [0.578, -0.626, 0.048, 0.484], None),
    ],
)
def test_crabs(name, published, deviance, real_data):
    """Marschner, R Journal 3(2), 2011."""
    data = real_data("crabs_nonneg.npz")
    est = PoissonInverseRegressor().fit(data[f"A_{name}"], data[f"b_{name}"])
    assert_array_equal((data[f"T_{name}"] @ est.coef_).round(3), published)
    assert deviance in (None, round(2 * est.objective_, 1))


def test_heart(real_data):
    data = real_data("heart_nonneg.npz")
    est = PoissonInverseRegressor().fit(data["A"], data["b"])
    assert 2 * est.objective_ == pytest.approx(75.610584, abs=1e-6)


def test_x_ray_spectrum(real_data):
    data = real_data("3c273.npz")
    with pytest.warns(UserWarning, match="left out"):
        est = PoissonInverseRegressor().fit(
            data["A"], data["b"], background=data["background"]
        )
    assert est.converged_
    assert est.dual_gap_ < 1e-2 * est.objective_


def test_no_tumour_fits_worse_than_published(real_data):
    data = real_data("pcawg.npz")
    A, B = data["A"], data["B"]
    est = PoissonInverseRegressor().fit(A, B)
    assert est.converged_.all()
    published = kl_div(B, A @ data["published_exposures"]).sum(axis=0)
    assert (kl_div(B, est.predict(A)).sum(axis=0) <= published).all()


def test_no_hessian_is_made_for_a_working_set_that_is_about_to_end(rng, monkeypatch):
    from skbpge._problems.poisson.gram import Grams

    X = np.exp(-0.5 * ((np.linspace(0, 600, 1200)[:, None] - np.arange(600)) / 3) ** 2)
    y = rng.poisson(X @ (rng.exponential(100, 600) * (rng.random(600) < 0.1)) + 1)
    widths, at = [], Grams.at
    monkeypatch.setattr(
        Grams, "at", lambda own, p, L: widths.append(len(p.x)) or at(own, p, L)
    )
    assert PoissonInverseRegressor().fit(X, y, background=1).converged_
    assert set(widths) == {600}
