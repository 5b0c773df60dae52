"""Kaczmarz's start on coded diffraction, and on few complex rows."""

import numpy as np
import pytest
from helpers import error
from numpy.testing import assert_allclose

from skbpge import QuadraticInverseRegressor
from skbpge._problems.quadratic import starts
from skbpge._problems.quadratic.blocks import Blocks
from skbpge.datasets import make_quadratic_inverse
from skbpge.operators import CodedDiffraction


def normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def phases(rng, *shape):
    return np.exp(2j * np.pi * rng.random(shape))


@pytest.fixture
def eigenvectors(spy):
    return spy(starts, "top_eigenvector")


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("shape", [(5, 20, 20), (23, 50), (3, 6, 7, 8)])
def test_the_blocks_of_an_operator_are_its_rows(shape, single, rng):
    X = CodedDiffraction(normal(rng, *shape))
    (m, d), close = X.shape, {"atol": 1e-4 if single else 1e-12}
    matrix, blocks = X @ np.eye(d), Blocks.of_operator(X, 2 * d, single)
    assert len(blocks.parts) > 1
    assert [i for part in blocks.parts for i in range(m)[part.rows]] == [*range(m)]
    x, v = (normal(rng, n).astype(blocks.dtype) for n in (d, m))
    for rows, forward, adjoint in blocks.parts:
        assert_allclose(forward(x), matrix[rows] @ x, **close)
        assert_allclose(adjoint(v[rows]), matrix[rows].conj().T @ v[rows], **close)
        assert forward(x).dtype == (np.complex64 if single else np.complex128)


def test_a_subclass_is_not_cut_into_plain_exposures(rng):
    class Shifted(CodedDiffraction):
        def _matvec(self, x):
            return np.roll(super()._matvec(x), 1)

    X, x = Shifted(phases(rng, 5, 20, 20)), normal(rng, 400)
    parts = Blocks.of_operator(X, 800, False).parts
    assert_allclose(np.concatenate([part.forward(x) for part in parts]), X @ x)


@pytest.mark.parametrize("unit", [1e-40, 1, 1e40])
@pytest.mark.parametrize(
    ("count", "field"), [(4, "complex"), (9, "complex"), (3, "real")]
)
def test_masks_need_no_eigenvector(count, field, unit, eigenvectors, rng):
    X, x = CodedDiffraction(unit * phases(rng, count, 30, 30)), normal(rng, 900) / unit
    x = x.real if field == "real" else x
    est = QuadraticInverseRegressor(field=field).fit(X, np.abs(X @ x) ** 2)
    assert error(est.coef_, x) < 1e-6
    assert not eigenvectors


def test_rows_without_weight_do_not_mislead_the_start(eigenvectors, rng):
    X, x = CodedDiffraction(phases(rng, 7, 30, 30)), normal(rng, 900)
    is_open = rng.random(X.shape[0]) > 0.1
    y = np.where(is_open, np.abs(X @ x) ** 2, 1e6)
    est = QuadraticInverseRegressor().fit(X, y, sample_weight=1.0 * is_open)
    assert error(est.coef_, x) < 1e-6
    assert not eigenvectors


@pytest.mark.parametrize("loss", ["intensity", "amplitude", "poisson"])
@pytest.mark.parametrize(("count", "photons"), [(4, 300), (8, 30), (8, 4)])
def test_noisy_patterns_end_where_the_truth_leads(count, photons, loss, rng):
    X, x = CodedDiffraction(phases(rng, count, 24, 24)), normal(rng, 576)
    x *= np.sqrt(photons / 2)
    y = rng.poisson(np.abs(X @ x) ** 2)
    est = QuadraticInverseRegressor(loss=loss).fit(X, y)
    best = QuadraticInverseRegressor(loss=loss, init=x, kernel="quartic", tol=1e-6)
    assert est.objective_ <= best.fit(X, y).objective_ * (1 + 1e-5)


def test_two_complex_rows_for_each_real_unknown_mostly_suffice(eigenvectors):
    for seed in range(10):
        X, y, x = make_quadratic_inverse(
            800, 200, density=1, field="complex", random_state=seed
        )
        assert error(QuadraticInverseRegressor().fit(X, y).coef_, x) < 1e-6
    assert len(eigenvectors) <= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_image_behind_four_masks(seed):
    # Too full to be grown from one pixel, which is how fewer rows must begin.
    rng = np.random.default_rng(seed)
    X = CodedDiffraction(phases(rng, 4, 48, 48))
    x = 20 * normal(rng, 48**2) * (rng.random(48**2) < 0.25)
    y, steps = rng.poisson(np.abs(X @ x) ** 2), []
    est = QuadraticInverseRegressor(0.3, loss="amplitude", callback=steps.append)
    assert error(est.fit(X, y).coef_, x) < 0.06
    assert len(steps) < 200


@pytest.mark.parametrize("seed", range(5))
def test_defocus_is_not_taken_for_random_masks(seed):
    # Successive planes are so alike that Kaczmarz's method ends in wrong minima.
    u = np.linspace(-1, 1, 16) ** 2
    X = CodedDiffraction(
        np.exp(1j * np.linspace(0, 8, 12)[:, None, None] * (u + u[:, None]))
    )
    x = normal(np.random.default_rng(seed), 256)
    assert error(QuadraticInverseRegressor().fit(X, np.abs(X @ x) ** 2).coef_, x) < 1e-5


@pytest.mark.parametrize(("spread", "is_grown"), [(0, False), (1, True)])
def test_few_uneven_rows_grow_a_sparse_signal(spread, is_grown, spy, rng):
    grown = spy(starts.RankOneStarts, "_continuation")
    X = normal(rng, 450, 100) * np.exp(spread * rng.standard_normal((450, 1)))
    x = np.r_[normal(rng, 3), np.zeros(97)]
    est = QuadraticInverseRegressor(1e-3, n_init=1).fit(X, np.abs(X @ x) ** 2)
    assert error(est.coef_, x) < 1e-3
    assert bool(grown) == is_grown
