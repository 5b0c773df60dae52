"""What a fit tells its user: progress, and warnings."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter

from sklearn.exceptions import ConvergenceWarning

from .._problems.base import Settings, Solution

# Seconds between plain lines of progress.
INTERVAL = 1.0
PACKAGE = str(Path(__file__).parents[1])


@contextmanager
def progress(
    verbose: int, total: int | None, unit: str
) -> Iterator[Callable[[str], None]]:
    """Yield a function that counts one unit of work, and shows its status."""
    if not verbose:
        yield lambda status: None
        return
    try:
        from tqdm import tqdm
    except ImportError:
        yield from _plain_lines(total, unit)
        return

    class Bar(tqdm):
        monitor_interval = 0  # or tqdm would leave a thread behind

    with Bar(total=total, unit=unit) as bar:

        def advance(status: str) -> None:
            bar.set_postfix_str(status, refresh=False)
            bar.update()

        yield advance


def _plain_lines(total: int | None, unit: str) -> Iterator[Callable[[str], None]]:
    count, due, pending = 0, 0.0, ""

    def advance(status: str) -> None:
        nonlocal count, due, pending
        count += 1
        pending = f"{unit} {count}{f'/{total}' if total else ''}: {status}"
        if perf_counter() >= due:
            print(pending, flush=True)
            due, pending = perf_counter() + INTERVAL, ""

    yield advance
    if pending:
        print(pending, flush=True)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(noun: str, numbers: Sequence[int]) -> str:
    """Name a few rows or columns."""
    more = f" and {len(numbers) - 8} more" if len(numbers) > 8 else ""
    plural = "s" if len(numbers) > 1 else ""
    return f"{noun}{plural} {', '.join(map(str, numbers[:8]))}{more}"


def warn_about(solutions: list[Solution], settings: Settings) -> None:
    """Give one warning for all left-out rows, and one for all unconverged fits."""
    rows = sorted({i for solution in solutions for i in solution.unexplained_rows})
    if rows:
        warn(
            f"The counts in {listed('row', rows)} were left out: X is zero there, so "
            "no x can explain them. Give a background, or set fit_intercept=True."
        )
    results = [solution.result for solution in solutions]
    failed = [
        k
        for k, r in enumerate(results)
        if not r.converged and r.stop_reason != "callback"
    ]
    if not failed:
        return
    worst = max((results[k] for k in failed), key=lambda r: r.optimality)
    subject = "The fit did not converge"
    if len(results) > 1:
        subject = (
            f"{len(failed)} of the {len(results)} columns of y did not converge "
            f"({listed('column', failed)}; see converged_). At worst"
        )
    warn(
        f"{subject}: after {worst.n_iter} iterations the optimality residual is "
        f"{worst.optimality:.2g}, against tol={settings.tol:g}. "
        f"{_advice(worst.stop_reason, settings)}",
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
