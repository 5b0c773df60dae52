import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbpge import align_phase
from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse


def test_counts_have_poisson_scatter():
    X, y, x = make_poisson_inverse(4000, 5, scale=10, random_state=0)
    assert np.mean((y - X @ x) ** 2 / (X @ x)) == pytest.approx(1, abs=0.1)


def test_intensities_are_those_of_a_sparse_signal():
    X, y, x = make_quadratic_inverse(30, 60, field="complex", random_state=0)
    assert np.count_nonzero(x) == 3
    assert_allclose(y, np.abs(X @ x) ** 2)


def test_align_phase_undoes_a_rotation(rng):
    x = rng.standard_normal((3, 8)).view(complex)
    assert_allclose(align_phase(np.exp(2j) * x.ravel(), x), x)
    with pytest.raises(ValueError, match="as many entries"):
        align_phase(x, x[0])
