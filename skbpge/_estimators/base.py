"""What all the estimators share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from sklearn import get_config
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks import as_finite, check_flag, check_integer, check_number, check_option
from .._numeric import Array
from .._pickles import Storable
from .._problems.base import Problem, Settings, Solutions, Task
from .._problems.term import Term
from .._storage import Design, checked, to_model
from .._threads import pooled
from ..engine import Extrapolation, State
from ..engine._convex import closed_form
from ..engine._stopping import RULES
from ..penalties import SmoothPenalty
from .callbacks import Notify, WithCallbacks, with_callbacks
from .columns import clear_overflow, solve_columns
from .data import Data, check_order
from .history import histories
from .penalty import Penalty, as_penalty
from .report import progress, warn_unconverged
from .scores import explained

Estimator = TypeVar("Estimator", bound="BaseInverseRegressor")


class BaseInverseRegressor(WithCallbacks, RegressorMixin, Storable, ABC):
    """Turns arguments into a problem, solves each column, and keeps the result."""

    # The kernels on offer, the paper's first.
    _kernels: ClassVar[tuple[str, ...]]
    _is_quadratic: ClassVar[bool]

    theta: float
    penalty: Any
    fit_intercept: bool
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
    def _data(self, X: Any, y: Any, given: dict[str, Any]) -> Data:
        """Validate what ``fit`` was given."""

    @abstractmethod
    def _problem(self, data: Data) -> Problem:
        """Do the work that does not depend on y."""

    @abstractmethod
    def _check_init(self, init: Array, X: Any) -> Array:
        """Return the user's starts, one in each row, as the problem's unknowns."""

    @abstractmethod
    def _last_solution(self) -> Array:
        """Return the fitted unknowns, one problem in each row."""

    @abstractmethod
    def _unknowns(self, x: Array) -> dict[str, Any]:
        """Return the fitted attributes that hold solutions, one in each row of x."""

    @abstractmethod
    def _review(
        self, data: Data, problem: Any, task: Task, term: Term, solutions: Solutions
    ) -> None:
        """Keep what the problem added to its solutions, and warn of what it found."""

    @abstractmethod
    def _deviance(self, y: Array, predicted: Array, weights: Array) -> Array:
        """Return the misfit whose explained share is the score."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _remember(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments unchanged, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    @with_callbacks
    def _fit(self: Estimator, X: Any, y: Any, **given: Any) -> Estimator:
        """Fit a copy and then take its state, so that a failure changes nothing."""
        settings = self._settings()
        with (
            self._reporting(X, y, supplied(**given)) as notify,
            clear_overflow(),
            pooled(),
        ):
            twin = copy.copy(self)
            data = twin._data(X, y, given)
            check_order(X=X, y=y, **given)
            problem = twin._problem(data)
            twin._fit_data(data, problem, twin._task(data, problem), settings, notify)
            self.__dict__ = twin.__dict__
        return self

    def _fit_data(
        self,
        data: Data,
        problem: Problem,
        task: Task,
        settings: Settings,
        notify: Notify | None,
    ) -> None:
        theta = check_number("theta", self.theta, "[0, inf)")
        term = self._term(problem, self.penalty, theta)
        self._solve(data, problem, task, term, settings, notify)

    def _settings(self) -> Settings:
        check_option("step", self.step, ("adaptive", "fixed"))
        check_option("kernel", self.kernel, ("auto", *self._kernels))
        if self.step == "fixed" and self.kernel not in ("auto", self._kernels[0]):
            raise ValueError(
                f"step='fixed' needs the paper's kernel, {self._kernels[0]!r}, for "
                f"which L is known; kernel={self.kernel!r} needs step='adaptive'."
            )
        check_option("stopping", self.stopping, RULES)
        check_flag("fit_intercept", self.fit_intercept)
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

    def _term(self, problem: Problem, choice: Any, theta: float) -> Term:
        penalty: Penalty = as_penalty(choice)
        if self._is_quadratic and getattr(penalty, "_needs_positive", False):
            raise ValueError(
                f"penalty={choice!r} needs x >= 0, so it is for Poisson only."
            )
        is_smooth = isinstance(penalty, SmoothPenalty)
        if is_smooth and theta > 0 and self.step == "fixed":
            raise ValueError(
                f"step='fixed' has no valid L with penalty={penalty!r}; use "
                "step='adaptive', or the penalty 'l1' or 'l2'."
            )
        is_burg = self.kernel == "burg" or (
            self.step == "fixed" and not self._is_quadratic
        )
        if is_burg and not is_smooth and closed_form(penalty) is None:
            raise ValueError(
                f"penalty={choice!r} needs step='adaptive' and another kernel: Burg's "
                "has a step only for the l1 and l2 penalties."
            )
        return Term.of(penalty, theta, problem.grid, problem.seen)

    def _model(self, X: Any, *, reset: bool, real: bool = False) -> Any:
        """Validate X; a lazy one is left unread until it is fitted."""
        if not reset:
            check_is_fitted(self)
        model = to_model(X, quadratic=self._is_quadratic, real=real)
        # Only a data frame has more to tell scikit-learn than its width.
        named = X if hasattr(X, "columns") else np.empty((0, model.shape[1]))
        validate_data(self, named, reset=reset, skip_check_array=True)
        if reset and isinstance(model, Design):
            return checked(model, nonnegative=not self._is_quadratic)
        return model

    def _recalled(self, name: str, value: Any, default: float) -> Any:
        """Return an argument of ``predict``, or else the number that ``fit`` had."""
        value = getattr(self, f"_{name}", default) if value is None else value
        if value is not None:
            return value
        advice = (
            "In GridSearchCV or a Pipeline, call sklearn.set_config("
            f"enable_metadata_routing=True) and pass {name} to fit; it then follows "
            "the folds."
        )
        if get_config()["enable_metadata_routing"]:
            advice = (
                "scikit-learn routes it to score, but not to the predict of a named "
                "scorer or of cross_val_predict. Leave scoring=None, or see 'Held-out "
                "predictions' in the manual."
            )
        raise ValueError(
            f"{name} is missing: fit was given one for each row, so predict and score "
            f"need one too (pass {default:g} for none). {advice}"
        )

    def _task(self, data: Data, problem: Problem) -> Task:
        """Return the right-hand sides, with their starts if they have any."""
        task, k, d = (
            Task(data.y, data.background, data.reference),
            len(data.y),
            data.X.shape[1],
        )
        shape, starts = (d,) if k == 1 else (k, d), None
        if isinstance(self.init, str):
            options = ("auto", "random") if self._is_quadratic else ("auto",)
            if self.init not in options:
                allowed = ", ".join(map(repr, options))
                raise ValueError(
                    f"init must be {allowed} or an array; got {self.init!r}."
                )
        else:
            init = as_finite("init", self.init, allow_complex=self._is_quadratic)
            if init.shape not in (shape, (d,), problem.grid):
                raise ValueError(f"init must have the shape {shape}; got {init.shape}.")
            starts = self._check_init(init.reshape(-1, d).copy(), data.X)
        # A solution of another shape says nothing about this problem.
        is_warm = bool(self.warm_start) and np.shape(getattr(self, "coef_", 0)) == shape
        if is_warm:
            starts = self._last_solution()
        if starts is not None:
            starts = np.broadcast_to(starts, (k, starts.shape[1]))
        return replace(task, level=problem.level(task), start=starts, is_warm=is_warm)

    def _solve(
        self,
        data: Data,
        problem: Problem,
        task: Task,
        term: Term,
        settings: Settings,
        notify: Notify | None,
    ) -> None:
        """Solve for every right-hand side, warn, and set the fitted attributes."""
        if len(task) == 1:
            solutions = self._solve_one(problem, task, term, settings, notify)
        else:
            parts, n_converged = [], 0
            with progress(self.verbose, len(task), "column") as advance:
                for part in solve_columns(
                    problem, task, term, settings, self.n_jobs, data.X
                ):
                    parts.append(part)
                    n_converged += int(part.converged.sum())
                    advance(f"{n_converged} converged", len(part.x))
                    if notify:
                        notify("columns", None)
            solutions = Solutions.joined(parts)
            del parts
        self.__dict__.update(self._unknowns(solutions.x))
        for name in ("n_iter", "converged", "stop_reason", "objective"):
            self._keep(f"{name}_", getattr(solutions, name))
        self.history_ = histories(solutions.history, solutions.n_iter)
        smoothing = None
        if hasattr(term.penalty, "smoothing"):
            smoothing = [term.at(level).penalty.smoothing for level in task.level]  # type: ignore[union-attr]
        self._keep("smoothing_", smoothing)
        self._review(data, problem, task, term, solutions)
        warn_unconverged(solutions, settings)

    def _solve_one(
        self,
        problem: Problem,
        task: Task,
        term: Term,
        settings: Settings,
        notify: Notify | None,
    ) -> Solutions:
        if not (self.verbose or notify):
            return problem.solve(task, term, settings)
        with progress(self.verbose, None, "iteration") as advance:

            def callback(state: State) -> object:
                value, residual = state.objective, state.optimality
                advance(f"objective {value:.8g}, optimality {residual:.1e}")
                stop = notify and notify(
                    "iteration",
                    lambda: {
                        **vars(self),
                        **self._so_far(problem, task, term, state.x),
                    },
                )
                return (settings.callback and settings.callback(state)) or stop

            return problem.solve(task, term, replace(settings, callback=callback))

    def _so_far(self, problem: Any, task: Task, term: Term, x: Array) -> dict[str, Any]:
        """Return the fitted attributes of an iterate."""
        return self._unknowns(x[None])

    def _keep(self, name: str, values: Any) -> None:
        """Set an attribute from its value for each right-hand side, or drop it."""
        if values is None:
            self.__dict__.pop(name, None)
        else:
            setattr(self, name, gathered(np.asarray(values)))

    def _mean_score(self, y: Array, predicted: Any, weights: Array) -> float:
        columns = np.atleast_2d(np.asarray(predicted).T)
        if len(columns) != len(y):
            raise ValueError(f"y has {len(y)} columns, but the fit had {len(columns)}.")
        return float(explained(self._deviance, y, columns, weights).mean())


class Fitted(NamedTuple):
    """A fitted estimator with its data, as the problem has them: a row for each y."""

    problem: Any
    task: Task
    term: Term
    # The settings for further fits, which no callback sees.
    settings: Settings
    coef: Array
    intercept: Array
    objective: Array
    outliers: Array
    names: list[str]
    has_weights: bool
    # What read noise added to y.
    shift: float


def restated(
    est: BaseInverseRegressor, X: Any, y: Any, sample_weight: Any, known: dict[str, Any]
) -> Fitted:
    """Validate the data that an estimator was fitted to, and pose its problem again."""
    est._model(X, reset=False, real=getattr(est, "field", "") == "real")
    foreign = "exposure" if est._is_quadratic else "reference"
    if known.pop(foreign) is not None:
        raise ValueError(f"{foreign} is no part of the model of {type(est).__name__}.")
    given = {n: est._recalled(n, v, float(n == "exposure")) for n, v in known.items()}
    twin, coef = copy.copy(est), np.atleast_2d(est.coef_)
    data = twin._data(X, y, {"sample_weight": sample_weight, **given})
    check_order(X=X, y=y, sample_weight=sample_weight, **known)
    if len(data.y) != len(coef):
        raise ValueError(f"y has {len(data.y)} columns, but the fit had {len(coef)}.")
    problem, task = twin._problem(data), Task(data.y, data.background, data.reference)
    state = vars(est)
    theta, penalty = (state.get(f"{n}_", state.get(n)) for n in ("theta", "penalty"))
    names = state.get("feature_names_in_", [f"x{j}" for j in range(coef.shape[1])])
    return Fitted(
        problem,
        replace(task, level=problem.level(task)),
        twin._term(problem, penalty, theta),
        Settings(tol=min(est.tol or 1.0, 1e-4), max_iter=est.max_iter),
        coef,
        np.atleast_1d(state["intercept_"]),
        np.atleast_1d(state["objective_"]),
        np.broadcast_to(state.get("outliers_", False), data.y.shape),
        list(names),
        sample_weight is not None,
        float(state.get("read_noise", 0.0)) ** 2,
    )


def finite_prediction(design: Design, coef: Array) -> Array:
    """Check X, and return X @ coef with one column for each right-hand side."""
    design.check(nonnegative=False)
    return design.forward(coef) if coef.ndim == 1 else design.forward_all(coef).T


def supplied(**arguments: Any) -> dict[str, Any]:
    """Keep the arguments that are not None; a subclass may not know the others."""
    return {name: value for name, value in arguments.items() if value is not None}


def gathered(values: Array) -> Any:
    """Return the one value of a single fit, or the array over the right-hand sides."""
    if len(values) > 1:
        return values
    return values[0].item() if values.ndim == 1 else values[0]
