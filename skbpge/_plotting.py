"""Plots of convergence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ._checks import check_number, check_option, import_extra
from ._numeric import Array

History = Mapping[str, Array]


class ConvergenceDisplay:
    """The objective gap or the optimality of fits, against iterations or time.

    Use :meth:`from_estimator` to make one from fitted estimators. It needs
    matplotlib, the extra ``skbpge[plot]``.

    Parameters
    ----------
    histories : dict
        For each curve's label, a ``history_`` or the engine's ``Result.history``.
    optimum : float, optional
        The objective from which gaps are measured. By default it is the lowest in
        ``histories``, so the best fit's last point has no gap and is not drawn.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    lines_ : list of matplotlib Line2D
        One curve for each history.

    Examples
    --------
    >>> from skbpge import ConvergenceDisplay, PoissonInverseRegressor
    >>> from skbpge.datasets import make_poisson_inverse
    >>> X, y, _ = make_poisson_inverse(random_state=0)
    >>> fits = {
    ...     name: PoissonInverseRegressor(kernel=name).fit(X, y)
    ...     for name in ("diagonal", "hessian")
    ... }
    >>> len(ConvergenceDisplay.from_estimator(fits, y="optimality").lines_)
    2
    """

    def __init__(
        self, histories: Mapping[str, History], *, optimum: float | None = None
    ) -> None:
        self.histories = histories
        self.optimum = optimum

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        x: str = "iteration",
        y: str = "gap",
        optimum: float | None = None,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> "ConvergenceDisplay":
        """Plot the convergence of one fitted estimator, or of several.

        Parameters
        ----------
        estimator : estimator, or a list or dict of them
            Fitted to one column of y. A dict's keys label the curves. Gaps compare
            well only between fits of one objective.
        x : {"iteration", "time"}, default="iteration"
            The horizontal axis.
        y : {"gap", "optimality"}, default="gap"
            The vertical axis, which is logarithmic.
        optimum : float, optional
            The objective from which gaps are measured; by default the lowest reached.
        name : str, optional
            The label of a single estimator; by default its repr.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        **kwargs
            Passed to ``Axes.plot``.

        Returns
        -------
        ConvergenceDisplay
            The display, already drawn.
        """
        if isinstance(estimator, list | tuple):
            fits = {f"{i + 1}: {fit!r}": fit for i, fit in enumerate(estimator)}
        elif isinstance(estimator, Mapping):
            fits = dict(estimator)
        else:
            fits = {name or repr(estimator): estimator}
        histories = {label: _history(fit) for label, fit in fits.items()}
        return cls(histories, optimum=optimum).plot(ax, x=x, y=y, **kwargs)

    def plot(
        self, ax: Any = None, *, x: str = "iteration", y: str = "gap", **kwargs: Any
    ) -> "ConvergenceDisplay":
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        x : {"iteration", "time"}, default="iteration"
            The horizontal axis.
        y : {"gap", "optimality"}, default="gap"
            The vertical axis, which is logarithmic.
        **kwargs
            Passed to ``Axes.plot``.

        Returns
        -------
        ConvergenceDisplay
            This display.
        """
        check_option("x", x, ("iteration", "time"))
        check_option("y", y, ("gap", "optimality"))
        if not self.histories:
            raise ValueError("histories is empty: give at least one fit.")
        if self.optimum is None:
            optimum = min(
                np.min(h["objective"], initial=np.inf) for h in self.histories.values()
            )
        else:
            optimum = check_number("optimum", self.optimum, "(-inf, inf)")
        if ax is None:
            _, ax = import_extra("matplotlib.pyplot", "plot").subplots()
        self.lines_ = []
        for label, history in self.histories.items():
            values = (
                history["objective"] - optimum if y == "gap" else history["optimality"]
            )
            along = history["time"] if x == "time" else np.arange(1, len(values) + 1)
            visible = np.where(values > 0, values, np.nan)
            self.lines_ += ax.plot(along, visible, **{"label": label, **kwargs})
        ax.set_xlabel("Time (s)" if x == "time" else "Iteration")
        ax.set_ylabel("Objective gap" if y == "gap" else "Optimality residual")
        ax.set_yscale("log")
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _history(estimator: Any) -> History:
    check_is_fitted(estimator)
    history = getattr(estimator, "history_", None)
    if not isinstance(history, Mapping):
        raise ValueError(
            "estimator must be one of this package's, fitted to one column of y. For "
            "column k of many, use ConvergenceDisplay({'k': est.history_[k]}).plot()."
        )
    return history
