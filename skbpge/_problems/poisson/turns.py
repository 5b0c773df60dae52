"""A blur's Hessian as the kernel: parts of the image take turns to solve a step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..._numeric import Array, inner
from ..._storage import Design
from ...engine import Convex
from ...engine._convex import Net
from ...engine._kernels import ModelKernel
from .filtering import Trial


class Part(ABC):
    """Some of the unknowns, and a way to move them."""

    cost: float
    # How far its last turn lowered the model, over that cost.
    worth, turns = 0.0, 0

    @abstractmethod
    def turn(self, model: Model) -> Trial:
        """Lower the model, and report the curvature along the move."""

    def _note(self, gain: float) -> None:
        self.worth, self.turns = gain / self.cost, self.turns + 1


class Model:
    """A step's subproblem, and the point that it has reached, with X times the move."""

    def __init__(
        self, h: TurnKernel, y: Array, gradient: Array, size: float, g: Net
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


class TurnKernel(ModelKernel):
    """The kernel h(x) = ½ xᵀXᵀ diag(bend) Xx, for an elastic net on x ≥ 0.

    A step is inexact, but it does not raise the model.
    """

    # A step coasts, which is momentum that keeps the zeros and has the best length.
    _momentum = 0.0

    def __init__(
        self, design: Design, bend: Array, parts: Sequence[Part], before: Array | None
    ) -> None:
        self.design, self.bend, self.parts = design, bend, parts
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
        self.trial = Trial(*np.sum([part.turn(model) for part in self.parts], 0))
        before, self.swept = self.swept, model.x
        if before is not None:
            model.coast(model.x - before)
        self.solved = model, y
        return model.x
