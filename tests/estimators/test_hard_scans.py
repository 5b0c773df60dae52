"""Passes over subsets, on scans with very few counts or very many."""

import numpy as np
import pytest
from scipy import sparse

from skbpge import PoissonInverseRegressor
from skbpge.operators import ParallelBeam
from skbpge.penalties import RelativeDifference, Roughness

SHAPE = 64, 64


def disc(row, column, radius):
    return np.hypot(*(np.indices(SHAPE).reshape(2, -1) - [[row], [column]])) < radius


def scan(x, views, counts, background, seed):
    angles = np.linspace(0, 180, views, endpoint=False)
    X = sparse.csr_array(ParallelBeam(SHAPE, angles)._as_sparse())
    mean = counts * (X @ x) / (X @ x).mean() + background
    return X, np.random.default_rng(seed).poisson(mean)


def steps_to_one_percent(est, X, y, **known):
    best, errors = est.fit(X.tocsc(), y, **known).coef_, []  # which has no subsets
    est.set_params(callback=lambda state: errors.append(np.linalg.norm(state.x - best)))
    assert est.fit(X, y, **known).converged_
    return 1 + np.flatnonzero(errors < 0.01 * np.linalg.norm(best))[0]


@pytest.mark.parametrize("seed", [0, 2])
def test_stray_counts_beside_the_body_do_not_spoil_the_passes(seed):
    X, y = scan(disc(32, 32, 22) + 15.0 * disc(25, 36, 3), 72, 2, 0.02, seed)
    est = PoissonInverseRegressor(4.0, penalty=Roughness(SHAPE))
    # Sized by the mean curvature of some views, they take nine or ten.
    assert steps_to_one_percent(est, X, y, background=0.02) <= 4


@pytest.mark.parametrize("seed", [0, 1])
def test_counts_on_the_short_rays_of_a_corner_throw_up_no_spikes(seed):
    X, y = scan(np.ones(64 * 64), 72, 2, 0, seed)
    est = PoissonInverseRegressor(2.0, penalty=RelativeDifference(SHAPE))
    # With no limit on a pixel's growth they take 15 or more.
    assert steps_to_one_percent(est, X, y) <= 10


def test_passes_give_way_to_momentum_in_a_long_fit():
    x = 1 + 2.0 * disc(20, 20, 9) + disc(40, 36, 14)
    X, y = scan(x, 16, 3000, 300, 0)
    est = PoissonInverseRegressor(0.002, penalty=Roughness(SHAPE))
    whole_steps = est.fit(X.tocsc(), y, background=300).n_iter_
    best = est.objective_
    assert est.fit(X, y, background=300).n_iter_ < whole_steps
    assert est.objective_ == pytest.approx(best, rel=1e-6)
