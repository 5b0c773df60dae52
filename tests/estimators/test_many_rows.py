"""The shortcuts for an X with rows to spare, which must not change the answer."""

import numpy as np
import pytest
from helpers import error, poisson_optimum

from skbpge import PoissonInverseRegressor, QuadraticInverseRegressor
from skbpge._problems.quadratic.starts import RankOneStarts
from skbpge._storage.dense import Dense
from skbpge.datasets import make_quadratic_inverse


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
    [(1000, 300, "real"), (1000, 150, "complex"), (24000, 50, "real")],
)
def test_kaczmarz_alone_finds_the_signal(m, d, field, seed, monkeypatch):
    X, y, x = make_quadratic_inverse(m, d, density=1, field=field, random_state=seed)
    units = 10 ** np.random.default_rng(seed).uniform(-3, 3, d)
    monkeypatch.delattr(RankOneStarts, "spectral")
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
