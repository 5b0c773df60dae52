"""Kaczmarz's start, and samples of the rows, on a large sparse X."""

import numpy as np
import pytest
from helpers import error
from scipy import sparse

from skbpge import QuadraticInverseRegressor
from skbpge._numeric import overlap
from skbpge._problems.quadratic.links import Links
from skbpge._storage.sparse import Sparse


def short_rows(rng, m, d, field="real", groups=1):
    """Return rows of 20 entries, which see so many groups of unknowns in turn."""
    columns = groups * rng.integers(d // groups, size=(m, 20))
    columns += np.arange(m)[:, None] % groups
    values, x = rng.standard_normal(20 * m), rng.standard_normal(d)
    if field == "complex":
        values, x = (v * np.exp(2j * np.pi * rng.random(len(v))) for v in (values, x))
    X = sparse.csr_array((values, columns.ravel(), 20 * np.arange(m + 1)), (m, d))
    X.sum_duplicates()
    return X, x


@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize("d", [200, 800], ids=["sampled", "whole"])
def test_exact_sparse_rows_leave_the_engine_little(d, field, rng):
    X, x = short_rows(rng, 10000, d, field)
    est = QuadraticInverseRegressor().fit(X, np.abs(X @ x) ** 2)
    assert error(est.coef_, x) < 1e-6
    assert est.n_iter_ <= 2


def test_noisy_sparse_rows_end_where_their_dense_copy_does(rng):
    X, x = short_rows(rng, 10000, 200)
    y = rng.poisson((X @ x) ** 2)
    a, b = (QuadraticInverseRegressor(tol=1e-7).fit(A, y) for A in (X, X.toarray()))
    assert error(a.coef_, b.coef_) < 1e-6


def test_a_sample_does_not_hide_a_group(rng):
    design = Sparse(short_rows(rng, 10000, 400, groups=5)[0])
    some, stride = design.sketch(3, False)
    assert stride == 3
    assert (some.matrix != design.matrix[::3]).nnz == 0
    assert design.sketch(5, False) == (design, 1)
    assert Links.if_weak(design, np.ones(10000), np.ones(400))


@pytest.mark.parametrize("n", [1, 10000, 25001])
def test_an_overlap_in_pieces_is_the_whole_one(n, rng):
    a, b = rng.standard_normal((2, 2 * n)).view(complex)
    assert overlap(a, b) == pytest.approx(np.sum(a.conj() * b))
