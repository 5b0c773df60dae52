"""Which kernel a blur takes: diagonal at first, and then one that knows the PSF."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from ...engine import Kernel, Point
from ...engine._clustered import ClusteredKernel
from .. import newton
from .clusters import Clustered
from .filtering import Filtered
from .first_order import Diagonal
from .sweeps import Swept

# Diagonal steps come first, which end an easy fit: more waste less on those, and delay
# the others. This is about the cost of four filtered steps.
OPENING = 16
# Clustered steps end most fits within this many: fewer leaves them for dearer Hessians.
CLUSTERED_STEPS = 100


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

    @cached_property
    def _suppliers(self) -> list[Callable[[Point], Kernel | None]]:
        program = self.plain.program
        stencil = program.loss.design.as_stencil()
        if stencil is None:
            return []
        kernels: list[Callable[[Point], Kernel | None]] = [Clustered(program, stencil)]
        if stencil.has_filter:
            kernels.append(Filtered(program, stencil, self.tol))
        elif stencil.psf.ndim < 3:  # a volume's 26 rims cost more than they gain
            kernels.append(Swept(program, stencil, self.tol))
        # Any line counts as sparse, so there the filter has the first try.
        return kernels[::-1] if stencil.psf.ndim == 1 else kernels

    def __call__(self, point: Point, constant: float) -> Kernel:
        was_plain, self.last = self.last is None, None
        for supplier in self._suppliers:
            if kernel := supplier(point):
                self.last = kernel
                return kernel
        return self.plain(point, constant) if was_plain else self.plain.afresh(point)
