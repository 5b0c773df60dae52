"""The kernel of clusters, which deblurs star fields and spectra."""

import numpy as np
import pytest
from helpers import IGNORE_CONVERGENCE, poisson_optimum
from numpy.testing import assert_allclose

from skbpge import PoissonInverseRegressor
from skbpge._problems import newton
from skbpge._problems.poisson.clusters import _linked
from skbpge._problems.poisson.sharpening import OPENING
from skbpge.engine._clustered import ClusteredKernel
from skbpge.operators import Convolution

BOUNDARIES = ["periodic", "reflect", "extend"]
V, U = np.mgrid[-6:7, -6:7]
# Tilted, with wings: no product of profiles, and not symmetric about either axis.
MOFFAT = (1 + (U + V) ** 2 / 30 + (U - V) ** 2 / 18) ** -3.0
MOFFAT /= MOFFAT.sum()


@pytest.fixture
def steps(monkeypatch, spy):
    """A list that grows with each clustered step."""
    monkeypatch.setattr(newton, "SWITCH_AFTER", np.inf)  # small fits get the Hessian
    return spy(ClusteredKernel, "step")


def bell(*sigmas):
    axes = [np.arange(-int(4 * s), int(4 * s) + 1) / s for s in sigmas]
    psf = np.exp(-0.5 * sum(u**2 for u in np.meshgrid(*axes, indexing="ij")))
    return psf / psf.sum()


def stars(psf, shape, boundary, density=0.005):
    rng, X = np.random.default_rng(0), Convolution(psf, shape, boundary)
    d = X.shape[1]
    x = (rng.random(d) < density) * 10 ** rng.uniform(2, 4, d)
    return X, rng.poisson(X @ x + 1).astype(float)


def fit(X, y, *args, weights=None, **settings):
    est = PoissonInverseRegressor(*args, **settings)
    return est.fit(X, y, weights, background=1.0)


def nearby(stencil, rng):
    """Draw triples of columns all over the grid, and around its edges."""
    cells = rng.integers(0, stencil.grid, (200, 1, len(stencil.grid)))
    cells = np.moveaxis(cells + rng.integers(-2, 3, (200, 3, len(stencil.grid))), -1, 0)
    mode = "wrap" if stencil.boundary == "periodic" else "clip"
    return np.ravel_multi_index(cells, stencil.grid, mode=mode)


def gram_on(X, weights, columns):
    A = X @ np.eye(X.shape[1])
    return (A.T @ (weights[:, None] * A))[columns[:, :, None], columns[:, None]]


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("shape", "size"), [((30,), (6,)), ((14, 11), (5, 4)), ((9, 9, 9), (2, 3, 4))]
)
def test_grams_are_those_of_the_matrix(shape, size, boundary, rng):
    # Zeros on one side put the core off centre.
    psf = np.pad(rng.uniform(0.2, 1, size), [(0, 9)] + [(0, 0)] * (len(size) - 1))
    X = Convolution(psf, shape, boundary)
    X = (3 * X)[rng.integers(X.shape[0], size=X.shape[0])][5:]
    stencil, weights = X._as_stencil(), rng.random(X.shape[0])
    columns, is_faint = nearby(stencil, rng), rng.random(X.shape[1]) < 0.2
    if boundary == "periodic":  # whose frame is too small for the whole stamp
        is_faint[:] = False
    (grams,) = stencil.grams(weights, [columns], is_faint)
    assert_allclose(grams, gram_on(X, weights, columns), atol=1e-11)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("shape", "size"), [((9,), (24,)), ((6, 7), (4, 9))])
def test_listed_columns_are_those_of_the_matrix(shape, size, boundary, rng):
    X = Convolution(rng.random(size) * (rng.random(size) < 0.8), shape, boundary)
    X = (X / 4)[rng.integers(X.shape[0], size=50)]
    index = rng.permutation(X.shape[1])[3:]
    expected = X @ np.eye(X.shape[1])[:, index]
    assert_allclose(X._as_stencil().columns(index).toarray(), expected, atol=1e-14)


def test_wings_count_for_faint_columns(rng):
    X = Convolution(bell(1.0, 1.0), (12, 12))
    stencil, weights = X._as_stencil(), rng.uniform(1, 2, 144)
    assert stencil.psf[stencil.core].size < stencil.psf.size
    columns, is_faint = nearby(stencil, rng), X.rmatvec(np.ones(144)) < 0.5
    (grams,) = stencil.grams(weights, [columns], is_faint)
    assert_allclose(grams, gram_on(X, weights, columns), rtol=0.03, atol=1e-14)


def test_pairs_are_the_columns_that_are_alike(rng):
    X = Convolution(MOFFAT, (28, 30), "periodic")
    columns = np.flatnonzero(rng.random(X.shape[1]) < 0.2)
    gram = gram_on(X, np.ones(X.shape[0]), columns[None])[0]
    cosines = np.triu(gram / gram[0, 0], 1)
    pairs = np.sort(X._as_stencil().alike(columns, 0.3), axis=1)
    assert_allclose(cosines[tuple(pairs.T)], -np.sort(-cosines[cosines > 0.3]))


def test_a_long_chain_is_cut_at_its_weakest_links():
    pairs = np.array([[1, 0], [2, 1], [5, 4], [4, 3], [2, 3], [5, 6]])
    labels = _linked(8, pairs, 4)
    assert (np.diff(labels) != 0).tolist() == [0, 0, 1, 0, 0, 0, 1]


@pytest.mark.parametrize("penalty", [{}, {"l1": 0.05}, {"l2": 1e-6}])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_fit_is_the_optimum(boundary, penalty, steps):
    X, y = stars(MOFFAT[4:-4, 4:-4], (16, 18), boundary, 0.01)
    name, theta = next(iter(penalty.items()), ("l1", 0.0))
    est = fit(X, y, theta, penalty=name)
    assert steps
    assert est.converged_
    expected, _ = poisson_optimum(X @ np.eye(X.shape[1]), y, background=1.0, **penalty)
    assert est.objective_ == pytest.approx(expected, rel=1e-6)


def test_fit_is_right_around_a_hole_and_a_hot_pixel(steps):
    X, y = stars(MOFFAT, (26, 28), "reflect")
    weights, y[77] = np.ones(X.output_shape), 1e5
    weights[8:19, 9:20] = 0
    est = fit(X, y, weights=weights.ravel())
    assert steps
    assert est.converged_
    A = X @ np.eye(X.shape[1])
    expected, _ = poisson_optimum(A, y, weights.ravel(), background=1.0)
    assert est.objective_ == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings(IGNORE_CONVERGENCE)
@pytest.mark.parametrize(
    ("psf", "shape", "boundary"),
    [
        *((MOFFAT, (64, 67), boundary) for boundary in BOUNDARIES),
        (bell(5.0), (3000,), "extend"),
        (bell(1.2, 1.0, 1.0), (16, 24, 24), "periodic"),
    ],
)
def test_few_steps_beat_many_diagonal_ones(psf, shape, boundary):
    X, y = stars(psf, shape, boundary, 0.003)
    est, plain = fit(X, y), fit(X, y, kernel="diagonal", max_iter=150)
    assert est.converged_
    assert est.n_iter_ < 100
    assert est.objective_ < plain.objective_
    assert (np.diff(est.history_["objective"]) <= 1e-9).all()


def test_continuum_under_a_line_shape_converges(rng):
    X = Convolution(bell(6.0), (3000,))
    est = fit(X, rng.poisson(X @ np.geomspace(300, 20, X.shape[1])))
    assert est.converged_
    assert est.n_iter_ < 200


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_units_do_not_matter(unit):
    X, y = stars(MOFFAT, (40, 40), "extend")
    est, other = fit(X, y), fit(unit * X, y)
    assert other.n_iter_ < 1.5 * est.n_iter_
    assert other.objective_ == pytest.approx(est.objective_, rel=1e-6)


def test_extended_scene_is_not_clustered(steps, rng):
    X = Convolution(MOFFAT, (40, 40))
    est = fit(X, rng.poisson(1000, 1600), max_iter=100)
    assert est.converged_
    assert est.n_iter_ > 2 * OPENING
    assert not steps


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_decaying_spikes_on_a_line_take_few_steps(boundary, steps):
    psf = np.exp(-np.arange(30) / 4)
    X, y = stars(psf / psf.sum(), (8000,), boundary, density=0.01)
    est = fit(X, y)
    assert est.converged_
    assert est.n_iter_ - 32 <= len(steps) < 30
