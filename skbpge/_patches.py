"""Filters for a line or a picture with a margin: its inside, its edges and its corners.

No cheap basis makes the whole of such an XᵀX diagonal. But a blur is the same all along
an edge, so waves run along it, and each wave has a small dense basis across it.
"""

import math
from itertools import product

import numpy as np
from scipy import fft

from ._filters import LEAST_POWER, Filter, Periodic, wrapped
from ._numeric import Array
from ._stencil import Stencil

# A box reaches so many of the PSF's widths into the frame: more makes it dearer, and
# less leaves patterns that no one box holds.
OVERLAP = 4


class Rim(Filter):
    """A blur whose last axes begin with a margin. Any axis before them wraps around."""

    def __init__(self, psf: Array, shape: list[int], heights: list[int]) -> None:
        """Take the unknowns' shape, and how many rows see them along those axes."""
        self.length = shape[0] if len(shape) > len(heights) else 1
        depths = shape[-len(heights) :]
        lines = psf.reshape(-1, *psf.shape[-len(heights) :])
        squares = _blurs((lines**2).sum(axis=0)[None], heights, depths)[0].sum(axis=0)
        waves = fft.rfft(lines, self.length, axis=0) if self.length > 1 else lines
        # The faint columns are scaled up, or their patterns would count as unseen.
        norms = np.sqrt(np.where(squares > 0, squares, np.inf))
        unit = _blurs(waves, heights, depths) / norms
        power, basis = np.linalg.eigh(unit.conj().swapaxes(1, 2) @ unit)
        top = power.max()
        kept = (power > LEAST_POWER * top).any(axis=0)
        single = np.complex64 if self.length > 1 else np.float32
        self.basis = np.ascontiguousarray(basis[..., kept], single)
        self.power = np.maximum(power[:, kept] / top, 0.0).astype(np.float32)
        self.squares = np.tile(top * squares, self.length)

    def apply(self, factors: Array, v: Array) -> Array:
        if self.length == 1:
            return self.basis[0] @ (factors[0] * (v @ self.basis[0]))
        waves = fft.rfft(v.reshape(self.length, 1, -1), axis=0)
        amounts = (waves.conj() @ self.basis)[:, 0].conj() * factors
        return fft.irfft(self.basis @ amounts[..., None], self.length, axis=0).ravel()


class Box:
    """The start (1) or the end (-1) of some axes, and the whole of the others (0)."""

    def __init__(self, stencil: Stencil, ends: tuple[int, ...]) -> None:
        self.stencil, self.ends = stencil, ends
        # A whole axis comes first, and each end is turned into a start.
        self.order = np.argsort(np.abs(ends), kind="stable")
        psf = np.flip(stencil.psf, tuple(np.flatnonzero(np.less(ends, 0))))
        margins = np.unravel_index(np.flip(psf).argmax(), psf.shape)
        depths = np.minimum(margins + OVERLAP * stencil.widths + 2, stencil.grid)
        lengths = [fft.next_fast_len(n, real=True) for n in stencil.grid]
        self.shape = np.where(ends, depths, lengths).astype(int)[self.order].tolist()
        self.psf, self.across = psf.transpose(self.order), slice(ends.count(0), None)
        self.size = math.prod(self.shape)
        # The size of its dense bases.
        section = self.shape[self.across]
        self.entries = self.size * math.prod(section) if section else 0

    def places(self) -> tuple[Array, Array]:
        """Return each cell's unknown, and its depth, which is infinite in padding."""
        grid, index = self.stencil.grid, np.indices(self.shape, sparse=True)
        cells, depth = np.zeros(self.shape, np.intp), np.zeros(self.shape)
        for axis, i in zip(self.order, index, strict=True):
            end, last = self.ends[axis], grid[axis] - 1
            place = last - i if end < 0 else np.minimum(i, last)
            cells += math.prod(grid[axis + 1 :]) * place
            depth += i / i.size if end else np.where(i > last, np.inf, 0.0)
        return cells.ravel(), depth.ravel()

    def as_filter(self) -> tuple[Filter, Array]:
        """Return XᵀX on the box, as if no other edge were near, and its N²."""
        if not any(self.ends):
            inside = Periodic(wrapped(self.psf, self.shape, [0] * self.psf.ndim))
            return inside, np.full(self.size, inside.gain**2)
        heights = np.minimum(np.take(self.stencil.frame, self.order), self.shape)
        rim = Rim(self.psf, self.shape, heights[self.across].tolist())
        return rim, rim.squares


class Patches(Filter):
    """The filters of some boxes, side by side. It acts on the unknowns ``cells``."""

    least = 0.0

    def __init__(self, boxes: list[Box]) -> None:
        self.filters, squares = zip(*map(Box.as_filter, boxes), strict=True)
        self.power = np.concatenate([own.power.ravel() for own in self.filters])
        places = zip(*map(Box.places, boxes), strict=True)
        self.cells, depth = map(np.concatenate, places)
        sums = boxes[0].stencil.sums[self.cells]
        # Over the true sums, so that s stays level where a box runs into another edge.
        self.gain = np.concatenate(squares) / np.where(sums > 0, sums, np.inf)
        # Where boxes overlap, an unknown is left to the one whose edge is nearest.
        order, self.owns = np.argsort(depth, kind="stable"), np.zeros(len(sums), bool)
        self.owns[order[np.unique(self.cells[order], return_index=True)[1]]] = True
        self._sizes = [box.size for box in boxes]

    def apply(self, factors: Array, v: Array) -> Array:
        images = []
        for own, size in zip(self.filters, self._sizes, strict=True):
            shape, n = own.power.shape, own.power.size
            images.append(own.apply(factors[:n].reshape(shape), v[:size]))
            factors, v = factors[n:], v[size:]
        return np.concatenate(images)


def has_boxes(stencil: Stencil) -> bool:
    """Tell whether boxes pay: a volume needs 27, and a thin frame has no inside."""
    is_wide = (OVERLAP * stencil.widths < stencil.frame).all()
    return stencil.psf.ndim <= 2 and bool(is_wide)


def boxes_of(stencil: Stencil, n_ends: int) -> list[Box]:
    """Return the boxes at the ends of so many axes: the inside, edges or corners."""
    kinds = product((0, 1, -1), repeat=stencil.psf.ndim)
    return [Box(stencil, ends) for ends in kinds if np.count_nonzero(ends) == n_ends]


def _blurs(psfs: Array, heights: list[int], depths: list[int]) -> Array:
    """Return, for each PSF, the first rows and columns of its blur with a margin."""
    matrices = np.zeros((len(psfs), *heights, *depths), psfs.dtype)
    flipped = np.flip(psfs, tuple(range(1, psfs.ndim)))
    for row in np.ndindex(*heights):
        spans = zip(row, flipped.shape[1:], strict=True)
        seen = matrices[(slice(None), *row, *(slice(i, i + k) for i, k in spans))]
        seen[:] = flipped[tuple(map(slice, seen.shape))]
    return matrices.reshape(len(psfs), math.prod(heights), -1)
