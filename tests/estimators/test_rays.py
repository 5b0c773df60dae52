"""The kernel for an X that sums along rays, and the passes over its views."""

import numpy as np
import pytest
from helpers import poisson_optimum
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import nnls
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skbpge import PoissonInverseRegressor
from skbpge._problems.poisson.rays import rays_of
from skbpge._storage import WithIntercept, to_model
from skbpge._storage.sparse import Sparse
from skbpge.engine._convex import Net
from skbpge.engine._nested import NestedKernel, Tree
from skbpge.operators import ParallelBeam
from skbpge.penalties import RelativeDifference, Roughness, TotalVariation

SHAPE, ANGLES = (50, 56), np.arange(0, 180, 3.75)
RAYS = "skbpge._problems.poisson.problem.rays_of"


@pytest.fixture(scope="module")
def scan():
    X = sparse.csr_array(ParallelBeam(SHAPE, ANGLES)._as_sparse())
    v, u = np.indices(SHAPE).reshape(2, -1) - 25
    x = 1.0 * (np.hypot(u, v) < 18) + 3.0 * (np.hypot(u - 6, v) < 4)
    return X, np.random.default_rng(0).poisson(X @ x + 2)


def model_of(X):
    design, ones = to_model(X, quadratic=False), np.ones(X.shape[0])
    return rays_of(design, ones, design.adjoint(ones))


@pytest.mark.parametrize("l2", [0.0, 0.7])
def test_step_solves_its_subproblem(l2, rng):
    leaves = np.sort(rng.choice(48, 30, replace=False))  # some groups are empty
    parents, strengths = (np.arange(48) // 3, np.arange(16) // 4), (0.8, 2.0)
    d, s = rng.uniform(1, 2, (2, 30))
    kernel = NestedKernel(d, Tree(parents, strengths).on(leaves), s)
    together = [(leaves // n)[:, None] == leaves // n for n in (3, 12)]
    M = np.diag(d) + np.outer(s, s) * (0.8 * together[0] + 2.0 * together[1])
    y, gradient = rng.uniform(-0.2, 1, 30), rng.standard_normal(30)
    factor = np.linalg.cholesky(M / 2 + l2 * np.eye(30))
    expected = nnls(factor.T, np.linalg.solve(factor, M @ y / 2 - gradient - 0.3))[0]
    x = kernel.step(y, gradient, 2.0, Net(0.3, l2, nonnegative=True))
    assert 0 < np.count_nonzero(x) < 30
    assert_allclose(x, expected, atol=1e-12)
    assert kernel.distance(x, y) == pytest.approx(0.5 * (x - y) @ M @ (x - y))


def test_rays_and_their_grid_are_found(scan, rng):
    X = scan[0]
    squares = model_of(X).tree.parents[0].reshape(SHAPE)
    assert (squares == squares[::2, ::2].repeat(2, 0).repeat(2, 1)).all()
    units = 10 ** rng.uniform(-2, 2, X.shape[1])
    ratios = model_of(X @ sparse.diags_array(units)).entries / units
    assert ratios.max() < 2 * ratios.min()
    squares = model_of(ParallelBeam((2, *SHAPE), ANGLES)).tree.parents[0].reshape(2, -1)
    assert squares[0].max() < squares[1].min()


@pytest.mark.parametrize("shape", [(28, 28), (26, 36), (41, 33)])
def test_small_scans_are_found(shape):
    X = sparse.csr_array(ParallelBeam(shape, np.arange(0, 180, 4.0))._as_sparse())
    squares = model_of(X).tree.parents[0].reshape(shape)
    assert (squares[1::2, 1::2] == squares[:-1:2, :-1:2]).all()


@pytest.mark.parametrize("n", [600, 1000, 2000])
def test_a_narrow_random_matrix_is_not_taken_for_rays(n, rng):
    assert model_of(sparse.random_array((9000, n), density=8 / n, rng=rng)) is None


def test_a_small_narrow_blur_is_not_taken_for_rays():
    offsets = np.arange(-5, 6)
    profile = np.exp(-0.5 * (offsets / 0.6) ** 2)
    blur = sparse.diags_array(profile, offsets=offsets, shape=(44, 44))
    assert model_of(sparse.kron(blur, blur, "csr")) is None


def test_other_matrices_are_not_taken_for_rays(scan, rng):
    X = scan[0]
    blurs = [
        sparse.diags_array([1.0] * 7, offsets=range(-3, 4), shape=(n, n)) for n in SHAPE
    ]
    assert model_of(sparse.kron(*blurs, "csr")) is None
    assert model_of(X[:, rng.permutation(X.shape[1])]) is None


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_fit_agrees_with_another_solver_in_fewer_steps(scan, penalty, monkeypatch):
    X, y = scan
    weights = np.random.default_rng(1).integers(0, 3, len(y))
    est = PoissonInverseRegressor(0.1, penalty=penalty, kernel="diagonal")
    steps = est.fit(X, y, sample_weight=weights, background=2).n_iter_
    best, _ = poisson_optimum(X, y, weights, 2, **{penalty: 0.1})
    assert est.converged_
    assert est.objective_ == pytest.approx(best, rel=1e-6)
    monkeypatch.setattr(RAYS, lambda *arguments: None)
    assert steps < 0.75 * est.fit(X, y, sample_weight=weights, background=2).n_iter_


@pytest.mark.parametrize("kind", [Roughness, TotalVariation, RelativeDifference])
def test_passes_reach_the_same_image_sooner(scan, kind, monkeypatch):
    (X, y), near = scan, []
    est = PoissonInverseRegressor(1.0, penalty=kind(SHAPE), tol=1e-5)
    with monkeypatch.context() as plain:
        plain.setattr(RAYS, lambda *arguments: None)
        plain.setattr(Sparse, "subset", lambda *arguments: [])
        best = est.fit(X, y, background=2).coef_

    def watch(state):
        near.append(np.linalg.norm(state.x - best) <= 0.01 * np.linalg.norm(best))

    est.set_params(callback=watch).fit(X, y, background=2)
    assert est.converged_
    assert near.index(True) < 7
    assert_allclose(est.coef_, best, atol=3e-3)
    assert np.diff(est.history_["objective"]).max() < 1e-9


def test_a_bright_disc_does_not_ring_under_strong_total_variation(scan):
    X, images = scan[0], []
    disc = np.hypot(*(np.indices(SHAPE).reshape(2, -1) - [[25], [31]])) < 8
    y = np.random.default_rng(0).poisson(X @ (1 + 3.0 * disc) + 2)
    est = PoissonInverseRegressor(8.0, penalty=TotalVariation(SHAPE), tol=1e-5)
    best = est.fit(X.tocsc(), y, background=2).coef_  # which has no subsets
    est.set_params(callback=lambda state: images.append(state.x.copy()))
    est.fit(X, y, background=2)
    # Without restarts the disc swings about its level, by 5% at these steps.
    errors = np.linalg.norm(np.array(images[6:10]) - best, axis=1)
    assert errors.max() < 0.025 * np.linalg.norm(best)


def test_a_cold_spot_stays_cold_under_strong_roughness():
    shape, images = (96, 96), []
    X = sparse.csr_array(ParallelBeam(shape, np.arange(0, 180, 1.5))._as_sparse())
    x = 1.0 * (np.hypot(*(np.indices(shape).reshape(2, -1) - [[45], [52]])) > 9)
    y = np.random.default_rng(0).poisson(X @ x + 2)
    est = PoissonInverseRegressor(100.0, penalty=Roughness(shape), tol=1e-5)
    best = est.fit(X.tocsc(), y, background=2).coef_
    est.set_params(callback=lambda state: images.append(state.x.copy()))
    est.fit(X, y, background=2)
    # Steps sized for the spot while it was still bright would leave 3% here.
    assert np.linalg.norm(images[2] - best) < 0.005 * np.linalg.norm(best)


def test_a_pass_that_harms_is_dropped(scan, monkeypatch):
    X, y = scan
    est = PoissonInverseRegressor(1.0, penalty=Roughness(SHAPE), tol=1e-12)
    with monkeypatch.context() as whole:
        whole.setattr(Sparse, "subset", lambda *arguments, **named: [])
        plain = clone(est).fit(X, y, background=2)
    monkeypatch.setattr("skbpge._problems.poisson.subsets.LENGTH", 100)
    assert_allclose(est.fit(X, y, background=2).coef_, plain.coef_)
    assert est.objective_ == pytest.approx(plain.objective_, rel=1e-6)
    assert np.diff(est.history_["objective"]).max() < 1e-9


@pytest.mark.parametrize("threads", [1, 3])
def test_subsets_of_a_matrix_are_whole_views(scan, threads, rng, monkeypatch):
    monkeypatch.setattr("skbpge._storage.sparse.threads_for", lambda size: threads)
    X, rows = scan[0], np.arange(len(scan[1])).reshape(48, -1)[3::8].ravel()
    parts = WithIntercept(to_model(X, quadratic=False)).subset(3, 8)
    assert len(parts) == threads
    assert_allclose(np.sort(np.concatenate([part.rows for part in parts])), rows)
    for part in parts:
        expected = np.c_[X[part.rows].toarray(), np.ones(len(part.rows))]
        v, x = rng.random(len(part.rows)), rng.random(X.shape[1] + 1)
        assert_allclose(part.forward(x), expected @ x)
        assert_allclose(part.adjoint(v), v @ expected)


def test_views_are_counted_only_if_each_sees_the_whole_image(scan):
    X = scan[0]
    assert to_model(X, quadratic=False).n_views == 48
    assert to_model(ParallelBeam((2, *SHAPE), ANGLES), quadratic=False).n_views == 48
    assert to_model(sparse.block_diag([X] * 2, "csr"), quadratic=False).n_views == 0


def test_passes_alone_can_end_a_fit_with_true_zeros(scan, monkeypatch):
    est = PoissonInverseRegressor(10.0, penalty=Roughness(SHAPE), tol=1e-6)
    best = est.fit(*scan, background=2).coef_
    monkeypatch.delattr("skbpge._problems.poisson.geometry.Geometry.named")
    est.set_params(tol=1e-2).fit(*scan, background=2)
    assert est.converged_
    assert np.mean(est.coef_[best == 0] == 0) > 0.9
    assert np.linalg.norm(est.coef_ - best) < 0.01 * np.linalg.norm(best)


@pytest.mark.parametrize("max_iter", [1, 2, 5])
def test_passes_count_as_iterations(scan, max_iter):
    seen = []
    est = PoissonInverseRegressor(
        1.0, penalty=TotalVariation(SHAPE), max_iter=max_iter, callback=seen.append
    )
    with pytest.warns(ConvergenceWarning):
        est.fit(*scan, background=2)
    assert est.n_iter_ == len(seen) == len(est.history_["objective"]) == max_iter
    assert_allclose(seen[-1].x, est.coef_)


def test_a_scan_with_no_background_keeps_its_means_positive(scan):
    X, lit = scan[0], np.zeros(SHAPE)
    lit[20:30, 20:30], lit[5, 5] = 0.3, 0.1
    y = np.random.default_rng(0).poisson(X @ lit.ravel())
    est = PoissonInverseRegressor(1.0, penalty=Roughness(SHAPE)).fit(X, y)
    assert est.converged_
    assert (X @ est.coef_)[y > 0].min() > 0
    by_columns = clone(est).fit(X.tocsc(), y)  # which has no subsets
    assert est.objective_ == pytest.approx(by_columns.objective_, rel=1e-6)


def test_threads_do_not_change_the_passes(scan, monkeypatch):
    est, images = PoissonInverseRegressor(1.0, penalty=TotalVariation(SHAPE)), []
    est.set_params(callback=lambda state: state.n_iter == 3)
    for threads in (1, 2):
        monkeypatch.setattr(
            "skbpge._storage.sparse.threads_for", lambda _, n=threads: n
        )
        images.append(est.fit(*scan, background=2).coef_)
    assert_allclose(*images, atol=1e-9)


def test_rows_in_no_order_are_not_cut_into_many_runs(rng):
    X = sparse.csr_array(rng.random((6400, 100)) < 0.3).astype(float)
    parts = to_model(X, quadratic=False).subset(3, 16)
    rows = np.sort(np.concatenate([part.rows for part in parts]))
    assert np.count_nonzero(np.diff(rows) > 1) == 7


def test_too_few_rows_for_subsets(rng, monkeypatch):
    monkeypatch.setattr("skbpge._problems.poisson.subsets.CALL_COST", 0)
    X = rng.random((64, 300))
    y = rng.poisson(X.sum(axis=1))
    est = PoissonInverseRegressor(1.0, penalty="l2").fit(sparse.csr_array(X), y)
    assert est.objective_ == pytest.approx(poisson_optimum(X, y, l2=1.0)[0], rel=1e-6)


@pytest.mark.parametrize("kind", [Roughness, TotalVariation, RelativeDifference])
def test_a_stiff_penalty_takes_its_own_kernel(kind, scan, monkeypatch):
    est = PoissonInverseRegressor(1e4, penalty=kind(SHAPE)).fit(*scan, background=2)
    monkeypatch.setattr("skbpge._problems.poisson.mesh.STIFF", np.inf)
    nested = clone(est).fit(*scan, background=2)
    assert est.objective_ == pytest.approx(nested.objective_, rel=1e-6)
    assert est.n_iter_ < nested.n_iter_ / 2
