"""Poisson fits of an image with a smooth penalty or the entropy."""

import numpy as np
import pytest
from helpers import poisson_optimum
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.special import kl_div

from skbpge import PoissonInverseRegressor
from skbpge._grid import laplacian
from skbpge._problems.poisson.entropic import Entropic
from skbpge._problems.poisson.scales import Pyramid, Unblurring
from skbpge._problems.term import Weighted
from skbpge.engine import Convex
from skbpge.operators import Convolution
from skbpge.penalties import Entropy, RelativeDifference, Roughness, TotalVariation

KINDS = [Roughness, TotalVariation, RelativeDifference]


def scene(shape):
    """Return a ramp with a bright block, on black."""
    place = np.indices(shape) / np.reshape(shape, (-1,) + (1,) * len(shape))
    return ((place[-1] > 0.25) * (1 + place[0]) + 4 * (place > 0.6).all(axis=0)).ravel()


def blur(shape, boundary="reflect"):
    profile = np.hanning(9)
    return Convolution(np.outer(profile, profile) / 16, shape, boundary)


def masks(m, d, rng):
    return 1.0 * (rng.random((m, d)) < 0.5)


def counts(X, shape, level, rng):
    mean = X @ scene(shape)
    return rng.poisson(np.maximum(mean * level / mean.mean(), 0) + 1)


def fitted(X, y, theta, penalty, **settings):
    est = PoissonInverseRegressor(theta, penalty=penalty, **settings)
    return est.fit(X, y, background=1)


def assert_saves_steps(factor, *problem):
    est, plain = fitted(*problem), fitted(*problem, kernel="diagonal")
    assert est.converged_
    assert est.objective_ <= plain.objective_ * (1 + est.tol / 10)
    assert factor * est.n_iter_ <= plain.n_iter_


def matrix_of(function, n):
    return np.array([function(row) for row in np.eye(n)])


def condition(inverse, hessian):
    values = np.linalg.eigvals(inverse @ hessian).real
    return values.max() / values.min()


@pytest.mark.parametrize("shape", [(24, 24), (13, 37), (1, 90), (2, 50), (7, 8, 9)])
def test_a_pyramid_all_but_inverts_a_stiff_penalty(shape, rng):
    n = np.prod(shape)
    misfit = 1e-5 * rng.uniform(0.5, 2, n)
    penalty = laplacian([np.ones(shape)] * len(shape)).toarray()
    inverse = matrix_of(Pyramid(shape, misfit, penalty.diagonal()), n)
    assert_allclose(inverse, inverse.T, rtol=1e-10)
    assert 1 < condition(inverse, penalty + np.diag(misfit)) < 20  # else over 100,000


def test_a_large_pyramid_is_the_same_with_sparse_products(monkeypatch, rng):
    parts, v = ((100, 91), np.ones(9100), np.full(9100, 300.0)), rng.random(9100)
    step = Pyramid(*parts)(v)
    monkeypatch.setattr("skbpge._problems.poisson.scales.BLOCK", 10**9)
    assert_allclose(step, Pyramid(*parts)(v), rtol=1e-12)
    assert 0.2 < step.mean() / v.mean() < 1  # where the diagonal gives 1 / 301


def test_a_weak_penalty_gets_no_coarse_grid(rng):
    v = rng.random(64)
    assert_allclose(Pyramid((8, 8), np.ones(64), np.ones(64))(v), v / 2)


@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_the_filter_all_but_inverts_a_blur(scale):
    X = blur((16, 16))

    class Design:
        as_stencil = X._as_stencil

    X = X @ np.eye(256)
    penalty = 1e-2 * laplacian([np.ones((16, 16))] * 2).toarray()
    own = Unblurring.of(Design, (16, 16), compares_cells=True)
    parts = np.full(256, scale), np.full(256, 0.04 * scale), np.ones(256, bool)
    inverse, hessian = matrix_of(own.fitted(*parts), 256), X.T @ X + penalty
    assert condition(inverse, hessian) < 3 < np.linalg.cond(hessian) / 10


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("theta", [0.02, 3.0])
@pytest.mark.parametrize(
    "response", ["reflect", "periodic", "extend", "masks", "holes"]
)
def test_fit_agrees_with_another_solver(response, theta, kind, rng):
    shape = 36, 37  # too many cells for Newton's steps
    if response == "masks":
        X = matrix = masks(200, 36 * 37, rng) / 100
    elif response == "holes":
        X = matrix = sparse.eye_array(36 * 37, format="csr")[rng.random(36 * 37) < 0.5]
    else:
        X = blur((28, 29) if response == "extend" else shape, response)
        matrix = X._as_stencil().columns(np.arange(36 * 37))
    y = counts(X, shape, 50, rng)
    est = fitted(X, y, theta, kind(shape))
    g = kind(shape, smoothing=est.smoothing_)

    def smooth(x):
        return theta * g.value(x), theta * g.gradient(x)

    best = poisson_optimum(matrix, y, background=1, smooth=smooth)[0]
    assert est.converged_
    assert est.objective_ == pytest.approx(best, rel=est.tol / 10)
    assert (np.diff(est.history_["objective"]) <= 0).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(40, 40), (10, 12, 14)])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_masks_under_a_strong_penalty_take_few_steps(form, shape, kind, rng):
    X = masks(200, np.prod(shape), rng)
    assert_saves_steps(4, form(X), counts(X, shape, 300, rng), 30.0, kind(shape))


def test_a_prior_shapes_the_coarse_steps(rng):
    X, prior = masks(200, 1600, rng), 10 ** rng.uniform(0, 1, 1600)
    y = rng.poisson(X @ (prior * scene((40, 40))) / 20 + 1)
    assert_saves_steps(4, X, y, 30.0, TotalVariation((40, 40), prior=prior))


@pytest.mark.parametrize("kind", [*KINDS, Entropy])
def test_a_blur_under_a_weak_penalty_takes_fewer_steps(kind, rng):
    X = blur((48, 48))
    y = rng.poisson(X @ (300 + 100 * scene((48, 48))))
    assert_saves_steps(2, X, y, 0.003, kind())


@pytest.mark.parametrize("kind", [TotalVariation, Entropy])
@pytest.mark.parametrize(
    "settings", [{"fit_intercept": True}, {"lambda_scale": 0.5}, {"tol": 1e-9}]
)
def test_other_settings_reach_the_same_optimum(settings, kind, rng):
    X = blur((36, 37))
    problem = X, counts(X, (36, 37), 20, rng), 0.05, kind()
    est = fitted(*problem, **settings)
    plain = fitted(*problem, **settings | {"kernel": "diagonal", "tol": 1e-6})
    assert est.converged_
    assert est.objective_ == pytest.approx(plain.objective_, rel=1e-5)


@pytest.mark.parametrize("theta", [0.01, 1.0])
@pytest.mark.parametrize("form", ["operator", "sparse"])
def test_the_entropy_meets_its_optimality_condition(form, theta, rng):
    X, prior = blur((48, 48)), rng.uniform(1, 3, 48 * 48)
    X = X._as_stencil().columns(np.arange(48 * 48)) if form == "sparse" else X
    y = counts(X, (48, 48), 30, rng)
    est = fitted(X, y, theta, Entropy(prior), tol=1e-7)
    p = prior * (y - 1).sum() / (X @ prior).sum()
    mean = X @ est.coef_ + 1
    assert_allclose(est.coef_, p * np.exp(X.T @ (y / mean - 1) / theta), atol=1e-3)
    value = kl_div(y, mean).sum() + theta * kl_div(est.coef_, p).sum()
    assert est.objective_ == pytest.approx(value)


def test_the_entropys_cheap_residual_is_a_close_bound(rng):
    g = Weighted(Entropy()._bind((999,), 2.0), 0.3, 999, nonnegative=True)
    x, step = np.r_[0, -1e-9, 10 ** rng.uniform(-8, 1, 998)], 0.01
    gradient = rng.standard_normal(1000) * 10 ** rng.uniform(-4, 1, 1000)
    gradient[2:-1] -= 0.3 * np.log(x[2:-1] / 2)
    ratio = g.residual(x, gradient, step) / Convex.residual(g, x, gradient, step)
    assert ratio.min() > 1 - 1e-6
    assert ratio.max() < 3


@pytest.mark.parametrize(
    ("penalty", "theta"),
    [(RelativeDifference(smoothing=0.01), 3), (Roughness(smoothing=0.01), 3)],
)
def test_a_bright_disk_on_black_does_not_crawl(penalty, theta, rng):
    X, disk = blur((64, 64)), np.hypot(*np.indices((64, 64)) - 32) < 16
    y = rng.poisson(np.maximum(X @ (500.0 * disk).ravel(), 0))
    plain = PoissonInverseRegressor(theta, penalty=penalty, kernel="diagonal").fit(X, y)
    est = PoissonInverseRegressor(theta, penalty=penalty, max_iter=2 * plain.n_iter_)
    assert est.fit(X, y).converged_
    assert est.objective_ == pytest.approx(plain.objective_, rel=1e-6)


def test_failed_trials_bring_back_momentum(monkeypatch, rng):
    X, step = masks(200, 1600, rng), Pyramid.__call__
    problem = X, counts(X, (40, 40), 300, rng), 30.0, TotalVariation((40, 40))
    best = fitted(*problem)
    monkeypatch.setattr(Pyramid, "__call__", lambda own, v: 1e3 * step(own, v))
    est = fitted(*problem)
    assert est.converged_ and est.history_["beta"][10:].any()
    assert not best.history_["beta"][10:].any()
    assert est.objective_ == pytest.approx(best.objective_, rel=est.tol)


def test_coarse_steps_beside_zeros_do_not_overshoot(rng):
    is_zero, misfit = rng.random(576) < 0.3, np.full(576, 1e-5)
    penalty = laplacian([np.ones((24, 24))] * 2).toarray()
    inverse = matrix_of(Pyramid((24, 24), misfit, penalty.diagonal(), is_zero), 576)
    free = np.ix_(~is_zero, ~is_zero)
    assert np.linalg.eigvals(inverse[free] @ penalty[free]).real.max() < 3


def test_the_entropy_goes_on_in_a_working_set(monkeypatch, rng):
    X = blur((80, 80))._as_stencil().columns(np.arange(6400))
    y = rng.poisson(X @ (1e4 * (rng.random(6400) < 0.003)) + 1)
    sizes, moved = [], Entropic.moved

    def spy(own, program, source):
        sizes.append(len(program.unit))
        return moved(own, program, source)

    monkeypatch.setattr(Entropic, "moved", spy)
    est = fitted(X, y, 1e-5, Entropy())
    assert est.converged_ and min(sizes) < 6400
    assert est.objective_ == pytest.approx(
        fitted(X, y, 1e-5, Entropy(), kernel="diagonal").objective_, rel=est.tol
    )
