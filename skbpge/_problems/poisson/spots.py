"""Newton's steps on the few places where a blur's fit is furthest from done.

Late in a fit, flux has yet to pass between a few columns that are all but dependent,
mostly in the margin. That is a long way down a slight slope, which no filter knows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._costs import CALL_COST, GEMM_COST, MEMORY
from ..._numeric import TINY, Array
from ..._stencil import Stencil
from ...engine._subproblem import nonnegative_step
from .. import newton
from .clusters import DAMPING
from .filtering import Trial
from .program import FAINTEST, Program
from .turns import Model, Part

# Steps of one kind that end most fits. Fewer call on spots for no need.
SPOTS_AFTER = 16
# The most unknowns of a spot: more save turns, and each turn costs their square.
MEMBERS = 250
# Depth into the frame counts this many times as far, as a margin's columns are long and
# shallow. Less misses their ends, and more the pixels that make up for them.
FLATNESS = 4
# So many times its members are kept from the next spot, or both would mend one error.
APART = 1.5


class Spots(Part):
    """Solves the model exactly around its steepest slopes, while ``budget`` lasts."""

    budget = 0.0  # which allows one spot

    def __init__(self, program: Program, stencil: Stencil) -> None:
        self.program, self.stencil = program, stencil
        most_rows = np.minimum(3 * np.array(stencil.psf.shape), stencil.frame).prod()
        self.most = min(MEMBERS, MEMORY // int(most_rows) + 1)

    def turn(self, model: Model) -> Trial:
        x, move = model.x, np.zeros(len(model.x))
        slope = model.g.slope(x, model.gradient)
        self.cost = newton.iteration_cost(model.design)
        for members in self._chosen(x, slope):
            matrix, start = self._matrix(model, members), x[members]
            end = nonnegative_step(matrix, start, model.size * slope[members])
            move[members] = end - start
            self.cost += self._cost_of(members)
            if self.cost >= self.budget:
                break
        gain = model.advance(move)[0]
        self._note(gain)
        return Trial(met=2 * gain, own=2 * gain)

    def _matrix(self, model: Model, members: Array) -> Array:
        matrix = self.stencil.gram(model.bend, members)
        diagonal = matrix.diagonal()
        newton.check_curvature(diagonal)
        ridge = model.size * np.broadcast_to(model.g.l2, model.x.shape)[members]
        least = FAINTEST**2 * diagonal.max() + TINY
        matrix.flat[:: len(matrix) + 1] += DAMPING * diagonal + least + ridge
        return matrix

    def _cost_of(self, members: Array) -> float:
        stencil, n = self.stencil, len(members)
        places = stencil.places(members)
        extent = np.ptp(stencil.offset(places, places[0]), axis=0) + stencil.psf.shape
        rows = int(np.minimum(extent, stencil.frame).prod())
        return GEMM_COST * n * n * rows / 2 + newton.PIVOTS * (
            GEMM_COST * n**3 + CALL_COST
        )

    def _chosen(self, x: Array, slope: Array) -> Iterator[Array]:
        """Yield the members of separate spots, steepest first, each from its centre."""
        stencil, live = self.stencil, self.program.is_resolved
        slope = slope / self.program.price * live
        index = np.flatnonzero(((x > 0) & live) | stencil.dips(slope * (x == 0)))
        places = stencil.places(index)
        depths = stencil.depths(places) * (stencil.boundary == "extend")
        heat = self._heat(places, slope[index] ** 2)
        is_free = np.ones(len(index), bool)
        while heat.any():
            centre = heat.argmax()
            offsets = stencil.offset(places, places[centre])
            overlaps = (np.abs(offsets) < stencil.psf.shape).all(axis=1)
            near = np.flatnonzero(overlaps & is_free)
            deeper = FLATNESS * np.maximum(depths[near] - depths[centre], 0)
            squares = (offsets[near] ** 2).sum(axis=1) + deeper**2
            near = near[np.argsort(squares, kind="stable")[: int(APART * self.most)]]
            yield index[near[: self.most]]
            is_free[near], heat[near] = False, 0.0

    def _heat(self, places: Array, squares: Array) -> Array:
        """Add up the squared slopes around each of their places."""
        stencil, frame = self.stencil, self.stencil.frame
        pixels = np.ravel_multi_index(tuple(places.T), frame)
        image = np.bincount(pixels, squares, math.prod(frame)).reshape(frame)
        return stencil.smoothed(image, 2 * stencil.widths).ravel()[pixels]
