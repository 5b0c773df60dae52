"""Properties over awkward problems. SKBPGE_EXAMPLES sets how many are drawn."""

import os
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import Box, Counted
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import kl_div
from sklearn.base import clone

from skbpge import PoissonInverseRegressor, QuadraticInverseRegressor
from skbpge._storage.blocked import Mapped

seeded = settings(
    max_examples=int(os.environ.get("SKBPGE_EXAMPLES", 40)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
SCALES = st.sampled_from([1.0, 1e-12, 1e-5, 1e5, 1e12])


@st.composite
def problems(draw, quadratic):
    """Return X, y and weights of order 1, with zeros and repeats."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    m, d = draw(st.integers(1, 60)), draw(st.integers(1, 8) | st.integers(41, 50))
    X, x = rng.standard_normal((m, d)), rng.standard_normal(d) * (rng.random(d) < 0.7)
    if quadratic and draw(st.booleans()):
        X = X + 1j * rng.standard_normal((m, d))
    X *= rng.random((m, d)) < draw(st.sampled_from([1, 0.5, 0.1]))
    if draw(st.booleans()):
        X[rng.integers(m)] = X[:, rng.integers(d)] = 0
    if draw(st.booleans()):
        X[:, rng.integers(d)] = X[:, 0]
    noise = draw(st.sampled_from([0, 0.1, 3]))
    if quadratic:
        y = np.abs(X @ x) ** 2 + noise * rng.standard_normal(m)
    else:
        X = np.abs(X)
        y = X @ np.abs(x)
        y = noise * rng.poisson((y + 0.1) / noise) if noise else y
    weights = rng.integers(0, 4, m) if draw(st.booleans()) else np.ones(m, int)
    weights[0] = max(weights[0], 1)
    return X, y, weights


def fit(est, *data):
    """Fit, with any NumPy warning an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        est = clone(est).fit(*data)
    assert np.isfinite(est.coef_).all()
    assert np.isfinite(est.objective_)
    return est


POISSON = st.builds(
    PoissonInverseRegressor,
    st.sampled_from([0.0, 0.01, 5.0]),
    penalty=st.sampled_from(["l1", "l2"]),
    kernel=st.sampled_from(["auto", "diagonal", "hessian", "burg"]),
    fit_intercept=st.booleans(),
    max_iter=st.just(200),
)


@seeded
@given(
    problems(False), POISSON, SCALES, SCALES, st.sampled_from([0, 0.5]), st.booleans()
)
def test_poisson_certificates_hold(problem, est, a, b, level, is_sparse):
    X, y, w = problem[0] * a, problem[1] * b, problem[2]
    est = fit(est, sparse.csr_array(X) if is_sparse else X, y, w, level * b)
    w = w * (X.any(axis=1) | (level > 0) | est.fit_intercept)
    l1, l2 = (est.theta * (est.penalty == name) for name in ("l1", "l2"))

    def objective(x, intercept):
        terms = kl_div(y, X @ x + intercept + level * b)[w > 0]
        return w[w > 0] @ terms + l1 * x.sum() + 0.5 * l2 * x @ x

    x, rounding = est.coef_, 1e-12 * (w @ y)
    assert est.objective_ == pytest.approx(objective(x, est.intercept_), 1e-9, rounding)
    rival = clone(est).set_params(kernel="hessian", tol=1e-9)
    rival = fit(rival, X, y, problem[2], level * b)
    excess = est.objective_ - objective(rival.coef_, rival.intercept_)
    assert excess <= est.dual_gap_ + rounding + 1e-12 * est.objective_
    if est.converged_:
        mean = np.where(w * y > 0, X @ x + est.intercept_ + level * b, 1)
        slope = (w - w * y / mean) @ X + l1 + l2 * x
        size = w @ X + l1 + np.sqrt(l2 * (w @ y))
        assert (slope >= -1e-3 * size).all()
        assert np.abs(slope) @ x <= 1e-2 * max(w @ y, est.objective_)


QUADRATIC = st.builds(
    QuadraticInverseRegressor,
    st.sampled_from([0.0, 0.01, 5.0]),
    penalty=st.sampled_from(["l1", "l2"]),
    kernel=st.sampled_from(["auto", "quartic"]),
    n_init=st.just(2),
    max_iter=st.just(200),
)


@seeded
@given(problems(True), QUADRATIC, SCALES, SCALES)
def test_quadratic_convergence_implies_stationarity(problem, est, a, b):
    X, y, w = problem[0] * a, problem[1] * b, problem[2]
    est = fit(est, X, y, w)
    if est.converged_:
        x, z = est.coef_, X @ est.coef_
        slope = (w * (np.abs(z) ** 2 - y) * z) @ X.conj()
        if est.penalty == "l2":
            left = np.abs(slope + est.theta * x)
        else:
            on = np.abs(slope + est.theta * np.exp(1j * np.angle(x)))
            left = np.where(x != 0, on, np.abs(slope) - est.theta)
        size = np.sqrt(w @ np.abs(X) ** 2 * (w @ y**2) * np.abs(y).max())
        assert (left <= 1e-3 * size + 1e-14 * est.theta).all()


@seeded
@given(problems(False), SCALES, SCALES, st.randoms(use_true_random=False))
def test_poisson_optimum_changes_only_as_it_should(problem, a, b, random):
    X, y, w = problem
    est, units = PoissonInverseRegressor(), np.where(np.arange(X.shape[1]) % 2, a, 1)
    rows = np.repeat(np.arange(len(y)), w)
    random.shuffle(rows)
    plain, changed = fit(est, X, y, w), fit(est, X[rows] * units, b * y[rows])
    assert plain.converged_
    assert changed.converged_
    assert changed.objective_ / b == pytest.approx(
        plain.objective_, 1e-4, 1e-9 * (w @ y)
    )


@seeded
@given(st.integers(0, 2**32 - 1), st.integers(1, 6), SCALES, SCALES, st.booleans())
def test_quadratic_optimum_changes_only_as_it_should(seed, d, a, b, is_complex):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((15 * d, d)) + (
        1j * rng.standard_normal((15 * d, d)) if is_complex else 0
    )
    y = np.abs(X @ rng.standard_normal(d)) ** 2 * rng.uniform(0.9, 1.1, len(X))
    w, units = rng.integers(1, 4, len(X)), np.where(np.arange(d) % 2, a, 1)
    rows = rng.permutation(np.repeat(np.arange(len(y)), w))
    est = QuadraticInverseRegressor()
    plain, changed = fit(est, X, y, w), fit(est, X[rows] * units, b * y[rows])
    assert changed.converged_
    assert changed.objective_ / b**2 == pytest.approx(plain.objective_, 1e-5)


@contextmanager
def large_paths():
    """Lower the thresholds, so that small problems take the paths of large ones."""
    lowered = {
        "_storage.convert.SMALL": 0,
        "_storage.design.BLOCK": 500,
        "_storage.dense.CALL_COST": 0,
        "_storage.dense.SINGLE_TERMS": 16,
        "_storage.sparse.threads_for": lambda size: 2,
        "_problems.poisson.working_set.CALL_COST": 0,
        "_problems.poisson.deflation.StiffDirections.pay_on": lambda design: True,
        "_problems.poisson.deflation.LATE": 5,
        "_problems.poisson.secants.Corrected.pays_on": lambda design: True,
        "_problems.poisson.secants.OVERHEAD": 0,
        "_problems.newton.SWITCH_AFTER": 200,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in lowered.items():
            patch.setattr(f"skbpge.{name}", value)
        yield patch


def fit_as(form, est, X, *data):
    with large_paths() as patch:
        if form is Mapped:
            patch.setattr("skbpge._storage.convert._from_array", Mapped)
        return fit(est, X if form is Mapped else form(X), *data)


FORMS = st.sampled_from(
    [sparse.csr_array, np.asarray, sparse.csc_array, np.float32, Mapped, Counted]
)


@st.composite
def sparse_solutions(draw):
    """Return X, y, weights and a background, for which most of x is zero."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    m, d = draw(st.integers(10, 60)), draw(st.integers(41, 120))
    X = rng.random((m, d)) * (rng.random((m, d)) < draw(st.sampled_from([0.2, 1])))
    X = X.astype("f4").astype(float)  # the same numbers in either precision
    x = rng.exponential(draw(st.sampled_from([1, 100])), d) * (rng.random(d) < 0.1)
    background = draw(st.sampled_from([0.1, 10.0]))
    return X, rng.poisson(X @ x + background), 1 + rng.integers(0, 2, m), background


LARGE = st.builds(
    PoissonInverseRegressor,
    st.sampled_from([0.1, 0.0, 3.0]),
    penalty=st.sampled_from(["l1", "l2", Box(0, 30)]),
    kernel=st.sampled_from(["diagonal", "auto"]),
    fit_intercept=st.booleans(),
    max_iter=st.sampled_from([300, 6]),
)


def reference(est, *data):
    return fit(clone(est).set_params(kernel="hessian", tol=1e-8, max_iter=300), *data)


@seeded
@given(sparse_solutions(), LARGE, FORMS)
def test_every_form_reports_true_objectives_and_reaches_the_optimum(data, est, form):
    (X, y, w, background), states = data, []
    best = reference(est, *data).objective_
    est = fit_as(
        form, clone(est).set_params(callback=lambda s: states.append(s)), *data
    )
    l1, l2 = (est.theta * (est.penalty == name) for name in ("l1", "l2"))

    def objective(x, intercept=0.0):
        return (
            w @ kl_div(y, X @ x + intercept + background)
            + l1 * x.sum()
            + l2 * x @ x / 2
        )

    true = [objective(s.x[: X.shape[1]], s.x[X.shape[1] :].sum()) for s in states]
    is_single = form is np.float32 or (form is np.asarray and est.kernel == "auto")
    rounding = (1e-6 if is_single else 1e-12) * (w @ y + best + 1)
    assert est.history_["objective"] == pytest.approx(true, abs=10 * rounding)
    assert est.objective_ == pytest.approx(
        objective(est.coef_, est.intercept_), 1e-9, 1e-9
    )
    assert est.objective_ - best <= getattr(est, "dual_gap_", np.inf) + 1e-9 * (
        best + 1
    )
    if est.converged_:
        assert est.objective_ <= best * (1 + 2e-3) + 1e-8 * (w @ y)


@seeded
@given(sparse_solutions(), LARGE, FORMS, st.integers(0, 2**32 - 1))
def test_a_warm_start_ends_no_worse_than_a_cold_one(data, est, form, seed):
    rng, d = np.random.default_rng(seed), data[0].shape[1]
    cold = reference(est, *data).objective_
    init = rng.exponential(20, d) * (rng.random(d) < 0.05)
    warm = fit_as(form, clone(est).set_params(init=init, max_iter=5000), *data)
    assert warm.converged_
    assert warm.objective_ <= cold * (1 + 2e-3) + 1e-8 * (data[2] @ data[1])


@seeded
@given(st.integers(0, 2**32 - 1), st.integers(2, 8), FORMS)
def test_every_form_gives_the_same_quadratic_fit(seed, d, form):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((15 * d, d)).astype("f4").astype(float)
    y = (X @ rng.standard_normal(d)) ** 2 * rng.uniform(0.9, 1.1, len(X))
    plain, other = (
        fit_as(f, QuadraticInverseRegressor(), X, y) for f in (np.asarray, form)
    )
    assert other.objective_ == pytest.approx(plain.objective_, 1e-4)
    assert other.objective_ == pytest.approx(
        np.sum(((X @ other.coef_) ** 2 - y) ** 2) / 4, 1e-4
    )
