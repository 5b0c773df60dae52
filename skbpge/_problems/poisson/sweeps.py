"""Deblurring with a margin: the Hessian is the kernel, and filters solve it in parts.

The inside, the edges and the corners overlap, and take turns as in Schwarz's method.
Coasting along their drift settles the patterns that reach from one into another.
"""

from __future__ import annotations

import numpy as np

from ..._costs import MEMORY
from ..._numeric import Array, inner
from ..._patches import Box, Patches, boxes_of
from ..._stencil import Stencil
from ..._storage import Design
from ...engine import Convex, Point
from ...engine._convex import Net, restricted
from ...engine._filtered import ROUNDS, FilteredKernel, Splitting
from ...engine._kernels import QuadraticKernel
from .. import newton
from .filtering import Damping, Trial, Trust, curvature_sums, scale_of
from .first_order import safe_curvature
from .program import Program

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


class Swept:
    """Supplies Hessians whose steps sweep the parts, for as long as those gain."""

    def __init__(self, program: Program, stencil: Stencil, tol: float) -> None:
        self.program, self.stencil, self.trust = program, stencil, Trust(tol)
        self.step = 0
        self.parts: list[Part] = []
        self._waiting = [boxes_of(stencil, k) for k in range(stencil.psf.ndim + 1)]
        self._last: SweptKernel | None = None
        self._sums: Array

    def __call__(self, point: Point) -> SweptKernel | None:
        last, self._last, loss = self._last, None, self.program.loss
        if last:
            n_looks = max(part.state.n_looks for part in self.parts)
            self.trust.judge(last.trial, point.value, n_looks)
        if self.trust.is_lost:
            return None
        step, self.step = self.step, self.step + 1
        if step == newton.next_refit(step - 1):
            self._sums = curvature_sums(self.program, self.stencil, point)
        self._build(point)
        bend = safe_curvature(loss.likelihood, point.z)
        before = last.swept if last else None
        self._last = SweptKernel(loss.design, bend, self._chosen(), self._sums, before)
        return self._last

    def _build(self, point: Point) -> None:
        """Add the parts that the sweeps so far have earned."""
        spent = sum(part.cost * part.turns for part in self.parts)
        while self._waiting:
            entries = sum(box.entries for box in self._waiting[0])
            if BUILT_AFTER * BASIS_COST * entries > spent or entries > MEMORY:
                return
            self.parts.append(Part(self.program, self._waiting.pop(0), point))

    def _chosen(self) -> list[Part]:
        """Return the parts that promise enough; the others rest, and recover."""
        bar = WORTH * max(part.worth for part in self.parts)
        due = [part for part in self.parts if part.worth >= bar or not part.turns]
        for part in self.parts:
            part.worth = RECOVERY * max(part.worth, bar / RECOVERY**LONGEST_REST)
        return due


class Part:
    """Boxes of one kind, with what their steps hand on from sweep to sweep."""

    def __init__(self, program: Program, boxes: list[Box], point: Point) -> None:
        self.blur = Patches(boxes)
        self.cells = cells = self.blur.cells
        self.live = self.blur.owns & program.is_resolved[cells]
        self.damping = Damping(boxes[0].stencil, cells)
        self.g, x = restricted(program.g, cells, point.x), point.x[cells]
        self.state = Splitting.at(x, point.gradient[cells], self.g, self.live)
        rounds = sum(WAVE_COST * box.size + 2 * box.entries for box in boxes)
        self.cost = ROUNDS * rounds + newton.iteration_cost(program.loss.design)
        # How far its last turn lowered the model, over that cost.
        self.worth, self.turns = 0.0, 0

    def turn(self, model: Model, sums: Array) -> Trial:
        """Move these unknowns, and adapt the damping to the curvature met."""
        cells, live = self.cells, self.live
        scale = scale_of(self.blur, sums[cells])
        h = FilteredKernel(self.blur, scale, self.damping.values(), live, self.state)
        start = model.x[cells]
        end = h.step(start, model.gradient[cells], model.size, self.g)
        move, own = (end - start) * live, h.curvatures(end, start)
        gain, bent = model.advance(np.bincount(cells, move, len(model.x)))
        self.worth, self.turns = gain / self.cost, self.turns + 1
        return self.damping.adapt(bent[cells] * move, own, (scale * move) ** 2)


class Model:
    """A step's subproblem, and the point that it has reached, with X times the move."""

    def __init__(
        self, h: SweptKernel, y: Array, gradient: Array, size: float, g: Net
    ) -> None:
        self.design, self.bend, self.size, self.g = h.design, h.bend, size, g
        self.x, self.gradient, self.image = y, gradient, np.zeros(len(h.bend))
        if y.min() < 0:  # the last kernel's momentum took it there
            move = np.maximum(-y, 0.0)
            self._take(move, self.design.forward(move), 1.0)

    def lowest(self, move: Array, image: Array, most: float) -> tuple[float, float]:
        """Return the best multiple of a move, up to ``most``, and what it gains."""
        fall = -inner(self.g.slope(self.x, self.gradient), move)
        curvature = inner(self.bend * image, image) / self.size
        curvature += inner(self.g.l2 * move, move)
        share = min(fall / curvature, most) if fall > 0 and curvature > 0 else 0.0
        return share, share * (fall - share * curvature / 2)

    def advance(self, move: Array) -> tuple[float, Array]:
        """Take a move, or the best part of it; return the gain, and H times it all."""
        image = self.design.forward(move)
        share, gain = self.lowest(move, image, 1.0)
        return gain, self._take(move, image, share)

    def coast(self, drift: Array) -> None:
        """End by going on along a direction, as far as pays; unknowns stop at zero."""
        drift = np.maximum(drift, -self.x)
        share = self.lowest(drift, self.design.forward(drift), np.inf)[0]
        if share:
            move = np.maximum(share * drift, -self.x)
            image = self.design.forward(move)
            # No move follows, so the gradient is not worth its product.
            self._shift(move, image, self.lowest(move, image, 1.0)[0])

    def _take(self, move: Array, image: Array, share: float) -> Array:
        self._shift(move, image, share)
        bent = self.design.adjoint(self.bend * image)
        self.gradient = self.gradient + share / self.size * bent
        return bent

    def _shift(self, move: Array, image: Array, share: float) -> None:
        self.x = np.maximum(self.x + share * move, 0.0)
        self.image = self.image + share * image


class SweptKernel(QuadraticKernel):
    """The kernel h(x) = ½ xᵀXᵀ diag(bend) Xx, for an elastic net on x ≥ 0.

    A step is inexact, but it does not raise the model.
    """

    _least_constant = 1.0
    _models_loss = True
    # A step coasts, which is momentum that keeps the zeros and has the best length.
    _momentum = 0.0

    def __init__(
        self,
        design: Design,
        bend: Array,
        parts: list[Part],
        sums: Array,
        before: Array | None,
    ) -> None:
        self.design, self.bend, self.parts, self.sums = design, bend, parts, sums
        # Where the last sweep ended, before it coasted.
        self.swept = before
        self.trial = Trial()  # of all the parts' moves
        self.solved: tuple[Model, Array] | None = None

    def distance(self, x: Array, y: Array) -> float:
        if self.solved and x is self.solved[0].x and y is self.solved[1]:
            image = self.solved[0].image
        else:
            image = self.design.forward(x - y)
        return 0.5 * inner(self.bend * image, image)

    def step(self, y: Array, gradient: Array, size: float, g: Convex) -> Array:
        assert isinstance(g, Net)
        if self.solved and self.solved[1] is y:
            # Shortening a failed step is far cheaper than solving anew.
            model = self.solved[0]
            return np.maximum(y + size / model.size * (model.x - y), 0.0)
        model = Model(self, y, gradient, size, g)
        self.trial = Trial(*np.sum([p.turn(model, self.sums) for p in self.parts], 0))
        before, self.swept = self.swept, model.x
        if before is not None:
            model.coast(model.x - before)
        self.solved = model, y
        return model.x
