"""Every form of X answers the solver's questions as its dense matrix does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from skbpge._storage import to_model
from skbpge._storage.blocked import Mapped
from skbpge.operators import QuadraticForms


def lazy(matrix):
    return pytest.importorskip("dask.array").from_array(matrix, chunks=(4, 3))


FORMS = [
    np.array,
    np.asfortranarray,
    sparse.csr_array,
    sparse.csc_matrix,
    aslinearoperator,
    lazy,
    Mapped,
]


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("form", FORMS)
def test_products_and_gram(form, field, rng, monkeypatch):
    monkeypatch.setattr("skbpge._storage.design.BLOCK", 40)
    monkeypatch.setattr("skbpge._threads.LARGE", 2)
    matrix = rng.standard_normal((50, 14)).view(field) * (rng.random((50, 1)) < 0.8)
    m, d = matrix.shape
    design = (
        Mapped(matrix) if form is Mapped else to_model(form(matrix), quadratic=True)
    )
    x, v = (
        rng.standard_normal(2 * d).view(complex),
        rng.standard_normal(2 * m).view(complex),
    )
    weights, on = rng.random(m), np.array([0, 2, 5])

    assert_allclose(design.forward(x), matrix @ x)
    assert_allclose(design.adjoint(v), matrix.conj().T @ v)
    assert_allclose(design.column_power(weights), weights @ np.abs(matrix) ** 2)
    assert_allclose(design.row_norms(), np.linalg.norm(matrix, axis=1) ** 2)
    move = x[on].view(float)
    expected = np.sum((v * (matrix[:, on] @ x[on])).real ** 2)
    assert move @ design.gram(v, on) @ move == pytest.approx(expected)


def test_gram_of_a_very_sparse_matrix(rng):
    matrix = sparse.random_array((400, 300), density=0.003, rng=rng, format="csr")
    scale, x = rng.standard_normal(800).view(complex), rng.standard_normal(600)
    expected = np.sum((scale * (matrix @ x.view(complex))).real ** 2)
    assert x @ to_model(matrix, quadratic=True).gram(scale) @ x == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    "convert", [np.array, lambda A: list(map(sparse.coo_array, A))]
)
def test_quadratic_forms_use_the_hermitian_part(convert, rng):
    A = rng.standard_normal((6, 4, 8)).view(complex) * (rng.random((6, 4, 4)) < 0.4)
    A[3] = 0
    forms, x = QuadraticForms(convert(A)), rng.standard_normal(8).view(complex)
    expected = (A @ x @ x.conj()).real
    assert_allclose(forms(x), expected)
    assert_allclose(forms[[4, 3, 0, 4], ...](x), expected[[4, 3, 0, 4]])
    hermitian = (A + A.conj().transpose(0, 2, 1)) / 2
    assert_allclose(forms._stack.norms(), np.linalg.norm(hermitian, 2, axis=(1, 2)))


@pytest.mark.parametrize("dtype", ["f", "d", "F", "D"])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(9000, 110), (110, 9000)])
def test_long_sums_with_short_results(shape, order, dtype, rng):
    entries = rng.random(shape) * (1 + 2j if dtype.isupper() else 1)
    matrix = np.array(entries, dtype, order=order)
    design, v, x = to_model(matrix, quadratic=True), *map(rng.random, shape)
    close = 1e-5 if dtype in "fF" else 1e-12
    assert_allclose(design.forward(x), (matrix * x).sum(axis=1), rtol=close)
    assert_allclose(design.adjoint(v), (matrix.conj().T * v).sum(axis=1), rtol=close)
