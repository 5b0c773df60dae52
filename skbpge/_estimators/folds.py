"""Folds as weights or thinned counts, so that all of them share one X."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, KFold, check_cv

from .._checks import check_integer
from .._numeric import Array
from .data import Data
from .report import warn

# The default number of folds: more train on more of the data, and take longer.
FOLDS = 5


@dataclass(frozen=True)
class Fold:
    """What to fit and what to score, each with one row of y for each problem."""

    train_y: Array
    train_weights: Array
    test_y: Array
    test_weights: Array
    # The training part's share of the weight, by which θ is scaled.
    share: float


def row_folds(data: Data, cv: Any, seed: int) -> list[Fold]:
    """Hold out rows by giving them no weight."""
    m, groups = len(data.weights), data.groups
    if groups is not None and np.shape(groups) != (m,):
        raise ValueError(
            f"groups must have the shape ({m},), a label for each row of X; got "
            f"{np.shape(groups)}."
        )
    if isinstance(cv, Integral) or cv is None:
        n_folds = FOLDS if cv is None else check_integer("cv", cv, 2)
        if n_folds > m:
            raise ValueError(f"cv={n_folds} needs as many rows; got n_samples={m}.")
        # Neighbouring rows of an image or a spectrum must not all leave together.
        cv = KFold(n_folds, shuffle=True, random_state=seed)
        if groups is not None:
            n_groups = len(set(np.asarray(groups).tolist()))
            if n_groups > 1:
                cv = GroupKFold(min(n_folds, n_groups))
            else:
                warn(
                    "groups has only one label, so rows are held out regardless of it."
                )
                groups = None
    folds, extra = [], [] if groups is None else [groups]
    for split in check_cv(cv).split(np.empty((m, 0)), data.y.T.squeeze(), *extra):
        train, test = (
            data.weights * np.bincount(np.arange(m)[rows], minlength=m)
            for rows in split
        )
        if train.any() and test.any():
            share = float(train.sum() / data.weights.sum())
            folds.append(Fold(data.y, train, data.y, test, share))
    if not folds:
        raise ValueError(
            "cv gives no fold with weight in both its train and test rows."
        )
    return folds


def thinned_folds(data: Data, seed: int) -> list[Fold]:
    """Deal each row's counts at random into folds, which are independent Poisson."""
    if data.groups is not None:
        warn("groups is not used by cv='thinning', which holds out no rows.")
    if (data.y != np.rint(data.y)).any() or data.y.max() >= 2**53:
        raise ValueError(
            "cv='thinning' needs y to be whole-number counts. For scaled or corrected "
            "data, hold out rows instead, with cv=5."
        )
    rng, left = np.random.default_rng(seed), data.y.astype(np.int64)
    held, kept = 1 / FOLDS, 1 - 1 / FOLDS
    folds = []
    for remaining in range(FOLDS, 0, -1):
        test = rng.binomial(left, 1 / remaining)
        left -= test
        # KL is homogeneous, so this keeps x and the background in their own units.
        train = (data.y - test) / kept
        folds.append(Fold(train, kept * data.weights, test / held, data.weights, kept))
    return folds
