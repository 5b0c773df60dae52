"""Validation of y, the weights and the background."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import column_or_1d

from .._checks import as_finite
from .._numeric import Array
from .._problems.base import Task


@dataclass(frozen=True)
class Data:
    """Validated input, with one row of ``y`` and ``background`` for each problem."""

    X: Any
    y: Array
    weights: Array
    background: Array | float = 0.0

    def tasks(self) -> list[Task]:
        """Return the right-hand sides."""
        if isinstance(self.background, float):
            return [Task(y, self.background) for y in self.y]
        backgrounds = np.broadcast_to(self.background, self.y.shape)
        return list(map(Task, self.y, backgrounds))


def check_targets(y: Any, n_rows: int) -> Array:
    """Return y with one row for each right-hand side."""
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None."
        )
    y = as_finite("y", y)
    if y.ndim not in (1, 2) or len(y) != n_rows or not y.size:
        hint = " Flatten an image with y.ravel()." if y.size == n_rows else ""
        raise ValueError(
            f"X and y have inconsistent numbers of samples: X has {n_rows} rows, so y "
            f"must have the shape ({n_rows},) or ({n_rows}, k); got {y.shape}.{hint}"
        )
    if y.ndim == 2 and y.shape[1] == 1:
        y = column_or_1d(y, warn=True)
    return np.ascontiguousarray(np.atleast_2d(y.T))


def check_counts(y: Array) -> None:
    """Refuse negative counts."""
    if y.min() < 0:
        raise ValueError(
            f"y has negative counts (down to {y.min():.6g}). If you subtracted a "
            "background, pass the raw counts as y and the estimate as background."
        )


def check_weights(sample_weight: Any, n_rows: int) -> Array:
    """Return one non-negative weight for each row."""
    if sample_weight is None:
        return np.ones(n_rows)
    weights = _per_row("sample_weight", sample_weight, [(), (n_rows,)])
    if not weights.any():
        raise ValueError("sample_weight must contain at least one non-zero weight.")
    return (
        np.full(n_rows, weights) if weights.ndim == 0 else np.ascontiguousarray(weights)
    )


def check_background(background: Any, n_rows: int, n_targets: int) -> Array | float:
    """Return a number, or an array that broadcasts against ``Data.y``."""
    shapes = [(), (n_rows,), (n_rows, n_targets)]
    values = _per_row("background", 0.0 if background is None else background, shapes)
    return float(values) if values.ndim == 0 else np.ascontiguousarray(values.T)


def _per_row(name: str, value: Any, shapes: list[tuple[int, ...]]) -> Array:
    values = as_finite(name, value)
    if values.shape not in shapes:
        allowed = " or ".join(map(str, shapes[1:]))
        raise ValueError(
            f"{name} must be a number or have the shape {allowed}, to match the rows "
            f"of X; got {values.shape}."
        )
    if values.min() < 0:
        raise ValueError(
            f"{name} must not be negative; its least is {values.min():.6g}."
        )
    return values
