"""Deblurring a sparse image, with the Hessian of each cluster of non-zeros.

Such a fit is slow because neighbouring unknowns have nearly the same column. Clusters
that lie apart are only loosely tied, and momentum soon settles what is between them.
"""

from __future__ import annotations

import numpy as np

from ..._filters import FAINT
from ..._numeric import TINY, Array
from ..._stencil import Stencil
from ...engine import Point
from ...engine._clustered import ClusteredKernel, Clusters
from ...engine._stacked import Stacked
from .. import newton
from .first_order import safe_curvature
from .program import Program

# Columns with a cosine above this are alike: less makes clusters larger.
ALIKE = 0.3
# An image is sparse if its non-zeros, spread at random, would each be like at most so
# many others. Beyond this, scattered discs join up.
CROWD = 4.5
# Nor may more than this share be non-zero, or a step costs more than it gains.
FULLEST = 0.3
# Clustered steps thin the clumps of a sparse image within this many.
THINNING = 8
# The share of like pairs that clusters may part, until then and afterwards. More keeps
# an extended object in clusters, at a loss.
PARTED_AT_FIRST, PARTED = 0.5, 0.15
# The most members of a cluster. More make fewer, dearer steps.
LARGEST_ON_LINE, LARGEST = 32, 16
# Clusters up to each of these sizes are padded and solved together.
WIDTHS = 2, 6, 16, 32
# Ties between clusters add about this much curvature: less fails more steps.
LOAD = 1.6
# The share added to the diagonal, so that rounding cannot make a cluster singular.
DAMPING = 1e-7
# The most steps with one kernel: more saves its cost, and lets zeros in later.
LONGEST = 8
# The most entries of the non-zeros' columns for each unknown. A kernel then costs about
# twenty diagonal steps.
DEAREST = 200


class Clustered:
    """Supplies clustered kernels while the image is sparse."""

    def __init__(self, program: Program, stencil: Stencil) -> None:
        self.program, self.stencil = program, stencil
        self.kernel: ClusteredKernel | None = None
        self._is_line = stencil.psf.ndim == 1
        # Steps with such kernels, looks that found a crowd, and steps to the next look.
        self._steps = self._misses = self._wait = 0

    def __call__(self, point: Point) -> ClusteredKernel | None:
        self._wait -= 1
        if self._wait <= 0:
            self._refit(point)
        self._steps += self.kernel is not None
        return self.kernel

    def _refit(self, point: Point) -> None:
        if not self._may_pay(point.x):
            self.kernel = None
            return
        self.kernel = self._fitted(point)
        self._misses += self.kernel is None
        gap = min(1 + self._steps // 2, LONGEST)
        self._wait = gap if self.kernel else 2**self._misses

    def _may_pay(self, x: Array) -> bool:
        """Tell whether x is sparse enough to begin such steps, or to go on."""
        stencil, share = self.stencil, int(np.count_nonzero(x)) / len(x)
        # On a line one cut parts two clusters, so their steps can thin any crowd.
        is_line = self._is_line
        if share > FULLEST and (self._steps > THINNING or not is_line):
            return False
        if self.kernel:
            return True
        crowd = 0 if is_line else share * int(np.count_nonzero(stencil.overlap > ALIKE))
        return crowd <= CROWD and share * stencil.psf[stencil.core].size <= DEAREST

    def _fitted(self, point: Point) -> ClusteredKernel | None:
        columns, sums = self._moving(point), self.program.sums
        pairs = self.stencil.alike(columns, ALIKE)
        largest = LARGEST_ON_LINE if self._is_line else LARGEST
        labels = _linked(len(columns), pairs, largest)
        parted = np.count_nonzero(np.diff(labels[pairs]))
        share = PARTED if self._steps > THINNING else PARTED_AT_FIRST
        if not len(columns) or parted > share * len(pairs):
            return None
        groups = _padded(columns, labels)
        bend = LOAD * safe_curvature(self.program.loss.likelihood, point.z)
        # In a margin or a hole, the PSF's wings may be all that sees an unknown.
        is_faint = sums < 0.5 * np.median(sums[columns])
        grams = self.stencil.grams(bend, [members for members, _ in groups], is_faint)
        top = np.max([gram.max() for gram in grams])
        newton.check_curvature(top)
        least = FAINT**2 * top + TINY
        pieces = zip(groups, grams, strict=True)
        return ClusteredKernel(
            [_clusters(*group, gram, least) for group, gram in pieces]
        )

    def _moving(self, point: Point) -> Array:
        """Return the non-zeros, and the zeros that want to rise most, locally."""
        is_zero = point.x == 0
        enters = self.stencil.dips(self.program.slopes(point) * is_zero)
        return np.flatnonzero((enters | ~is_zero) & (self.program.sums > 0))


def _linked(n: int, pairs: Array, most: int) -> Array:
    """Join the clusters of each pair in turn, unless too large; return their labels."""
    parents, sizes = list(range(n)), [1] * n
    for a, b in zip(*pairs.T.tolist(), strict=True):
        while parents[a] != a:
            a = parents[a]
        while parents[b] != b:
            b = parents[b]
        if a != b and sizes[a] + sizes[b] <= most:
            parents[b] = a
            sizes[a] += sizes[b]
    labels = np.array(parents, int)
    for _ in range(most.bit_length()):
        labels = labels[labels]
    return labels


def _padded(columns: Array, labels: Array) -> list[tuple[Array, Array]]:
    """Return the clusters of each width as rows, and which entries are no padding."""
    order = np.argsort(labels, kind="stable")
    _, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    kinds, groups = np.searchsorted(WIDTHS, sizes), []
    for kind in np.unique(kinds):
        size = sizes[kinds == kind, None]
        places = np.arange(size.max())
        at = starts[kinds == kind, None] + np.minimum(places, size - 1)
        groups.append((columns[order[at]], places < size))
    return groups


def _clusters(members: Array, is_used: Array, grams: Array, least: float) -> Clusters:
    extra = DAMPING * np.einsum("kii->ik", grams) + least
    grams *= is_used[:, :, None] & is_used[:, None]
    return Clusters(members.T, is_used.T, Stacked(grams).plus_diagonal(extra))
