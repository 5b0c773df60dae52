"""The loss's stiffest directions, learnt from past steps for the diagonal kernel.

The Hessian is H = XᵀCX, with C diagonal. For any rows R and G = RX, the matrix
Gᵀ(RC⁻¹Rᵀ)⁻¹G lies below H, and equals it on the span of the moves behind R. Changes
of the rows' slopes serve as R, and then G, the changes of the gradient, costs no
product. Long steps excite just the directions that limit them, so these are learnt.
"""

from __future__ import annotations

import numpy as np

from ..._costs import CALL_COST, MEMORY
from ..._numeric import EPS, TINY, Array, norm
from ..._storage.design import Design
from ...engine import Point
from ..newton import MAX_REFIT_GAP
from .program import PoissonLoss

# The directions that a kernel keeps: more save iterations, and make each dearer.
RANK = 16
# Room for those, and for all that are met until the next refit.
CAPACITY = RANK + MAX_REFIT_GAP
# Easy problems are nearly done by this step; the others learn from it on.
EARLY = 5
# Or from this, if directions are dear beside X: sooner slows fits that need none.
LATE = 2 * MAX_REFIT_GAP
# Or from this under another penalty, whose steps are dear without them too.
AT_ONCE = 2


def has_too_many(design: Design) -> bool:
    """Tell whether rows see so few unknowns that no kernel holds all the directions."""
    return 0 < RANK * design.stored < design.shape[0] * design.shape[1]


class StiffDirections:
    """The pairs (r, Xᵀr) met so far, boiled down to the stiffest at each refit."""

    def __init__(self, loss: PoissonLoss) -> None:
        self.loss, (m, n) = loss, loss.design.shape
        self._rows, self._images = np.empty((CAPACITY, m)), np.empty((CAPACITY, n))
        self._last: tuple[Array, Array] | None = None
        self._count = 0
        self._doubt: Array = np.zeros((0, 0))  # the rounding error of the kept pairs

    @staticmethod
    def pay_on(design: Design) -> bool:
        """Tell whether the directions are cheap to hold, and X may have some."""
        fits = CAPACITY * sum(design.shape) <= max(MEMORY, design.stored / 8)
        return fits and not design.is_local  # a blur has no few stiff directions

    @staticmethod
    def first_step(design: Design, is_net: bool) -> int:
        """Return the step from which to learn them."""
        if not is_net:
            return AT_ONCE
        is_ample = min(design.shape) >= 8 * CAPACITY  # on a narrow X Newton wins
        own = max(CAPACITY * sum(design.shape), CALL_COST)
        return EARLY if is_ample and design.cost >= own else LATE

    def observe(self, point: Point) -> None:
        """Hold the change of slopes and gradient since the last point."""
        slope = self.loss.likelihood.slope(point.z)
        gradient = self.loss.without_penalty(point)
        if self._last is not None:
            self._add(slope - self._last[0], gradient - self._last[1])
        self._last = slope, gradient

    def stiffest(
        self, point: Point, diagonal: Array, top: tuple[Array, Array]
    ) -> Array:
        """Return the kernel's directions, given a fresh pair for the top one."""
        self.observe(point)
        self._add(*top)
        rows, images = self._rows[: self._count], self._images[: self._count]
        whiten, doubt = self._whitening(point, rows)
        scaled = images * ((point.x > 0) / np.sqrt(diagonal))
        stiffness = whiten @ (scaled @ scaled.T) @ whiten.T
        mix = np.linalg.eigh(stiffness)[1].T[-RANK:] @ whiten
        directions, kept = mix @ images, len(mix)
        self._rows[:kept], self._images[:kept] = mix @ rows, directions
        self._count, self._doubt = kept, mix @ doubt @ mix.T
        return directions

    def moved(self, loss: PoissonLoss, source: Array) -> StiffDirections:
        """Return the pairs for a loss whose column j was ``source[j]``, or is new."""
        twin, count, new = (
            StiffDirections(loss),
            self._count,
            np.flatnonzero(source < 0),
        )
        part = loss.design.columns(new) if new.size else None
        if new.size and part is None:
            return twin
        twin._rows, twin._count, twin._doubt = self._rows, count, self._doubt
        twin._images[:count] = self._images[:count].take(source, axis=1)
        for index in range(count if part else 0):
            twin._images[index, new] = part.adjoint(self._rows[index])  # type: ignore[union-attr]
        return twin

    def _add(self, row: Array, image: Array) -> None:
        index = min(self._count, CAPACITY - 1)
        self._rows[index], self._images[index], self._count = row, image, index + 1

    def _whitening(self, point: Point, rows: Array) -> tuple[Array, Array]:
        """Return W with W(RC⁻¹Rᵀ + E)Wᵀ = I, and E, which allows for rounding."""
        likelihood, kept = self.loss.likelihood, len(self._doubt)
        curvature = likelihood.curvature(point.z)
        root = (curvature > 0) / np.sqrt(curvature + TINY)
        weighted = rows * root
        gram = weighted @ weighted.T
        # A small change of the gradient has the rounding error of the whole gradient.
        error = self.loss.design.rounding * norm(likelihood.weights * root)
        doubt = error * error * np.eye(len(rows))
        doubt[:kept, :kept] = self._doubt
        ridge = EPS ** (2 / 3)  # more nearly dependent rows add nothing
        doubt += np.diag(ridge * (gram + doubt).diagonal() + TINY)
        gram += doubt
        scale = 1 / np.sqrt(gram.diagonal())
        values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
        return (vectors / np.sqrt(np.maximum(values, ridge))).T * scale, doubt
