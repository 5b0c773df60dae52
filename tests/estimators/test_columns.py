"""Many right-hand sides."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import kl_div
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skbpge import PoissonInverseRegressor, QuadraticInverseRegressor


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("penalty", ["l1", "tv"])
def test_poisson_columns_equal_single_fits(penalty, n_jobs, rng):
    X, weights, background = rng.random((40, 6)), rng.random(40), rng.random((40, 3))
    Y = rng.poisson(X @ rng.uniform(0, [1, 10, 100], (6, 3)) + 2)
    settings = {"theta": 0.1, "penalty": penalty, "fit_intercept": True}
    est = PoissonInverseRegressor(n_jobs=n_jobs, **settings).fit(
        X, Y, weights, background
    )
    scores = []
    for k in range(3):
        single = PoissonInverseRegressor(**settings).fit(
            X, Y[:, k], weights, background[:, k]
        )
        assert_allclose(est.coef_[k], single.coef_, rtol=1e-10)
        assert_allclose(est.history_[k]["objective"], single.history_["objective"])
        assert_allclose(
            est.predict(X, background)[:, k], single.predict(X, background[:, k])
        )
        scores.append(single.score(X, Y[:, k], background=background[:, k]))
    assert est.score(X, Y, background=background) == pytest.approx(np.mean(scores))


def test_quadratic_columns_equal_single_fits(rng):
    X, rows = (
        rng.standard_normal((60, 16)).view(complex),
        rng.standard_normal((8, 6)).view(complex),
    )
    Y = np.abs(X @ rows) ** 2 + rng.standard_normal((60, 3))
    est = QuadraticInverseRegressor().fit(X, Y)
    singles = [QuadraticInverseRegressor().fit(X, y).coef_ for y in Y.T]
    assert_allclose(est.coef_, singles, rtol=1e-10)
    assert est.predict(X).shape == Y.shape


def test_one_warning_covers_all_columns(rng):
    X, Y = rng.random((30, 5)), np.c_[rng.poisson(9, (30, 2)), np.zeros(30)]
    with pytest.warns(ConvergenceWarning, match="2 of the 3 columns") as caught:
        est = PoissonInverseRegressor(max_iter=1).fit(X, Y)
    assert len(caught) == 1
    assert est.converged_.tolist() == [False, False, True]


def decays(k, n, rng):
    X = np.exp(-np.linspace(0, 10, 24)[:, None] / np.geomspace(0.3, 6, n))
    return X, rng.poisson(
        X @ (rng.exponential(1, (n, k)) * 10 ** rng.uniform(-2, 3, k))
    )


@pytest.mark.parametrize("n", [5, 16])
@pytest.mark.parametrize(
    "est",
    [
        PoissonInverseRegressor(),
        PoissonInverseRegressor(0.1, fit_intercept=True),
        PoissonInverseRegressor(0.01, penalty="l2", init=np.eye(16)[0]),
    ],
)
def test_a_batch_equals_its_single_fits(est, n, rng):
    X, Y = decays(200, n, rng)
    X[3], X[:, 1], Y[3] = 0, 0, 0
    est = clone(est).set_params(init=est.init[:n] if est.penalty == "l2" else "auto")
    known = {"sample_weight": rng.integers(0, 3, 24), "exposure": rng.uniform(1, 2, 24)}
    batch = clone(est).fit(X, Y, **known)
    assert batch.converged_.all()
    assert len(set(batch.n_iter_)) > 2
    for k in range(0, 200, 13):
        single = est.fit(X, Y[:, k], **known)
        if n == 5:  # more decays are too alike to be told apart
            assert_allclose(batch.coef_[k], single.coef_, 1e-4, 1e-5 * Y[:, k].max())
        assert batch.objective_[k] == pytest.approx(single.objective_, 1e-6)
        assert batch.history_[k]["objective"][-1] == batch.objective_[k]
        assert batch.objective_[k] - single.objective_ <= batch.dual_gap_[k] < 0.1


def lines(m, n, width):
    offsets = np.linspace(0, 1, m)[:, None] - (np.arange(n) + 0.5) / n
    return np.exp(-0.5 * (offsets * n / width) ** 2)


@pytest.mark.parametrize("shape", [(600, 60), (30, 100), (150, 140)])
@pytest.mark.parametrize("settings", [{}, {"theta": 0.01, "penalty": "l2"}])
def test_a_moderate_or_wide_x_is_batched(shape, settings, rng, monkeypatch):
    X = lines(*shape, 1.5)
    x = rng.exponential(50, (shape[1], 8)) * (rng.random((shape[1], 8)) < 0.3)
    Y, est = rng.poisson(X @ x + 1), PoissonInverseRegressor(**settings)
    strict = clone(est).set_params(tol=1e-7)
    singles = [strict.fit(X, y, background=1).objective_ for y in Y.T]
    monkeypatch.delattr("skbpge._problems.poisson.problem.descend")
    assert_allclose(est.fit(X, Y, background=1).objective_, singles, 1e-8, 1e-8)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_single_fits_of_a_large_x_share_a_start(fit_intercept, rng):
    X, weights = rng.random((500, 270)) ** 20, rng.integers(1, 3, 500)
    X[:, 7] = 0
    Y = rng.poisson(X @ rng.gamma(3, 5, (270, 16)) + 2)
    Y[:, 3], est = 0, PoissonInverseRegressor(fit_intercept=fit_intercept)
    shared = clone(est).fit(X, Y, weights)
    singles = [clone(est).fit(X, y, weights) for y in Y.T[:4]]
    assert_allclose(shared.objective_[:4], [one.objective_ for one in singles], 1e-6)
    assert not (shared.coef_[3].any() or shared.coef_[:, 7].any())
    first = shared.history_[0]["objective"][0]
    assert first < singles[0].history_["objective"][3]
    spread = est.set_params(n_jobs=2).fit(X, Y, weights)
    assert_allclose(spread.objective_, shared.objective_, 1e-6)


@pytest.mark.parametrize("scale", [1e-60, 1.0, 1e60])
def test_the_start_of_a_batch_solves_separate_channels(scale, rng):
    # Far beyond single precision's range, in the units, the rows and the weights.
    gains, weights = np.geomspace(1e-25, 1e25, 12) * scale, np.geomspace(1, 1e-30, 12)
    Y = rng.poisson(30, (12, 20))
    est = PoissonInverseRegressor().fit(np.diag(gains), Y, weights)
    assert_allclose(est.coef_ * gains, Y.T, 1e-9)
    assert (est.n_iter_ == 1).all()


@pytest.mark.parametrize("theta", [1e-3, 1.0, 1e30])
def test_that_start_knows_the_ridge(theta, rng):
    Y = rng.poisson(30, (12, 20))
    est = PoissonInverseRegressor(theta, penalty="l2").fit(np.eye(12), Y)
    assert_allclose(est.coef_ * (1 + theta * est.coef_), Y.T, 1e-9)
    assert (est.n_iter_ == 1).all()


def test_a_close_start_does_not_hide_a_slight_slope(rng):
    X = 1.0 * (rng.random((70, 4)) < 0.4)
    X[:, 1] = X[:, 0] * (1 + 1e-5 * rng.random(70))
    Y = rng.poisson(X @ rng.exponential(1e6, (4, 100)))
    # With all the twins' flux on either one, the rest is an easy problem.
    ends = [PoissonInverseRegressor().fit(X[:, [j, 2, 3]], Y) for j in (0, 1)]
    least = np.minimum(*(end.objective_ for end in ends))
    assert (PoissonInverseRegressor().fit(X, Y).objective_ <= least + 1e-3).all()


def test_no_column_of_a_batch_is_worse_than_em(rng):
    X, Y = decays(300, 5, rng)
    x = np.ones((5, 300))
    for _ in range(1000):
        x *= X.T @ (Y / np.maximum(X @ x, 1e-300)) / X.sum(axis=0)[:, None]
    est, theirs = PoissonInverseRegressor().fit(X, Y), kl_div(Y, X @ x).sum(axis=0)
    assert_allclose(est.objective_, kl_div(Y, est.predict(X)).sum(axis=0), atol=1e-9)
    assert (est.objective_ <= theirs + 1e-9).all()


@pytest.mark.parametrize("long_block", [20, 21], ids=["threads", "processes"])
def test_blocks_on_workers_with_histories_on_demand(long_block, rng, monkeypatch):
    X, Y = decays(50, 5, rng)
    expected = PoissonInverseRegressor().fit(X, Y)
    monkeypatch.setattr("skbpge._problems.batch.BLOCK", 500)  # 20 columns a block
    monkeypatch.setattr("skbpge._problems.poisson.batch.LEAST_BLOCK", 1)
    monkeypatch.setattr("skbpge._estimators.columns.LONG_BLOCK", long_block)
    monkeypatch.setattr("skbpge._estimators.history.LISTED", 10)
    est = pickle.loads(pickle.dumps(PoissonInverseRegressor(n_jobs=2).fit(X, Y)))
    assert_allclose(est.coef_, expected.coef_, 1e-6, 1e-9)
    assert [len(h["beta"]) for h in est.history_] == expected.n_iter_.tolist()
    assert est.history_[-2:][1]["objective"][-1] == est.objective_[-1]
