"""A start from ordered subsets of the views, as in OSEM.

One pass over X, in many small steps, finds the coarse image for which the engine would
need a dozen passes. It does not converge, so the engine does the rest.
"""

import numpy as np

from ..._costs import CALL_COST
from ..._likelihoods import Poisson
from ...engine import Point
from .program import Program

# More subsets get further in the one pass, and leave more of their noise.
SUBSETS = 16


def from_subsets(program: Program, start: Point) -> Point:
    """Return a better start than this one, if X has subsets and they give one."""
    design, whole, x = program.loss.design, program.loss.likelihood, start.x
    if design.cost < SUBSETS * CALL_COST:
        return start
    # Reversing the bits puts the subsets that follow each other far apart.
    for k in sorted(range(SUBSETS), key=lambda k: f"{k:08b}"[::-1]):
        found = design.subset(k, SUBSETS)
        if found is None:
            return start
        rows, part = found
        background = np.broadcast_to(whole.background, whole.y.shape)[rows]
        own = Poisson(whole.y[rows], whole.weights[rows], background)
        slope = SUBSETS * part.adjoint(own.slope(part.forward(x)))
        # The subsets only roughly share the column sums, so no entry may fall to zero.
        x = x * np.maximum(1 - slope / program.price, 1 / SUBSETS)
    point = Point(program.loss, x)
    is_better = point.value + program.g.value(x) < start.value + program.g.value(
        start.x
    )
    return point if is_better else start
