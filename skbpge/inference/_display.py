"""A plot of a fit, with its uncertainty."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import norm

from .._checks import check_number, import_extra
from .._estimators.poisson import BasePoisson
from ._result import infer, plotted


class FitDisplay:
    """The coefficients with their intervals, the data against the model, the residuals.

    Use :meth:`from_estimator` to make one. It needs matplotlib, the extra
    ``skbpge[plot]``.

    Parameters
    ----------
    coef, lower, upper : array-like of shape (d,)
        The coefficients, and the ends of their intervals.
    y, predicted, residuals : array-like of shape (m,)
        The data, their fitted means, and the standardised differences.
    names : list of str, optional
        The coefficients' names, which label them if they are few.
    level : float, optional
        The intervals' confidence level, for the legend.
    goodness_of_fit : float, optional
        The p-value, for the title.

    Attributes
    ----------
    axes_ : ndarray of three matplotlib Axes
        Those of the coefficients, the data and the residuals.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from skbpge import PoissonInverseRegressor
    >>> from skbpge.datasets import make_poisson_inverse
    >>> from skbpge.inference import FitDisplay
    >>> X, y, _ = make_poisson_inverse(100, 5, scale=30, random_state=0)
    >>> est = PoissonInverseRegressor().fit(X, y)
    >>> len(FitDisplay.from_estimator(est, X, y).axes_)
    3
    """

    def __init__(
        self,
        *,
        coef: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        y: ArrayLike,
        predicted: ArrayLike,
        residuals: ArrayLike,
        names: list[str] | None = None,
        level: float | None = None,
        goodness_of_fit: float | None = None,
    ) -> None:
        self.coef, self.lower, self.upper = map(np.asarray, (coef, lower, upper))
        self.y, self.predicted, self.residuals = map(
            np.asarray, (y, predicted, residuals)
        )
        self.names, self.level, self.goodness_of_fit = names, level, goodness_of_fit

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike,
        *,
        level: float = 0.95,
        ax: Any = None,
        **data: Any,
    ) -> "FitDisplay":
        """Plot a fit to one right-hand side.

        A Poisson fit gets profile intervals. A quadratic one gets Gaussian ones from
        ``stderr``, and complex coefficients are drawn as their magnitudes.

        Parameters
        ----------
        estimator : estimator
            Fitted to these data.
        X, y : as for ``fit``
            The data.
        level : float in (0, 1), default=0.95
            The confidence level.
        ax : three matplotlib Axes, optional
            Where to draw; by default a new figure.
        **data
            ``sample_weight``, ``background``, ``exposure`` or ``reference``, as for
            :func:`infer`.

        Returns
        -------
        FitDisplay
            The display, already drawn.
        """
        check_number("level", level, "(0, 1)")
        result = infer(estimator, X, y, **data)
        if np.ndim(estimator.coef_) > 1:
            raise ValueError("y must have one column: fit the one to plot by itself.")
        coef, counts, mean, names = plotted(result)
        if isinstance(estimator, BasePoisson):
            lower, upper = result.interval(level=level)
        else:
            coef = np.abs(coef) if coef.dtype.kind == "c" else coef
            lower, upper = (
                coef + side * norm.isf((1 - level) / 2) * result.stderr
                for side in (-1, 1)
            )
        return cls(
            coef=coef,
            lower=lower,
            upper=upper,
            y=counts,
            predicted=mean,
            residuals=result.residuals,
            names=names,
            level=level,
            goodness_of_fit=result.goodness_of_fit,
        ).plot(ax)

    def plot(self, ax: Any = None) -> "FitDisplay":
        """Draw the three panels.

        Parameters
        ----------
        ax : three matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        FitDisplay
            This display.
        """
        if ax is None:
            _, panels = import_extra("matplotlib.pyplot", "plot").subplot_mosaic(
                "AB;AB;AC", figsize=(10, 4.5), layout="constrained"
            )
            panels["B"].sharex(panels["C"])
            panels["B"].tick_params(labelbottom=False)
            ax = [panels[name] for name in "ABC"]
        if np.size(ax) != 3:
            raise ValueError(f"ax must be three matplotlib Axes; got {np.size(ax)}.")
        self.axes_ = np.ravel(ax)
        self.figure_ = self.axes_[0].figure
        self._coefficients(self.axes_[0])
        _, data, residuals = self.axes_
        data.plot(self.y, ".", color="0.4", label="Data")
        data.plot(self.predicted, "C3", linewidth=1, label="Model")
        data.set_ylabel("y")
        data.legend()
        if self.goodness_of_fit is not None:
            data.set_title(f"Goodness of fit: p = {self.goodness_of_fit:.2g}")
        residuals.axhspan(-2, 2, color="0.9")
        residuals.plot(self.residuals, ".", color="0.4")
        residuals.set(xlabel="Row", ylabel="Residual (σ)")
        return self

    def _coefficients(self, ax: Any) -> None:
        places, ends = (
            np.arange(len(self.coef)),
            np.r_[self.lower, self.upper, self.coef],
        )
        low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
        margin = 0.05 * (high - low or 1.0)
        # An unbounded interval runs off the axes.
        lower, upper = np.clip([self.lower, self.upper], low - margin, high + margin)
        label = (
            "Interval" if self.level is None else f"{100 * self.level:.3g}% interval"
        )
        ax.vlines(places, lower, upper, alpha=0.5, linewidth=3, label=label)
        ax.plot(places, self.coef, "k.", label="Fit")
        ax.set(ylim=(low - margin, high + margin), xlabel="Unknown", ylabel="x")
        if self.names is not None and len(places) <= 20:
            ax.set_xticks(places, self.names, rotation=90 if len(places) > 6 else 0)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
