"""The kernel that blurs as X does, and the fits that take it or leave it."""

import pickle
import tracemalloc
from functools import reduce

import numpy as np
import pytest
from helpers import IGNORE_CONVERGENCE, blurred_waves, poisson_optimum
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from scipy.signal import convolve2d
from scipy.special import kl_div
from sklearn.base import clone

from skbpge import PoissonInverseRegressor
from skbpge._filters import Mirrored, Periodic, Separable
from skbpge._problems import newton
from skbpge.engine._convex import Net
from skbpge.engine._filtered import FilteredKernel, Splitting
from skbpge.operators import Convolution

BOUNDARIES = ["periodic", "reflect", "extend"]
BELL = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
GAUSSIAN = np.outer(BELL, BELL) / BELL.sum() ** 2
# Symmetric, and not an outer product.
WINGS = (1 + (np.mgrid[-6:7, -6:7] ** 2).sum(axis=0) / 12) ** -3.0


def entries(X):
    return X @ np.eye(X.shape[1])


def matrix_of(blur, n):
    return np.array([blur.apply(blur.power, e) for e in np.eye(n, dtype=np.float32)])


def frame(psf, boundary, shape=(64, 72)):
    return blurred_waves(Convolution(psf, shape, boundary))


def fit(X, y, *args, **settings):
    return PoissonInverseRegressor(*args, **settings).fit(X, y, background=2.0)


@pytest.mark.parametrize("factor", [None, 7.0])
@pytest.mark.parametrize(
    ("kind", "boundary", "shapes", "frame_shape"),
    [
        (Periodic, "periodic", [(4, 3)], (9, 7)),
        (Periodic, "periodic", [(8, 3, 2)], (5, 4, 3)),
        (Separable, "reflect", [4, 3], (9, 7)),
        (Separable, "extend", [4, 3], (9, 7)),
        (Separable, "extend", [2, 3, 4], (5, 4, 3)),
        (Separable, "periodic", [4, 3], (17, 19)),
        (Mirrored, "reflect", None, (15, 14)),
        (Mirrored, "reflect", None, (17, 19)),
    ],
)
def test_filter_is_the_gram_matrix(kind, boundary, shapes, frame_shape, factor, rng):
    psf = WINGS
    if shapes:
        psf = reduce(np.multiply.outer, [rng.uniform(0.2, 1, s) for s in shapes])
    X = Convolution(psf, frame_shape, boundary)
    X = factor * X if factor else X
    blur, A = X._as_stencil().as_filter(), entries(X)
    assert isinstance(blur, kind)
    norms = np.sqrt(blur.gain * A.sum(axis=0))
    gram = A.T @ A / np.outer(norms, norms)
    assert_allclose(matrix_of(blur, X.shape[1]), gram, atol=1e-6)


def test_no_filter_misses_a_margin():
    assert not Convolution(WINGS, (20, 20), "extend")._as_stencil().has_filter


@pytest.mark.parametrize("l2", [0.0, 0.02])
def test_steps_solve_their_subproblem(l2, rng):
    blur = Convolution(GAUSSIAN, (10, 12), "periodic")._as_stencil().as_filter()
    s, y = rng.uniform(1, 2, 120), np.maximum(rng.uniform(-0.5, 1, 120), 0)
    damping = np.linspace(1e-3, 3e-3, 120)
    M = np.outer(s, s) * (matrix_of(blur, 120) + np.diag(damping))
    gradient, live = 0.02 * rng.standard_normal(120), np.ones(120, bool)
    factor = np.linalg.cholesky(M + l2 * np.eye(120))
    expected = nnls(factor.T, np.linalg.solve(factor, M @ y - gradient - 0.01))[0]
    assert 10 < np.count_nonzero(expected) < 110

    def model(x):
        return (gradient + 0.01 + l2 * x / 2) @ x + (x - y) @ M @ (x - y) / 2

    x, state = y, Splitting(np.zeros(120))
    for _ in range(12):
        h, last = FilteredKernel(blur, s, damping, live, state), x
        x = h.step(x, gradient + M @ (x - y), 1.0, Net(0.01, l2, nonnegative=True))
        assert model(x) <= model(last) + 1e-12
    assert_allclose(x, expected, atol=1e-4)
    assert_array_equal(x == 0, expected == 0)
    assert h.distance(x, y) == pytest.approx((x - y) @ M @ (x - y) / 2, rel=1e-4)


@pytest.mark.parametrize("penalty", [{}, {"l1": 0.05}, {"l2": 1e-5}])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_fit_is_the_optimum(boundary, penalty, monkeypatch, spy):
    monkeypatch.setattr(newton, "SWITCH_AFTER", np.inf)  # small fits get the Hessian
    steps = spy(FilteredKernel, "step")
    X, y = frame(GAUSSIAN[2:-2, 2:-2], boundary, (18, 20))
    name, theta = next(iter(penalty.items()), ("l1", 0.0))
    est = fit(X, y, theta, penalty=name)
    assert steps
    assert est.converged_
    expected, _ = poisson_optimum(entries(X), y, background=2.0, **penalty)
    assert est.objective_ == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings(IGNORE_CONVERGENCE)
@pytest.mark.parametrize(
    ("psf", "boundary", "shape"),
    [
        *((GAUSSIAN, boundary, (64, 72)) for boundary in BOUNDARIES),
        (np.pad(GAUSSIAN, ((0, 3), (2, 0))), "extend", (64, 72)),
        (WINGS / WINGS.sum(), "reflect", (64, 72)),
        (BELL / BELL.sum(), "reflect", (5000,)),
        (np.multiply.outer(GAUSSIAN, BELL / BELL.sum()), "periodic", (20, 24, 22)),
    ],
)
def test_few_steps_beat_many_diagonal_ones(psf, boundary, shape):
    X, y = frame(psf, boundary, shape)
    est, plain = fit(X, y), fit(X, y, kernel="diagonal", max_iter=300)
    assert est.converged_
    assert est.n_iter_ < 100
    assert est.objective_ < plain.objective_
    assert (np.diff(est.history_["objective"]) <= 1e-9).all()
    assert not est.coef_[X.rmatvec(np.ones(len(y))) < 1e-12].any()


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(unit):
    X, y = frame(GAUSSIAN, "reflect")
    est = fit(X, y)
    counted = clone(est).fit(X, unit * y, background=2 * unit)
    for other, objective in (fit(unit * X, y), 1.0), (counted, unit):
        assert other.n_iter_ < 1.5 * est.n_iter_
        assert other.objective_ / objective == pytest.approx(est.objective_, rel=1e-6)


@pytest.mark.parametrize("fault", ["hole", "hot pixel", "uneven exposure"])
@pytest.mark.parametrize("switch", [newton.SWITCH_AFTER, np.inf])
def test_fit_is_right_where_the_model_fails(fault, switch, rng, monkeypatch):
    monkeypatch.setattr(newton, "SWITCH_AFTER", switch)
    X, y = frame(GAUSSIAN[2:-2, 2:-2], "periodic", (18, 20))
    weights = np.ones(X.output_shape)
    if fault == "hole":
        weights[4:12, 5:11] = 0
    elif fault == "hot pixel":
        y[77] = 1e6
    else:
        weights = 10 ** rng.uniform(-3, 0, X.output_shape)
    weights = weights.ravel()
    est = PoissonInverseRegressor().fit(X, y, sample_weight=weights, background=2.0)
    expected, _ = poisson_optimum(entries(X), y, weights, background=2.0)
    assert est.converged_
    assert est.objective_ == pytest.approx(expected, rel=1e-5)


def test_warm_start_after_pickling():
    X, y = frame(GAUSSIAN, "periodic")
    est = pickle.loads(pickle.dumps(fit(X, y, warm_start=True)))
    est.set_params(theta=0.01).fit(X, y, background=2.0)
    assert est.converged_
    assert est.objective_ == pytest.approx(fit(X, y, 0.01).objective_, rel=1e-6)


def test_bright_star_in_a_faint_margin_is_reached():
    psf = (1 + (np.mgrid[-12:13, -12:13] ** 2).sum(axis=0) / 12) ** -3.0
    X = Convolution(psf / psf.sum(), (48, 48))
    x = np.zeros(X.input_shape)
    x[20, 25], x[40, 31], x[0, 0] = 500, 900, 3e8
    est = fit(X, X @ x.ravel() + 2, max_iter=1700, kernel="diagonal")
    assert est.converged_
    assert_allclose(est.coef_, x.ravel(), rtol=1e-3, atol=10)


def stamp(size, sigma):
    bell = np.exp(-0.5 * ((np.arange(size) - size // 2) / sigma) ** 2)
    return np.outer(bell, bell) / bell.sum() ** 2


@pytest.mark.parametrize(("size", "sigma"), [(25, 1.5), (11, 1.0)])
def test_margin_of_a_wide_stamp_does_not_drown_the_frame(size, sigma, rng):
    X = Convolution(stamp(size, sigma), (40, 40))
    y = rng.poisson(X @ (10.0 + 200 * (rng.random(X.shape[1]) < 0.01)))
    est = fit(X, y)
    assert est.converged_
    x = est.coef_.reshape(X.input_shape)
    direct = convolve2d(x, X.psf, "valid").ravel() + 2
    assert est.objective_ == pytest.approx(kl_div(y, direct).sum(), rel=1e-8)


def residual(X, y, est):
    """Return the worst slope of an unknown that the frame sees well, over its sum."""
    sums = X.rmatvec(np.ones(len(y)))
    slope = X.rmatvec(1 - y / (X @ est.coef_ + 2))
    slope = np.where(est.coef_ > 0, slope, np.minimum(slope, 0))
    return np.abs(slope[sums > 0.01] / sums[sums > 0.01]).max()


@pytest.mark.parametrize("seed", range(4))
def test_faint_corners_do_not_stall_a_star_field(seed):
    rng, X = np.random.default_rng(seed), Convolution(stamp(25, 1.5), (64, 64))
    x = np.zeros(X.shape[1])
    x[rng.choice(len(x), 20)] = 10 ** rng.uniform(2, 4, 20)
    y = rng.poisson(X @ x + 2)
    est = fit(X, y)
    assert est.converged_
    assert est.coef_.max() < 1e12
    assert residual(X, y, est) < 1e-4


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("scene", ["disc on a dark field", "stars on a sky"])
def test_sharp_contrast_takes_few_steps(scene, boundary, rng, monkeypatch):
    monkeypatch.setattr(newton, "SWITCH_AFTER", np.inf)
    X = Convolution(stamp(13, 1.5), (64, 64), boundary)
    x = np.full(X.input_shape, 1e4)
    if scene.startswith("disc"):
        x *= np.hypot(*(np.indices(x.shape) - 33)) < 20
    else:
        x[20, 25] = x[45, 31] = 1e7
    y = rng.poisson(X @ x.ravel() + 2)
    est = fit(X, y)
    assert est.converged_
    assert est.n_iter_ < 400
    assert residual(X, y, est) < 1e-4


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_sharp_psf_on_a_bright_frame_is_inverted_at_once(boundary, rng):
    X = Convolution(stamp(5, 0.6), (60, 64), boundary)
    x = rng.uniform(2e3, 2e4, X.shape[1])
    est = fit(X, X @ x + 2)
    assert est.converged_
    assert est.n_iter_ < 35
    assert_allclose(est.coef_, x, rtol=1e-6)


def test_ridge_without_zeros_takes_few_steps(rng):
    X = Convolution(stamp(9, 1.6), (36, 36), "periodic")
    est = fit(X, rng.poisson(X @ rng.gamma(2, 200, 36 * 36)), 1e-5, penalty="l2")
    assert est.coef_.all()
    assert est.converged_
    assert est.n_iter_ < 50


def test_filter_of_a_long_spectrum_is_small():
    X = Convolution(np.hanning(2001), (20000,), "reflect")
    tracemalloc.start()
    X._as_stencil().as_filter()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 8 * 20000


@pytest.mark.parametrize("psf", [stamp(13, 2.0), stamp(25, 1.15)])
def test_gaussian_once_stored_in_single_precision_is_separable(psf):
    X = Convolution(psf.astype("f4").astype("f8"), (20, 20))
    assert isinstance(X._as_stencil().as_filter(), Separable)


def test_units_do_not_matter_beside_dead_columns(rng):
    disc = (np.mgrid[-4:5, -4:5] ** 2).sum(axis=0) <= 16
    X, y = Convolution(disc / disc.sum(), (24, 24)), rng.poisson(10, 24 * 24)
    est = fit(1e18 * X, y)
    assert est.converged_
    assert est.objective_ == pytest.approx(fit(X, y).objective_, rel=1e-5)


def test_intercept_alone_can_explain_a_blur(rng):
    X, y = Convolution(np.ones((3, 3)) / 9, (20, 20), "periodic"), rng.poisson(900, 400)
    est = PoissonInverseRegressor(0.9, fit_intercept=True, kernel="hessian").fit(X, y)
    assert not est.coef_.any()
    assert est.intercept_ == pytest.approx(y.mean())
