"""The estimator for quadratic inverse problems."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from .._checks import as_seed, check_integer, check_option, is_auto
from .._likelihoods import LIKELIHOODS
from .._numeric import Array, abs2
from .._problems.base import Problem, Settings, Solutions
from .._problems.quadratic import QuadraticProblem
from .._problems.term import Term
from .._storage import Design
from ..engine import State
from .base import BaseInverseRegressor, finite_prediction, gathered
from .data import Data, check_order, check_targets, check_weights
from .docs import with_shared_docs
from .report import warn
from .scores import squared_error

Estimator = TypeVar("Estimator", bound="BaseQuadratic")


class BaseQuadratic(BaseInverseRegressor):
    """The quadratic model, whatever chooses θ."""

    _kernels = ("quartic", "hessian")
    _is_quadratic = True

    loss: str
    field: str
    n_init: int | str
    random_state: Any

    @with_shared_docs
    def fit(
        self: Estimator, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Estimator:
        """Find the x whose quadratic measurements best match y.

        Parameters
        ----------
        %(QUADRATIC_DATA)s

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight=sample_weight)

    def predict(self, X: Any) -> Array:
        """Return the measurements of ``coef_``.

        Parameters
        ----------
        X : array-like, sparse matrix, operator, Dask array or QuadraticForms
            As in ``fit``.

        Returns
        -------
        ndarray of shape (m,) or (m, k)
            The measurements; a lazy Dask array if X is one.
        """
        model = self._model(X, reset=False, real=self.field == "real")
        if not isinstance(model, Design):
            return np.apply_along_axis(
                lambda x: model.pair(x, model.images(x)), -1, self.coef_
            ).T
        template = np.broadcast_to(0.0, (model.shape[0], *self.coef_.shape[:-1]))
        return model.predict(partial(_intensity, self.coef_), template)

    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return R², the share of the variance of y that the fit explains.

        Parameters
        ----------
        X : array-like, sparse matrix, operator, Dask array or QuadraticForms
            As in ``fit``.
        y : array-like of shape (m,) or (m, k)
            The measurements.
        sample_weight : array-like of shape (m,), optional
            Non-negative weights.

        Returns
        -------
        float
            1 for a perfect fit and 0 for the weighted mean of y, averaged over the
            columns.
        """
        predicted = self.predict(X)
        check_order(X=X, y=y, sample_weight=sample_weight)
        m = len(predicted)
        return self._mean_score(
            check_targets(y, m), predicted, check_weights(sample_weight, m)
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the checks' targets are linear in X
        tags.target_tags.multi_output = True
        return tags

    def _settings(self) -> Settings:
        check_option("loss", self.loss, tuple(LIKELIHOODS))
        check_option("field", self.field, ("auto", "real", "complex"))
        if not is_auto(self.n_init):
            check_integer("n_init", self.n_init, 1, "auto")
        settings = super()._settings()
        if self.loss != "intensity" and settings.is_fixed:
            raise ValueError(
                f"loss={self.loss!r} has no global L: it needs step='adaptive'."
            )
        return settings

    def _deviance(self, y: Array, predicted: Array, weights: Array) -> Array:
        return squared_error(y, predicted, weights)

    def _data(self, X: Any, y: Any, given: dict[str, Any]) -> Data:
        model = self._model(X, reset=True, real=self.field == "real")
        if LIKELIHOODS[self.loss].needs_positive and not isinstance(model, Design):
            raise ValueError(
                f"loss={self.loss!r} needs X to be a matrix or an operator: general "
                "quadratic forms may be negative."
            )
        if self.field == "complex" and getattr(model, "takes_real", False):
            raise ValueError(
                "field='complex' needs an operator on complex signals, but the adjoint "
                "of X is real. Use field='real'."
            )
        m = model.shape[0]
        y, weights = check_targets(y, m), check_weights(given["sample_weight"], m)
        return Data(model, y, weights, groups=given.get("groups"))

    def _is_complex(self, X: Any) -> bool:
        if self.field != "auto":
            return self.field == "complex"
        return bool(X.is_complex) and not getattr(X, "takes_real", False)

    def _problem(self, data: Data) -> Problem:
        return QuadraticProblem(
            data.X,
            data.weights,
            loss=self.loss,
            is_complex=self._is_complex(data.X),
            n_init=None if is_auto(self.n_init) else int(self.n_init),
            random_start=isinstance(self.init, str) and self.init == "random",
            seed=as_seed(self.random_state),
        )

    def _check_init(self, init: Array, X: Any) -> Array:
        if init.imag.any() and not self._is_complex(X):
            raise ValueError("init is complex, but the unknowns are real; see field.")
        if not init.any(axis=1).all():
            warn("init is zero, from which no step moves; the default start is used.")
        return init

    def _last_solution(self) -> Array:
        return np.atleast_2d(self.coef_)

    def _unknowns(self, x: Array) -> dict[str, Any]:
        return {"coef_": gathered(x)}

    def _review(self, data: Data, term: Term, solutions: Solutions) -> None:
        if term.smooth is not None and term.theta:
            return  # no count tells what a smooth penalty leaves open
        m, n = int(np.count_nonzero(data.weights)), data.X.shape[1]
        if term.is_sparse:
            n = int(np.count_nonzero(solutions.x, axis=1).max())
        is_complex = self._is_complex(data.X)
        # One more than the degrees of freedom: with no more, solutions are not unique.
        needed, field = (2 * n, "complex") if is_complex else (n + 1, "real")
        if m < needed and n > 1:
            warn(
                f"Too few measurements: {m} cannot determine {n} {field} unknowns. At "
                f"least {needed} are needed, and about {2 * needed} are safe; for a "
                "sparse signal use penalty='l1' with a larger theta."
            )
        elif is_complex and not data.X.is_complex:
            warn(
                "With field='complex' and a real X, x and its conjugate give the same "
                "measurements: coef_ may be either."
            )


def _intensity(coef: Array, design: Design, template: Array) -> Array:
    return abs2(finite_prediction(design, coef))


@with_shared_docs
class QuadraticInverseRegressor(BaseQuadratic):
    """Recover x from quadratic measurements, such as intensities without phases.

    Minimises ¼ Σ wᵢ (qᵢ(x) − yᵢ)² + θ g(x), where qᵢ(x) is the squared magnitude of
    (Xx)ᵢ, or Re(xᴴAᵢx) for general forms. The problem is not convex: ``converged_``
    means a stationary point, and ``score`` tells whether it explains the data.

    The sign or global phase cannot be identified, so the first entry of ``coef_``
    within 1% of the largest magnitude is made real and positive.

    Parameters
    ----------
    theta : float, default=0
        The strength θ of the penalty. With "l1", any positive value also brings in
        the starts for sparse signals.
    penalty : {"l1", "l2", "tv"} or penalty object, default="l1"
        The penalty g; see :mod:`skbpge.penalties`.
    %(QUADRATIC)s
    %(SOLVER)s

    Attributes
    ----------
    %(FITTED)s

    See Also
    --------
    QuadraticInverseRegressorCV : Chooses θ from the data.
    align_phase : Matches an estimate's sign or phase to a reference.

    Examples
    --------
    >>> from skbpge import QuadraticInverseRegressor
    >>> X = [[1, 0], [0, 1], [1, 1], [1, -1]]
    >>> QuadraticInverseRegressor().fit(X, [1, 4, 9, 1]).coef_.round(6)
    array([1., 2.])
    """

    def __init__(
        self,
        theta: float = 0.0,
        *,
        penalty: Any = "l1",
        loss: str = "intensity",
        field: str = "auto",
        n_init: int | str = "auto",
        random_state: Any = 0,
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
