"""Penalties and losses that users write, each as one class."""

import numpy as np
import pytest
from helpers import Box, WeightedL1, error, numerical_gradient, poisson_optimum
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import kl_div

from skbpge import (
    PoissonInverseRegressor,
    PoissonInverseRegressorCV,
    QuadraticInverseRegressor,
)
from skbpge._likelihoods import LIKELIHOODS, Amplitude, Intensity, Likelihood, Poisson
from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse
from skbpge.engine import BurgKernel, Convex, ElasticNet
from skbpge.penalties import L1, SmoothPenalty, TotalVariation

R, Y = np.array([[1, 0], [0, 1], [1, 1], [1, -1]]), [1, 4, 9, 1]


@pytest.mark.parametrize("kernel", ["auto", "diagonal", "hessian"])
@pytest.mark.parametrize("shape", [(80, 10), (60, 120)])
@pytest.mark.parametrize("theta", [0, 3])
def test_poisson_within_bounds(theta, shape, kernel):
    X, y, _ = make_poisson_inverse(*shape, scale=10, random_state=0)
    X[:, 0] = 0

    def function(x):
        return kl_div(y, X @ x).sum(), X.T @ (1 - y / (X @ x))

    start, exact = np.full(shape[1], 5.0), {"ftol": 0, "gtol": 1e-10}
    best = minimize(
        function, start, jac=True, bounds=[(4.5, 6)] * shape[1], options=exact
    )
    est = PoissonInverseRegressor(theta, penalty=Box(4.5, 6), kernel=kernel).fit(X, y)
    assert (est.coef_.min(), est.coef_.max()) == (4.5, 6)
    assert est.objective_ == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize("kind", [WeightedL1, lambda w: ElasticNet(l1=w)])
@pytest.mark.parametrize("shape", [(80, 10), (400, 1200)])
def test_poisson_with_weighted_l1(shape, kind, rng):
    X, y, _ = make_poisson_inverse(*shape, scale=10, random_state=0)
    w = rng.uniform(0, 2, shape[1])
    est = PoissonInverseRegressor(0.3, penalty=kind(w), fit_intercept=True).fit(X, y)
    slope = X.T @ (1 - y / est.predict(X)) + 0.3 * w
    assert np.abs(np.where(est.coef_ > 0, slope, np.minimum(slope, 0))).max() < 1e-3


class Disc(Convex):
    def value(self, x):
        return 0.0 if np.abs(x).max() <= 1 + 1e-12 else np.inf

    def prox(self, v, step):
        return v / np.maximum(np.abs(v), 1)


@pytest.mark.parametrize("seed", range(4))
def test_complex_unknowns_within_the_unit_disc(seed, rng):
    X = make_quadratic_inverse(80, 5, field="complex", random_state=seed)[0]
    y = np.abs(X @ rng.standard_normal(10).view(complex)) ** 2
    newton, plain = (
        QuadraticInverseRegressor(1, penalty=Disc(), kernel=kernel).fit(X, y)
        for kernel in ("hessian", "quartic")
    )
    assert np.abs(newton.coef_).max() == pytest.approx(1)
    assert newton.objective_ == pytest.approx(plain.objective_, rel=1e-5)


@pytest.mark.parametrize("kernel", ["auto", "quartic"])
@pytest.mark.parametrize("field", ["real", "complex"])
def test_quadratic_with_weighted_l1(field, kernel, rng):
    X, y, x = make_quadratic_inverse(120, 12, density=0.3, field=field, random_state=0)
    w = rng.uniform(0.5, 2, 12)
    own, known = (
        QuadraticInverseRegressor(2, penalty=g, kernel=kernel, tol=1e-7).fit(X, y)
        for g in (WeightedL1(w), ElasticNet(l1=w))
    )
    assert_allclose(own.coef_, known.coef_, atol=1e-6)
    assert error(own.coef_, x) < 0.05


class NearPrior(SmoothPenalty):
    def __init__(self, prior):
        self.prior = prior

    def value(self, x):
        return 0.5 * np.sum(np.abs(x - self.prior) ** 2)

    def gradient(self, x):
        return x - self.prior

    def curvature(self, x):
        return 1.0


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", [NearPrior, lambda x: Box(x - 0.5, x + 3)])
def test_a_penalty_that_knows_the_sign(kind, sign):
    x = sign * np.array([1.0, 2.0])
    g = kind(x) if sign > 0 or kind is NearPrior else Box(x - 3, x + 0.5)
    est = QuadraticInverseRegressor(1, penalty=g).fit(R, Y)
    assert_allclose(est.coef_, x, rtol=1e-6)
    assert est.objective_ == pytest.approx(0, abs=1e-10)


def test_a_penalty_that_knows_the_phase():
    X, y, x = make_quadratic_inverse(60, 6, density=1, field="complex", random_state=0)
    est = QuadraticInverseRegressor(1, penalty=NearPrior(x)).fit(X, y)
    assert_allclose(est.coef_, x, atol=1e-5)


class CappedL1(L1):
    def prox(self, v, step):
        return np.clip(super().prox(v, step), -1.5, 1.5)


@pytest.mark.parametrize("Est", [PoissonInverseRegressor, QuadraticInverseRegressor])
def test_a_subclass_keeps_its_prox(Est):
    assert np.abs(Est(0.01, penalty=CappedL1()).fit(np.abs(R), Y).coef_).max() == 1.5


def test_a_subclass_keeps_its_gradient():
    class Ridged(TotalVariation):
        def value(self, x):
            return super().value(x) + x @ x

        def gradient(self, x):
            return super().gradient(x) + 2 * x

    X, y, _ = make_poisson_inverse(40, 6, scale=9, random_state=0)
    g = Ridged(smoothing=0.1)
    est = PoissonInverseRegressor(0.5, penalty=g, tol=1e-7).fit(X, y)
    slope = X.T @ (1 - y / est.predict(X)) + 0.5 * numerical_gradient(
        g.value, est.coef_
    )
    assert np.abs(slope).max() < 1e-4


def test_the_search_takes_a_penalty_of_ones_own():
    X, y, _ = make_poisson_inverse(40, 6, scale=9, random_state=0)
    own, known = (
        PoissonInverseRegressorCV(thetas=3, penalty=g, cv=2, tol=1e-7).fit(X, y)
        for g in (WeightedL1(np.ones(6)), "l1")
    )
    assert_allclose(own.coef_, known.coef_, rtol=1e-5)
    assert own.objective_ == pytest.approx(poisson_optimum(X, y, l1=own.theta_)[0])


class Norm(Convex):
    def value(self, x):
        return np.linalg.norm(x)

    def prox(self, v, step):
        return v * np.maximum(1 - step / np.linalg.norm(v), 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"penalty": Norm()}, "each unknown separately"),
        ({"penalty": Box(-2, -1)}, "allow some x >= 0"),
        ({"penalty": Box(0, 0)}, "penalty holds at zero"),
        ({"penalty": Box(0, 1), "step": "fixed"}, "another kernel"),
        ({"penalty": ElasticNet(l1=np.ones(5))}, "one strength, or 2"),
    ],
)
def test_what_cannot_be_honoured_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        PoissonInverseRegressor(1, **settings).fit(np.abs(R), Y)


def test_burgs_kernel_takes_the_l1_object():
    x = BurgKernel().step(np.ones(2), np.array([1.0, 2.0]), 0.5, L1())
    assert_allclose(x, [1 / 2, 1 / 2.5])


class LogCosh(Likelihood):
    def value(self, s):
        return np.sum(self.weights * np.log(np.cosh(s - self.y)), axis=0)

    def slope(self, s):
        return self.weights * np.tanh(s - self.y)

    def curvature(self, s):
        return self.weights / np.cosh(s - self.y) ** 2

    def divergence(self, s, base):
        linear = np.sum(self.slope(base) * (s - base), axis=0)
        return self.value(s) - self.value(base) - linear


def test_a_new_loss_needs_only_its_class_and_a_name(monkeypatch):
    monkeypatch.setitem(LIKELIHOODS, "logcosh", LogCosh)
    X, y, _ = make_quadratic_inverse(90, 5, density=1, noise=0.1, random_state=0)
    est = QuadraticInverseRegressor(loss="logcosh").fit(X, y)
    slope = numerical_gradient(
        lambda x: np.log(np.cosh((X @ x) ** 2 - y)).sum(), est.coef_
    )
    assert np.abs(slope).max() < 0.05


@pytest.mark.parametrize("kind", [Intensity, Amplitude, Poisson])
def test_each_likelihood_agrees_with_its_own_differences(kind, rng):
    y, w, s, base = rng.uniform(1, 2, (4, 5))
    rows = kind(y * [0, 1, 1, 1, 1], w, 0.3)
    assert_allclose(rows.slope(s), numerical_gradient(rows.value, s), atol=1e-8)
    bends = numerical_gradient(lambda v: rows.slope(v).sum(), s)
    assert_allclose(rows.curvature(s), bends, atol=1e-8)
    expected = rows.value(s) - rows.value(base) - rows.slope(base) @ (s - base)
    assert rows.divergence(s, base) == pytest.approx(expected)
    assert_allclose(rows.information(y - 0.3)[1:], rows.curvature(y - 0.3)[1:])


def test_an_elastic_net_may_be_changed_between_fits():
    net = ElasticNet(l1=1.0)
    est = PoissonInverseRegressor(1.0, penalty=net)
    assert est.fit(np.eye(2), [4, 4]).coef_ == pytest.approx(4 / (1 + 1))
    net.l1 = 3.0
    assert est.fit(np.eye(2), [4, 4]).coef_ == pytest.approx(4 / (1 + 3))
