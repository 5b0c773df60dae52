"""What a fit tells its user: progress, and warnings."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import sklearn
from sklearn.exceptions import ConvergenceWarning

from .._problems.base import Settings, Solutions

# Frames that are not the user's: ours, and scikit-learn's wrapper around a fit.
INNER = (
    str(Path(__file__).parents[1]) + os.sep,
    str(Path(sklearn.__file__).parent / "callback"),
)


@contextmanager
def progress(
    verbose: int, total: int | None, unit: str
) -> Iterator[Callable[..., None]]:
    """Yield a function that shows a status, and counts units of work (by default 1)."""
    if not verbose:
        yield lambda status, units=1: None
        return
    try:
        from tqdm import tqdm
    except ImportError:
        yield from _plain_lines(total, unit)
        return

    class Bar(tqdm):
        monitor_interval = 0  # or tqdm would leave a thread behind

    with Bar(total=total, unit=unit) as bar:

        def advance(status: str, units: int = 1) -> None:
            bar.set_postfix_str(status, refresh=False)
            bar.update(units)

        yield advance


def _plain_lines(total: int | None, unit: str) -> Iterator[Callable[..., None]]:
    """Print at most a line a second."""
    count, due, pending = 0, 0.0, ""

    def advance(status: str, units: int = 1) -> None:
        nonlocal count, due, pending
        count += units
        pending = f"{unit} {count}{f'/{total}' if total else ''}: {status}"
        if perf_counter() >= due:
            print(pending, flush=True)
            due, pending = perf_counter() + 1, ""

    yield advance
    if pending:
        print(pending, flush=True)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(INNER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(noun: str, numbers: Any) -> str:
    """Name a few rows or columns."""
    more = f" and {len(numbers) - 8} more" if len(numbers) > 8 else ""
    plural = "s" if len(numbers) > 1 else ""
    return f"{noun}{plural} {', '.join(map(str, numbers[:8]))}{more}"


def warn_left_out(solutions: Solutions, blind: str) -> None:
    """Give one warning for all the counts that no x can explain."""
    rows = np.flatnonzero(solutions.extras["left_out"].any(axis=0))
    if rows.size:
        warn(
            f"The counts in {listed('row', rows)} were left out: {blind} is zero "
            "there, and so is the background, so no x can explain them. Give those "
            "rows a background, or set fit_intercept=True."
        )


def warn_unconverged(solutions: Solutions, settings: Settings) -> None:
    """Give one warning for all the fits that did not converge."""
    failed = np.flatnonzero(
        ~solutions.converged & (solutions.stop_reason != "callback")
    )
    if not failed.size:
        return
    worst = failed[np.argmax(solutions.optimality[failed])]
    subject = "The fit did not converge"
    if len(solutions.x) > 1:
        subject = (
            f"{len(failed)} of the {len(solutions.x)} columns of y did not converge "
            f"({listed('column', failed)}; see converged_). At worst"
        )
    residual = solutions.optimality[worst]
    state = f"optimality residual is {residual:.2g}, against tol={settings.tol:g}"
    if residual <= settings.tol:
        state = "objective is still falling"
    warn(
        f"{subject}: after {solutions.n_iter[worst]} iterations the {state}. "
        f"{_advice(str(solutions.stop_reason[worst]), settings)}",
        ConvergenceWarning,
    )


def _advice(reason: str, settings: Settings) -> str:
    if reason == "stalled":
        return "Rounding stopped all progress: raise tol, or pass X as float64."
    if reason != "max_iter":
        return f"The exit stopping={reason!r} fired early: use stopping='optimality'."
    if settings.is_fixed or settings.kernel != "auto":
        return "Raise max_iter, or use step='adaptive' with kernel='auto'."
    return "Raise max_iter or tol; a penalty (theta > 0) speeds up ill-posed problems."
