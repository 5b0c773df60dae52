"""``infer``, and what it returns."""

from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import chi2

from .._checks import as_finite, check_number, check_option
from .._estimators.base import BaseInverseRegressor, Fitted, gathered, restated
from .._estimators.report import listed, warn
from .._numeric import EPS, SAME, TINY, Array
from .._problems.poisson import PoissonProblem
from ._goodness import poisson_pvalue
from ._linear import Linearised
from ._poisson import LinearisedPoisson
from ._profile import Profile
from ._quadratic import LinearisedQuadratic
from ._simulation import Simulation


def infer(
    est: Any,
    X: Any,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    background: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    *,
    reference: ArrayLike | None = None,
) -> "Inference":
    """Return the uncertainty of a fit, and how well its model holds.

    Parameters
    ----------
    est : estimator
        Any of this package's four regressors, fitted to these data.
    X, y : as for ``fit``
        The data.
    sample_weight : array-like of shape (m,), optional
        As for ``fit``. With counts, a weight of w says that y is the mean of w repeats.
        Otherwise the weights are the inverse variances of y.
    background : float or array-like, optional
        As for ``fit``; by default the number that it was given.
    exposure : float or array-like, optional
        Likewise, for the Poisson estimators.
    reference : number or array-like, optional
        Likewise, for the quadratic estimators.

    Returns
    -------
    Inference
        Each of its parts is computed when it is first asked for.

    Examples
    --------
    >>> from skbpge import PoissonInverseRegressor
    >>> from skbpge.inference import infer
    >>> est = PoissonInverseRegressor().fit([[1]], [10])
    >>> lower, upper = infer(est, [[1]], [10]).interval(0)
    >>> round(lower, 2), round(upper, 2)
    (5.01, 17.54)
    """
    if not isinstance(est, BaseInverseRegressor):
        raise ValueError(
            f"est must be one of skbpge's regressors; got {type(est).__name__}. Of a "
            "search pass best_estimator_, and of a pipeline its last step with the "
            "transformed X."
        )
    known = {"background": background, "exposure": exposure, "reference": reference}
    return Inference(restated(est, X, y, sample_weight, known))


class Inference:
    """The uncertainty of a fit, which only :func:`infer` makes.

    With k right-hand sides, every array and number gains a leading axis of length k.

    Attributes
    ----------
    stderr : ndarray of shape (d,)
        The root of the covariance's diagonal; infinite for an unknown that neither
        the data nor the penalty determine.
    covariance : ndarray of shape (d, d)
        The scatter of this estimator over repeated data, from the expected
        information, with its penalty's effect and without its bias. It does not know
        that x ≥ 0. For complex x it is E[δδᴴ] after :func:`~skbpge.align_phase`.
    deviance : float
        Twice the Poisson misfit, or else χ².
    dof : float
        The rows, less the effective number of unknowns that were fitted.
    goodness_of_fit : float
        The chance of a larger deviance if the model holds, valid at few counts too.
        It is 1 if no degree of freedom is left to test the model with.
    residuals : ndarray of shape (m,)
        y minus its fitted mean, over the standard deviation of that difference.
    """

    def __init__(self, fit: Fitted) -> None:
        self._fit, self._is_poisson = fit, isinstance(fit.problem, PoissonProblem)
        self._is_counts = self._is_poisson or fit.problem.is_counts
        kind = LinearisedPoisson if self._is_poisson else LinearisedQuadratic
        with np.errstate(all="ignore"):
            self._linear: Linearised = kind(fit)
        if not (self._is_counts or fit.has_weights):
            warn(
                "Every y is taken to have a variance of 1. Pass the inverse variances "
                "as sample_weight, to fit and to infer, or use loss='poisson'."
            )
        self._check_data()

    def _check_data(self) -> None:
        fit, misfit = self._fit, self._linear.misfit.copy()
        for k in range(len(misfit) if fit.term.theta else 0):
            misfit[k] += fit.term.at(fit.task.level[k]).value(fit.coef[k])
        size = np.abs(fit.task.y) ** (1 if self._is_counts else 2) @ fit.problem.weights
        if not (
            np.abs(misfit - fit.objective) <= 0.01 * np.abs(fit.objective) + 1e-5 * size
        ).all():
            warn(
                "est does not seem to be fitted to these data: its objective_ is not "
                "that of its coef_ on them. Give infer all that fit was given."
            )

    @cached_property
    def _covariance(self) -> Array:
        return self._linear.covariance()

    @property
    def covariance(self) -> Array:
        """The covariance of the coefficients."""
        d = self._fit.coef.shape[1]
        return gathered(self._covariance[:, :d, :d])

    @cached_property
    def _errors(self) -> Array:
        return np.sqrt(np.maximum(np.einsum("kii->ki", self._covariance).real, 0.0))

    @property
    def stderr(self) -> Array:
        """The standard error of each coefficient."""
        return gathered(self._errors[:, : self._fit.coef.shape[1]])

    @cached_property
    def _deviance(self) -> Array:
        linear = self._linear
        if self._is_counts:
            return 2 * linear.misfit
        return np.einsum(
            "km,km->k", linear.weights, (self._fit.task.y - linear.mean) ** 2
        )

    @property
    def deviance(self) -> Any:
        """Twice the Poisson misfit, or else χ²."""
        return gathered(self._deviance)

    @cached_property
    def _dof(self) -> Array:
        linear = self._linear
        return (linear.spread * (linear.weights > 0)).sum(axis=1).round(8)

    @property
    def dof(self) -> Any:
        """The degrees of freedom that the fit leaves."""
        return gathered(self._dof)

    @cached_property
    def goodness_of_fit(self) -> Any:
        """The chance of a larger deviance if the model holds."""
        linear, weights = self._linear, self._linear.weights
        if self._is_counts:

            def projected(target: Array) -> Array:
                change = linear.projected(target * weights, linear.information)[0]
                return change * linear.information / (weights + TINY)

            spread = np.where(weights > 0, linear.spread, 1.0)
            counts = weights * self._fit.task.y, weights * linear.mean
            p = poisson_pvalue(self._deviance, *counts, spread, projected)
        else:
            deviance, dof = self._deviance, self._dof
            if not self._fit.term.theta:  # χ² is that of a step on to least squares
                pull = weights * (self._fit.task.y - linear.mean)
                change, rank = linear.projected(pull, weights)
                deviance = deviance - np.einsum("km,km->k", pull, change)
                dof = np.count_nonzero(weights, axis=1) - rank
            p = chi2.sf(deviance, np.maximum(dof, 1.0))
        # With no freedom left there is no test, though a gross misfit still shows.
        deviance = np.where(self._deviance < SAME, 0.0, self._deviance)
        is_untested = (self._dof < 0.5) | (self._deviance == 0)
        return gathered(np.where(is_untested, chi2.sf(deviance, 1), p))

    @cached_property
    def residuals(self) -> Array:
        """The standardised residuals; 0 in a row that the fit follows exactly."""
        linear = self._linear
        scale = np.sqrt(
            linear.variance * np.where(linear.spread > EPS**0.5, linear.spread, np.inf)
        )
        return gathered(
            (self._fit.task.y - linear.mean) / scale * (self._fit.problem.weights > 0)
        )

    def interval(
        self, of: Any = None, *, level: float = 0.95, method: str = "profile"
    ) -> tuple[Any, Any]:
        """Return confidence limits from the likelihood ratio over x ≥ 0.

        No penalty enters, so they hold whatever θ was, and need not be centred on
        ``coef_``. What the data do not bound has an infinite end. Only from a sum
        c·x are unknowns that no row sees left out, as in the fit, with a warning.

        Parameters
        ----------
        of : None, int, str or array-like, optional
            Every coefficient; one, by its index or feature name, or ``"intercept"``;
            a vector c, flat or in the operator's ``input_shape``, for c·x; or a matrix
            of such rows.
        level : float in (0, 1), default=0.95
            The confidence level.
        method : {"profile", "simulation"}, default="profile"
            Take the threshold from χ², or from simulated data as Feldman and Cousins
            do. That is for single coefficients at few counts, and takes thousands of
            fits.

        Returns
        -------
        lower, upper : float or ndarray
            Numbers for one coefficient or one c, and arrays for several.
        """
        rise = chi2.ppf(check_number("level", level, "(0, 1)"), 1) / 2
        check_option("method", method, ("profile", "simulation"))
        C, is_one = self._rows(of, "interval")
        with np.errstate(all="ignore"):
            ends: Any
            if method == "profile":
                ends = self._profile.interval(C, rise)
            else:
                ends = self._simulated(C, level, rise)
        lower, upper = (gathered(end[:, 0] if is_one else end) for end in ends)
        return lower, upper

    def pvalue(self, of: Any = None) -> Any:
        """Test against zero by the likelihood ratio, allowing for the boundary.

        Parameters
        ----------
        of : None, int, str or array-like, optional
            As in :meth:`interval`. A c of one sign tests that all its unknowns are
            zero; one of both signs, such as a difference, gives a two-sided test.

        Returns
        -------
        float or ndarray
            The p-value; 1 where the best estimate is zero.
        """
        C, is_one = self._rows(of, "pvalue")
        with np.errstate(all="ignore"):
            p = self._profile.pvalue(C)
        return gathered(p[:, 0] if is_one else p)

    def summary(self) -> dict[str, Array]:
        """Return a table with a row for each coefficient, and then any intercept.

        Returns
        -------
        dict of ndarray
            The columns ``name``, ``coef`` and ``stderr``, and for the Poisson
            estimators ``lower`` and ``upper`` at 95%, and ``pvalue``.
            ``pandas.DataFrame`` takes it, given one right-hand side.
        """
        fit, errors = self._fit, self._errors
        k, n = errors.shape
        names = np.array([*fit.names, "intercept"][:n])
        table = {
            "name": gathered(np.tile(names, (k, 1))),
            "coef": gathered(np.c_[fit.coef, fit.intercept][:, :n]),
            "stderr": gathered(errors),
        }
        if self._is_poisson:
            with np.errstate(all="ignore"):
                ends = self._profile.interval(np.eye(n), chi2.ppf(0.95, 1) / 2)
                columns = *ends, self._profile.pvalue(np.eye(n))
            table.update(
                zip(("lower", "upper", "pvalue"), map(gathered, columns), strict=True)
            )
        return table

    @cached_property
    def _profile(self) -> Profile:
        return Profile(
            self._fit.problem, self._fit.task, self._linear.x, self._fit.settings
        )

    def _simulated(self, C: Array, level: float, rise: float) -> Array:
        if (np.count_nonzero(C, axis=1) != 1).any() or (C.sum(axis=1) != 1).any():
            raise ValueError(
                "method='simulation' is for single coefficients: give of as an index "
                "or a name. For c·x use method='profile'."
            )
        fit, profile = self._fit, self._profile
        simulations = [Simulation(fit.problem, task, fit.settings) for task in fit.task]
        outer = np.stack(profile.interval(C, 2 * rise + 1), axis=-1)
        ends = [
            [
                simulation.interval(j, level, x[j], far)
                for j, far in zip(C.argmax(axis=1), wide, strict=True)
            ]
            for simulation, x, wide in zip(
                simulations, profile.best[0], outer, strict=True
            )
        ]
        return np.moveaxis(np.array(ends), -1, 0)

    def _rows(self, of: Any, name: str) -> tuple[Array, bool]:
        """Return ``of`` as rows c over the unknowns, and whether it is just one."""
        if not self._is_poisson:
            raise ValueError(
                f"{name} is for the Poisson estimators, whose likelihood is convex. "
                "For a quadratic fit use stderr or covariance."
            )
        names, d, n = self._fit.names, self._fit.coef.shape[1], self._linear.x.shape[1]
        if of is None:
            self._linear.blocks(d, f"{name} for every coefficient")
            return np.eye(d, n), False
        if isinstance(of, str):
            known = [*names, "intercept"][:n]
            if of not in known:
                raise ValueError(f"of={of!r} is not among the names {known[:20]}.")
            return np.eye(1, n, known.index(of)), True
        if isinstance(of, Integral) and not isinstance(of, bool):
            if not -d <= int(of) < d:
                raise ValueError(
                    f"of={of} is not the index of one of {d} coefficients."
                )
            return np.eye(1, n, int(of) % d), True
        if hasattr(of, "iloc") and set(labels := of.axes[-1]) == set(names):
            of = of[names] if list(labels) != names else of
        c = as_finite("of", of)
        is_one = c.shape in ((d,), self._fit.problem.grid)
        if not (
            is_one
            or (c.ndim > 1 and c.size and c.shape[1:] in ((d,), self._fit.problem.grid))
        ):
            raise ValueError(
                f"of must be None, an index, a name, a vector of {d} weights or a "
                f"matrix of such rows; got the shape {c.shape}."
            )
        c, is_seen = c.reshape(-1, d), self._fit.problem.seen > 0
        # Any weight on an unseen unknown would make every such sum unbounded.
        is_dropped = (c != 0) & ~is_seen & c[:, is_seen].any(axis=1, keepdims=True)
        if is_dropped.any():
            warn(
                "No row sees "
                f"{listed('unknown', np.flatnonzero(is_dropped.any(axis=0)))}, to "
                f"which c gives weight. This {name} is for the rest of c·x; the "
                "data set no limit on what that part adds."
            )
        return np.pad(c * ~is_dropped, [(0, 0), (0, n - d)]), is_one


def plotted(result: Inference) -> tuple[Array, Array, Array, list[str]]:
    """Return the first right-hand side's coefficients, y and mean, and the names."""
    fit = result._fit
    y, mean = fit.task.y[0] - fit.shift, result._linear.mean[0] - fit.shift
    return fit.coef[0], y, mean, fit.names
