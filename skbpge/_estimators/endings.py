"""Warnings for quadratic fits that converge, and still cannot be trusted."""

import numpy as np

from .._problems.base import Solutions, Task
from .._problems.quadratic import QuadraticProblem
from .._problems.term import Term
from .report import listed, warn

# The most columns whose suspect rows are checked, as each check is a short fit.
CHECKED = 8


def warn_undetermined(
    problem: QuadraticProblem, task: Task, term: Term, solutions: Solutions
) -> None:
    """Warn if other x give the same measurements, and no penalty chooses among them."""
    if not term.is_net:
        return
    model, m = problem.model, int(np.count_nonzero(problem.weights))
    n = (
        int(np.count_nonzero(solutions.x, axis=1).max())
        if term.is_sparse
        else model.shape[1]
    )
    # One more than the degrees of freedom: with no more, solutions are not unique.
    needed, field = (2 * n, "complex") if model.is_complex else (n + 1, "real")
    is_real_X = not (getattr(model, "design", None) or model.forms).is_complex  # type: ignore[attr-defined]
    if m < needed and n > 1:
        warn(
            f"Too few measurements: {m} cannot determine {n} {field} unknowns. At "
            f"least {needed} are needed, and about {2 * needed} are safe; for a "
            "sparse signal use penalty='l1' with a larger theta."
        )
    elif (
        model.is_complex and is_real_X and np.asarray(task.reference).dtype.kind != "c"
    ):
        warn(
            "With field='complex' and a real X, x and its conjugate give the same "
            "measurements: coef_ may be either."
        )
    elif not term.is_sparse and (mask := problem.undetermined(task)).any():
        warn(
            "The measurements cannot determine "
            f"{listed('unknown', np.flatnonzero(mask))}: no row sees them, or none "
            "ties them to the others. Add such rows, or disregard those entries of "
            "coef_."
        )


def warn_swayed(
    problem: QuadraticProblem,
    task: Task,
    term: Term,
    solutions: Solutions,
    may_be_robust: bool,
) -> None:
    """Warn if a few faulty rows decide a fit that has no other warning."""
    extras = solutions.extras
    columns = np.flatnonzero((extras["sway"] > 1) & solutions.converged)
    if not columns.size:
        return
    is_told = extras["is_useless"] | extras["is_outside_noise"] | extras["is_patchy"]
    columns = columns[~is_told[columns]]
    columns = columns[np.argsort(-extras["sway"][columns], kind="stable")]
    faults = {j: problem.faults(task, term, solutions, j) for j in columns[:CHECKED]}
    failed = sorted(j for j, rows in faults.items() if rows.size)
    if not failed:
        return
    subject = "The fit" if len(task) == 1 else f"The fit of {listed('column', failed)}"
    if len(columns) > CHECKED:
        subject += f" (and of up to {len(columns) - CHECKED} more, not checked)"
    rows = list(dict.fromkeys(np.concatenate(list(faults.values()))))
    advice = "set robust=True or give" if may_be_robust else "give"
    warn(
        f"{subject} may be pulled off by {listed('row', rows)}, where y is far from "
        f"what the other rows predict. Check X there; if y is at fault, {advice} "
        "each such row a sample_weight of 0. If both are right, this may be a wrong "
        "minimum: give init or raise n_init."
    )


def warn_poor(solutions: Solutions, loss: str, is_robust: bool) -> None:
    """Warn of fits that a constant matches, or that noise cannot explain."""

    def subject(failed: np.ndarray) -> str:
        columns = listed("column", np.flatnonzero(failed))
        return "The fit" if len(failed) == 1 else f"The fit of {columns}"

    # One that did not converge has its own warning.
    is_useless = solutions.extras["is_useless"] & solutions.converged
    is_outside = (
        solutions.extras["is_outside_noise"] & solutions.converged & ~is_useless
    )
    is_patchy = solutions.extras["is_patchy"] & solutions.converged
    is_patchy &= ~(is_useless | is_outside)
    advice = "give init or raise n_init, in case this is a wrong minimum"
    advice += "" if is_robust else "; set robust=True, in case some rows are faulty"
    if is_useless.any():
        warn(
            f"{subject(is_useless)} is no better than a constant. Check X, lower "
            f"theta, or set fit_intercept=True; {advice}."
        )
    if is_outside.any():
        noise = "photon noise" if loss == "poisson" else "the inverse variances"
        source = "y is in photons" if loss == "poisson" else "sample_weight holds those"
        warn(
            f"{subject(is_outside)} misses y by far more than {noise} allow"
            f"{'s' * (loss == 'poisson')}. If {source}, check X and background; "
            f"{advice}."
        )
    if is_patchy.any():
        warn(
            f"{subject(is_patchy)} misses a few rows by far more than the others. The "
            "rows of X are uneven, or each sees only some unknowns, so part of the fit "
            "may have the wrong sign or phase. Let the rows be more alike and overlap "
            f"more; {advice}."
        )
