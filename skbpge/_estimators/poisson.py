"""The estimator for Poisson inverse problems."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from .._checks import check_number
from .._numeric import SINGLE_EPS, Array
from .._problems.base import Problem, Solutions, Task
from .._problems.poisson import PoissonProblem
from .._problems.term import Term
from .._storage import Design
from ..engine import State
from .base import BaseInverseRegressor, finite_prediction, gathered, supplied
from .data import (
    Data,
    check_background,
    check_counts,
    check_exposure,
    check_order,
    check_targets,
    check_weights,
)
from .docs import with_shared_docs
from .report import warn, warn_left_out
from .scores import poisson_deviance

Estimator = TypeVar("Estimator", bound="BasePoisson")


class BasePoisson(BaseInverseRegressor):
    """The Poisson model, whatever chooses θ."""

    _kernels = ("burg", "diagonal", "hessian")
    _is_quadratic = False

    # Requested by default, so that they follow the folds.
    __metadata_request__fit: ClassVar = {"background": True, "exposure": True}
    __metadata_request__predict: ClassVar = {"background": True, "exposure": True}
    __metadata_request__score: ClassVar = {"background": True, "exposure": True}

    read_noise: float

    @with_shared_docs
    def fit(
        self: Estimator,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        background: ArrayLike | None = None,
        *,
        exposure: ArrayLike | None = None,
    ) -> Estimator:
        """Find the non-negative x that best explains the counts.

        Parameters
        ----------
        %(POISSON_DATA)s

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(
            X, y, sample_weight=sample_weight, background=background, exposure=exposure
        )

    def predict(
        self,
        X: Any,
        background: ArrayLike | None = None,
        *,
        exposure: ArrayLike | None = None,
    ) -> Array:
        """Return the mean counts, ``exposure * (X @ coef_ + intercept_) + background``.

        Parameters
        ----------
        X : array-like, sparse matrix, operator or Dask array of shape (m, d)
            The response.
        background : float or array-like of shape (m,) or (m, k), optional
            By default the number given to ``fit``.
        exposure : float or array-like of shape (m,), optional
            By default the number given to ``fit``.

        Returns
        -------
        ndarray of shape (m,) or (m, k)
            The means; a lazy Dask array if X is one.
        """
        design = self._model(X, reset=False)
        check_order(X=X, background=background, exposure=exposure)
        m, k = design.shape[0], np.size(self.intercept_)
        known = check_background(self._recalled("background", background, 0), m, k)
        factor = check_exposure(self._recalled("exposure", exposure, 1), m)
        shape = (m, *self.coef_.shape[:-1])
        offset = np.broadcast_to(known, (k, m)).T.reshape(shape)
        mean = partial(_mean, self.coef_, self.intercept_)
        return design.predict(mean, offset, np.broadcast_to(factor, m))

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        background: ArrayLike | None = None,
        *,
        exposure: ArrayLike | None = None,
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
        exposure : float or array-like of shape (m,), optional
            By default the number given to ``fit``.

        Returns
        -------
        float
            1 for a perfect fit and 0 for the weighted mean of y, averaged over the
            columns. Predictions are floored at 1e-10 of that mean. Both they and y are
            shifted by the square of ``read_noise``.
        """
        predicted = self.predict(X, background, **supplied(exposure=exposure))
        check_order(X=X, y=y, sample_weight=sample_weight)
        m = len(predicted)
        counts, shifted = self._counts(y, m), predicted + self.read_noise**2
        return self._mean_score(counts, shifted, check_weights(sample_weight, m))

    def __sklearn_tags__(self) -> Tags:
        # multi_output stays off: its check feeds negative counts.
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.target_tags.positive_only = True
        return tags

    def _deviance(self, y: Array, predicted: Array, weights: Array) -> Array:
        return poisson_deviance(y, predicted, weights)

    def _counts(self, y: Any, n_rows: int) -> Array:
        """Return y plus the read noise's variance, which makes it nearly Poisson."""
        counts = check_targets(y, n_rows)
        variance = check_number("read_noise", self.read_noise, "[0, inf)") ** 2
        if not variance:
            check_counts(counts)
            return counts
        if n_below := np.count_nonzero(counts < -variance):
            warn(
                f"{n_below} of the {counts.size} values of y lie below -read_noise**2 "
                f"= {-variance:.6g} (down to {counts.min():.6g}), and count as that. "
                "A few bias the fit little; if they are many or far below, check "
                "read_noise, and pass any subtracted offset as background."
            )
        return np.maximum(counts + variance, 0.0)

    def _data(self, X: Any, y: Any, given: dict[str, Any]) -> Data:
        design = self._model(X, reset=True)
        m = design.shape[0]
        counts, weights = self._counts(y, m), check_weights(given["sample_weight"], m)
        known = check_background(given["background"], m, len(counts))
        factor = check_exposure(given["exposure"], m)
        if not np.any(factor * weights):
            raise ValueError("exposure must be positive in some row that has weight.")
        self._background = known if isinstance(known, float) else None
        self._exposure = factor if isinstance(factor, float) else None
        exposure = None if self._exposure == 1 else factor * np.ones(m)
        known = known + float(self.read_noise) ** 2
        return Data(design, counts, weights, known, exposure, given.get("groups"))

    def _problem(self, data: Data) -> Problem:
        return PoissonProblem(
            data.X, data.weights, data.exposure, fit_intercept=self.fit_intercept
        )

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

    def _unknowns(self, x: Array) -> dict[str, Any]:
        intercept = x[:, -1].copy() if self.fit_intercept else np.zeros(len(x))
        coef = np.ascontiguousarray(x[:, : self.n_features_in_])
        return {"coef_": gathered(coef), "intercept_": gathered(intercept)}

    def _review(
        self, data: Data, problem: Any, task: Task, term: Term, solutions: Solutions
    ) -> None:
        self._keep("dual_gap_", solutions.extras.get("dual_gap"))
        warn_left_out(solutions, "X" if data.exposure is None else "X or exposure")


def _mean(
    coef: Array, intercept: Any, design: Design, background: Array, exposure: Array
) -> Array:
    signal = finite_prediction(design, coef)
    # An FFT's round-off must not make a mean negative; a float32 PSF's is the worst.
    if design.noise:
        dust = max(1e3 * design.noise, SINGLE_EPS) * signal.max()
        signal[(signal < 0) & (signal > -dust)] = 0.0
    return ((signal + intercept).T * exposure).T + background


@with_shared_docs
class PoissonInverseRegressor(BasePoisson):
    """Recover a non-negative x from counts y ~ Poisson(Xx + background).

    Minimises Σ wᵢ KL(yᵢ, μᵢ) + θ g(x) over x ≥ 0, where KL(y, μ) = y log(y/μ) + μ − y
    and μ = exposure × (Xx + intercept) + background. Rows with counts that no x can
    explain are left out, with a warning.

    Parameters
    ----------
    theta : float, default=0
        The strength θ of the penalty.
    penalty : str or penalty object, default="l1"
        The penalty g: "l1", "l2", "entropy", "tv", "roughness", "relative_difference",
        one from :mod:`skbpge.penalties`, or a :class:`~skbpge.engine.Convex` that acts
        on each unknown separately. If the columns of X sum to 1 and there is no
        background or intercept, "l1" only divides x by 1 + θ.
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
        read_noise: float = 0.0,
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
