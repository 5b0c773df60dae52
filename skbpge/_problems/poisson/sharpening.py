"""Which kernel a blur takes: diagonal at first, and then one that knows the PSF."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._numeric import Array
from ..._patches import has_boxes
from ...engine import Kernel, Point
from ...engine._clustered import ClusteredKernel
from .. import newton
from .clusters import Clustered
from .filtering import Filtered
from .first_order import Diagonal, safe_curvature
from .spots import SPOTS_AFTER, Spots
from .sweeps import Slanted, Swept
from .turns import TurnKernel

# Diagonal steps come first, which end an easy fit: more waste less on those, and delay
# the others. This is about the cost of four filtered steps.
OPENING = 16
# Clustered steps end most fits within this many: fewer leaves them for dearer Hessians.
CLUSTERED_STEPS = 100
# A spot gets a step if at most so many slopes are half the steepest. More breaks the
# momentum of fits that are slow everywhere.
FEW = 8

Supplier = Callable[[Point], Kernel | None]


class Sharpening(newton.Switch):
    """Supplies diagonal kernels, and the blur's own if those are slow."""

    def __init__(self, plain: Diagonal, tol: float) -> None:
        measure = plain.program.optimality
        self.choice = _Choice(plain, tol)
        super().__init__(plain, self.choice, 1, lambda _: OPENING, measure, tol)
        self.moved = plain.moved

    @property
    def patience(self) -> int:
        """The steps to wait at the least before Newton's, however cheap those seem."""
        return CLUSTERED_STEPS if isinstance(self.choice.last, ClusteredKernel) else 0


class _Choice:
    """Supplies a clustered kernel, or else a filtered one, or else a diagonal one."""

    def __init__(self, plain: Diagonal, tol: float) -> None:
        self.plain, self.tol = plain, tol
        self.last: Kernel | None = None
        self._suppliers: list[Supplier] | None = None
        self._spots: Spots | None = None
        # Steps in a row without a filter, and the one at which to look for a spot.
        self._run, self._due = 0, SPOTS_AFTER

    def _suppliers_from(self, x: Array) -> list[Supplier]:
        program = self.plain.program
        stencil = program.loss.design.as_stencil()
        if stencil is None:
            return []
        suppliers: list[Supplier] = [Clustered(program, stencil)]
        if stencil.psf.ndim <= 2:  # in a volume, a spot is hardly wider than the PSF
            self._spots = Spots(program, stencil)
        if has_boxes(stencil) and stencil.is_slanted:
            suppliers.append(Slanted(program, stencil, self.tol))
        elif stencil.has_filter:
            suppliers.append(Filtered(program, stencil, self.tol))
        elif has_boxes(stencil):
            suppliers.append(Swept(program, stencil, self.tol))
        # Clusters take on any line, so on a full one the filter has the first try.
        is_full = stencil.psf.ndim == 1 and 2 * np.count_nonzero(x) > len(x)
        return suppliers[::-1] if is_full else suppliers

    def __call__(self, point: Point, constant: float) -> Kernel:
        if self._suppliers is None:
            self._suppliers = self._suppliers_from(point.x)
        if self._spots and self._is_held_up(point):
            loss = self.plain.program.loss
            bend = safe_curvature(loss.likelihood, point.z)
            return TurnKernel(loss.design, bend, [self._spots], None)
        was_plain, self.last = self.last is None, None
        for supplier in self._suppliers:
            if kernel := supplier(point):
                self.last = kernel
                return kernel
        return self.plain(point, constant) if was_plain else self.plain.afresh(point)

    def _is_held_up(self, point: Point) -> bool:
        """Tell, now and then, whether a long run waits for only a few unknowns."""
        is_run = self.last is None or isinstance(self.last, ClusteredKernel)
        self._run = (self._run + 1) * is_run
        if self._run < self._due:
            return False
        self._due = self._run + max(SPOTS_AFTER // 2, self._run // 4)
        slopes = np.abs(self.plain.program.slopes(point))
        return int(np.count_nonzero(slopes > slopes.max() / 2)) <= FEW
