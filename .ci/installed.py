"""Check an installation that has no extras, or with an argument, just ``fast``."""

import sys
from pathlib import Path

import numpy as np

import skbpge

package = Path(skbpge.__file__).parent
assert "site-packages" in package.parts
assert (package / "py.typed").exists()
assert not {"numba", "dask", "matplotlib", "tqdm"} & set(sys.modules)

poisson = skbpge.PoissonInverseRegressor(verbose=1).fit([[1, 0], [1, 1]], [2, 5])
np.testing.assert_allclose(poisson.coef_, [2, 3], rtol=1e-6)
quadratic = skbpge.QuadraticInverseRegressor().fit([[1, 0], [0, 1], [1, 1]], [1, 4, 9])
np.testing.assert_allclose(quadratic.coef_, [1, 2], rtol=1e-6)
np.testing.assert_allclose(skbpge.deconvolve(np.full(20, 7), [1, 2, 1]), 7)
assert "numba" not in sys.modules  # small jobs do not wait for it

image = np.random.default_rng(0).poisson(50, (1024, 1024))
restored = skbpge.deconvolve(image, np.outer(np.hanning(7), np.hanning(7)))
np.testing.assert_allclose(restored.mean(), 50, rtol=0.03)
assert ("numba" in sys.modules) == (sys.argv[1:] == ["fast"])

try:
    skbpge.ConvergenceDisplay.from_estimator(poisson)
except ImportError as error:
    assert "skbpge[plot]" in str(error)
else:
    raise AssertionError("plotting without matplotlib should name the extra")
