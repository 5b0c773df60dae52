"""Gram matrices of nearby columns of a blur, from the small window that they reach."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ._costs import BLOCK
from ._numeric import Array


class Windows:
    """A weighted blur, in which the column of a cell begins ``lead`` rows before it.

    No window ends more than ``margin`` beyond the frame or the PSF. Of one that is
    wider than a periodic frame, the overlap of the two ends is left out, and so are
    the mirror images of mirror images in a reflected one.
    """

    def __init__(
        self, psf: Array, lead: Array, weights: Array, boundary: str, margin: Array
    ) -> None:
        self.lead, self.boundary = lead, boundary
        self.size, self.frame = np.array(psf.shape), np.array(weights.shape)
        self.psf = _Padded(psf, margin, "constant")
        mode = "wrap" if boundary == "periodic" else "constant"
        self.roots = _Padded(np.sqrt(weights), margin, mode)

    def grams(self, cells: Array) -> Array:
        """Return a matrix for each cluster of an array (clusters, members, axes)."""
        starts, (k, width, _) = cells - self.lead, cells.shape
        corners, ends = starts.min(axis=1), starts.max(axis=1) + self.size
        if self.boundary != "periodic":  # no row lies outside the frame
            corners = np.clip(corners, 0, self.frame - 1)
            ends = np.clip(ends, corners + 1, self.frame)
        shapes = ends - corners
        # Clusters of like extent are done together, as many as stay in the cache.
        order = np.argsort(shapes.max(axis=1), kind="stable")
        count = 1 + int(shapes.prod(axis=1).sum()) * width // BLOCK
        grams = np.empty((k, width, width))
        for some in np.array_split(order, min(count, k)):
            shape, corner = shapes[some].max(axis=0), corners[some, None]
            columns = self.psf.cut(corner - starts[some], shape)
            for is_seen, images in self._mirrored(starts[some]):
                columns[is_seen] += self.psf.cut((corner - images)[is_seen], shape)
            columns *= self.roots.cut(corner, shape)
            grams[some] = columns @ columns.transpose(0, 2, 1)
        return grams

    def _mirrored(self, starts: Array) -> Iterator[tuple[Any, Array]]:
        """Yield, for each edge and corner, whose images reach the frame, and theirs."""
        if self.boundary != "reflect":
            return
        before = -1 - 2 * self.lead - starts
        images = np.stack([starts, before, before + 2 * self.frame], axis=-1)
        is_seen = (-self.size[:, None] < images) & (images < self.frame[:, None])
        axes = np.arange(len(self.size))
        sides: Any = is_seen.any(axis=(0, 1))
        for side in product(*map(np.flatnonzero, sides)):
            if any(side):
                yield is_seen[..., axes, side].all(axis=-1), images[..., axes, side]


class _Padded:
    """An array from which windows are cut, also beyond its edges."""

    def __init__(self, array: Array, margin: Array, mode: Any) -> None:
        self.array, self.margin = np.pad(array, np.c_[margin, margin], mode), margin

    def cut(self, corners: Array, shape: Array) -> Array:
        """Return a flat copy of the window at each corner."""
        at = np.moveaxis(corners + self.margin, -1, 0)
        views = sliding_window_view(self.array, tuple(shape))
        return views[tuple(at)].reshape(*at.shape[1:], shape.prod())
