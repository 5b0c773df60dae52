"""Validation of y, and of what else is given for each row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import column_or_1d

from .._checks import as_finite
from .._numeric import Array
from .._storage.convert import is_mapped
from .report import warn


@dataclass(frozen=True)
class Data:
    """Validated input, with one row of ``y`` and ``background`` for each problem."""

    X: Any
    y: Array
    weights: Array
    background: Array | float = 0.0
    exposure: Array | None = None
    groups: Any = None
    reference: Array | None = None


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
    return np.atleast_2d(_in_memory(y).T)


def check_counts(y: Array) -> None:
    """Refuse negative counts."""
    if y.min() < 0:
        raise ValueError(
            f"y has negative counts (down to {y.min():.6g}). If you subtracted a "
            "background, pass the raw counts as y and the estimate as background. If "
            "a detector added Gaussian noise, set read_noise."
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


def check_exposure(exposure: Any, n_rows: int) -> Array | float:
    """Return a number, or one value for each row."""
    values = _per_row(
        "exposure", 1.0 if exposure is None else exposure, [(), (n_rows,)]
    )
    return float(values) if values.ndim == 0 else np.ascontiguousarray(values)


def check_reference(reference: Any, n_rows: int, n_targets: int) -> Array | None:
    """Return a field that broadcasts against ``Data.y``, or None if it is zero."""
    if reference is None:
        return None
    values = _shaped("reference", reference, [(), (n_rows,), (n_rows, n_targets)], True)
    field = np.ascontiguousarray(values.T) if values.ndim else np.full(n_rows, values)
    return field if field.any() else None


def check_order(**arguments: Any) -> None:
    """Warn where pandas objects have the same labels in different orders."""
    indexed = [(name, a.index) for name, a in arguments.items() if hasattr(a, "iloc")]
    for name, index in indexed[1:]:
        first, order = indexed[0]
        if (
            not index.equals(order)
            and index.isin(order).all()
            and order.isin(index).all()
        ):
            warn(
                f"{name} has the index of {first} in another order, and rows are "
                "paired by position. To pair them by label, pass "
                f"{name}.reindex({first}.index)."
            )


def _in_memory(values: Array) -> Array:
    """Copy a view of a memory map, which joblib would rebuild in its parent's order."""
    return np.array(values) if is_mapped(values) else values


def _shaped(
    name: str, value: Any, shapes: list[tuple[int, ...]], allow_complex: bool
) -> Array:
    values = _in_memory(as_finite(name, value, allow_complex=allow_complex))
    if values.shape not in shapes:
        allowed = " or ".join(map(str, shapes[1:]))
        raise ValueError(
            f"{name} must be a number or have the shape {allowed}, to match the rows "
            f"of X; got {values.shape}."
        )
    return values


def _per_row(name: str, value: Any, shapes: list[tuple[int, ...]]) -> Array:
    values = _shaped(name, value, shapes, False)
    if values.min() < 0:
        raise ValueError(
            f"{name} must not be negative; its least is {values.min():.6g}."
        )
    return values
