"""What all the estimators share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, TypeVar

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks import as_finite, check_flag, check_integer, check_number, check_option
from .._numeric import Array
from .._problems.base import Problem, Settings, Solution, Task
from .._problems.term import Term
from ..engine import Extrapolation, State
from ..engine._stopping import RULES
from ..operators import QuadraticForms
from ..operators._convert import checked, to_model
from ..operators._design import Design
from ..penalties import L1, L2, Roughness, SmoothPenalty, TotalVariation
from .data import Data
from .report import progress, warn_about
from .scores import explained

Penalty = L1 | L2 | SmoothPenalty
Estimator = TypeVar("Estimator", bound="BaseInverseRegressor")

PENALTIES = {"l1": L1, "l2": L2, "tv": TotalVariation, "roughness": Roughness}
# Batches of columns for each worker: more balance the load, fewer copy X less often.
BATCHES_PER_WORKER = 4


class BaseInverseRegressor(RegressorMixin, BaseEstimator, ABC):
    """Turns arguments into a problem, solves each column, and keeps the result."""

    # The kernels on offer, the paper's first.
    _kernels: ClassVar[tuple[str, ...]]
    _is_quadratic: ClassVar[bool]

    theta: float
    penalty: Any
    step: str
    kernel: str
    lambda_scale: float
    rho: float
    beta0: float | str
    eta: float
    init: Any
    warm_start: bool
    stopping: str
    tol: float
    max_iter: int
    callback: Callable[[State], object] | None
    n_jobs: int | None
    verbose: int

    coef_: Array
    n_features_in_: int

    @abstractmethod
    def _data(self, X: Any, y: Any, sample_weight: Any, background: Any) -> Data:
        """Validate what ``fit`` was given."""

    @abstractmethod
    def _problem(self, X: Any, weights: Array) -> Problem:
        """Do the work that depends only on X and the weights."""

    @abstractmethod
    def _check_init(self, init: Array, X: Any) -> Array:
        """Return the user's starts, one in each row, as the problem's unknowns."""

    @abstractmethod
    def _last_solution(self) -> Array:
        """Return the fitted unknowns, one problem in each row."""

    @staticmethod
    @abstractmethod
    def _deviance(y: Array, predicted: Array, weights: Array) -> float:
        """Return the misfit whose explained share is the score."""

    def __sklearn_tags__(self) -> Tags:
        # multi_output stays off: its check feeds negative counts and single columns.
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _remember(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments unchanged, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def _fit(self: Estimator, *arguments: Any) -> Estimator:
        """Fit a copy and then take its state, so that a failure changes nothing."""
        twin = copy.copy(self)
        settings = twin._settings()
        with clear_overflow():
            data = twin._data(*arguments)
            twin._fit_data(data, twin._problem(data.X, data.weights), settings)
        self.__dict__ = twin.__dict__
        return self

    def _fit_data(self, data: Data, problem: Problem, settings: Settings) -> None:
        theta = check_number("theta", self.theta, "[0, inf)")
        penalty = self._penalty(self.penalty, theta)
        tasks = self._tasks(data)
        self._solve(problem, tasks, terms(problem, tasks, penalty, theta), settings)

    def _settings(self) -> Settings:
        check_option("step", self.step, ("adaptive", "fixed"))
        check_option("kernel", self.kernel, ("auto", *self._kernels))
        if self.step == "fixed" and self.kernel not in ("auto", self._kernels[0]):
            raise ValueError(
                f"step='fixed' needs the paper's kernel, {self._kernels[0]!r}, for "
                f"which L is known; kernel={self.kernel!r} needs step='adaptive'."
            )
        check_option("stopping", self.stopping, RULES)
        check_flag("warm_start", self.warm_start)
        if not isinstance(self.verbose, bool):
            check_integer("verbose", self.verbose, 0)
        if self.callback is not None and not callable(self.callback):
            raise ValueError(
                f"callback must be callable or None; got {self.callback!r}."
            )
        if self.n_jobs is not None and not (
            isinstance(self.n_jobs, Integral) and self.n_jobs
        ):
            raise ValueError(
                f"n_jobs must be None or a non-zero integer; got {self.n_jobs!r}."
            )
        return Settings(
            is_fixed=self.step == "fixed",
            kernel=self.kernel,
            lambda_scale=check_number("lambda_scale", self.lambda_scale, "(0, 1]"),
            extrapolation=Extrapolation(rho=self.rho, beta0=self.beta0, eta=self.eta),
            stopping=self.stopping,
            tol=check_number("tol", self.tol, "[0, inf)"),
            max_iter=check_integer("max_iter", self.max_iter, 1),
            callback=self.callback,
        )

    def _penalty(self, penalty: Any, theta: float) -> Penalty:
        if isinstance(penalty, str) and penalty in PENALTIES:
            penalty = PENALTIES[penalty]()
        if not isinstance(penalty, Penalty):
            raise ValueError(
                f"penalty must be one of {', '.join(map(repr, PENALTIES))}, or an L1, "
                f"L2 or SmoothPenalty from skbpge.penalties; got {penalty!r}."
            )
        if self._is_quadratic and isinstance(penalty, Roughness):
            raise ValueError(
                "penalty='roughness' needs x >= 0, so it is for Poisson only."
            )
        if isinstance(penalty, SmoothPenalty) and theta > 0 and self.step == "fixed":
            raise ValueError(
                f"step='fixed' has no valid L with penalty={penalty!r}; use "
                "step='adaptive', or the penalty 'l1' or 'l2'."
            )
        return penalty

    def _model(self, X: Any, *, reset: bool) -> Any:
        """Validate X; a lazy one is left unread until it is fitted."""
        if not reset:
            check_is_fitted(self)
        model = to_model(X, quadratic=self._is_quadratic)
        # Only a data frame has more to tell scikit-learn than its width.
        named = X if hasattr(X, "columns") else np.empty((0, model.shape[1]))
        validate_data(self, named, reset=reset, skip_check_array=True)
        if isinstance(model, QuadraticForms):
            return model
        if reset:
            return checked(model, nonnegative=not self._is_quadratic)
        return model

    def _tasks(self, data: Data) -> list[Task]:
        """Return the right-hand sides, each with its start if it has one."""
        tasks, d = data.tasks(), data.X.shape[1]
        shape = (d,) if len(tasks) == 1 else (len(tasks), d)
        starts = None
        if isinstance(self.init, str):
            options = ("auto", "random") if self._is_quadratic else ("auto",)
            if self.init not in options:
                allowed = ", ".join(map(repr, options))
                raise ValueError(
                    f"init must be {allowed} or an array; got {self.init!r}."
                )
        else:
            init = as_finite("init", self.init, allow_complex=self._is_quadratic)
            if init.shape not in (shape, (d,), getattr(data.X, "grid", None)):
                raise ValueError(f"init must have the shape {shape}; got {init.shape}.")
            starts = self._check_init(init.reshape(-1, d), data.X)
        # A solution of another shape says nothing about this problem.
        is_warm = (
            self.warm_start and hasattr(self, "coef_") and self.coef_.shape == shape
        )
        if is_warm:
            starts = self._last_solution()
        if starts is None:
            return tasks
        return [
            replace(task, start=starts[k % len(starts)], is_warm=bool(is_warm))
            for k, task in enumerate(tasks)
        ]

    def _solve(
        self, problem: Problem, tasks: list[Task], terms: list[Term], settings: Settings
    ) -> None:
        """Solve for every right-hand side, warn, and set the fitted attributes."""
        if len(tasks) == 1:
            solutions = [self._solve_one(problem, tasks[0], terms[0], settings)]
        else:
            solutions = self._solve_many(problem, tasks, terms, settings)
        warn_about(solutions, settings)
        self._keep(solutions, terms)

    def _solve_one(
        self, problem: Problem, task: Task, term: Term, settings: Settings
    ) -> Solution:
        if not self.verbose:
            return problem.solve(task, term, settings)
        with progress(self.verbose, None, "iteration") as advance:

            def callback(state: State) -> object:
                value, residual = state.objective, state.optimality
                advance(f"objective {value:.8g}, optimality {residual:.1e}")
                return settings.callback is not None and settings.callback(state)

            return problem.solve(task, term, replace(settings, callback=callback))

    def _solve_many(
        self, problem: Problem, tasks: list[Task], terms: list[Term], settings: Settings
    ) -> list[Solution]:
        workers = effective_n_jobs(self.n_jobs)
        size = 1 if workers == 1 else -(-len(tasks) // (BATCHES_PER_WORKER * workers))
        batches = (
            (problem, tasks[k : k + size], terms[k : k + size], settings)
            for k in range(0, len(tasks), size)
        )
        solutions, n_converged = [], 0
        with progress(self.verbose, len(tasks), "column") as advance:
            for batch in spread(solve_batch, batches, self.n_jobs):
                for solution in batch:
                    solutions.append(solution)
                    n_converged += solution.result.converged
                    advance(f"{n_converged} converged")
        return solutions

    def _keep(self, solutions: list[Solution], terms: list[Term]) -> None:
        results = [solution.result for solution in solutions]
        self.coef_ = gathered([r.x[: self.n_features_in_] for r in results])
        self.n_iter_ = gathered([r.n_iter for r in results])
        self.converged_ = gathered([r.converged for r in results])
        self.stop_reason_ = gathered([r.stop_reason for r in results])
        self.objective_ = gathered([r.objective for r in results])
        histories = [r.history for r in results]
        self.history_ = histories if len(results) > 1 else histories[0]
        self._keep_if_known(
            "smoothing_", [getattr(t.penalty, "smoothing", None) for t in terms]
        )

    def _keep_if_known(self, name: str, values: list[Any]) -> None:
        if values[0] is None:
            self.__dict__.pop(name, None)
        else:
            setattr(self, name, gathered(values))

    def _mean_score(self, y: Array, predicted: Any, weights: Array) -> float:
        columns = np.atleast_2d(np.asarray(predicted).T)
        if len(columns) != len(y):
            raise ValueError(f"y has {len(y)} columns, but the fit had {len(columns)}.")
        pairs = zip(y, columns, strict=True)
        return float(
            np.mean([explained(self._deviance, a, b, weights) for a, b in pairs])
        )


def terms(
    problem: Problem, tasks: list[Task], penalty: Penalty, theta: float
) -> list[Term]:
    """Return θ g for each right-hand side, whose level sets its smoothing."""
    bound: list[Penalty] = [penalty] * len(tasks)
    if isinstance(penalty, SmoothPenalty):
        bound = [penalty._bind(problem.grid, problem.level(task)) for task in tasks]
    return [Term(problem.n_features, problem.grid, theta, g) for g in bound]


def solve_batch(
    problem: Problem, tasks: list[Task], terms: list[Term], settings: Settings
) -> list[Solution]:
    """Solve several right-hand sides, perhaps on a worker."""
    with clear_overflow():
        return [
            problem.solve(*pair, settings) for pair in zip(tasks, terms, strict=True)
        ]


def spread(
    function: Callable[..., Any], calls: Iterator[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[Any]:
    """Yield ``function(*call)`` for each call in order, on ``n_jobs`` workers."""
    if effective_n_jobs(n_jobs) == 1:
        return (function(*call) for call in calls)
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # a backend that cannot stream its results
        parallel = Parallel(n_jobs)
    return iter(parallel(delayed(function)(*call) for call in calls))


def finite_prediction(design: Design, coef: Array) -> Array:
    """Check X, and return X @ coef with one column for each right-hand side."""
    design.check(nonnegative=False)
    return np.apply_along_axis(design.forward, -1, coef).T


def gathered(values: list[Any]) -> Any:
    """Return the one value of a single fit, or an array over the right-hand sides."""
    return values[0] if len(values) == 1 else np.array(values)


@contextmanager
def clear_overflow() -> Iterator[None]:
    """Let trial steps overflow quietly, and explain an overflow that is fatal."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (FloatingPointError, OverflowError, ZeroDivisionError) as error:
        raise ValueError(
            f"The fit left the range of floating point ({str(error).rstrip('.')}). "
            "Rescale X, y or init, and check that a custom penalty is finite."
        ) from error
