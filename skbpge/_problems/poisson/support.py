"""Which unknowns a Newton step may move."""

import numpy as np

from ..._numeric import Array
from ...engine import Point
from ..newton import FEW_UNKNOWNS
from .program import Program

# Zeros held for each unknown that must move: with more, a matrix is dearer but lasts.
SPARE = 0.25


def has_zeros(program: Program) -> bool:
    """Tell whether it can pay to leave out the unknowns that are at zero."""
    return program.loss.term.smooth is None and not program.loss.design.is_remote


def to_move(program: Program, point: Point) -> Array | None:
    """Return the non-zeros and the zeros that most want to move, or None for all."""
    if not has_zeros(program) or len(point.x) <= FEW_UNKNOWNS:
        return None
    slope = np.where(point.x != 0, -np.inf, program.slopes(point))
    slope[program.unit == 0] = np.inf
    count = int(np.count_nonzero(point.x))
    wanted = int(np.count_nonzero(slope < 0))
    size = max(1, min(wanted, max(2 * count, count + 200)))
    return np.sort(np.argsort(slope, kind="stable")[:size])


def with_spares(program: Program, point: Point, columns: Array) -> Array:
    """Add to some columns the zeros that are nearest to moving."""
    if not program.loss.term.is_net:
        return columns  # the gradient does not show how near, and kinks slow the step
    live = program.unit > 0
    order = np.where(live, point.gradient / program.price, np.inf)
    order[columns] = -np.inf
    size = min(int((1 + SPARE) * len(columns)), int(np.count_nonzero(live)))
    return np.sort(np.argsort(order, kind="stable")[: max(size, len(columns))])
