"""The shortcuts for an X with rows to spare, which must not change the answer."""

import numpy as np
import pytest
from helpers import error, poisson_optimum
from numpy.testing import assert_allclose, assert_array_equal

from skbpge import PoissonInverseRegressor, QuadraticInverseRegressor
from skbpge._problems.poisson.sample import corrected
from skbpge._problems.quadratic.starts import RankOneStarts
from skbpge._storage.dense import Dense
from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse


@pytest.fixture
def heights(monkeypatch):
    """The rows of each Gram matrix."""
    seen, gram = [], Dense.gram

    def counted(self, scale, columns=None):
        seen.append(len(scale))
        return gram(self, scale, columns)

    monkeypatch.setattr(Dense, "gram", counted)
    return seen


def tall(rng):
    return rng.random((12000, 30)) ** 3, rng.exponential(5, 30) * (rng.random(30) < 0.7)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_a_sample_of_rows_gives_the_hessian(fit_intercept, heights, rng):
    X, x = tall(rng)
    y = rng.poisson(X @ x + 3)
    est = PoissonInverseRegressor(fit_intercept=fit_intercept).fit(X, y)
    best, _ = poisson_optimum(np.c_[X, np.ones(len(X))] if fit_intercept else X, y)
    assert est.objective_ == pytest.approx(best, rel=1e-8)
    assert est.n_iter_ < 10
    assert max(heights) < len(X) / 2


@pytest.mark.parametrize("kind", ["rare", "told apart by few"])
def test_a_sample_that_misses_a_column_gives_way(kind, heights, rng):
    X, x = tall(rng)
    X[:, 0], x[:2] = 0 if kind == "rare" else X[:, 1], 40
    X[5, 0] = 30
    y = rng.poisson(X @ x)
    est = PoissonInverseRegressor().fit(X, y)
    assert est.converged_
    assert est.objective_ == pytest.approx(poisson_optimum(X, y)[0], rel=1e-8)
    assert heights[-1] == len(X)


def test_a_float32_X_ends_on_its_sample_too(heights, rng):
    X, x = tall(rng)
    X = X.astype(np.float32)
    y = rng.poisson(X @ x + 3)
    est = PoissonInverseRegressor().fit(X, y)
    best, _ = poisson_optimum(X.astype(float), y)
    assert est.objective_ == pytest.approx(best, rel=1e-8)
    assert max(heights) < len(X) / 2


def test_one_slow_residual_does_not_bring_in_all_the_rows(heights):
    X, y, _ = make_poisson_inverse(57457, 38, scale=875, random_state=8)
    est = PoissonInverseRegressor().fit(X, y)
    assert max(heights) < len(X) / 2
    assert est.n_iter_ <= 4
    exact = PoissonInverseRegressor(kernel="hessian", tol=1e-8).fit(X, y)
    assert est.objective_ == pytest.approx(exact.objective_, rel=1e-8)


def test_a_corrected_hessian_has_the_curvature_that_was_met(rng):
    rows = rng.standard_normal((400, 6))
    true, sampled = rows.T @ rows, 10 * rows[:40].T @ rows[:40]
    move = np.diff(rng.random((2, 6)), axis=0)[0]
    matrix = corrected(sampled, move, true @ move)
    assert_allclose(matrix @ move, true @ move)
    assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize("move", [[0, 0], [1, -1], [1, -1 + 1e-7]])
def test_a_move_between_equal_columns_corrects_nothing(move):
    matrix, move = np.ones((2, 2)), np.array(move)
    assert_array_equal(corrected(matrix, move, 2 * matrix @ move), matrix)


def test_the_sample_gives_a_start(rng):
    X, x = tall(rng)
    y = rng.poisson(X @ (1000 * x))
    est = PoissonInverseRegressor().fit(X, y)
    assert est.history_["objective"][0] < 1.5 * poisson_optimum(X, y)[0]


def test_a_start_that_cannot_explain_a_row_is_refused(rng):
    X, x = tall(rng)
    x[:10] = -0.1  # so that the sample's step takes these to zero
    y = rng.poisson(np.maximum(X @ (100 * x), 1))
    X[:10], y[:10] = np.eye(10, 30), 1
    est = PoissonInverseRegressor().fit(X, y)
    assert est.converged_
    assert est.objective_ <= poisson_optimum(X, y)[0] * (1 + 1e-8)
    assert est.coef_[:10].min() > 0


def spectrum(m, d, rng, width=0.02, shelf=0.02):
    offsets = np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, d)
    X = np.exp(-0.5 * (offsets / width) ** 2) + shelf * (offsets < 0)
    return X, rng.exponential(100, d)


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_a_hessian_serves_several_steps(tol, heights, rng):
    X, x = spectrum(1000, 200, rng)
    y = rng.poisson(X @ x)
    exact = PoissonInverseRegressor(kernel="hessian", tol=tol).fit(X, y)
    assert len(heights) == exact.n_iter_
    heights.clear()
    est = PoissonInverseRegressor(tol=tol).fit(X, y)
    assert est.converged_
    assert est.objective_ == pytest.approx(exact.objective_, rel=1e-6)
    assert 0 < len(heights) <= 3


@pytest.mark.parametrize("seed", range(4))
def test_rounding_in_a_long_sum_does_not_stall_the_last_steps(seed):
    rng = np.random.default_rng(seed)
    X, x = spectrum(60000, 9, rng, width=0.03, shelf=0)
    y = rng.poisson(X @ (x / 1000))
    X[:, 1] = 0  # a large misfit, and so a large rounding error
    est = PoissonInverseRegressor(tol=1e-10).fit(X, y)
    assert est.converged_
    assert est.n_iter_ < 30


@pytest.mark.parametrize("seed", range(4))
def test_rounding_in_a_long_sum_does_not_stall_a_batch(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((20000, 6)) ** 6
    rates = rng.poisson(X @ rng.exponential(1, 6)) + 0.1  # overdispersed
    Y = rng.poisson(rates[:, None], (len(X), 36))
    est = PoissonInverseRegressor(tol=1e-10).fit(X, Y, background=0.1)
    assert est.converged_.all()


@pytest.mark.parametrize(("m", "d", "is_slow"), [(4000, 200, False), (300, 3000, True)])
def test_only_a_slow_fit_copies_its_columns(m, d, is_slow, monkeypatch, rng):
    copies, columns = [], Dense.columns

    def counted(self, index):
        copies.append(len(index))
        return columns(self, index)

    monkeypatch.setattr(Dense, "columns", counted)
    X = rng.random((m, d)) ** 6
    y = rng.poisson(X[:, :60] @ rng.exponential(10, 60) + 1)
    est = PoissonInverseRegressor().fit(X, y, background=1)
    best, _ = poisson_optimum(X, y, background=1)
    assert est.objective_ == pytest.approx(best, rel=1e-6)
    assert bool(copies) == is_slow


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("m", "d", "field"),
    [
        (1000, 300, "real"),
        (1000, 150, "complex"),
        (24000, 50, "real"),
        (400, 60, "real"),
        (400, 30, "complex"),
    ],
)
def test_kaczmarz_alone_finds_the_signal(m, d, field, seed, monkeypatch):
    X, y, x = make_quadratic_inverse(m, d, density=1, field=field, random_state=seed)
    units = 10 ** np.random.default_rng(seed).uniform(-3, 3, d)
    monkeypatch.delattr(RankOneStarts, "_spectral")
    est = QuadraticInverseRegressor().fit(X * units, y)
    assert est.converged_
    assert error(est.coef_ * units, x) < 1e-6


@pytest.mark.parametrize("photons", [3, 300])
def test_noise_leaves_the_optimum_to_the_engine(photons, monkeypatch, rng):
    X, y, _ = make_quadratic_inverse(2000, 120, density=1, random_state=0)
    y = rng.poisson(photons * y / y.mean())
    est = QuadraticInverseRegressor(loss="amplitude")
    found = est.fit(X, y).objective_
    monkeypatch.setattr(RankOneStarts, "quick", lambda self: iter(()))
    assert found == pytest.approx(est.fit(X, y).objective_, rel=1e-6)
