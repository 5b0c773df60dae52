"""Rough inverses of the Hessian of an image under a smooth penalty.

The misfit has the curvature D at each cell, and the penalty P. The steps 1 / (D + P)
suit the patterns that meet both. Coarse ones escape the penalty, and fine ones a blur.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._costs import BLOCK
from ..._filters import Mirrored
from ..._numeric import TINY, Array
from ..._storage import Design
from ..._storage.dense import apply

Inverse = Callable[[Array], Array]

# A coarser grid is added while the penalty is this many times as stiff as the misfit
# on this share of the cells: less of either adds grids that cost more than they gain.
STIFFER = 4.0
STIFF_SHARE = 0.25
# A blur hides the patterns under this share of its power: less lengthens their steps
# further, and overshoots where the counts are uneven.
HIDDEN = 0.02
# Beside a zero no pattern is pure, so that share rises by this times the zeros' share.
LEAK = 0.2
# The share of D that a blur's slow patterns meet: more suits sharp blurs.
TYPICAL_POWER = 0.1


class Pyramid:
    """Longer steps for coarse patterns: an additive multilevel method.

    Each grid has half the cells of the last along each axis, and a pattern on it meets
    a quarter of the penalty. It adds what the finer grids' steps then lack.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        misfit: Array,
        penalty: Array,
        is_zero: Array | None = None,
    ) -> None:
        self.steps = 1 / (misfit + penalty)
        self.coarser: Pyramid | None = None
        if is_zero is not None:  # it stays put, so any pattern meets its whole penalty
            misfit = misfit + penalty * is_zero
        if np.count_nonzero(penalty > STIFFER * misfit) <= STIFF_SHARE * len(misfit):
            return
        # Dense products are faster, for as long as BLAS takes no threads for them.
        maps = (_halving(n, n * len(misfit) < 2 * BLOCK) for n in shape)
        self._down, self._up = zip(*maps, strict=True)
        misfit, penalty = (
            _each_axis(self._down, misfit),
            _each_axis(self._down, penalty),
        )
        share = 0.25 if len(penalty) > 1 else 0.0  # a constant meets no penalty
        halved = tuple(matrix.shape[0] for matrix in self._down)
        self.coarser = Pyramid(halved, misfit, share * penalty)
        self.coarser.steps -= 1 / (misfit + penalty)

    def __call__(self, v: Array) -> Array:
        """Return the step for a slope."""
        step = self.steps * v
        if self.coarser:
            step += _each_axis(self._up, self.coarser(_each_axis(self._down, v)))
        return step


@lru_cache(32)
def _halving(n: int, is_dense: bool) -> tuple[Any, Any]:
    """Return the adjoint of linear interpolation to n cells from half, and that."""
    cells, count = np.arange(n), (n + 1) // 2
    far = np.clip(cells // 2 + 2 * (cells % 2) - 1, 0, count - 1)
    places = np.tile(cells, 2), np.r_[cells // 2, far]
    up = sparse.csr_array((np.repeat([0.75, 0.25], n), places), (n, count))
    return (up.T.toarray("C"), up.toarray()) if is_dense else (up.T.tocsr(), up)


def _each_axis(matrices: tuple[Any, ...], v: Array) -> Array:
    # Each product moves the axis that it maps from the front to the back.
    for matrix in matrices:
        v = (matrix @ v.reshape(matrix.shape[1], -1)).T
    return v.ravel()


class Unblurring:
    """Longer steps for the fine patterns that a blur hides, by a filter on cosines."""

    def __init__(self, blur: Mirrored, compares_cells: bool) -> None:
        self.blur = blur
        cosines = np.ix_(*(np.cos(np.pi / n * np.arange(n)) for n in blur.shape))
        # The share of P that each pattern meets.
        self.roughness = 1 - sum(cosines) / len(cosines) if compares_cells else 1.0

    @classmethod
    def of(
        cls, design: Design, shape: tuple[int, ...], *, compares_cells: bool
    ) -> Unblurring | None:
        """Return the filter, if X blurs this grid and hides most of its patterns."""
        stencil = design.as_stencil()
        if stencil is None or stencil.frame != shape:  # cosines would miss a margin
            return None
        blur = Mirrored(stencil.psf, shape)
        return cls(blur, compares_cells) if (blur.power < HIDDEN).mean() > 0.5 else None

    def fitted(self, misfit: Array, penalty: Array, is_lit: Array) -> Inverse:
        """Return the inverse for these curvatures, given a mask of the non-zeros."""
        ratio = np.exp(np.log(penalty[is_lit] / misfit[is_lit] + TINY).mean())
        least = HIDDEN + LEAK * (1 - is_lit.mean())
        factors = 1 / (self.blur.power + least + ratio * self.roughness)
        single = partial(self.blur.apply, factors.astype(np.float32))
        scale = np.sqrt((TYPICAL_POWER + ratio) / (TYPICAL_POWER * misfit + penalty))
        return lambda v: scale * apply(single, scale * v, np.dtype(np.float32))
