"""The Poisson likelihood's shortcuts, against SciPy's formula."""

import numpy as np
import pytest
from scipy.special import kl_div

from skbpge._likelihoods import Poisson


@pytest.mark.parametrize("brightest", [3.0, 1e13])
def test_the_misfit_of_few_counts_is_exact_beside_a_bright_row(brightest, rng):
    mean = rng.uniform(0.5, 4, 5000)
    y = rng.poisson(mean).astype(float)
    y[1], mean[1] = brightest, brightest + 3
    bright = 3 - brightest * np.log1p(3 / brightest)
    expected = np.delete(kl_div(y, mean), 1).sum() + bright
    found = Poisson(y, np.ones(len(y))).value(mean)
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("span", [(-0.009, 0), (0, 0.009), (-1e-4, 1e-4), (-0.3, 0.3)])
def test_the_divergence_of_a_short_step_is_a_close_bound(span, rng):
    base = rng.uniform(1, 50, 300)
    y, s = rng.poisson(base).astype(float), base * (1 + rng.uniform(*span, 300))
    exact = np.sum(kl_div(y, s) - kl_div(y, base) - (1 - y / base) * (s - base))
    found = Poisson(y, np.ones(300)).divergence(s, base)
    assert (1 - 1e-7) * exact <= found <= 1.01 * exact
