"""The estimator for Poisson inverse problems."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from .._checks import check_flag
from .._numeric import Array
from .._problems.base import Problem, Solution
from .._problems.poisson import PoissonProblem
from .._problems.term import Term
from ..engine import State
from ..operators._design import Design
from .base import BaseInverseRegressor, finite_prediction, gathered
from .data import Data, check_background, check_counts, check_targets, check_weights
from .docs import with_shared_docs
from .scores import poisson_deviance

Estimator = TypeVar("Estimator", bound="BasePoisson")


class BasePoisson(BaseInverseRegressor):
    """The Poisson model, whatever chooses θ."""

    _kernels = ("burg", "diagonal", "hessian")
    _is_quadratic = False
    _deviance = staticmethod(poisson_deviance)

    # Requested by default, so that a routed background follows the folds.
    __metadata_request__fit: ClassVar = {"background": True}
    __metadata_request__predict: ClassVar = {"background": True}
    __metadata_request__score: ClassVar = {"background": True}

    fit_intercept: bool

    def fit(
        self: Estimator,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        background: ArrayLike | None = None,
    ) -> Estimator:
        """Find the non-negative x that best explains the counts.

        Parameters
        ----------
        X : array-like, sparse matrix, operator or Dask array of shape (m, d)
            The non-negative response: the paper's A.
        y : array-like of shape (m,) or (m, k)
            The counts, which need not be whole. Each column is its own problem.
        sample_weight : array-like of shape (m,), optional
            Non-negative weights; 0 leaves a row out.
        background : float or array-like of shape (m,) or (m, k), optional
            A known part of the mean. A number is remembered for ``predict`` and
            ``score``; an array must be passed to them again.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, background)

    def predict(self, X: Any, background: ArrayLike | None = None) -> Array:
        """Return the mean counts, ``X @ coef_ + background + intercept_``.

        Parameters
        ----------
        X : array-like, sparse matrix, operator or Dask array of shape (m, d)
            The response.
        background : float or array-like of shape (m,) or (m, k), optional
            By default the number given to ``fit``.

        Returns
        -------
        ndarray of shape (m,) or (m, k)
            The means; a lazy Dask array if X is one.
        """
        design = self._model(X, reset=False)
        if background is None and self._background is None:
            raise ValueError(
                "background is missing: fit was given one for each row, so predict "
                "and score need one too (pass 0 for none). In GridSearchCV or a "
                "Pipeline, call sklearn.set_config(enable_metadata_routing=True) and "
                "pass background to fit; it then follows the folds."
            )
        m, k = design.shape[0], np.size(self.intercept_)
        known = check_background(
            self._background if background is None else background, m, k
        )
        offset = (np.broadcast_to(known, (k, m)).T + self.intercept_).reshape(
            m, *self.coef_.shape[:-1]
        )
        return design.predict(partial(_mean, self.coef_), offset)

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        background: ArrayLike | None = None,
    ) -> float:
        """Return D², the share of the Poisson deviance that the fit explains.

        Parameters
        ----------
        X : array-like, sparse matrix, operator or Dask array of shape (m, d)
            The response.
        y : array-like of shape (m,) or (m, k)
            The counts.
        sample_weight : array-like of shape (m,), optional
            Non-negative weights.
        background : float or array-like of shape (m,) or (m, k), optional
            By default the number given to ``fit``.

        Returns
        -------
        float
            1 for a perfect fit and 0 for the weighted mean of y, averaged over the
            columns. Predictions are floored at 1e-10 of that mean.
        """
        predicted = self.predict(X, background)
        counts = check_targets(y, len(predicted))
        check_counts(counts)
        return self._mean_score(
            counts, predicted, check_weights(sample_weight, len(predicted))
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.target_tags.positive_only = True
        return tags

    def _data(self, X: Any, y: Any, sample_weight: Any, background: Any) -> Data:
        check_flag("fit_intercept", self.fit_intercept)
        design = self._model(X, reset=True)
        m = design.shape[0]
        counts = check_targets(y, m)
        check_counts(counts)
        known = check_background(background, m, len(counts))
        self._background = known if isinstance(known, float) else None
        return Data(design, counts, check_weights(sample_weight, m), known)

    def _problem(self, X: Any, weights: Array) -> Problem:
        return PoissonProblem(X, weights, fit_intercept=self.fit_intercept)

    def _check_init(self, init: Array, X: Any) -> Array:
        if init.min() < 0:
            raise ValueError(
                f"init must not be negative; its least is {init.min():.6g}."
            )
        return np.pad(init, [(0, 0), (0, int(self.fit_intercept))])

    def _last_solution(self) -> Array:
        coef = np.atleast_2d(self.coef_)
        return (
            np.c_[coef, np.atleast_1d(self.intercept_)] if self.fit_intercept else coef
        )

    def _keep(self, solutions: list[Solution], terms: list[Term]) -> None:
        super()._keep(solutions, terms)
        self.intercept_ = gathered(
            [float(s.result.x[-1]) if self.fit_intercept else 0.0 for s in solutions]
        )
        self._keep_if_known("dual_gap_", [s.dual_gap for s in solutions])


def _mean(coef: Array, design: Design, offset: Array) -> Array:
    signal = finite_prediction(design, coef)
    if design.noise:  # an FFT's round-off must not make a mean negative
        signal[(signal < 0) & (signal > -1e3 * design.noise * signal.max())] = 0.0
    return signal + offset


@with_shared_docs
class PoissonInverseRegressor(BasePoisson):
    """Recover a non-negative x from counts y ~ Poisson(Xx + background).

    Minimises Σ wᵢ KL(yᵢ, (Xx)ᵢ + backgroundᵢ + intercept) + θ g(x) over x ≥ 0, where
    KL(y, μ) = y log(y/μ) + μ − y. Rows with counts that no x can explain are left
    out, with a warning.

    Parameters
    ----------
    theta : float, default=0
        The strength θ of the penalty.
    penalty : {"l1", "l2", "tv", "roughness"} or penalty object, default="l1"
        The penalty g; see :mod:`skbpge.penalties`. If the columns of X sum to 1 and
        there is no background, "l1" only divides x by 1 + θ.
    %(POISSON)s
    %(SOLVER)s

    Attributes
    ----------
    %(FITTED)s
    %(POISSON_FITTED)s

    See Also
    --------
    PoissonInverseRegressorCV : Chooses θ from the data.
    deconvolve : Restores an image in one call.

    Examples
    --------
    >>> from skbpge import PoissonInverseRegressor
    >>> est = PoissonInverseRegressor().fit([[1, 0], [0, 1], [1, 1]], [0, 4, 4])
    >>> est.coef_.round(6), est.converged_
    (array([0., 4.]), True)
    """

    def __init__(
        self,
        theta: float = 0.0,
        *,
        penalty: Any = "l1",
        fit_intercept: bool = False,
        step: str = "adaptive",
        kernel: str = "auto",
        lambda_scale: float = 1.0,
        rho: float = 0.99,
        beta0: float | str = "auto",
        eta: float = 0.9,
        init: ArrayLike | str = "auto",
        warm_start: bool = False,
        stopping: str = "optimality",
        tol: float = 1e-4,
        max_iter: int = 5000,
        callback: Callable[[State], object] | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._remember(locals())
