import joblib
import numpy as np
import pytest
from helpers import IGNORE_CONVERGENCE, error
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skbpge import (
    PoissonInverseRegressor,
    PoissonInverseRegressorCV,
    QuadraticInverseRegressor,
)
from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse

da = pytest.importorskip("dask.array")
dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

X, Y, _ = make_poisson_inverse(600, 50, scale=20, random_state=0)


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("block", [np.asarray, sparse.csr_matrix])
def test_poisson_agrees_with_memory(client, block, rng):
    weights, background = rng.random((2, 600))
    est = PoissonInverseRegressor(0.1, fit_intercept=True, tol=1e-7)
    expected = clone(est).fit(X, Y, weights, background)
    lazy = da.from_array(X, (200, -1)).map_blocks(block).persist()
    est.fit(lazy, *(da.from_array(v, 250) for v in (Y, weights, background)))
    assert_allclose(est.coef_, expected.coef_, atol=1e-5)
    predicted = est.predict(lazy, background)
    assert isinstance(predicted, da.Array)
    assert_allclose(predicted.compute(), expected.predict(X, background))


def test_quadratic_agrees_with_memory_from_column_chunks(client):
    A, y, _ = make_quadratic_inverse(
        300, 8, density=1, field="complex", noise=0.05, random_state=0
    )
    est = QuadraticInverseRegressor(n_init=1, tol=1e-7)
    lazy = da.from_array(A, (300, 4))
    assert error(clone(est).fit(lazy, y).coef_, est.fit(A, y).coef_) < 1e-6
    assert est.score(lazy, y) == pytest.approx(est.score(A, y))


def test_a_restarted_worker_changes_nothing(client):
    lazy = da.from_array(X, (100, -1)).map_blocks(np.sqrt).persist()
    est = PoissonInverseRegressor(kernel="diagonal")
    expected, before = clone(est).fit(lazy, Y), set(client.nthreads())

    def restart(state):
        if state.n_iter == 3:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            client.restart_workers([holder])

    est.set_params(callback=restart).fit(lazy, Y)
    assert set(client.nthreads()) != before
    assert_array_equal(est.coef_, expected.coef_)


def test_grid_search_on_the_dask_backend(client):
    est = PoissonInverseRegressor(tol=1e-6)  # the two take different kernels
    search = GridSearchCV(est, {"theta": [0, 30]}, cv=2, n_jobs=2)
    expected = clone(search).set_params(n_jobs=None).fit(X, Y)
    with joblib.parallel_config(backend="dask"):
        search.fit(da.from_array(X, (300, -1)), Y)
    assert_allclose(
        *(s.cv_results_["mean_test_score"] for s in (search, expected)), rtol=1e-5
    )


@pytest.mark.filterwarnings(IGNORE_CONVERGENCE)
@pytest.mark.parametrize("kernel", ["auto", "diagonal"])
def test_two_round_trips_an_iteration_on_a_graph_that_does_not_grow(kernel):
    sizes, marks = [], []

    def scheduler(graph, keys, **kwargs):
        sizes.append(
            len(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph)
        )
        return dask.get(graph, keys, **kwargs)

    est = PoissonInverseRegressor(
        kernel=kernel, callback=lambda state: marks.append(len(sizes))
    )
    with dask.config.set(scheduler=scheduler):
        est.fit(da.from_array(X, (50, -1)), Y)
    assert np.median(np.diff(marks)) == 2
    assert max(sizes[marks[1] :]) <= max(sizes[: marks[1]])


@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, "X contains NaN"), (-1, "Negative values")]
)
def test_a_bad_entry_in_any_block(value, message):
    spoiled = X.copy()
    spoiled[-1, -1] = value
    with dask.config.set(scheduler="sync"), pytest.raises(ValueError, match=message):
        PoissonInverseRegressor().fit(da.from_array(spoiled, (100, -1)), Y)


@pytest.mark.parametrize("name", ["X", "y"])
def test_masked_blocks_are_refused(name):
    data = {"X": X, "y": Y}
    lazy = da.from_array(data[name], 300)
    data[name] = da.ma.masked_greater(lazy, np.median(data[name]))
    with (
        dask.config.set(scheduler="sync"),
        pytest.raises(ValueError, match=f"{name} has masked"),
    ):
        PoissonInverseRegressor().fit(**data)


@pytest.mark.parametrize(
    "est", [PoissonInverseRegressor(), PoissonInverseRegressorCV(thetas=[0.1], cv=2)]
)
def test_n_jobs_with_a_persisted_array(client, est):
    lazy, y = da.from_array(X[:, :3], (600, -1)).persist(), np.c_[Y, Y[::-1]]
    fitted = clone(est).set_params(n_jobs=2).fit(lazy, y)
    assert_allclose(fitted.coef_, clone(est).fit(X[:, :3], y).coef_, rtol=1e-4)


def test_unknown_chunk_sizes():
    lazy = da.from_array(X, (100, -1))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        PoissonInverseRegressor().fit(lazy[lazy[:, 0] >= 0], Y)
