"""What a fit leaves behind, and what it says."""

import pickle
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_info

from skbpge import PoissonInverseRegressor, QuadraticInverseRegressor
from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse

PROBLEMS = [
    (
        PoissonInverseRegressor(),
        *make_poisson_inverse(400, 60, scale=9, random_state=0)[:2],
    ),
    (
        QuadraticInverseRegressor(),
        *make_quadratic_inverse(400, 60, noise=0.1, random_state=0)[:2],
    ),
]
each_problem = pytest.mark.parametrize(("est", "X", "y"), PROBLEMS)


def interrupt(state):
    raise KeyboardInterrupt


@each_problem
def test_an_interrupted_fit_changes_nothing(est, X, y, monkeypatch):
    monkeypatch.setattr("skbpge._threads.LARGE", 25)
    est = clone(est).fit(X, y).set_params(callback=interrupt, verbose=1)

    def snapshot():
        return (
            pickle.dumps(est),
            threading.active_count(),
            threadpool_info(),
            np.geterr(),
        )

    before = snapshot()
    with pytest.raises(KeyboardInterrupt):
        est.fit(sparse.csr_array(X[:, :50]), y)
    assert snapshot() == before


@each_problem
def test_fits_in_threads_do_not_disturb_each_other(est, X, y):
    def fit(scale):
        return clone(est).fit(X, scale * y).coef_

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(
            list(pool.map(fit, range(1, 7))), list(map(fit, range(1, 7)))
        )


@each_problem
def test_warm_start(est, X, y):
    est = clone(est).set_params(warm_start=True)
    assert est.fit(X, y).n_iter_ > 2 >= est.fit(X, y).n_iter_
    assert_allclose(est.fit(X[:, :9], y).coef_, clone(est).fit(X[:, :9], y).coef_)
    assert est.fit(X[:, :9], np.c_[y, y]).coef_.shape == (2, 9)


@each_problem
def test_running_out_of_iterations_warns_with_the_distance(est, X, y):
    with pytest.warns(
        ConvergenceWarning, match=r"residual is \d.*tol=0.0001.*max_iter"
    ) as caught:
        est = clone(est).set_params(max_iter=1).fit(X, y)
    assert caught[0].filename == __file__
    assert (est.converged_, est.stop_reason_) == (False, "max_iter")


@each_problem
def test_an_early_exit_of_the_paper_warns(est, X, y):
    with pytest.warns(ConvergenceWarning, match="fired early"):
        est = clone(est).set_params(step="fixed", stopping="step", tol=1e-3).fit(X, y)
    assert (est.converged_, est.stop_reason_) == (False, "step")


@each_problem
def test_progress_with_and_without_tqdm(est, X, y, capsys, monkeypatch):
    pytest.importorskip("tqdm")
    est = clone(est).set_params(verbose=1)
    est.fit(X, y)
    assert "iteration/s" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm", None)
    est.fit(X, y)
    assert "iteration 1: objective" in capsys.readouterr().out


def peak_memory(fit, X, y):
    tracemalloc.start()
    try:
        return fit(X, y), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_X_is_not_copied(dtype):
    X, y, _ = make_poisson_inverse(20000, 200, random_state=0)
    X = X.astype(dtype)
    assert peak_memory(PoissonInverseRegressor().fit, X, y)[1] < X.nbytes / 4


@pytest.mark.parametrize("dtype", ["f8", ">f4", "i4"])
@pytest.mark.parametrize(
    "est", [PoissonInverseRegressor(kernel="hessian"), QuadraticInverseRegressor()]
)
def test_a_memory_map_is_read_in_place(est, dtype, tmp_path, rng):
    X = rng.integers(0, 9, (40000, 120))
    y = (X @ rng.random(120)) ** (1 if isinstance(est, PoissonInverseRegressor) else 2)
    np.save(tmp_path / "X.npy", X.astype(dtype))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    fitted, peak = peak_memory(clone(est).fit, mapped, y)
    assert peak < X.nbytes / 2
    assert fitted.score(mapped, y) > 1 - 1e-7
