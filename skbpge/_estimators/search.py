"""The estimators that choose θ by cross-validation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._checks import as_finite, as_seed, check_integer
from .._problems.base import Problem, Settings, Task
from ..engine import State
from .base import BaseInverseRegressor, Penalty, terms
from .data import Data
from .docs import with_shared_docs
from .folds import Fold, row_folds, thinned_folds
from .path import Path, default_thetas
from .poisson import BasePoisson
from .quadratic import BaseQuadratic
from .report import progress, warn


class BaseSearch(BaseInverseRegressor):
    """Scores a path of θ on each fold, and refits with the best."""

    thetas: Any
    cv: Any
    random_state: Any

    def _fit_data(self, data: Data, problem: Problem, settings: Settings) -> None:
        is_list = isinstance(self.penalty, list | tuple) and not self._is_quadratic
        choices = list(self.penalty) if is_list and self.penalty else [self.penalty]
        penalties = [self._penalty(choice, 1.0) for choice in choices]
        given, folds = self._given_thetas(), self._folds(data)
        tasks = self._tasks(data)
        problems = [self._problem(data.X, fold.train_weights) for fold in folds]

        paths = []
        with progress(self.verbose, None, "theta") as advance:
            for penalty in penalties:
                # The smoothing is set here, from all the data.
                path = Path(
                    folds,
                    problems,
                    tasks,
                    terms(problem, tasks, penalty, 1.0),
                    replace(settings, callback=None),
                    self._deviance,
                    self.n_jobs,
                    advance,
                )
                if given is None:
                    path.explore(*self._grid(problem, tasks, penalty))
                else:
                    path.descend(given)
                paths.append(path)

        winner = int(np.argmax([path.means.max() for path in paths]))
        path = paths[winner]
        if n_failed := sum(path.n_failed for path in paths):
            warn(
                f"{n_failed} fits on the folds did not converge, so their scores "
                "are approximate. Raise max_iter or tol.",
                ConvergenceWarning,
            )
        self.thetas_, self.cv_scores_ = np.array(path.thetas), np.array(path.scores)
        self.theta_ = float(path.thetas[path.best])
        self.penalty_ = choices[winner]
        best = [replace(term, theta=self.theta_) for term in path.terms]
        self._solve(problem, path.refit_tasks(), best, settings)

    def _grid(
        self, problem: Problem, tasks: list[Task], penalty: Penalty
    ) -> tuple[list[float], float]:
        """Return the first strengths to try, and the highest to widen to."""
        return default_thetas(problem, tasks, penalty, self.thetas), np.inf

    def _given_thetas(self) -> list[float] | None:
        if np.ndim(self.thetas) == 0:
            check_integer("thetas", self.thetas, 1, "an array")
            return None
        thetas = as_finite("thetas", self.thetas)
        if thetas.ndim != 1 or not thetas.size or thetas.min() < 0:
            raise ValueError(
                f"thetas must be a count, or a list of numbers >= 0; got "
                f"{self.thetas!r}."
            )
        return np.unique(thetas)[::-1].tolist()

    def _folds(self, data: Data) -> list[Fold]:
        seed = as_seed(self.random_state)
        if not isinstance(self.cv, str):
            return row_folds(data, self.cv, seed)
        if self.cv != "thinning" or self._is_quadratic:
            raise ValueError(
                "cv must be a number of folds, a splitter, a list of splits or, for "
                f"Poisson counts only, 'thinning'; got {self.cv!r}."
            )
        return thinned_folds(data, seed)


@with_shared_docs
class PoissonInverseRegressorCV(BaseSearch, BasePoisson):
    """:class:`PoissonInverseRegressor`, with θ chosen by cross-validation.

    Each fold follows a warm-started path of falling θ, scaled by the fold's share of
    the weight. The θ with the best held-out D² is then fitted to all the data.

    Parameters
    ----------
    %(SEARCH)s
    penalty : str, penalty object, or a list of them, default="l1"
        The penalty g, or several to choose between.
    cv : int, splitter, iterable of splits or "thinning", default=5
        A number gives that many folds of shuffled rows. "thinning" deals the counts
        of every row into five folds instead; it needs true, whole-number counts.
    random_state : int, RandomState or None, default=0
        Seeds the folds.
    %(POISSON)s
    %(SOLVER)s

    Attributes
    ----------
    %(SEARCH_FITTED)s
    penalty_ : str or penalty object
        The winning penalty, to which ``thetas_`` and ``cv_scores_`` belong.
    %(FITTED)s
    %(POISSON_FITTED)s

    Examples
    --------
    >>> from skbpge import PoissonInverseRegressorCV
    >>> from skbpge.datasets import make_poisson_inverse
    >>> X, y, _ = make_poisson_inverse(60, 20, random_state=0)
    >>> est = PoissonInverseRegressorCV(penalty="l2").fit(X, y)
    >>> bool(est.thetas_.min() < est.theta_ < est.thetas_.max())
    True
    """

    def __init__(
        self,
        *,
        thetas: int | ArrayLike = 10,
        penalty: Any = "l1",
        cv: Any = 5,
        fit_intercept: bool = False,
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


@with_shared_docs
class QuadraticInverseRegressorCV(BaseSearch, BaseQuadratic):
    """:class:`QuadraticInverseRegressor`, with θ chosen by cross-validation.

    Each fold follows a warm-started path of falling θ, scaled by the fold's share of
    the weight. The θ with the best held-out R² is then fitted to all the data.

    Parameters
    ----------
    %(SEARCH)s
    penalty : {"l1", "l2", "tv"} or penalty object, default="l1"
        The penalty g.
    cv : int, splitter or iterable of splits, default=5
        A number gives that many folds of shuffled rows.
    %(QUADRATIC)s
    %(SOLVER)s

    Attributes
    ----------
    %(SEARCH_FITTED)s
    penalty_ : str or penalty object
        The same as ``penalty``.
    %(FITTED)s

    Examples
    --------
    >>> from skbpge import QuadraticInverseRegressorCV
    >>> from skbpge.datasets import make_quadratic_inverse
    >>> X, y, _ = make_quadratic_inverse(120, 40, noise=0.2, random_state=0)
    >>> QuadraticInverseRegressorCV().fit(X, y).score(X, y) > 0.9
    True
    """

    def __init__(
        self,
        *,
        thetas: int | ArrayLike = 10,
        penalty: Any = "l1",
        cv: Any = 5,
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
