"""Data as people hold it, and arguments as they mistype them."""

import copy
from functools import cache

import numpy as np
import pytest
from helpers import Counted
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.base import clone

from skbpge import (
    PoissonInverseRegressor,
    PoissonInverseRegressorCV,
    QuadraticInverseRegressor,
    QuadraticInverseRegressorCV,
)
from skbpge.operators import Convolution
from skbpge.penalties import TotalVariation

RNG = np.random.default_rng(0)
X = 1.0 * (RNG.random((24, 3)) < 0.6)
X[X.sum(axis=1) == 0] = 1
Y = (X @ [1.0, 2.0, 3.0]) ** 2 + RNG.integers(0, 3, 24)
ESTIMATORS = [
    PoissonInverseRegressor(),
    QuadraticInverseRegressor(),
    PoissonInverseRegressorCV(thetas=[0.1], cv=2),
    QuadraticInverseRegressorCV(thetas=[0.1], cv=2),
]


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def pandas(a, dtype=None):
    pd = pytest.importorskip("pandas")
    return (pd.DataFrame if a.ndim == 2 else pd.Series)(a).astype(dtype or a.dtype)


def polars(a):
    pl = pytest.importorskip("polars")
    return pl.DataFrame(a) if a.ndim == 2 else pl.Series(a)


def duplicated(a):
    """CSR that stores every entry, zeros too, as the sum of two."""
    m, d = a.shape
    parts = np.c_[a + 1, -np.ones_like(a)].ravel(), np.tile(np.arange(d), 2 * m)
    return sparse.csr_matrix((*parts, 2 * d * np.arange(m + 1)), a.shape)


ARRAYS = [
    np.ndarray.tolist,
    read_only,
    np.asfortranarray,
    np.ma.array,
    lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    lambda a: a[::-1].copy()[::-1],
    *(
        lambda a, t=t: a.astype(t)
        for t in (">f8", ">f4", ">i2", "u1", "f2", "g", object)
    ),
    *(lambda a, t=t: pandas(a, t) for t in (None, "Int64", "Float64", object)),
    polars,
]
MATRICES = [
    np.asmatrix,
    np.bool_,
    duplicated,
    aslinearoperator,
    lambda a: pytest.importorskip("pylops").MatrixMult(a),
    *(
        getattr(sparse, f"{name}_{kind}")
        for name in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
        for kind in ("array", "matrix")
    ),
]


@cache
def plain_fit(est):
    return clone(est).fit(X, Y)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("est", ESTIMATORS)
@pytest.mark.parametrize("form", ARRAYS + MATRICES)
def test_the_same_numbers_give_the_same_fit(form, est):
    expected = plain_fit(est)
    matrix, y = form(X), form(Y) if form in ARRAYS else Y
    fitted = clone(est).fit(matrix, y)
    assert_allclose(fitted.coef_, expected.coef_, rtol=1e-9)
    assert fitted.score(matrix, y) == pytest.approx(expected.score(X, Y), rel=1e-5)


@pytest.mark.parametrize("est", ESTIMATORS[:2])
def test_the_callers_arrays_are_not_changed(est):
    matrix, init = duplicated(X), read_only(np.ones(3))
    before = copy.deepcopy(matrix)
    clone(est).set_params(init=init).fit(matrix, read_only(Y), read_only(np.ones(24)))
    assert_array_equal(matrix.data, before.data)
    assert_array_equal(matrix.indices, before.indices)


def spoiled(a, value):
    a = a.astype(object if not isinstance(value, float) else float)
    a.flat[1] = value
    return a


FAULTS = [
    (lambda a: spoiled(a, np.nan), "NaN"),
    (lambda a: spoiled(a, np.inf), "infinity"),
    (lambda a: spoiled(a, None), "NaN"),
    (lambda a: spoiled(a, "1"), "text"),
    (lambda a: a.astype(str), "text"),
    (lambda a: np.ma.masked_invalid(spoiled(a, np.nan)), "masked"),
    (lambda a: pandas(spoiled(a, np.nan), "Float64"), "NaN"),
    (lambda a: a[1:], "rows"),
]


@pytest.mark.parametrize("est", ESTIMATORS)
@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
@pytest.mark.parametrize(("spoil", "cause"), FAULTS)
def test_faulty_data_are_named(spoil, cause, name, est):
    data = {"X": X, "y": Y, "sample_weight": np.ones(24)}
    data[name] = spoil(data[name])
    with pytest.raises(ValueError, match=rf"\b{name}\b.*{cause}"):
        clone(est).fit(**data)


BAD_SOLVER = {
    "theta": [-1, np.nan, np.inf, "1"],
    "penalty": ["l3", None, ["l1"]],
    "step": ["long"],
    "kernel": ["gauss", None],
    "lambda_scale": [0, 1.1, np.nan],
    "rho": [1, -0.1, np.nan],
    "beta0": [1, np.nan, "fast"],
    "eta": [0, 1, np.nan],
    "init": ["zeros", [1, 2], [1, np.nan, 1]],
    "warm_start": ["yes"],
    "stopping": ["never"],
    "tol": [-1, np.nan],
    "max_iter": [0, 1.5, np.nan, True],
    "callback": [3],
    "n_jobs": [0, 1.5],
    "verbose": [-1, "loud"],
}
BAD = [
    *(
        (est, name, v)
        for est in ESTIMATORS[:2]
        for name, vs in BAD_SOLVER.items()
        for v in vs
    ),
    (ESTIMATORS[0], "init", [1, -1, 1]),
    (ESTIMATORS[0], "init", "random"),
    (ESTIMATORS[0], "fit_intercept", "no"),
    (ESTIMATORS[1], "loss", "huber"),
    (ESTIMATORS[1], "robust", "yes"),
    (ESTIMATORS[1], "field", "quaternion"),
    (ESTIMATORS[1], "n_init", 0),
    (ESTIMATORS[1], "random_state", -1),
    (ESTIMATORS[1], "penalty", "roughness"),
    (ESTIMATORS[1], "init", [1, 1j, 1]),
    *((ESTIMATORS[2], "thetas", v) for v in (0, [], [-1], [np.nan], 0.5, "many")),
    *((ESTIMATORS[2], "cv", v) for v in (1, 100, "loo", 0.5)),
    (ESTIMATORS[2], "penalty", []),
    (ESTIMATORS[3], "cv", "thinning"),
]


@pytest.mark.parametrize(("est", "name", "value"), BAD)
def test_bad_arguments_are_named(est, name, value):
    with pytest.raises(ValueError, match=name):
        clone(est).set_params(**{name: value}).fit(X, Y)


@pytest.mark.parametrize(
    ("est", "message"),
    [
        (PoissonInverseRegressor(step="fixed", kernel="diagonal"), "paper's kernel"),
        (PoissonInverseRegressor(1, step="fixed", penalty="tv"), "no valid L"),
        (PoissonInverseRegressor(step="fixed", init=[1, 0, 1]), "strictly positive"),
        (
            PoissonInverseRegressor(1, penalty=TotalVariation((2, 2))),
            "shape .* 3 unknowns",
        ),
        (PoissonInverseRegressor(1, penalty=TotalVariation(None, 0)), "smoothing must"),
        (QuadraticInverseRegressor(step="fixed", loss="amplitude"), "adaptive"),
    ],
)
def test_senseless_combinations(est, message):
    with pytest.raises(ValueError, match=message):
        est.fit(X, Y)


def operator(matvec, rmatvec=None):
    return LinearOperator(X.shape, matvec, rmatvec, dtype=float)


@pytest.mark.parametrize(
    ("matrix", "y", "message"),
    [
        (X, Y - 5, "negative counts.*background"),
        (X - 0.5, Y, "Negative values in data.*MaxAbsScaler"),
        (Counted(X - 0.5), Y, "Negative values in data"),
        (Convolution([-1, 3, 1], (24,)), Y, "Negative values in data"),
        (X + 0j, Y, "Complex data not supported"),
        (operator(X.dot), Y, "no adjoint"),
        (operator(X.dot, lambda v: 1.01 * v @ X), Y, "wrong adjoint"),
        (operator(X.dot, lambda v: v @ X[::-1]), Y, "wrong adjoint"),
        (operator(lambda x: X @ x * np.nan, X.T.dot), Y, "returned NaN"),
        (1e300 * X, 1e-300 * Y, "range of floating point"),
    ],
)
def test_unusable_poisson_data(matrix, y, message):
    with pytest.raises(ValueError, match=message):
        PoissonInverseRegressor().fit(matrix, y)


@pytest.mark.parametrize(
    "Estimator", [PoissonInverseRegressor, QuadraticInverseRegressor]
)
def test_an_absurd_hessian_is_refused(Estimator):
    with pytest.raises(ValueError, match="limit is 8,000"):
        Estimator(kernel="hessian").fit(sparse.eye_array(10**6), np.ones(10**6))
