"""The checks of the settings."""

import math
from numbers import Integral
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone

from .._checks import as_seed, check_integer, check_number, check_option, is_auto
from .._estimators.penalty import as_penalty
from .inputs import check_spacing, stripped, unit_of
from .loops import COMPILED_FROM
from .solver import Settings


def check_settings(
    given: dict[str, Any], shape: list[int], unit: Any, workers: int
) -> Settings:
    """Turn the parameters into settings, for a grid of this shape and unit."""
    theta, tol, outliers = given["theta"], given["tol"], given["outliers"]
    check_option("boundary", given["boundary"], ("extend", "periodic", "reflect"))
    if given["random_state"] is not None and not hasattr(
        given["random_state"], "random"
    ):
        as_seed(given["random_state"])
    if not (is_auto(outliers) or isinstance(outliers, bool | np.bool_)):
        raise ValueError(f"outliers must be 'auto' or False; got {outliers!r}.")
    spacing = check_spacing(given["spacing"], len(shape))
    return Settings(
        theta=None
        if is_auto(theta)
        else check_number("theta", theta, "[0, inf)", "auto"),
        penalty=_penalty(given["penalty"], spacing),
        boundary=given["boundary"],
        spacing=spacing,
        gain=_amount("gain", given["gain"], "(0, inf)", unit),
        read_noise=_amount("read_noise", given["read_noise"], "[0, inf)", unit),
        outliers=bool(outliers),
        tol=None if tol is None else check_number("tol", tol, "[0, inf)"),
        max_iter=check_integer("max_iter", given["max_iter"], 1),
        workers=workers,
        is_large=math.prod(shape) >= COMPILED_FROM and is_auto(theta),
    )


def count_threads(n_jobs: Any) -> int:
    """Return the number of threads that ``n_jobs`` asks for."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
    return int(effective_n_jobs(n_jobs))


def _amount(name: str, value: Any, interval: str, unit: Any) -> float | None:
    if value is None:
        return None
    if unit_of(value) is not None or isinstance(value, np.ndarray):
        value = stripped(name, value, unit)[0][()]
    return check_number(name, value, interval)


def _penalty(penalty: Any, spacing: tuple[float, ...] | None) -> Any:
    if is_auto(penalty):
        return None
    penalty = as_penalty(penalty)
    is_spatial = hasattr(penalty, "get_params") and "spacing" in penalty.get_params()
    if spacing is not None and is_spatial and penalty.spacing is None:
        return clone(penalty).set_params(spacing=spacing)
    return penalty
