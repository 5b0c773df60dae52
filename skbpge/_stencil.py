"""What kernels can know of a blur beyond its products."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, sparse
from scipy.linalg import convolution_matrix
from scipy.spatial import KDTree

from ._filters import (
    Filter,
    Mirrored,
    Periodic,
    Separable,
    has_cheap_bases,
    is_awkward,
    wrapped,
)
from ._numeric import SINGLE_EPS, Array
from ._windows import Windows

# The share of a PSF's power beyond each side of its core. More makes the core cheaper,
# but its sharp edge then hides how alike two neighbours are.
WINGS = 1e-5
# A PSF is slanted if mirroring it changes a cosine between columns by this much.
SLANT = 0.01


@dataclass(frozen=True)
class Stencil:
    """A non-negative PSF, the frame that it blurs, and the pixels that X's rows are."""

    psf: Array
    frame: tuple[int, ...]
    boundary: str
    rows: Array | None = None

    @cached_property
    def grid(self) -> tuple[int, ...]:
        """The shape of the unknown."""
        extra = (np.array(self.psf.shape) - 1) * (self.boundary == "extend")
        return tuple((self.frame + extra).tolist())

    @property
    def has_filter(self) -> bool:
        """Whether a cheap basis makes XᵀX diagonal. Cosines would miss a margin."""
        return self.boundary != "extend" or self._factors is not None

    @property
    def is_slanted(self) -> bool:
        """Whether the basis is cosines, and the PSF is unlike its mirror image."""
        if self.boundary != "reflect" or self._factors:
            return False
        mirrored = np.roll(self.overlap[::-1], 1, axis=0)
        return bool(np.abs(self.overlap - mirrored).max() > SLANT)

    def as_filter(self) -> Filter:
        """Return XᵀX of the whole frame, in that basis."""
        assert self.has_filter
        if self._factors:
            return Separable(list(map(self._matrix, self._factors, self.frame)))
        if self.boundary == "periodic":
            return Periodic(wrapped(self.psf, self.frame, [0] * self.psf.ndim))
        return Mirrored(self.psf, self.frame)

    @cached_property
    def _factors(self) -> list[Array] | None:
        """The PSF's profiles, if it is their product and a basis for each axis pays."""
        pays = is_awkward if self.boundary == "periodic" else has_cheap_bases
        return _profiles(self.psf) if pays(self.grid) else None

    @cached_property
    def sums(self) -> Array:
        """The column sums of a whole frame with a margin, free of FFT round-off."""
        sums = np.flip(self.psf)
        for axis, n in enumerate(self.frame):
            sums = np.apply_along_axis(np.convolve, axis, sums, np.ones(n))
        return sums.ravel()

    def _matrix(self, profile: Array, n: int) -> Array:
        """Return the blur of one axis."""
        k = len(profile)
        matrix = convolution_matrix(profile, n + k - 1, "valid")
        if self.boundary == "extend":
            return matrix
        folded = np.zeros((n, n))
        np.add.at(folded, self._extended(np.arange(n), [k]), matrix.T)
        return folded.T

    def _extended(self, image: Array, size: Sequence[int]) -> Array:
        """Give an image of the unknown the margin that a PSF of this size sees."""
        if self.boundary == "extend":
            return image
        mode: Any = "wrap" if self.boundary == "periodic" else "symmetric"
        return np.pad(image, [((k - 1) // 2, k // 2) for k in size], mode)

    @cached_property
    def _powers(self) -> list[Array]:
        """The profile of the PSF's square along each axis."""
        return _marginals((self.psf / self.psf.max()) ** 2)

    @cached_property
    def widths(self) -> Array:
        """The standard deviation of the PSF's square, along each axis."""
        return np.sqrt(
            [np.cov(np.arange(len(p)), aweights=p, ddof=0) for p in self._powers]
        )

    def nearby(self, values: Array) -> Array:
        """Return, for each row, a mean of the rows' values over those widths."""
        means = self.smoothed(self._framed(values), self.widths).ravel()
        return means if self.rows is None else means[self.rows]

    def smoothed(self, image: Array, widths: Array | float) -> Array:
        """Apply a Gaussian filter, which wraps around if the blur does."""
        mode = "wrap" if self.boundary == "periodic" else "reflect"
        return ndimage.gaussian_filter(image, widths, mode=mode)

    def dips(self, slopes: Array) -> Array:
        """Return a mask of the unknowns whose slope is negative, and lowest locally."""
        image = slopes.reshape(self.grid)
        return ((image < 0) & (image == ndimage.minimum_filter(image, 3))).ravel()

    def _framed(self, values: Array) -> Array:
        """Add up the values of the rows in their pixels."""
        if self.rows is not None:
            values = np.bincount(self.rows, values, math.prod(self.frame))
        return values.reshape(self.frame)

    def columns(self, index: Array) -> Any:
        """Return some columns as a CSR matrix, free of an FFT's round-off."""
        places = np.full(self.grid, -1)
        places.flat[index] = np.arange(len(index))
        places = self._extended(places, self.psf.shape)
        cells = np.nonzero(places >= 0)
        pixels = np.arange(math.prod(self.frame)).reshape(self.frame)
        reach = [(k - 1, k - 1) for k in self.psf.shape]
        padded = np.pad(pixels, reach, constant_values=-1)
        rows = sliding_window_view(padded, self.psf.shape)[cells]
        at = np.nonzero((rows >= 0) & (self.psf > 0))
        entries = self.psf[at[1:]], (rows[at], places[cells][at[0]])
        matrix = sparse.csr_array(entries, (pixels.size, len(index)))
        return matrix if self.rows is None else matrix[self.rows]

    @cached_property
    def overlap(self) -> Array:
        """The cosine between two inner columns, by their offset, which may be < 0."""
        lags = [2 * k + 1 for k in self.psf.shape]
        table = fft.irfftn(
            np.abs(fft.rfftn(self.psf / self.psf.max(), lags)) ** 2, lags
        )
        return table / table.flat[0]

    def places(self, columns: Array) -> Array:
        """Return the pixel in which each column peaks: for the margin, at the edge."""
        cells = self._cells(columns)
        if self.boundary != "extend":
            return cells
        peak = np.unravel_index(np.flip(self.psf).argmax(), self.psf.shape)
        return np.clip(cells - peak, 0, np.array(self.frame) - 1)

    def depths(self, places: Array) -> Array:
        """Return how far each pixel lies from the nearest edge."""
        return np.minimum(places, np.subtract(self.frame, 1) - places).min(axis=-1)

    def alike(self, columns: Array, least: float) -> Array:
        """Return the pairs of places in ``columns`` that overlap so far, most first.

        On a line, the columns must ascend, and each is paired only with the next.
        """
        cells = self.places(columns)
        offsets = _centred(np.argwhere(self.overlap > least), self.overlap.shape)
        reach = np.abs(offsets).max(axis=0) + 0.5
        if len(reach) == 1:
            pairs = np.flatnonzero(np.diff(cells[:, 0]) < reach)[:, None] + (0, 1)
        else:
            period = self.frame / reach if self.boundary == "periodic" else None
            tree = KDTree(cells / reach, boxsize=period)
            pairs = tree.query_pairs(1.0, np.inf, output_type="ndarray")
        cosines = self.overlap[tuple(self.offset(*cells[pairs.T]).T)]
        order = np.argsort(-cosines, kind="stable")
        return pairs[order[: np.count_nonzero(cosines > least)]]

    @cached_property
    def core(self) -> tuple[slice, ...]:
        """The box of the PSF that holds nearly all its power."""
        box = []
        for profile in self._powers:
            shares = np.cumsum(profile) / profile.sum()
            first, last = np.searchsorted(shares, (WINGS, 1 - WINGS)).tolist()
            if self.boundary == "reflect":  # a window must hold the mirror images too
                first = min(first, len(profile) - 1 - last)
                last = len(profile) - 1 - first
            box.append(slice(first, last + 1))
        return tuple(box)

    def grams(
        self, weights: Array, groups: list[Array], is_faint: Array
    ) -> list[Array]:
        """Return Xᵀ diag(weights) X on each row of each array of nearby columns.

        Only the PSF's core counts, except in a row with a faint column.
        """
        weights, size = self._framed(weights), np.array(self.psf.shape)
        lead = size - 1 if self.boundary == "extend" else size // 2
        cells = [c[:, :1] + self.offset(c, c[:, :1]) for c in map(self._cells, groups)]
        extent = np.max([np.ptp(c, axis=1).max(axis=0) for c in cells], axis=0)
        grams = [np.empty((*g.shape, g.shape[1])) for g in groups]
        for faint, box in (False, self.core), (True, tuple(slice(0, k) for k in size)):
            chosen = [is_faint[g].any(axis=1) == faint for g in groups]
            if not any(map(np.any, chosen)):
                continue
            own = lead - [axis.start for axis in box]
            windows = Windows(self.psf[box], own, weights, self.boundary, size + extent)
            for gram, places, some in zip(grams, cells, chosen, strict=True):
                if some.any():
                    gram[some] = windows.grams(places[some])
        return grams

    def gram(self, weights: Array, columns: Array) -> Array:
        """Return that matrix for one set of nearby columns, wings and all."""
        is_faint = np.broadcast_to(True, math.prod(self.grid))
        return self.grams(weights, [columns[None]], is_faint)[0][0]

    def _cells(self, columns: Array) -> Array:
        return np.stack(np.unravel_index(columns, self.grid), axis=-1)

    def offset(self, cells: Array, origins: Array) -> Array:
        """Return the shortest way from each origin to its cell."""
        offset = cells - origins
        return _centred(offset, self.frame) if self.boundary == "periodic" else offset


def _marginals(array: Array) -> list[Array]:
    """Return, for each axis, the sum over the others."""
    axes = range(array.ndim)
    return [array.sum(axis=tuple(np.delete(axes, axis))) for axis in axes]


def _centred(offset: Array, period: Array | tuple[int, ...]) -> Array:
    half = np.floor_divide(period, 2)
    return (offset + half) % period - half


def _profiles(psf: Array) -> list[Array] | None:
    """Return a profile for each axis, if a PSF is their outer product."""
    profiles = _marginals(psf / psf.sum())
    profiles[0] *= psf.sum()
    miss = np.abs(reduce(np.multiply.outer, profiles) - psf)
    # Whatever its type now, it may have been stored in single precision.
    allowed = SINGLE_EPS**0.5 * (psf + SINGLE_EPS * psf.max())
    return profiles if (miss <= allowed).all() else None
