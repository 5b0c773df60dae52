"""Valleys too gentle for the optimality test, where X is a few shapes plus a little.

The stiff directions of such an X settle within a dozen steps. The slopes are then
small, yet the way down is long, and nothing in the steps has shown it.
"""

from functools import cached_property

import numpy as np

from ..._numeric import EPS, SAMPLE, Array, inner
from ..._storage import Design
from ...engine import Point
from ...engine._subproblem import cholesky
from ..base import MISFIT_FLOOR
from .program import Program


class Valleys:
    """Tells whether a program may have one."""

    def __init__(self, program: Program) -> None:
        self.design, self.unit = program.loss.design, program.unit

    def may_hide(self, program: Program, point: Point, tol: float) -> bool:
        """Tell whether over ``tol`` may be left to gain, on these or fewer columns."""
        loss, g = program.loss, program.g
        if not loss.term.is_net or self._novelty is None:
            return False
        allowed = tol * max(point.value + g.value(point.x), MISFIT_FLOOR * loss.size)
        slopes = program.slopes(point)
        # Newton's gain, were all the slopes along the gentlest directions.
        if loss.size * inner(slopes, slopes) <= 2 * self._novelty * allowed:
            return False
        return program.dual_gap(point) > allowed

    @cached_property
    def _novelty(self) -> float | None:
        return novelty(self.design, self.unit)


def novelty(design: Design, unit: Array) -> float | None:
    """Return the share of a row's square that others leave unexplained, if known.

    The gentlest directions have about this share of the curvature of a single unknown.
    """
    m, n = design.shape
    some = design.some_rows(1 + m // max(min(SAMPLE, n // 2), 1))
    if some is None:
        return None
    gram = some.row_gram(unit, np.arange(n))
    size = np.sqrt(gram.diagonal())
    lit = np.flatnonzero((size > 0) & (size < np.inf))
    gram = gram[lit][:, lit] / size[lit] / size[lit, None]
    pivots = cholesky(gram + EPS**0.75 * np.eye(len(lit))).diagonal()
    # The largest of the last few, as a row may repeat another.
    return float(pivots[-4:].max(initial=0.0) ** 2)
