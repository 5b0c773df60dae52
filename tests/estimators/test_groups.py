"""Rows that each see only some unknowns, whose groups can take a wrong sign."""

import numpy as np
import pytest
from groups import blocks, instance
from helpers import error
from scipy import sparse

from skbpge import QuadraticInverseRegressor
from skbpge._problems.quadratic.links import Links
from skbpge._storage.dense import Dense
from skbpge._storage.sparse import Sparse

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def gaussian(rng, shape, is_complex=False):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if is_complex else real


def chain(seed, d=200, width=8, is_complex=False):
    """Return rows that see neighbouring unknowns, and a signal."""
    rng, m = np.random.default_rng(seed), 8 * d * (1 + is_complex)
    offsets = rng.uniform(-1, d, (m, 1)) - np.arange(d)
    X = gaussian(rng, (m, d), is_complex) * (np.abs(offsets) < width / 2)
    return X, gaussian(rng, d, is_complex)


def counts(X, x, photons=200):
    y = np.abs(X @ x) ** 2
    gain = photons / y.mean()
    return np.random.default_rng(0).poisson(gain * y) / gain


def links_of(X):
    design = Sparse(X) if sparse.issparse(X) else Dense(X)
    weights = np.ones(X.shape[0])
    return Links.if_weak(design, weights, design.column_power(weights))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize("seed", range(2))
def test_a_chain_is_recovered_exactly(form, seed):
    X, x = chain(seed)
    assert error(QuadraticInverseRegressor().fit(form(X), (X @ x) ** 2).coef_, x) < 1e-5


@pytest.mark.parametrize("loss", ["intensity", "amplitude"])
def test_a_noisy_chain_ends_where_a_fit_from_the_truth_does(loss):
    X, x = chain(2)
    y = counts(X, x)
    found = QuadraticInverseRegressor(loss=loss).fit(X, y)
    best = QuadraticInverseRegressor(loss=loss, init=x).fit(X, y)
    assert found.objective_ == pytest.approx(best.objective_, rel=1e-4)


def test_a_long_sparse_chain():
    rng, (m, d, width) = np.random.default_rng(0), (24000, 2500, 12)
    columns = (rng.integers(d, size=(m, 1)) + np.arange(width)) % d
    places = np.arange(m).repeat(width), columns.ravel()
    X, x = sparse.csr_array((gaussian(rng, m * width), places)), gaussian(rng, d)
    assert error(QuadraticInverseRegressor().fit(X, (X @ x) ** 2).coef_, x) < 1e-4


@pytest.mark.parametrize("seed", [3, 8, 9])  # where two starts agree on a wrong sign
def test_links_that_a_sample_of_rows_would_miss(seed):
    rng, (m, d) = np.random.default_rng(seed), (20000, 60)
    is_seen = rng.integers(3, size=(m, 1)) == np.arange(d) % 3
    is_seen[rng.choice(m, 30)] = True
    X, x = gaussian(rng, (m, d)) * is_seen, gaussian(rng, d)
    assert error(QuadraticInverseRegressor().fit(X, counts(X, x, 30)).coef_, x) < 0.05


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_units_do_not_matter(scale):
    X, x = chain(0)
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, len(x))
    est = QuadraticInverseRegressor().fit(X * units, scale * (X @ x) ** 2)
    assert error(est.coef_ * units / scale**0.5, x) < 1e-5


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("turn", [-1, np.exp(2j)])
def test_the_votes_turn_a_group_back(form, turn):
    X, x = chain(3, d=60, width=16, is_complex=turn != -1)
    wrong = np.where(np.arange(60) < 25, turn * x, x)
    residuals = np.abs(X @ x) ** 2 - np.abs(X @ wrong) ** 2
    turned = links_of(form(X)).realigned(wrong, residuals, np.ones(len(X)))
    assert error(next(turned), x) < 0.4 * error(wrong, x)


def test_nothing_is_turned_without_residuals():
    X, x = chain(3, d=60)
    assert not list(links_of(X).realigned(x, np.zeros(len(X)), np.ones(len(X))))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_weak_links_are_told_from_strong_ones(form):
    rng = np.random.default_rng(0)
    X = gaussian(rng, (600, 60))
    is_own = rng.integers(2, size=(600, 1)) == np.arange(60) % 2
    assert links_of(form(X * np.where(is_own, 1, 0.05)))
    for strong in (X, np.sign(X), X * 10 ** rng.uniform(-3, 3, 60), X[:, :5]):
        assert links_of(form(strong)) is None


def test_rows_that_deny_the_fit_earn_a_warning(monkeypatch):
    X, x = chain(2)
    monkeypatch.setattr(Links, "realigned", lambda *arguments: iter(()))
    with pytest.warns(UserWarning, match="may have the wrong sign or phase"):
        est = QuadraticInverseRegressor(n_init=2).fit(X, counts(X, x))
    assert error(est.coef_, x) > 0.3


def test_a_hot_row_earns_it_too_and_its_advice_helps():
    X, x = chain(4, d=60, width=16)
    y = counts(X, x)
    y[8] += 5 * y.mean()
    with pytest.warns(UserWarning, match="misses a few rows.*robust=True"):
        QuadraticInverseRegressor().fit(X, y)
    est = QuadraticInverseRegressor(robust=True).fit(X, y)
    assert est.outliers_[8]
    assert error(est.coef_, x) < 0.1


def test_a_wrong_group_is_not_taken_for_noise_in_kaczmarzs_start():
    X, y, x, _ = instance(blocks, 6)
    assert error(QuadraticInverseRegressor().fit(X, y).coef_, x) < 1e-5
