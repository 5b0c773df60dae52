import numpy as np
import pytest
from helpers import paper, soft
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

from skbpge.engine import (
    AdaptiveStep,
    BurgKernel,
    ElasticNet,
    EuclideanKernel,
    Extrapolation,
    FixedStep,
    Loss,
    minimize,
)

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((30, 12)), RNG.standard_normal(30)
L = np.linalg.norm(A, 2) ** 2


class LeastSquares(Loss):
    def transform(self, x):
        return A @ x

    def value(self, point):
        return 0.5 * np.sum((point.z - B) ** 2)

    def gradient(self, point):
        return A.T @ (point.z - B)


def lasso(**settings):
    states = []
    settings = {"kernel": EuclideanKernel(), "callback": states.append, **settings}
    result = minimize(
        LeastSquares(), np.ones(12), penalty=ElasticNet(l1=2.0), **settings
    )
    return result, np.array([state.x for state in states])


@pytest.mark.parametrize(
    ("rho", "size"),
    [(0.0, 1 / L), (0.5, 1 / L), (0.99, 1 / L), (0.5, np.linspace(1, 0.6, 10) / L)],
)
def test_euclidean_kernel_gives_pg_and_pge(rho, size):
    expected, _ = paper(
        lambda x: A.T @ (A @ x - B),
        lambda y, g, lam: soft(y - lam * g, 2 * lam),
        lambda x, y: 0.5 * np.sum((x - y) ** 2),
        lambda x: True,
        np.ones(12),
        size,
        mu=0,
        rho=rho,
        beta0=0.9,
        eta=0.8,
        steps=25,
    )
    result, iterates = lasso(
        step=FixedStep(size),
        extrapolation=Extrapolation(rho=rho, beta0=0.9, eta=0.8),
        tol=0,
        max_iter=25,
    )
    assert_allclose(iterates, expected, atol=1e-12)
    assert np.diff(result.history["lyapunov"]).max() <= 1e-12
    assert (result.stop_reason, result.converged) == ("max_iter", False)


@pytest.mark.parametrize("initial", [1e-30, 1.0, 1e30])
def test_adaptive_step_finds_the_lasso_solution(initial):
    reference = Lasso(2 / 30, fit_intercept=False, tol=1e-14).fit(A, B).coef_
    result, _ = lasso(step=AdaptiveStep(initial=initial), tol=1e-8)
    assert result.converged
    assert_allclose(result.x, reference, atol=1e-6)
    assert np.diff(result.history["objective"]).max() <= 1e-12


def test_a_first_step_far_too_short_is_taken_again():
    timid, _ = lasso(step=AdaptiveStep(initial=100 * L), max_iter=1)
    safe, _ = lasso(step=FixedStep(1 / L), max_iter=1)
    assert timid.objective < safe.objective


def test_step_exit_fires_at_the_first_short_step():
    result, x = lasso(stopping="step", tol=1e-3)
    lengths = np.linalg.norm(np.diff(x, axis=0), axis=1)
    lengths /= np.maximum(1, np.linalg.norm(x[1:], axis=1))
    assert result.stop_reason == "step"
    assert lengths[-1] <= 1e-3 < lengths[:-1].min()


def test_objective_exit_fires_at_the_first_small_change():
    result, _ = lasso(stopping="objective", tol=1e-4)
    values = result.history["objective"]
    changes = np.abs(np.diff(values)) / np.maximum(1, values[1:])
    assert result.stop_reason == "objective"
    assert changes[-1] <= 1e-4 < changes[:-1].min()


def test_a_short_step_is_not_convergence():
    result, _ = lasso(step=FixedStep(1e-12), stopping="step")
    assert (result.n_iter, result.stop_reason, result.converged) == (1, "step", False)


def test_callback_stops_the_run():
    result, _ = lasso(callback=lambda state: state.n_iter == 3)
    assert (result.n_iter, result.stop_reason) == (3, "callback")


def test_zero_tolerance_ends_when_rounding_stops_progress():
    result, _ = lasso(tol=0, max_iter=10**6)
    assert result.n_iter < 2000
    assert result.optimality < 1e-9


def test_burg_kernel_converges_towards_the_boundary():
    class Linear(Loss):
        def value(self, point):
            return point.x.sum() - np.log(point.x[0])

        def gradient(self, point):
            return np.array([1 - 1 / point.x[0], 1])

    result = minimize(Linear(), [3, 3], kernel=BurgKernel(), tol=1e-3)
    assert result.converged
    assert_allclose(result.x, [1, 0], atol=1e-2)


def test_a_nan_gradient_is_an_error_not_a_hang():
    class Broken(LeastSquares):
        def gradient(self, point):
            return np.full(12, np.nan)

    with pytest.raises(FloatingPointError, match="gradient is not finite"):
        minimize(Broken(), np.ones(12), kernel=EuclideanKernel())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step": FixedStep([1e-3, 5e-4])}, "rho must be at most"),
        ({"step": FixedStep(1e-3), "kernel": lambda p, L: None}, "fixed kernel"),
        ({"stopping": "never"}, "stopping must be"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        lasso(**settings)
