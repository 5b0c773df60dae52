import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from skbpge import ConvergenceDisplay, PoissonInverseRegressor
from skbpge.datasets import make_poisson_inverse

X, Y, _ = make_poisson_inverse(50, 5, scale=9, random_state=0)
FITS = {k: PoissonInverseRegressor(kernel=k).fit(X, Y) for k in ("diagonal", "hessian")}


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_gaps_of_several_fits_share_an_axis(ax):
    display = ConvergenceDisplay.from_estimator(FITS, optimum=1.0, ax=ax)
    for line, (name, est) in zip(display.lines_, FITS.items(), strict=True):
        assert line.get_label() == name
        assert_array_equal(line.get_xdata(), np.arange(1, est.n_iter_ + 1))
        assert_allclose(line.get_ydata(), est.history_["objective"] - 1)
    assert ax.get_yscale() == "log"


def test_optimality_against_time(ax):
    est = FITS["diagonal"]
    (line,) = ConvergenceDisplay.from_estimator(
        est, x="time", y="optimality", ax=ax
    ).lines_
    assert_array_equal(
        line.get_data(), (est.history_["time"], est.history_["optimality"])
    )


def test_unusable_estimators():
    with pytest.raises(NotFittedError):
        ConvergenceDisplay.from_estimator(PoissonInverseRegressor())
    with pytest.raises(ValueError, match="one column"):
        ConvergenceDisplay.from_estimator(PoissonInverseRegressor().fit(X, np.c_[Y, Y]))


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"skbpge\[plot\]"):
        ConvergenceDisplay.from_estimator(FITS)
