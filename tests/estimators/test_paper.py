"""The fixed step is the paper's method, and the adaptive one keeps its promises."""

import numpy as np
import pytest
from helpers import IGNORE_CONVERGENCE, paper_poisson, paper_quadratic
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skbpge import PoissonInverseRegressor, QuadraticInverseRegressor
from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse

pytestmark = pytest.mark.filterwarnings(IGNORE_CONVERGENCE)

SETTINGS = [
    {"rho": 0.99, "beta0": 0.99, "eta": 0.9},
    {"rho": 0.5, "beta0": 0.9, "eta": 0.5},
    {"rho": 0.0, "beta0": 0.99, "eta": 0.9},
]
POISSON = make_poisson_inverse(120, 50, scale=5, random_state=0)[:2]
QUADRATIC = make_quadratic_inverse(300, 50, density=1, noise=0.1, random_state=0)[:2]
ADAPTIVE = [
    *(
        (PoissonInverseRegressor(kernel=k), POISSON)
        for k in ("auto", "burg", "diagonal", "hessian")
    ),
    *(
        (QuadraticInverseRegressor(kernel=k, n_init=1), QUADRATIC)
        for k in ("auto", "quartic", "hessian")
    ),
]


def assert_follows(Estimator, X, y, x0, theta, scale, settings, iterates, betas):
    states = []
    est = Estimator(
        theta, step="fixed", lambda_scale=scale, init=x0, tol=0, max_iter=60, **settings
    )
    est.set_params(callback=states.append).fit(X, y)
    assert_allclose([state.x for state in states], iterates, rtol=1e-9, atol=1e-12)
    assert_allclose(est.history_["beta"], betas)
    lyapunov = est.history_["lyapunov"]
    assert (np.diff(lyapunov) <= 1e-12 * lyapunov[0]).all()
    assert (lyapunov > est.history_["objective"]).all()


@pytest.mark.parametrize(("theta", "scale"), [(0.0, 1.0), (0.7, 1 / 3)])
@pytest.mark.parametrize("settings", SETTINGS)
def test_poisson_iterates(settings, theta, scale, rng):
    X, y, _ = make_poisson_inverse(40, 8, random_state=1)
    x0 = rng.uniform(0.1, 3, 8)
    expected = paper_poisson(X, y, x0, theta, scale, steps=60, **settings)
    assert_follows(PoissonInverseRegressor, X, y, x0, theta, scale, settings, *expected)


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize(("theta", "scale"), [(0.0, 1.0), (1.0, 1 / 3)])
@pytest.mark.parametrize("settings", SETTINGS)
def test_quadratic_iterates(settings, theta, scale, general, rng):
    X, x, x0 = rng.standard_normal((40, 8)), *rng.standard_normal((2, 8))
    A = X[:, :, None] * X[:, None, :]
    if general:
        X = rng.standard_normal((40, 8, 8))
        A = (X + X.transpose(0, 2, 1)) / 2
    y = A @ x @ x
    expected = paper_quadratic(A, y, x0, theta, scale, steps=60, **settings)
    assert_follows(
        QuadraticInverseRegressor, X, y, x0, theta, scale, settings, *expected
    )


@pytest.mark.parametrize("beta0", ["auto", 0.99])
@pytest.mark.parametrize(("est", "data"), ADAPTIVE)
def test_adaptive_objective_never_rises(est, data, beta0):
    est = clone(est).set_params(beta0=beta0, tol=0, max_iter=150).fit(*data)
    values = est.history_["objective"]
    assert (np.diff(values) <= 1e-12 * values[1:]).all()


@pytest.mark.parametrize(("est", "data"), ADAPTIVE)
def test_rho_and_lambda_scale_act(est, data):
    def history(**settings):
        return clone(est).set_params(tol=0, max_iter=12, **settings).fit(*data).history_

    default = history()
    assert default["beta"].max() > 0
    assert not history(rho=0)["beta"].any()
    assert history(lambda_scale=0.05)["objective"][2] > default["objective"][2]


@pytest.mark.parametrize(("est", "data"), ADAPTIVE)
def test_history_is_that_of_shorter_fits(est, data):
    full = clone(est).set_params(max_iter=30).fit(*data)
    history = full.history_
    assert list(history) == ["objective", "optimality", "step_size", "beta", "time"]
    assert {len(column) for column in history.values()} == {full.n_iter_}
    assert (np.diff(history["time"]) > 0).all()
    shorter = [
        clone(est).set_params(max_iter=k).fit(*data).objective_ for k in (1, 2, 3)
    ]
    assert_array_equal(history["objective"][:3], shorter)
    assert history["objective"][-1] == full.objective_
