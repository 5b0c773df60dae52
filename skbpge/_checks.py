"""Checks of arguments, with errors that name the argument and the cause."""

import importlib
import math
import sys
from collections.abc import Sequence
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_random_state

from ._numeric import Array, double


def check_number(name: str, value: Any, interval: str, alternative: str = "") -> float:
    """Return ``value`` if it lies in an interval written like ``"[0, 1)"``."""
    low, high = map(float, interval[1:-1].split(","))
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        above = number >= low if interval[0] == "[" else number > low
        below = number <= high if interval[-1] == "]" else number < high
        if above and below:
            return number
    either = f"{alternative!r} or " if alternative else ""
    raise ValueError(f"{name} must be {either}a number in {interval}; got {value!r}.")


def check_integer(name: str, value: Any, low: int, alternative: str = "") -> int:
    """Return ``value`` if it is an integer of at least ``low``."""
    if (
        isinstance(value, Integral)
        and not isinstance(value, bool)
        and int(value) >= low
    ):
        return int(value)
    either = f"{alternative!r} or " if alternative else ""
    raise ValueError(f"{name} must be {either}an integer >= {low}; got {value!r}.")


def check_option(name: str, value: Any, options: Sequence[str]) -> None:
    """Refuse ``value`` unless it is one of ``options``."""
    if not (isinstance(value, str) and value in options):
        allowed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {allowed}; got {value!r}.")


def check_flag(name: str, value: Any) -> None:
    """Refuse ``value`` unless it is a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_shape(name: str, value: Any) -> tuple[int, ...]:
    """Return a grid's shape as a tuple of positive integers."""
    sizes = tuple(value) if np.iterable(value) else (value,)
    if not sizes or not all(isinstance(n, Integral) and int(n) > 0 for n in sizes):
        raise ValueError(f"{name} must be a tuple of positive integers; got {value!r}.")
    return tuple(map(int, sizes))


def as_seed(random_state: Any) -> int:
    """Return an integer seed for what scikit-learn accepts as ``random_state``."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    if isinstance(random_state, Integral) and 0 <= int(random_state) < 2**32:
        return int(random_state)
    raise ValueError(
        "random_state must be None, an integer in [0, 2**32) or a NumPy random "
        f"generator; got {random_state!r}."
    )


def is_auto(value: Any) -> bool:
    """Tell ``"auto"`` from a number or an array."""
    return isinstance(value, str) and value == "auto"


def is_dask(value: Any) -> bool:
    """Tell a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def overrides(instance: object, base: type, *methods: str) -> bool:
    """Tell whether any of these methods of an instance is not that of ``base``."""
    return any(
        getattr(getattr(instance, name), "__func__", None) is not getattr(base, name)
        for name in methods
    )


def check_unmasked(name: str, value: Any) -> None:
    """Refuse masked entries, whose mask NumPy would drop."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} has masked entries. Fill them, and give the measurements "
            "concerned a sample_weight of 0."
        )


def check_finite(name: str, values: Array) -> None:
    """Refuse NaN and infinity."""
    if not np.isfinite(values).all():
        cause = "NaN" if np.isnan(values).any() else "infinity"
        raise ValueError(f"Input {name} contains {cause}.")


def as_numbers(name: str, value: Any) -> Array:
    """Convert to an array of any numeric type, copying only where needed."""
    if sparse.issparse(value):
        raise ValueError(f"{name} must be dense; call {name}.toarray().")
    value = value.compute() if is_dask(value) else value
    check_unmasked(name, value)
    if _mixes_numbers(value):  # NumPy would go by way of Python objects
        return value.to_numpy(np.float64, na_value=np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error
    if array.dtype.kind == "O":
        return _from_objects(name, array)
    if array.dtype.kind not in "biufc":
        kind = (
            "text (strings)" if array.dtype.kind in "SUT" else f"{array.dtype} values"
        )
        raise ValueError(f"{name} must be numeric, but holds {kind}.")
    return array


def _mixes_numbers(value: Any) -> bool:
    """Tell a pandas frame of real columns, some boolean or nullable."""
    if not (hasattr(value, "iloc") and value.ndim == 2):
        return False
    dtypes = set(value.dtypes)
    is_plain = all(isinstance(t, np.dtype) and t.kind != "b" for t in dtypes)
    return not is_plain and all(t.kind in "biuf" for t in dtypes)


def _from_objects(name: str, array: Array) -> Array:
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        raise ValueError(f"{name} must be numeric, but holds text (strings).")
    if any(kind.__name__ in ("NAType", "NoneType") for kind in kinds):
        raise ValueError(f"Input {name} contains NaN (missing values).")
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    try:
        return array.astype(np.complex128 if is_complex else np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be numeric: {error}") from error


def as_finite(name: str, value: Any, *, allow_complex: bool = False) -> Array:
    """Convert to a finite array in double precision."""
    array = double(as_numbers(name, value))
    if array.dtype.kind == "c" and not allow_complex:
        raise ValueError(f"Complex data not supported: {name} must be real.")
    check_finite(name, array)
    return array


def check_grid(name: str, shape: Sequence[int], size: int) -> None:
    """Refuse a grid that does not have ``size`` cells."""
    if math.prod(shape) != size:
        raise ValueError(
            f"{name} {tuple(shape)} has {math.prod(shape)} cells, but there are "
            f"{size} unknowns."
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Install it, or the extra skbpge[{extra}]."
        ) from error
