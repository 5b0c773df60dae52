"""Many right-hand sides."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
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
