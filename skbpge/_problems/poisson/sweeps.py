"""Deblurring where no one basis holds the blur: several filters take turns.

With a margin, the inside, the edges and the corners overlap as in Schwarz's method.
Coasting along their drift settles the patterns that reach from one into another.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._costs import MEMORY
from ..._filters import Filter
from ..._numeric import Array
from ..._patches import Box, Patches, boxes_of
from ..._stencil import Stencil
from ...engine import Kernel, Point
from ...engine._convex import restricted
from ...engine._filtered import ROUNDS, FilteredKernel, Splitting
from .. import newton
from .filtering import Damping, Filtered, Trial, Trust, curvature_sums, scale_of
from .first_order import safe_curvature
from .program import Program
from .spots import SPOTS_AFTER, Spots
from .turns import Model, Part, TurnKernel

# A part rests while its gain for its cost is under this share of the best.
WORTH = 0.1
# Each rest is taken to raise its gain so far: more wastes turns, and less neglects it.
RECOVERY = 3.0
# The most sweeps that a part sits out, while the best one's gain holds up.
LONGEST_REST = 4
# A part is built once the sweeps have cost this share of its bases: less wastes them on
# fits that clusters will end.
BUILT_AFTER = 0.1
# Finding the bases costs this for each of their entries.
BASIS_COST = 1000
# A filter costs this for each cell, beside two readings of its bases.
WAVE_COST = 60
# Spots may cost this share of the filters: more save few sweeps.
SPOTS_SHARE = 0.5
# Cosines alone end most fits within this many steps: fewer slow those, more the others.
COSINE_STEPS = 24


class Swept:
    """Supplies Hessians whose steps sweep the parts, for as long as those gain."""

    def __init__(self, program: Program, stencil: Stencil, tol: float) -> None:
        self.program, self.stencil, self.trust = program, stencil, Trust(tol)
        self.step = 0
        self.filters: list[Filtering] = []
        self.spots = Spots(program, stencil)
        self._last: TurnKernel | None = None
        self._sums: Array

    def __call__(self, point: Point) -> Kernel | None:
        last, self._last, loss = self._last, None, self.program.loss
        if last:
            n_looks = max(part.state.n_looks for part in self.filters)
            self.trust.judge(last.trial, point.value, n_looks)
        if self.trust.is_lost:
            return None
        step, self.step = self.step, self.step + 1
        if step == newton.next_refit(step - 1):
            self._sums = curvature_sums(self.program, self.stencil, point)
            for part in self.filters:
                part.rescale(self._sums)
        self._build(point)
        self.spots.budget = SPOTS_SHARE * sum(part.cost for part in self.filters)
        parts: list[Part] = [*self.filters]
        if step >= SPOTS_AFTER:
            parts.append(self.spots)
        bend = safe_curvature(loss.likelihood, point.z)
        before = last.swept if last else None
        self._last = TurnKernel(loss.design, bend, _due(parts), before)
        return self._last

    @cached_property
    def _waiting(self) -> list[list[Box]]:
        return [boxes_of(self.stencil, k) for k in range(self.stencil.psf.ndim + 1)]

    def _build(self, point: Point) -> None:
        """Add the parts that the sweeps so far have earned."""
        spent = sum(part.cost * part.turns for part in self.filters)
        while self._waiting:
            entries = sum(box.entries for box in self._waiting[0])
            if BUILT_AFTER * BASIS_COST * entries > spent or entries > MEMORY:
                return
            blur = Patches(self._waiting.pop(0))
            self._add(point, blur, blur.cells, blur.owns, entries)

    def _add(
        self, point: Point, blur: Filter, cells: Array, owns: Array, entries: int = 0
    ) -> None:
        part = Filtering(self.program, self.stencil, point, blur, cells, owns, entries)
        part.rescale(self._sums)
        self.filters.append(part)


class Slanted(Swept):
    """Goes on from cosines, where a slanted PSF is reflected and they are slow.

    They see the mean of its two mirror images, and so too much of the finest stripes.
    Fourier's basis sees those rightly, but not the edges.
    """

    def __init__(self, program: Program, stencil: Stencil, tol: float) -> None:
        super().__init__(program, stencil, tol)
        self.cosines = Filtered(program, stencil, tol)

    def __call__(self, point: Point) -> Kernel | None:
        if self.cosines.step < COSINE_STEPS:
            return self.cosines(point)
        return super().__call__(point)

    def _build(self, point: Point) -> None:
        if self.filters:
            return
        stencil, cosines = self.stencil, self.cosines
        self._add(point, cosines.blur, np.arange(len(point.x)), cosines.live)
        inside = Box(stencil, (0,) * stencil.psf.ndim)
        cells = inside.places()[0]  # whose padding repeats the edge
        owns = stencil.depths(stencil.places(cells)) >= stencil.widths.max()
        self._add(point, inside.as_filter()[0], cells, owns)


class Filtering(Part):
    """A filter on some cells, with what its steps hand on from sweep to sweep."""

    def __init__(
        self,
        program: Program,
        stencil: Stencil,
        point: Point,
        blur: Filter,
        cells: Array,
        owns: Array,
        entries: int,
    ) -> None:
        self.blur, self.cells = blur, cells
        self.live = owns & program.is_resolved[cells]
        self.damping = Damping(stencil, cells)
        self.g, x = restricted(program.g, cells, point.x), point.x[cells]
        self.state = Splitting.at(x, point.gradient[cells], self.g, self.live)
        rounds = WAVE_COST * len(cells) + 2 * entries
        self.cost = ROUNDS * rounds + newton.iteration_cost(program.loss.design)

    def rescale(self, sums: Array) -> None:
        """Fit the filter to the curvature, given its sum over each column."""
        self.scale = scale_of(self.blur, sums[self.cells])

    def turn(self, model: Model) -> Trial:
        """Move these unknowns, and adapt the damping to the curvature met."""
        cells, live, scale = self.cells, self.live, self.scale
        h = FilteredKernel(self.blur, scale, self.damping.values(), live, self.state)
        start = model.x[cells]
        end = h.step(start, model.gradient[cells], model.size, self.g)
        move, own = (end - start) * live, h.curvatures(end, start)
        gain, bent = model.advance(np.bincount(cells, move, len(model.x)))
        self._note(gain)
        return self.damping.adapt(bent[cells] * move, own, (scale * move) ** 2)


def _due(parts: list[Part]) -> list[Part]:
    """Return the parts that promise enough; the others rest, and recover."""
    bar = WORTH * max(part.worth for part in parts)
    due = [part for part in parts if part.worth >= bar or not part.turns]
    for part in parts:
        part.worth = RECOVERY * max(part.worth, bar / RECOVERY**LONGEST_REST)
    return due
