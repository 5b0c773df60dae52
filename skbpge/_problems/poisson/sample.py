"""A sample of the rows of a tall X, for the Hessian and for a start.

With r rows for each unknown, a step on its Hessian leaves about 1/r of the objective's
excess.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._likelihoods import Poisson
from ..._numeric import EPS, RESOLVED, Array, inner
from ..._storage import Design
from ..newton import iteration_cost
from .program import Program

# The fewest rows for each unknown: fewer give poor steps, and more cost more.
FEWEST_ROWS = 50


@dataclass(frozen=True)
class RowSample:
    """Some rows of X, with their counts."""

    design: Design
    likelihood: Poisson
    rows: Array
    height: int  # of the whole X

    @staticmethod
    def is_cheap(design: Design) -> bool:
        """Tell whether the Hessian of the fewest rows costs no more than a step."""
        return FEWEST_ROWS * design.shape[1] <= _worth_a_step(design)

    @classmethod
    def of(cls, program: Program) -> RowSample | None:
        """Return a sample, if X is tall enough and the sample stands for the rest."""
        design, likelihood = program.loss.design, program.loss.likelihood
        m, fewest = design.shape[0], FEWEST_ROWS * design.shape[1]
        # A step gains only as the logarithm of the size, hence a geometric mean.
        size = max(math.isqrt(int(fewest * _worth_a_step(design))), fewest)
        if size > m / 2:
            return None
        # One from each run of rows, so that no order in them misleads.
        places = np.arange(size) + np.random.default_rng(0).random(size)
        rows = (places * (m / size)).astype(int)
        part = design.rows(rows)
        if part is None:
            return None
        sums = part.adjoint(likelihood.weights[rows]) * (m / size)
        dark = program.loss.dark
        whole = np.abs(program.sums - dark.slope) if dark else program.sums
        is_like = np.abs(sums - whole) <= 0.5 * whole + RESOLVED * program.sums
        return cls(part, likelihood.on(rows), rows, m) if is_like.all() else None

    @property
    def error(self) -> float:
        """The most by which its Hessian is off in any direction, as a share."""
        m, n = self.design.shape
        return 2 * math.sqrt(n / m)

    def value(self, z: Array) -> float:
        """Estimate the misfit, given the signal of all the rows."""
        return self.likelihood.value(z[self.rows]) * (self.height / len(self.rows))

    def gradient(self, z: Array) -> Array:
        """Estimate the misfit's gradient, given the signal of all the rows."""
        slopes = self.likelihood.slope(z[self.rows])
        return self.design.adjoint(slopes) * (self.height / len(self.rows))

    def gram(self, curvature: Array) -> Array:
        """Estimate XᵀCX, given the sample's C."""
        m, n = self.design.shape
        # By Marchenko and Pastur's law, the n takes the bias from its inverse.
        return self.design.gram(np.sqrt(curvature * (self.height / (m - n))))


def corrected(matrix: Array, move: Array, met: Array) -> Array:
    """Give a Hessian the change of gradient that a move met, by BFGS's formula.

    Its worst errors make up most of a step, so this removes those first.
    """
    expected = matrix @ move
    true, own = inner(move, met), inner(move, expected)
    # Along collinear columns, or in a tiny move, either may be mere rounding.
    is_resolved = own > EPS**0.5 * inner(matrix.diagonal() * move, move)
    if not (is_resolved and own / 4 < true < 4 * own):
        return matrix
    gained, lost = met / math.sqrt(true), expected / math.sqrt(own)
    return matrix + np.outer(gained, gained) - np.outer(lost, lost)


def _worth_a_step(design: Design) -> float:
    """Return the rows whose Hessian costs as much as a first-order step."""
    m, n = design.shape
    return m * iteration_cost(design) / design.gram_cost(n)
