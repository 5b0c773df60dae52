"""Many small problems as one: a separable f, a block kernel, and an L for each block.

x is a matrix with one column for each block. Nothing couples the blocks, so each
takes the steps that it would take alone.
"""

from __future__ import annotations

from abc import abstractmethod
from itertools import count
from typing import Any

import numpy as np

from .._numeric import EPS, TINY, Array, total
from ._convex import Convex, Net
from ._kernels import QuadraticKernel
from ._loss import Loss, Point
from ._rules import MODEL_SLACK, Rule, Step, growth
from ._stacked import Stacked


class BlockLoss(Loss):
    """A sum of losses, one for each column of x."""

    @abstractmethod
    def block_values(self, point: Point) -> Array:
        """Return each block's loss."""

    @abstractmethod
    def block_divergences(self, point: Point, base: Point) -> Array:
        """Return each block's ``Loss.divergence``."""

    @abstractmethod
    def block_roundings(self, values: Array) -> Array:
        """Return each block's ``Loss.rounding``."""

    @abstractmethod
    def on(self, blocks: Array) -> Any:
        """Return the loss of some blocks."""

    def values(self, point: Point) -> Array:
        """Return each block's loss, computed once."""
        if "values" not in point.cache:
            point.cache["values"] = self.block_values(point)
        return point.cache["values"]

    def value(self, point: Point) -> float:
        return float(self.values(point).sum())

    def part(self, point: Point, blocks: Array) -> Point:
        """Return some blocks of a point, with what is known of them."""
        x, z, gradient = (a.take(blocks, 1) for a in (point.x, point.z, point.gradient))
        part = Point(self.on(blocks), x, z)
        part.gradient, part.cache["values"] = gradient, self.values(point)[blocks]
        return part


class BlockKernel(QuadraticKernel):
    """h(x) = ½ Σ xₖᵀHₖxₖ, for g an elastic net with l1 only if x ≥ 0."""

    _models_loss = True

    def __init__(self, matrices: Stacked) -> None:
        self.matrices = matrices

    def distances(self, x: Array, y: Array) -> Array:
        """Return each block's Bregman distance."""
        move = x - y
        return 0.5 * total(move, self.matrices.times(move))

    def distance(self, x: Array, y: Array) -> float:
        return float(self.distances(x, y).sum())

    def step(self, y: Array, gradient: Array, size: Any, g: Convex) -> Array:
        assert isinstance(g, Net)
        matrices, slope = self.matrices, size * g.slope(y, gradient)
        if g.has_l2:
            matrices = matrices.plus_diagonal(size * g.l2)
        if g.nonnegative:
            return matrices.nonnegative_step(y, slope)
        return y - matrices.solve(slope)


class BlockBacktracking(Rule):
    """The adaptive rule, block by block. One that cannot move gets an infinite L."""

    def __init__(self, scale: float) -> None:
        self.scale = scale

    def take(self, g: Convex, h: Any, y: Point, last: Step, k: int) -> Step:
        f: Any = y.loss
        # Newton's step is L = 1; where that just failed, return to it by halves.
        constants = np.maximum(last.constant / 2, 1.0)
        point, passed = self._try(g, h, y, constants)
        failed = np.flatnonzero(~passed)
        for trial in count():
            if not failed.size:
                break
            constants[failed] *= growth(trial)
            base = f.part(y, failed)
            kernel = BlockKernel(h.matrices.take(failed))
            again, passed = self._try(g, kernel, base, constants[failed])
            point.x[:, failed] = np.where(passed, again.x, base.x)
            point.z[:, failed] = np.where(passed, again.z, base.z)
            values = np.where(passed, again.cache["values"], base.cache["values"])
            point.cache["values"][failed] = values
            failed = failed[~passed & (constants[failed] < np.inf)]
        point = _forgetful(point)
        return Step(
            point, point.value + g.value(point.x), self.scale / constants, constants
        )

    def _try(
        self, g: Any, h: BlockKernel, y: Point, constants: Array
    ) -> tuple[Point, Array]:
        """Return the step with these L, and which blocks pass the test."""
        f: Any = y.loss
        point = Point(f, h.step(y.x, y.gradient, self.scale / constants, g))
        allowed = MODEL_SLACK * constants * h.distances(point.x, y.x)
        before = f.values(y) + g.values(y.x)
        ceiling = (
            before + f.block_roundings(f.values(y)) + 4 * EPS * np.abs(before) + TINY
        )
        descends = f.values(point) + g.values(point.x) < ceiling
        return point, descends & (f.block_divergences(point, y) <= allowed)


def _forgetful(point: Point) -> Point:
    """Return a point without what its loss cached before some blocks were replaced."""
    fresh = Point(point.loss, point.x, point.z)
    fresh.cache["values"] = point.cache["values"]
    return fresh
