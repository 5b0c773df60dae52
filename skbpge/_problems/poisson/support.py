"""Which unknowns a step may move."""

import numpy as np

from ..._numeric import Array
from ...engine import Point
from ...engine._convex import Net
from ..newton import FEW_UNKNOWNS
from .program import Program


def has_zeros(program: Program) -> bool:
    """Tell whether it can pay to leave out the unknowns that are at zero."""
    return program.loss.term.smooth is None and not program.loss.design.is_remote


def to_move(program: Program, point: Point) -> Array | None:
    """Return the non-zeros and the zeros that most want to move, or None for all."""
    if not has_zeros(program) or len(point.x) <= FEW_UNKNOWNS:
        return None
    slope = np.where(point.x != 0, -np.inf, program.slopes(point))
    slope[program.unit == 0] = np.inf
    g = program.g
    if isinstance(g, Net) and not (g.has_l1 or g.has_l2):  # nothing holds x down
        slope[~program.is_resolved] = np.inf
    count = int(np.count_nonzero(point.x))
    wanted = int(np.count_nonzero(slope < 0))
    size = max(1, min(wanted, max(2 * count, count + 200)))
    return np.sort(np.argsort(slope, kind="stable")[:size])


def with_spares(program: Program, point: Point, columns: Array, share: float) -> Array:
    """Add to some columns a share as many zeros, those that are nearest to moving."""
    order = np.where(program.unit > 0, point.gradient / program.price, np.inf)
    order[columns] = -np.inf
    size = min(int((1 + share) * len(columns)), int(np.count_nonzero(order < np.inf)))
    return np.sort(np.argpartition(order, size - 1)[:size])
