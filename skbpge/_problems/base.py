"""What a problem is asked, and what it answers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol

import numpy as np

from .._checks import is_auto
from .._numeric import Array
from ..engine import AdaptiveStep, Extrapolation, FixedStep, Result, State, minimize
from ..engine._driver import Driver
from .term import Term

# The optimality tests are relative to the misfit, which is taken to be at least this
# share of the data's size: less makes a perfect fit more exact, and longer.
MISFIT_FLOOR = 1e-8


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The solver's arguments, validated."""

    is_fixed: bool = False
    kernel: str = "auto"
    lambda_scale: float = 1.0
    extrapolation: Extrapolation = field(default_factory=Extrapolation)
    stopping: str = "optimality"
    tol: float
    max_iter: int
    callback: Callable[[State], object] | None = None

    def fixed_step(self, lipschitz: float, mu: float = 0.0) -> FixedStep:
        """Return the paper's step. If L is 0, f is linear and any step is safe."""
        return FixedStep(self.lambda_scale / (lipschitz or 1.0), mu=mu)

    @property
    def is_automatic(self) -> bool:
        """Whether the kernel, the step, the momentum and the exit are left to us."""
        is_ours = self.kernel == "auto" and is_auto(self.extrapolation.beta0)
        return is_ours and self.stopping == "optimality" and not self.is_fixed

    def adaptive_step(self, initial: float = 1.0) -> AdaptiveStep:
        """Return the backtracking step."""
        return AdaptiveStep(scale=self.lambda_scale, initial=initial)

    def driver(self) -> Driver:
        """Return a fresh record, for a fit of several runs."""
        return Driver(self.stopping, self.tol, self.max_iter, self.callback)

    def run(self, *arguments: Any, **parts: Any) -> Result:
        """Call ``minimize`` with these settings."""
        return minimize(
            *arguments,
            extrapolation=self.extrapolation,
            stopping=self.stopping,
            tol=self.tol,
            max_iter=self.max_iter,
            callback=self.callback,
            **parts,
        )


@dataclass(frozen=True)
class Task:
    """Right-hand sides, one in each row of y; ``task[k]`` is one, with no such axis."""

    y: Array
    # A number, one value for each measurement, or a row of them for each row of y.
    background: Array | float = 0.0
    # A known field added to Xx, laid out as the background is.
    reference: Array | None = None
    # The typical size of an entry of x, from all the data.
    level: Any = None
    start: Array | None = None
    # Whether the start is an earlier solution, rather than the user's own choice.
    is_warm: bool = False

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: Any) -> Task:
        known: Any = self.background
        field: Any = self.reference
        return replace(
            self,
            y=np.ascontiguousarray(self.y[index]),
            background=known[index] if np.ndim(known) == 2 else known,
            reference=field[index] if np.ndim(field) == 2 else field,
            level=None if self.level is None else self.level[index],
            start=None if self.start is None else self.start[index],
        )

    def __iter__(self) -> Iterator[Task]:
        return (self[k] for k in range(len(self)))


@dataclass(frozen=True)
class Solutions:
    """The results of a task, with one entry or row for each right-hand side."""

    x: Array
    objective: Array
    optimality: Array
    converged: Array
    stop_reason: Array
    n_iter: Array
    # The histories, end to end.
    history: dict[str, Array]
    # What a problem adds, by name.
    extras: dict[str, Array]

    @classmethod
    def of(cls, result: Result, **extras: Any) -> Solutions:
        """Wrap the result for one right-hand side."""
        own = (np.asarray(getattr(result, f.name))[None] for f in fields(cls)[:-2])
        known = {
            name: np.asarray(v)[None] for name, v in extras.items() if v is not None
        }
        return cls(*own, result.history, known)  # type: ignore[call-arg, arg-type]

    @classmethod
    def joined(cls, parts: Sequence[Solutions]) -> Solutions:
        """Put several end to end."""

        def join(values: list[Any]) -> Any:
            if isinstance(values[0], dict):
                return {name: join([v[name] for v in values]) for name in values[0]}
            return np.concatenate(values)

        if len(parts) == 1:
            return parts[0]
        return cls(*(join([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, index: Array) -> Solutions:
        """Return those of some right-hand sides."""
        lengths = self.n_iter[index]
        shift = (np.cumsum(self.n_iter) - self.n_iter)[index] - (
            np.cumsum(lengths) - lengths
        )
        steps = np.arange(lengths.sum()) + np.repeat(shift, lengths)
        own = {f.name: getattr(self, f.name)[index] for f in fields(self)[:-2]}
        history = {name: column[steps] for name, column in self.history.items()}
        extras = {name: values[index] for name, values in self.extras.items()}
        return Solutions(**own, history=history, extras=extras)


class Problem(Protocol):
    """X and the weights, with the work that all right-hand sides share."""

    n_features: int
    grid: tuple[int, ...]
    # What each unknown adds to the data.
    seen: Array

    def level(self, task: Task) -> Array:
        """Estimate the typical size of an entry of each x; always positive."""

    def slope(self, task: Task) -> float:
        """Return the size of the loss's gradient that a strong penalty must match."""

    def block_size(self, term: Term, settings: Settings) -> int:
        """Return how many right-hand sides ``solve`` takes at once."""

    def started(self, task: Task, term: Term, settings: Settings) -> Iterator[Task]:
        """Yield the task in parts, with any start that single fits can share."""

    def solve(self, task: Task, term: Term, settings: Settings) -> Solutions:
        """Minimise the objective for at most ``block_size`` right-hand sides."""

    def predict(self, solutions: Solutions, task: Task) -> Array:
        """Return the mean of y."""
