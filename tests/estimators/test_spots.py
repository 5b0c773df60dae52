"""Newton's steps on the few places that hold up a blur."""

from itertools import islice

import numpy as np
import pytest
from helpers import blurred_waves, tilted
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from skbpge import PoissonInverseRegressor
from skbpge._problems import newton
from skbpge._problems.poisson import filtering, sharpening, spots, sweeps
from skbpge._problems.poisson.spots import Spots
from skbpge._problems.poisson.turns import TurnKernel
from skbpge.engine._convex import Net
from skbpge.operators import Convolution


@pytest.fixture(autouse=True)
def no_whole_hessian(monkeypatch):
    monkeypatch.setattr(newton, "SWITCH_AFTER", np.inf)


def fit(X, y, **settings):
    return PoissonInverseRegressor(**settings).fit(X, y, background=2.0)


def spots_of(X, monkeypatch):
    """Return the spots of a fit of X."""
    programs, init = [], sharpening.Sharpening.__init__
    with monkeypatch.context() as patch:
        patch.setattr(
            sharpening.Sharpening,
            "__init__",
            lambda *a: programs.append(a[1].program) or init(*a),
        )
        fit(X, np.full(X.shape[0], 9.0), callback=lambda state: True)
    return Spots(programs[0], X._as_stencil())


@pytest.mark.parametrize("boundary", ["extend", "reflect"])
@pytest.mark.parametrize(("l1", "l2"), [(0.0, 0.01), (0.2, 0.5)])
def test_spot_that_holds_every_unknown_is_newtons_step(
    boundary, l1, l2, rng, monkeypatch
):
    X = Convolution(rng.uniform(0.1, 1, (7, 6)), (7, 6), boundary)
    part, (m, d) = spots_of(X, monkeypatch), X.shape
    bend, y, gradient = rng.uniform(0.5, 2, m), rng.random(d), rng.normal(0, 1, d)
    h = TurnKernel(part.program.loss.design, bend, [part], None)
    x = h.step(y, gradient, 0.5, Net(l1, l2, nonnegative=True))
    A = X @ np.eye(d)
    factor = np.linalg.cholesky(A.T * bend @ A / 0.5 + l2 * np.eye(d))
    target = factor.T @ y - np.linalg.solve(factor, gradient + l1 + l2 * y)
    assert not x.all()
    assert_allclose(x, nnls(factor.T, target, maxiter=10**5)[0], atol=1e-3 * x.max())


@pytest.mark.parametrize("boundary", ["extend", "reflect", "periodic"])
def test_spots_lie_apart_and_begin_at_the_steepest(boundary, rng, monkeypatch):
    X = Convolution(tilted(5, 1.2), (50, 60), boundary)
    part, d = spots_of(X, monkeypatch), X.shape[1]
    slope = rng.normal(0, 1e-3, d) * part.program.price
    steepest = np.ravel_multi_index(([25, 12], [30, 47]), X.input_shape)
    slope[steepest] = 2, -1
    chosen = list(islice(part._chosen(np.ones(d), slope), 8))
    assert [members[0] for members in chosen[:2]] == list(steepest)
    assert len(np.unique(np.concatenate(chosen))) == sum(map(len, chosen))
    assert max(map(len, chosen)) == spots.MEMBERS


def test_large_stamp_gets_small_spots(monkeypatch):
    part = spots_of(Convolution(tilted(60, 9.0), (400, 400)), monkeypatch)
    assert 0 < part.most * 363 * 360 < 1.1 * spots.MEMORY


def test_spots_save_sweeps_of_a_wide_margin(monkeypatch):
    X, y = blurred_waves(Convolution(tilted(10, 1.0), (40, 44)))
    est = fit(X, y)
    monkeypatch.setattr(sweeps, "SPOTS_AFTER", np.inf)
    monkeypatch.setattr(sharpening, "SPOTS_AFTER", np.inf)
    other = fit(X, y)
    assert est.converged_
    assert est.n_iter_ < 0.8 * other.n_iter_
    assert est.objective_ <= (1 + 1e-7) * other.objective_


@pytest.mark.parametrize("is_local", [True, False])
def test_diagonal_steps_call_on_a_spot_only_for_a_local_error(is_local, monkeypatch):
    monkeypatch.setattr(filtering, "STRIKES", 0)  # the filter gives up at once
    X = Convolution(tilted(4, 1.5), (32, 32), "periodic")
    truth, start = np.full(1024, 100.0), np.full((32, 32), 100.0)
    if is_local:
        start[16, 16] = 200
    else:
        start += 50 * np.cos(np.pi * np.indices((32, 32)).sum(axis=0) * 5 / 8)
    settings = {"init": start.ravel(), "callback": lambda state: state.n_iter == 120}
    est = fit(X, X @ truth + 2, **settings)
    monkeypatch.setattr(sharpening, "SPOTS_AFTER", np.inf)
    other = fit(X, X @ truth + 2, **settings)
    assert (np.diff(est.history_["objective"]) <= 1e-9).all()
    if is_local:
        assert norm(est.coef_ - truth) < 0.5 * norm(other.coef_ - truth)
    else:
        assert other.n_iter_ > 50
        assert_array_equal(est.coef_, other.coef_)
