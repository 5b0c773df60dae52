"""Blurs that no one basis holds, so that several filters take turns."""

import numpy as np
import pytest
from helpers import IGNORE_CONVERGENCE, blurred_waves, tilted
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from scipy.signal import convolve

from skbpge import PoissonInverseRegressor
from skbpge._patches import Box, Patches, boxes_of
from skbpge._problems import newton
from skbpge._problems.poisson import sweeps
from skbpge._stencil import Stencil
from skbpge.operators import Convolution


def frame(psf, shape):
    return blurred_waves(Convolution(psf, shape))


def fit(X, y, *args, **settings):
    return PoissonInverseRegressor(*args, **settings).fit(X, y, background=2.0)


def gain_left(X, y, est, weights=1.0, l1=0.0, l2=0.0):
    """Return the share of the objective that an exact Newton step would remove."""
    A, x = X @ np.eye(X.shape[1]), est.coef_
    mean = A @ x + 2
    slope = A.T @ (weights * (1 - y / mean)) + l1 + l2 * x
    hessian = A.T * (weights * y / mean**2) @ A + l2 * np.eye(len(x))
    hessian += 1e-10 * np.diag(hessian.diagonal() + 1e-20)
    factor = np.linalg.cholesky(hessian)
    target = factor.T @ x - np.linalg.solve(factor, slope)
    move = nnls(factor.T, target, maxiter=10**5)[0] - x
    return -(slope + hessian @ move / 2) @ move / est.objective_


@pytest.fixture
def built(monkeypatch):
    """Return the filters that fits build. Small ones would get the Hessian instead."""
    monkeypatch.setattr(newton, "SWITCH_AFTER", np.inf)
    parts, init = [], sweeps.Filtering.__init__
    monkeypatch.setattr(
        sweeps.Filtering, "__init__", lambda *a: parts.append(a[0]) or init(*a)
    )
    return parts


@pytest.mark.parametrize("shape", [(21, 17), (40,)])
@pytest.mark.parametrize("n_ends", [0, 1, 2])
def test_box_is_the_gram_matrix_away_from_other_edges(n_ends, shape, rng):
    size = (4, 3)[: len(shape)]
    X = Convolution(rng.uniform(0.2, 1, size), shape)
    A, stencil = X @ np.eye(X.shape[1]), X._as_stencil()
    assert_allclose(stencil.sums, A.sum(axis=0))
    for box in boxes_of(stencil, n_ends):
        (blur, squares), (cells, depth) = box.as_filter(), box.places()
        places = np.array(np.unravel_index(cells, stencil.grid)).T
        is_seen = (places >= np.subtract(size, 1)) & (places < shape)
        some = np.isfinite(depth) & (is_seen | (np.array(box.ends) != 0)).all(axis=1)
        units = np.eye(len(cells), dtype=np.float32)[some]
        model = np.array([blur.apply(blur.power, unit)[some] for unit in units])
        columns = A[:, cells[some]] / np.sqrt(squares[some])
        assert_allclose(model, columns.T @ columns, atol=1e-6)


@pytest.mark.parametrize("shape", [(30, 27), (2, 40), (1, 3)])
@pytest.mark.parametrize("n_ends", [0, 1, 2])
def test_each_unknown_belongs_to_one_box(n_ends, shape):
    stencil = Convolution(tilted(3, 1), shape)._as_stencil()
    blur = Patches(boxes_of(stencil, n_ends))
    assert_array_equal(np.sort(blur.cells[blur.owns]), np.unique(blur.cells))


def test_box_reaches_past_the_peak_on_both_sides():
    psf = np.exp(-np.arange(30.0))
    X = Convolution(psf, (100,))
    for end, first_row in (1, 0), (-1, 99):
        cells = Box(X._as_stencil(), (end,)).places()[0]
        assert X.rmatvec(np.eye(100)[first_row]).argmax() in cells[:-2]


@pytest.mark.parametrize("penalty", [{}, {"l1": 0.05}, {"l2": 1e-5}])
@pytest.mark.parametrize("is_masked", [False, True])
def test_fit_is_the_optimum(penalty, is_masked, built, rng):
    X, y = frame(tilted(3, 1.2), (18, 20))
    weights = rng.choice([0, 1, 2], len(y), p=[0.1, 0.6, 0.3]) if is_masked else None
    name, theta = next(iter(penalty.items()), ("l1", 0.0))
    est = PoissonInverseRegressor(theta, penalty=name)
    est.fit(X, y, sample_weight=weights, background=2.0)
    assert len(built) == 3
    assert est.converged_
    assert gain_left(X, y, est, weights if is_masked else 1.0, **penalty) < 1e-5


def test_early_stop_would_show():
    X, y = frame(tilted(3, 1.2), (18, 20))
    assert gain_left(X, y, fit(X, y, callback=lambda s: s.n_iter == 20)) > 1e-3


@pytest.mark.filterwarnings(IGNORE_CONVERGENCE)
@pytest.mark.parametrize(
    ("psf", "shape"),
    [
        (tilted(6, 1.5), (64, 72)),
        (tilted(4, 1.0), (6, 600)),
        (np.hanning(11) / 5, (5000,)),
    ],
)
def test_few_steps_beat_many_diagonal_ones(psf, shape):
    X, y = frame(psf, shape)
    est, plain = fit(X, y), fit(X, y, kernel="diagonal", max_iter=600)
    assert est.converged_
    assert est.n_iter_ < 200
    assert est.objective_ < plain.objective_
    assert (np.diff(est.history_["objective"]) <= 1e-9).all()
    direct = convolve(est.coef_.reshape(X.input_shape), psf, "valid", "direct")
    assert_allclose(est.predict(X), direct.ravel() + 2, rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(unit, built):
    X, y = frame(tilted(3, 1.2), (30, 30))
    est, counted = fit(X, y), PoissonInverseRegressor()
    counted.fit(X, unit * y, background=2 * unit)
    for other, objective in (fit(unit * X, y), 1.0), (counted, unit):
        assert other.n_iter_ < 1.5 * est.n_iter_
        assert other.objective_ / objective == pytest.approx(est.objective_, rel=1e-6)


def test_shorter_steps_end_at_the_same_optimum(built):
    X, y = frame(tilted(3, 1.2), (30, 30))
    est = fit(X, y, lambda_scale=0.5)
    assert built
    assert est.converged_
    assert est.objective_ == pytest.approx(fit(X, y).objective_, rel=1e-5)


def test_star_field_does_not_pay_for_corners(built, rng):
    X = Convolution(tilted(15, 1.2), (64, 64))
    x = (rng.random(X.shape[1]) < 0.005) * 500.0
    assert fit(X, rng.poisson(X @ x + 2)).converged_
    assert len(built) < 3


def test_bases_that_would_fill_the_memory_are_not_built(built, monkeypatch):
    monkeypatch.setattr(sweeps, "MEMORY", 100)
    X, y = frame(tilted(3, 1.2), (18, 20))
    est = fit(X, y)
    assert len(built) == 1
    assert gain_left(X, y, est) < 1e-4


def test_thin_frame_has_no_boxes(built):
    X, y = frame(tilted(7, 2.0), (2, 300))
    assert fit(X, y, callback=lambda state: state.n_iter == 60).n_iter_ == 60
    assert not built


def test_filter_that_is_mostly_damping_is_given_up(built, rng):
    """One of two spots falls on the dark half, and the other on the bright."""
    X = Convolution(np.diag([0.6, 0, 0, 0, 0, 0, 0.4]), (48, 48))
    y = rng.poisson(X @ (1e3 * (np.arange(54**2) > 54**2 / 2)) + 2)
    assert fit(X, y, 1e-6, penalty="l2").converged_
    assert 0 < built[0].turns < 30


@pytest.mark.parametrize(
    ("psf", "boundary", "expected"),
    [
        (np.eye(5), "reflect", True),
        (tilted(3, 1.2), "reflect", True),
        (tilted(3, 1.2), "periodic", False),
        (np.eye(5) + np.eye(5)[::-1], "reflect", False),
        (np.outer([1, 2, 5], [3, 1]), "reflect", False),
        (np.array([1, 2, 5]), "reflect", False),
    ],
)
def test_which_blurs_are_slanted(psf, boundary, expected):
    X = Convolution(psf, (20,) * psf.ndim, boundary)
    assert X._as_stencil().is_slanted == expected


@pytest.mark.parametrize("penalty", [{}, {"l1": 0.05}, {"l2": 1e-7}])
def test_slanted_reflection_gets_a_second_basis(penalty, built, monkeypatch):
    v, u = np.mgrid[-4:5, -4:5]
    psf = np.exp(-((u + v) ** 2) / 12 - (u - v) ** 2 / 3)
    X, y = blurred_waves(Convolution(psf / psf.sum(), (23, 26), "reflect"))
    name, theta = next(iter(penalty.items()), ("l1", 0.0))
    est = fit(X, y, theta, penalty=name)
    assert len(built) == 2
    assert est.converged_
    assert gain_left(X, y, est, **penalty) < 1e-6
    monkeypatch.setattr(Stencil, "is_slanted", False)
    assert est.n_iter_ < 0.6 * fit(X, y, theta, penalty=name).n_iter_
