"""Photon-limited data, whose rows without counts leave the products."""

import numpy as np
import pytest
from helpers import poisson_optimum
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.special import kl_div
from sklearn.base import clone

from skbpge import PoissonInverseRegressor
from skbpge._problems.poisson.program import PoissonLoss
from skbpge._storage.sparse import Sparse
from skbpge.operators import ParallelBeam
from skbpge.penalties import TotalVariation

SHAPE, VIEWS = (48, 48), 60


@pytest.fixture
def heights(monkeypatch):
    """The numbers of rows that the losses of a fit multiply."""
    seen, transform = set(), PoissonLoss.transform

    def spy(loss, x):
        seen.add(loss.design.shape[0])
        return transform(loss, x)

    monkeypatch.setattr(PoissonLoss, "transform", spy)
    return seen


def dim(m, d, rng, mean=0.2):
    X = (rng.random((m, d)) ** 6).astype("f4").astype(float)
    x = rng.exponential(1, d) * (rng.random(d) < 0.3)
    return X, X @ x * mean / (X @ x).mean()


@pytest.mark.parametrize(
    "form",
    [np.asarray, np.asfortranarray, np.float32, sparse.csr_array, sparse.csc_array],
)
def test_every_form_reaches_the_optimum_and_bounds_it(form, heights, rng):
    X, signal = dim(30000, 30, rng)
    weights = rng.random(len(X)) * (rng.random(len(X)) < 0.8)
    exposure, background = rng.uniform(0.5, 2, len(X)), 0.05 * rng.random(len(X))
    y = rng.poisson(exposure * signal + background)
    est = PoissonInverseRegressor(20.0).fit(
        form(X), y, weights, background, exposure=exposure
    )
    assert heights == {np.count_nonzero(weights * y)}
    mean = exposure * (X @ est.coef_) + background
    value = weights @ kl_div(y, mean) + 20 * est.coef_.sum()
    assert est.objective_ == pytest.approx(value, rel=1e-12)
    on = weights * y > 0  # the others' means are a price on x
    price = 20 + (weights * exposure * ~on) @ X
    parts = exposure[on, None] * X[on], y[on], weights[on], background[on]
    best = poisson_optimum(*parts, l1=price)[0] + weights[~on] @ background[~on]
    assert -1e-9 * best <= value - best <= min(est.dual_gap_, 1e-8 * best)
    assert est.dual_gap_ < 1e-3 * best


@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ((60000, 10), {"fit_intercept": True}),  # a start from a sample of rows
        ((3000, 1000), {"kernel": "diagonal"}),  # a working set of columns
        ((8000, 60), {"theta": 3.0, "penalty": "entropy"}),
        ((8000, 60), {"theta": 3.0, "penalty": "tv", "kernel": "hessian"}),
    ],
)
def test_a_fit_equals_that_on_all_the_rows(shape, settings, heights, rng):
    X, signal = dim(*shape, rng)
    y, est = rng.poisson(signal + 0.02), PoissonInverseRegressor(tol=1e-6, **settings)
    whole = clone(est).fit(aslinearoperator(X), y, background=0.01)
    assert heights == {len(X)}
    heights.clear()
    est.fit(X, y, background=0.01)
    assert heights == {np.count_nonzero(y)}
    assert est.objective_ == pytest.approx(whole.objective_, rel=1e-9)
    assert_allclose(est.predict(X), whole.predict(X), atol=1e-3)


@pytest.mark.parametrize("n_counts", [0, 1])
def test_next_to_no_counts(n_counts, rng):
    X, y = rng.random((20000, 30)), np.zeros(20000)
    y[7] = n_counts
    # The one count goes to the column that shows it at the least cost.
    sums = X.sum(axis=0)
    expected = n_counts * (np.arange(30) == np.argmax(X[7] / sums)) / sums
    est = PoissonInverseRegressor().fit(X, y)
    assert_allclose(est.coef_, expected, rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.csc_array])
def test_counts_only_where_X_is_empty(form, rng):
    X, y = rng.random((20000, 30)), np.zeros(20000)
    X[:200], y[:200] = 0, 2
    est = PoissonInverseRegressor().fit(form(X), y, background=0.01)
    assert not est.coef_.any()
    assert est.objective_ == pytest.approx(kl_div(y, 0.01).sum())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.csc_array])
def test_most_of_X_is_never_copied(form, heights, rng):
    X, signal = dim(8000, 60, rng, mean=2.0)
    y = rng.poisson(signal)
    PoissonInverseRegressor().fit(form(X), y)
    assert not y.all()
    assert heights == {len(X)}


def test_a_memory_map_is_never_copied(heights, tmp_path, rng):
    X, signal = dim(8000, 60, rng)
    np.save(tmp_path / "X", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    PoissonInverseRegressor().fit(mapped, rng.poisson(signal))
    assert heights == {len(X)}


@pytest.fixture(scope="module")
def projector():
    angles = np.linspace(0, 180, VIEWS, endpoint=False)
    return sparse.csr_array(ParallelBeam(SHAPE, angles)._as_sparse())


def test_subsets_keep_to_their_views(projector, rng):
    view = np.arange(projector.shape[0]) * VIEWS // projector.shape[0]
    index = np.flatnonzero((rng.random(len(view)) < 0.1 + view / 200) & (view % 3 > 0))
    short, x = Sparse(projector).shortened(index), rng.random(projector.shape[1])
    views = np.unique(view[index])
    assert short.n_views == len(views) == 40
    for k in range(8):
        (part,) = short.subset(k, 8)
        assert sorted(index[part.rows]) == [i for i in index if view[i] in views[k::8]]
        assert_allclose(part.forward(x), projector[index[part.rows]] @ x)


@pytest.mark.parametrize("stride", [1, 2])
def test_a_dim_scan_still_takes_passes(stride, projector, heights, rng):
    v, u = np.indices(SHAPE).reshape(2, -1) - 24
    y = rng.poisson(projector @ (2.0 * (np.hypot(u - 3, v) < 7)))
    weights = np.repeat(np.arange(VIEWS) % stride == 0, len(y) // VIEWS)
    est = PoissonInverseRegressor(1.0, penalty=TotalVariation(SHAPE))
    whole = clone(est).fit(aslinearoperator(projector), y, weights)
    heights.clear()
    est.fit(projector, y, weights)
    assert heights == {np.count_nonzero(y * weights)}
    assert est.objective_ == pytest.approx(whole.objective_, rel=1e-6)
    assert 3 * est.n_iter_ < whole.n_iter_
