"""A few faulty rows that decide a fit.

Each row's noise moves x by its slope times its sensitivity, and these moves add in
squares. So rows that pull harder than all the others together make most of the error.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from ..._likelihoods import Likelihood
from ..._numeric import TINY, Array, inner
from .verdict import Verdict

# One row in so many may be a suspect: the largest pulls of more are no longer rare.
RARE = 20
# A suspect is faulty at this many times the miss that makes an outlier: less warns of
# sound rows whose noise is merely ill known.
GROSS = 2.0
# The chance at which Student's and Gauss's tails are compared.
RISK = 0.01
# Bright rows that it takes to know their noise: fewer blame the sound ones.
WITNESSES = 10


def pulls(rows: Likelihood, signal: Array, is_rank_one: bool) -> Array:
    """Return each row's squared pull on x, whatever the unit of that row."""
    weights = np.where(rows.weights > 0, rows.weights, 1.0)
    squares = np.square(rows.slope(signal)) / weights
    if not is_rank_one:  # a form's value says nothing of its sensitivity
        return squares
    sensitivity = np.abs(signal) * weights ** ((rows.degree - 1) / 2)
    return squares * (sensitivity / (sensitivity.max(axis=0) + TINY))


def sway(pull: Array, verdict: Verdict) -> Any:
    """Return how far the hardest pulls exceed chance, which is 1."""
    return _leaders(pull, verdict)[1].max(axis=0)


def suspects(pull: Array, verdict: Verdict) -> Array:
    """Return a mask of the rows that give one fit a sway of over 1."""
    top, ratios = _leaders(pull, verdict)
    return pull >= top.min(where=ratios > 1, initial=math.inf)


def can_judge(rows: Likelihood, signal: Array, constant: float) -> bool:
    """Tell whether a fit of these rows knows enough to blame the others.

    It does not if those held the signal, as the few lit rows of a dim frame do.
    """
    level = np.sqrt(rows.weights) * np.abs(signal)
    is_lit = level.sum() ** 2 > WITNESSES * inner(level, level)
    return bool(is_lit and 2 * rows.value(signal) < constant)


def faulty_miss(verdict: Verdict, n_fits: int) -> float:
    """Return the miss of a faulty row, over that of an outlier in one large fit.

    Chance goes further among more fits, and if few rows tell the noise (Student).
    """
    m, dof = verdict.m, verdict.dof
    return GROSS * float(stdtrit(dof, RISK / (m * n_fits)) / ndtri(RISK / m))


def _leaders(pull: Array, verdict: Verdict) -> tuple[Array, Array]:
    """Return the hardest pulls in order, and each over what chance gives the rest.

    That ratio is 0 until the pulls so far outweigh the rest.
    """
    m, spare = verdict.m, verdict.spare
    cut = len(pull) - 1 - m // RARE
    pull = np.partition(pull, cut, axis=0)
    top = np.sort(pull[cut:], axis=0)[::-1]
    held = top.cumsum(axis=0)
    # A fit leaves only the spare share of a fault in its own row.
    rest = (pull[:cut].sum(axis=0) + (held[-1] - held)) * spare**2
    # Among m products of two χ², a residual and an intensity, few get to this.
    chance = 2 * math.log(m + 1) ** 2 * (rest + TINY**0.5 * held) / m + TINY
    return top, (held >= rest) * top / chance
