"""The estimators that choose θ by cross-validation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._checks import as_finite, as_seed, check_integer
from .._problems.base import Problem, Settings, Task
from .._problems.term import Term
from ..engine import State
from .base import BaseInverseRegressor
from .callbacks import Notify
from .columns import solve_all
from .data import Data
from .docs import with_shared_docs
from .folds import Fold, row_folds, thinned_folds
from .path import Path, default_thetas, null_deviance
from .poisson import BasePoisson
from .quadratic import BaseQuadratic
from .report import progress, warn
from .scores import poisson_deviance
from .workers import workers

Search = TypeVar("Search", bound="BaseSearch")


class BaseSearch(BaseInverseRegressor):
    """Scores a path of θ on each fold, and refits with the best."""

    thetas: Any
    cv: Any
    random_state: Any

    def _fit_data(
        self,
        data: Data,
        problem: Problem,
        task: Task,
        settings: Settings,
        notify: Notify | None,
    ) -> None:
        folds = self._folds(data)

        def search(folds: list[Fold]) -> tuple[Term, Task]:
            return self._search(data, problem, task, folds, settings, notify)

        if getattr(self, "robust", False):
            term, warm = self._robustly(search, folds, problem, task, settings)
        else:
            term, warm = search(folds)
        self._solve(data, problem, warm, term, settings, notify)

    def _robustly(
        self,
        search: Callable[[list[Fold]], tuple[Term, Task]],
        folds: list[Fold],
        problem: Problem,
        task: Task,
        settings: Settings,
    ) -> tuple[Term, Task]:
        """Search with the outliers replaced, as they would drown the scores.

        A strong penalty's bias hides them, so they are first sought without one. Where
        rows are scarce, only the chosen penalty shows them.
        """
        term, warm, known = self._term(problem, self.penalty, 0.0), task, None
        for _ in range(2):
            fit = solve_all(problem, warm, term, replace(settings, callback=None))
            outliers = fit.extras["outliers"]
            if known is not None and np.array_equal(outliers, known):
                break
            mended = np.where(outliers, problem.predict(fit, task), task.y)
            known = outliers
            term, warm = search(
                [replace(f, train_y=mended, test_y=mended) for f in folds]
            )
        return term, warm

    def _search(
        self,
        data: Data,
        problem: Problem,
        task: Task,
        folds: list[Fold],
        settings: Settings,
        notify: Notify | None,
    ) -> tuple[Term, Task]:
        """Score the paths; return the best term, and the task started near its fit."""
        is_list = isinstance(self.penalty, list | tuple) and not self._is_quadratic
        choices = list(self.penalty) if is_list and self.penalty else [self.penalty]
        terms = [self._term(problem, choice, 1.0) for choice in choices]
        given = self._given_thetas()
        problems = [
            self._problem(replace(data, weights=f.train_weights)) for f in folds
        ]
        is_counts = getattr(self, "loss", "") == "poisson"
        deviance = poisson_deviance if is_counts else self._deviance
        scoring = deviance, null_deviance(folds, deviance)
        quiet, paths = replace(settings, callback=None), []
        with (
            progress(self.verbose, None, "theta") as advance,
            workers(self.n_jobs, data.X) as spread,
        ):

            def report(status: str) -> None:
                advance(status)
                if notify:
                    notify("theta", None)

            for term in terms:
                path = Path(
                    folds, problems, task, term, quiet, *scoring, spread, report
                )
                if given is None:
                    path.explore(default_thetas(problem, task, term, self.thetas))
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
        return replace(path.term, theta=self.theta_), path.refit_task()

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
        if getattr(self, "read_noise", 0):
            raise ValueError(
                "cv='thinning' needs pure counts, with read_noise=0; use cv=5."
            )
        return thinned_folds(data, seed)


@with_shared_docs
class PoissonInverseRegressorCV(BaseSearch, BasePoisson):
    """:class:`PoissonInverseRegressor`, with θ chosen by cross-validation.

    Each fold follows a warm-started path of falling θ, scaled by the fold's share of
    the weight. The θ with the least pooled held-out deviance is then fitted to all
    the data.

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
        read_noise: float = 0.0,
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

    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("background", "exposure", "groups"), True
    )

    @with_shared_docs
    def fit(
        self: Search,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        background: ArrayLike | None = None,
        *,
        exposure: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Search:
        """Choose θ, and then find the non-negative x that best explains the counts.

        Parameters
        ----------
        %(POISSON_DATA)s
        %(GROUPS)s

        Returns
        -------
        self
            The fitted estimator.
        """
        known = {"background": background, "exposure": exposure, "groups": groups}
        return self._fit(X, y, sample_weight=sample_weight, **known)


@with_shared_docs
class QuadraticInverseRegressorCV(BaseSearch, BaseQuadratic):
    """:class:`QuadraticInverseRegressor`, with θ chosen by cross-validation.

    Each fold follows a path of falling θ, scaled by the fold's share of the weight,
    and warm-started from fits that explain the data. The θ with the least pooled
    held-out error is then fitted to all the data.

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
    %(QUADRATIC_FITTED)s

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

    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("background", "reference", "groups"), True
    )

    @with_shared_docs
    def fit(
        self: Search,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        background: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Search:
        """Choose θ, and then find the x whose quadratic measurements best match y.

        Parameters
        ----------
        %(QUADRATIC_DATA)s
        %(GROUPS)s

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
            groups=groups,
        )
