"""The estimator for quadratic inverse problems."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from .._checks import as_seed, check_flag, check_integer, check_option, is_auto
from .._likelihoods import LIKELIHOODS
from .._numeric import Array, abs2
from .._problems.base import Problem, Settings, Solutions, Task
from .._problems.quadratic import QuadraticProblem
from .._problems.term import Term
from .._storage import Design
from ..engine import Point, State
from .base import BaseInverseRegressor, finite_prediction, gathered, supplied
from .data import (
    Data,
    check_background,
    check_order,
    check_reference,
    check_targets,
    check_weights,
)
from .docs import with_shared_docs
from .endings import warn_poor, warn_swayed, warn_undetermined
from .report import warn, warn_left_out
from .scores import squared_error

Estimator = TypeVar("Estimator", bound="BaseQuadratic")


class BaseQuadratic(BaseInverseRegressor):
    """The quadratic model, whatever chooses θ."""

    _kernels = ("quartic", "hessian")
    _is_quadratic = True

    __metadata_request__fit: ClassVar = {"background": True, "reference": True}
    __metadata_request__predict: ClassVar = {"background": True, "reference": True}
    __metadata_request__score: ClassVar = {"background": True, "reference": True}

    loss: str
    robust: bool
    field: str
    n_init: int | str
    random_state: Any

    @with_shared_docs
    def fit(
        self: Estimator,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        background: ArrayLike | None = None,
        reference: ArrayLike | None = None,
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
        return self._fit(
            X,
            y,
            sample_weight=sample_weight,
            background=background,
            reference=reference,
        )

    def predict(
        self,
        X: Any,
        *,
        background: ArrayLike | None = None,
        reference: ArrayLike | None = None,
    ) -> Array:
        """Return the mean measurements at ``coef_``.

        Parameters
        ----------
        X : array-like, sparse matrix, operator, Dask array or QuadraticForms
            As in ``fit``.
        background : float or array-like of shape (m,) or (m, k), optional
            By default the number given to ``fit``.
        reference : number or array-like of shape (m,) or (m, k), optional
            By default the number given to ``fit``.

        Returns
        -------
        ndarray of shape (m,) or (m, k)
            The measurements; a lazy Dask array if X is one.
        """
        model = self._model(X, reset=False, real=self.field == "real")
        check_order(X=X, background=background, reference=reference)
        m, k = model.shape[0], len(np.atleast_2d(self.coef_))
        known = check_background(self._recalled("background", background, 0), m, k)
        field = _reference(self._recalled("reference", reference, 0), model, k)
        known, field = (
            np.broadcast_to(a, (k, m)).T.reshape(m, *self.coef_.shape[:-1])
            for a in (known, 0.0 if field is None else field)
        )
        if isinstance(model, Design):
            return model.predict(
                partial(_intensity, self.coef_), known + self.intercept_, field
            )
        q = np.apply_along_axis(
            lambda x: model.pair(x, model.images(x)), -1, self.coef_
        )
        return q.T + known + self.intercept_

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        background: ArrayLike | None = None,
        reference: ArrayLike | None = None,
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
        background : float or array-like of shape (m,) or (m, k), optional
            By default the number given to ``fit``.
        reference : number or array-like of shape (m,) or (m, k), optional
            By default the number given to ``fit``.

        Returns
        -------
        float
            1 for a perfect fit and 0 for the weighted mean of y, averaged over the
            columns.
        """
        predicted = self.predict(
            X, **supplied(background=background, reference=reference)
        )
        check_order(X=X, y=y, sample_weight=sample_weight)
        m = len(predicted)
        return self._mean_score(
            check_targets(y, m), predicted, check_weights(sample_weight, m)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "coef_" in state:  # release 1.0.0 had no intercept
            zeros = np.zeros(len(np.atleast_2d(state["coef_"])))
            state = {"intercept_": gathered(zeros), **state}
        super().__setstate__(state)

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
        check_flag("robust", self.robust)
        settings = super()._settings()
        if settings.is_fixed and (self.robust or self.fit_intercept):
            raise ValueError("robust and fit_intercept need step='adaptive'.")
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
        if self.loss == "poisson" and y.min() < 0:
            raise ValueError(
                f"loss='poisson' needs counts, but y goes down to {y.min():.6g}. Pass "
                "the raw counts as y and any offset as background."
            )
        known = check_background(given["background"], m, len(y))
        field = _reference(given["reference"], model, len(y))
        if field is not None and self.step == "fixed":
            raise ValueError("reference needs step='adaptive': the paper's L has none.")
        self._background = known if isinstance(known, float) else None
        is_number = field is None or np.ndim(given["reference"]) == 0
        self._reference = (0.0 if field is None else field[0]) if is_number else None
        return Data(
            model, y, weights, known, groups=given.get("groups"), reference=field
        )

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
            fit_intercept=bool(self.fit_intercept),
            robust=bool(self.robust),
            n_init=None if is_auto(self.n_init) else int(self.n_init),
            random_start=isinstance(self.init, str) and self.init == "random",
            seed=as_seed(self.random_state),
        )

    def _check_init(self, init: Array, X: Any) -> Array:
        if init.imag.any() and not self._is_complex(X):
            raise ValueError("init is complex, but the unknowns are real; see field.")
        if not init.any(axis=1).all() and self._reference == 0:
            warn("init is zero, from which no step moves; the default start is used.")
        return init

    def _last_solution(self) -> Array:
        return np.atleast_2d(self.coef_)

    def _unknowns(self, x: Array) -> dict[str, Any]:
        return {"coef_": gathered(x), "intercept_": gathered(np.zeros(len(x)))}

    def _so_far(self, problem: Any, task: Task, term: Term, x: Array) -> dict[str, Any]:
        loss = problem.loss(task[0], term, problem.weights)
        return {"coef_": x, "intercept_": loss.intercept(Point(loss, x))}

    def _review(
        self, data: Data, problem: Any, task: Task, term: Term, solutions: Solutions
    ) -> None:
        self._keep("intercept_", solutions.extras["intercept"])
        self._keep("outliers_", solutions.extras["outliers"] if self.robust else None)
        warn_left_out(solutions, "X")
        warn_undetermined(problem, task, term, solutions)
        warn_poor(solutions, self.loss, self.robust)
        may_be_robust = self.step != "fixed" and not self.robust
        warn_swayed(problem, task, term, solutions, may_be_robust)


def _reference(reference: Any, X: Any, n_targets: int) -> Array | None:
    field = check_reference(reference, X.shape[0], n_targets)
    if field is not None and not isinstance(X, Design):
        raise ValueError(
            "reference is added to Xx, so it needs X to be a matrix or an operator, "
            "and not general quadratic forms."
        )
    return field


def _intensity(coef: Array, design: Design, offset: Array, field: Array) -> Array:
    return abs2(finite_prediction(design, coef) + field) + offset


@with_shared_docs
class QuadraticInverseRegressor(BaseQuadratic):
    """Recover x from quadratic measurements, such as intensities without phases.

    The mean of y is q(x) + background + intercept, where qᵢ(x) is the squared magnitude
    of (Xx + reference)ᵢ, or Re(xᴴAᵢx) for general forms. The fit minimises ``loss``
    plus θ g(x). The problem is not convex: ``converged_`` means a stationary point, and
    a warning tells of one that is plainly wrong.

    Unless a reference or the penalty fixes the sign or global phase, the first entry of
    ``coef_`` within 1% of the largest magnitude is made real and positive.

    Parameters
    ----------
    theta : float, default=0
        The strength θ of the penalty. With "l1", any positive value also brings in
        the starts for sparse signals.
    penalty : {"l1", "l2", "tv"} or penalty object, default="l1"
        The penalty g: one from :mod:`skbpge.penalties`, or a
        :class:`~skbpge.engine.Convex` that acts on each unknown separately.
    %(QUADRATIC)s
    %(SOLVER)s

    Attributes
    ----------
    %(FITTED)s
    %(QUADRATIC_FITTED)s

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
        fit_intercept: bool = False,
        robust: bool = False,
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
