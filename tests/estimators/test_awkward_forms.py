"""Forms of X and y on which a fit could be wrong without saying so."""

import tracemalloc

import numpy as np
import pytest
from helpers import IGNORE_CONVERGENCE, error
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import kl_div
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from skbpge import (
    PoissonInverseRegressor,
    PoissonInverseRegressorCV,
    QuadraticInverseRegressor,
    QuadraticInverseRegressorCV,
)
from skbpge.datasets import make_quadratic_inverse
from skbpge.operators import Convolution


def response(m, d):
    offsets = np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, d)
    return np.exp(-0.5 * (offsets / 0.05) ** 2)


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("m", [40, 400])
@pytest.mark.parametrize(
    "est", [PoissonInverseRegressor(), PoissonInverseRegressorCV(thetas=[0.1], cv=2)]
)
def test_views_of_a_memory_map_on_workers(est, m, form, tmp_path, rng):
    X = rng.random((m, 45))
    Y = rng.poisson(X @ rng.uniform(0, 9, (45, 2))).astype(float)
    for name, array in (("X", X), ("Y", Y)):
        np.save(tmp_path / name, array.T.copy())
    views = [np.load(tmp_path / f"{name}.npy", mmap_mode="r").T for name in "XY"]
    fitted = clone(est).set_params(n_jobs=2).fit(form(views[0]), views[1])
    expected = clone(est).fit(X, Y)
    assert_allclose(fitted.objective_, expected.objective_, rtol=1e-5)
    assert_allclose(
        getattr(fitted, "cv_scores_", 0), getattr(expected, "cv_scores_", 0), rtol=1e-2
    )


@pytest.mark.parametrize("kernel", ["auto", "diagonal"])
@pytest.mark.parametrize("seed", range(4))
def test_a_sparse_start_on_a_wide_response(seed, kernel):
    rng, X, states = np.random.default_rng(seed), response(100, 5000), []
    x = rng.uniform(10, 30, 5000) * (rng.random(5000) < 0.005)
    y = rng.poisson(X @ x + 10)
    cold = PoissonInverseRegressor(1).fit(X, y, background=10)
    est = PoissonInverseRegressor(1, kernel=kernel, init=x, callback=states.append)
    assert est.fit(X, y, background=10).objective_ == pytest.approx(
        cold.objective_, 1e-4
    )
    true = [kl_div(y, X @ s.x + 10).sum() + s.x.sum() for s in states]
    rtol = 1e-6 if kernel == "auto" else 1e-10  # which takes some steps in float32
    assert_allclose(est.history_["objective"], true, rtol=rtol)


@pytest.mark.parametrize(
    "form",
    [
        sparse.csr_array,
        sparse.csc_array,
        np.asarray,
        lambda X: aslinearoperator(sparse.csr_array(X)),
    ],
)
def test_long_float32_sums(form, rng):
    m = 10**5 if form.__name__ == "<lambda>" else 10**6
    y = np.sort(rng.poisson(0.7, m))
    est = PoissonInverseRegressor().fit(form(np.ones((m, 1), "f4")), y)
    assert est.coef_[0] == pytest.approx(y.mean(), rel=1e-6)
    excess = kl_div(y, est.coef_[0]).sum() - kl_div(y, y.mean()).sum()
    assert excess <= est.dual_gap_ + 1e-9 < 1


@pytest.mark.parametrize("seed", range(10))
def test_float32_with_an_intercept(seed):
    rng, X = np.random.default_rng(seed), response(400, 100).astype("f4")
    y = rng.poisson(X @ rng.uniform(5e3, 2e4, 100) + 1e5)
    single, double = (
        PoissonInverseRegressor(fit_intercept=True).fit(X.astype(t), y) for t in "fd"
    )
    assert single.objective_ == pytest.approx(double.objective_, rel=1e-4)


def test_an_operators_column_in_small_units(rng):
    X, units = rng.standard_normal((200, 4)), np.array([1, 1, 1, 1e-7])
    x = rng.standard_normal(4)
    operator = aslinearoperator((X * units).astype("f4"))
    est = QuadraticInverseRegressor().fit(operator, (X @ x) ** 2)
    assert error(est.coef_ * units, x) < 1e-5


BLUR = Convolution(np.outer([1, 2, 1], [1, 2, 1]) / 16, (12, 12), "reflect")
SAME = Convolution([[1]], (12, 12))


@pytest.mark.parametrize(
    "X",
    [
        1.0 * BLUR,
        BLUR * 2 / 2,
        -(-BLUR),  # noqa: B002
        0.5 * BLUR + BLUR / 2,
        2 * BLUR - BLUR,
        SAME @ BLUR,
        (SAME.T**2)[:] @ BLUR.H.H,
        BLUR @ aslinearoperator(np.eye(144)),
        (3 * BLUR)[np.arange(144)] / 3,
        aslinearoperator(np.eye(144)) @ BLUR,
    ],
)
def test_combinations_of_operators_keep_their_grid(X, rng):
    y, est = rng.poisson(20, 144), PoissonInverseRegressor(0.3, penalty="tv", tol=1e-7)
    assert_allclose(clone(est).fit(X, y).coef_, est.fit(BLUR, y).coef_, rtol=1e-5)


@pytest.mark.parametrize("field", ["real", "auto"])
@pytest.mark.parametrize("n", [16, 128])
@pytest.mark.parametrize("library", ["numpy", "pylops"])
def test_operators_on_real_signals(library, n, field, rng):
    masks, x = rng.standard_normal((6, n)), rng.standard_normal(n)

    def adjoint(v):
        return (masks * n * np.fft.ifft(v.reshape(6, -1), n).real).sum(axis=0)

    X = LinearOperator(
        (6 * (n // 2 + 1), n),
        lambda x: np.fft.rfft(masks * x.ravel()).ravel(),
        adjoint,
        dtype=complex,
    )
    if library == "pylops":
        pylops = pytest.importorskip("pylops")
        spread = pylops.MatrixMult(np.vstack(list(map(np.diag, masks))))
        X = pylops.signalprocessing.FFT((6, n), real=True) @ spread
    y = np.abs(X.matvec(x)) ** 2
    est = QuadraticInverseRegressor(field=field).fit(X, y)
    assert error(est.coef_, x) < 1e-5
    assert est.score(X, y) > 1 - 1e-9
    with pytest.raises(ValueError, match="field='complex' needs"):
        est.set_params(field="complex").fit(X, y)


@pytest.mark.parametrize("n", [10, 40])
def test_a_float32_psf_in_pylops(n, rng):
    pylops = pytest.importorskip("pylops")
    psf = np.outer(np.hanning(7), np.hanning(7)).astype("f4") / 9
    y, est = rng.poisson(30, n * n), PoissonInverseRegressor(0.1, penalty="tv")
    single, double = (
        clone(est).fit(pylops.signalprocessing.Convolve2D((n, n), h, offset=(3, 3)), y)
        for h in (psf, psf.astype(float))
    )
    assert single.objective_ == pytest.approx(double.objective_, rel=1e-5)


@pytest.mark.parametrize("name", ["y", "background", "exposure", "sample_weight"])
def test_rows_in_another_order(name):
    pd = pytest.importorskip("pandas")
    X = pd.DataFrame({"a": [1.0, 2.0]}, index=["a", "b"])
    data = {"y": [3.0, 9.0], name: pd.Series([2.0, 1.0], index=["b", "a"])}
    with pytest.warns(UserWarning, match=rf"{name}\.reindex\(X\.index\)"):
        est = PoissonInverseRegressor().fit(X, **data)
    data[name] = [2.0, 1.0]
    assert_allclose(est.coef_, PoissonInverseRegressor().fit(X, **data).coef_)


@pytest.mark.filterwarnings(IGNORE_CONVERGENCE)
@pytest.mark.parametrize("is_sparse", [True, False])
def test_frames_of_dummies_cost_what_their_numbers_do(is_sparse, rng):
    pd = pytest.importorskip("pandas")
    labels = rng.integers(0, 100, 10000)
    X = pd.get_dummies(labels, sparse=is_sparse).add_prefix("is")
    X.insert(3, "age", rng.random(10000))
    y, est = rng.poisson(labels + 1.0), PoissonInverseRegressor(max_iter=2)
    tracemalloc.start()
    est.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (0.5 if is_sparse else 1.8) * 8 * X.size
    assert_allclose(est.coef_, clone(est).fit(X.to_numpy(float), y).coef_, rtol=1e-3)
    assert est.feature_names_in_[3] == "age"


def test_a_sparse_matrix_follows_the_current_thread_limit(monkeypatch):
    from skbpge._storage import bands
    from skbpge._storage import sparse as storage

    counts, run = [], bands.in_threads
    monkeypatch.setattr("skbpge._threads.LARGE", 1)
    monkeypatch.setattr(bands, "in_threads", lambda t: counts.append(len(t)) or run(t))
    design = storage.Sparse(sparse.eye_array(20, format="csr"))
    for limit in (2, 1):
        with threadpool_limits(limit):
            design.forward(np.ones(20))
    assert counts == [2, 1]


@pytest.mark.parametrize(
    "est",
    [
        QuadraticInverseRegressor(0.1, penalty="l2"),
        QuadraticInverseRegressorCV(thetas=[0.1], penalty="l2", cv=2, n_init=1),
    ],
)
def test_too_few_measurements_warn_with_a_ridge_too(est):
    X, y, _ = make_quadratic_inverse(8, 10, density=1, random_state=0)
    with pytest.warns(UserWarning, match="Too few measurements"):
        est.fit(X, y)
