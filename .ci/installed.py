"""Check an installation that has no extras."""

from pathlib import Path

import numpy as np

import skbpge

package = Path(skbpge.__file__).parent
assert "site-packages" in package.parts
assert (package / "py.typed").exists()

poisson = skbpge.PoissonInverseRegressor(verbose=1).fit([[1, 0], [1, 1]], [2, 5])
np.testing.assert_allclose(poisson.coef_, [2, 3], rtol=1e-6)
quadratic = skbpge.QuadraticInverseRegressor().fit([[1, 0], [0, 1], [1, 1]], [1, 4, 9])
np.testing.assert_allclose(quadratic.coef_, [1, 2], rtol=1e-6)
np.testing.assert_allclose(skbpge.deconvolve(np.full(20, 7), [1, 2, 1]), 7)

try:
    skbpge.ConvergenceDisplay.from_estimator(poisson)
except ImportError as error:
    assert "skbpge[plot]" in str(error)
else:
    raise AssertionError("plotting without matplotlib should name the extra")
