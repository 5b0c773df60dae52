"""The blur from a grid of unknowns to the frame, in as few operations as it allows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from .._filters import wrapped
from .._numeric import Array

# The share of the PSF's light that may wrap around: less needs a wider margin.
UNSEEN = 1e-4
# The share that may see the frame's far side: less frees edges, but widens margins.
WINGS = 0.2


def extents(psf: Array, share: float) -> list[tuple[int, int]]:
    """Return how far before and after its centre the PSF has all but this share."""
    spans = []
    for axis, k in enumerate(psf.shape):
        profile = np.moveaxis(psf, axis, 0).reshape(k, -1).sum(axis=1)
        first, last = (
            int(np.searchsorted(p.cumsum(), share / 2, "right"))
            for p in (profile, profile[::-1])
        )
        spans.append((max(k // 2 - first, 0), max(k - 1 - last - k // 2, 0)))
    return spans


def widths(psf: Array) -> Array:
    """Return, for each axis, the σ of the Gaussian whose core is as wide."""
    peak: Any = np.unravel_index(psf.argmax(), psf.shape)
    lines = [psf[(*peak[:a], slice(None), *peak[a + 1 :])] for a in range(psf.ndim)]
    # The light above a tenth of the peak, so that a halo does not count.
    return np.array([v[v > 0.1 * v.max()].sum() / v.max() / 2.43 for v in lines])


def transfer(psf: Array, shape: Sequence[int], origin: Sequence[int]) -> Array:
    """Return the transform of a PSF, wrapped onto a grid with ``origin`` at zero."""
    return fft.rfftn(wrapped(psf, shape, origin))


def frequencies(shape: Sequence[int]) -> list[Array]:
    """Return the angular frequencies of a real transform, ready to broadcast."""
    axes = [*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])]
    return list(np.ix_(*[(2 * np.pi * f).astype(np.float32) for f in axes]))


def squared_frequencies(shape: Sequence[int]) -> Array:
    """Return ω² at each entry of a real transform."""
    return np.asarray(sum(w * w for w in frequencies(shape)))


class Blur:
    """A circular convolution on a grid, read inside the frame.

    With ``"extend"`` the cells around the frame are unknowns. Unless ``exact``, that
    margin is only as wide as keeps the frame's light from wrapping back into it, and
    the PSF's core from seeing the far side: its faint wings share the cells between.
    """

    def __init__(
        self,
        psf: Array,
        shape: tuple[int, ...],
        boundary: str,
        dtype: Any,
        workers: int = 1,
        *,
        exact: bool = False,
    ) -> None:
        self.shape, self.dtype, self.workers = shape, dtype, workers
        self.boundary, size, starts = boundary, [], []
        reach, core = extents(psf, UNSEEN), extents(psf, WINGS)
        for axis, (n, far, near) in enumerate(zip(shape, reach, core, strict=True)):
            margin = sum(far)
            if boundary == "extend" and not exact:
                margin = min(margin, max(*far, sum(near) + 4))
            is_wrapped = boundary == "periodic"
            size.append(
                n
                if is_wrapped
                else fft.next_fast_len(n + margin, real=axis == len(shape) - 1)
            )
            # A cell is seen from after it by the PSF's trailing side.
            before = far if size[-1] - n >= sum(far) else near
            starts.append(round((size[-1] - n) * (before[1] + 0.5) / (sum(before) + 1)))
            if size[-1] - n >= sum(far):
                starts[-1] = min(max(starts[-1], far[1]), size[-1] - n - far[0])
        self.size = tuple(size)
        self.grid = self.size if boundary == "extend" else shape
        self._pads = [
            (a, m - n - a) for a, m, n in zip(starts, size, shape, strict=True)
        ]
        self._origin = [k // 2 + a for k, a in zip(psf.shape, starts, strict=True)]
        self.set_psf(psf)

    def set_psf(self, psf: Array) -> None:
        """Take a PSF of the first one's shape, that reaches no further."""
        self.psf, self.widths = psf, widths(psf)
        self._spectrum = transfer(psf.astype(self.dtype), self.size, self._origin)

    def power(self) -> Array:
        """Return |H|² at the frequencies of ``size``."""
        return self._spectrum.real**2 + self._spectrum.imag**2

    def crop(self, x: Array) -> Array:
        """Return the part of a grid that lies inside the frame."""
        x = x.reshape(self.grid)
        if self.boundary != "extend":
            return x
        spans = zip(self._pads, self.shape, strict=True)
        return x[tuple(slice(a, a + n) for (a, _), n in spans)]

    def extend(self, image: Array) -> Array:
        """Continue a frame over the whole grid."""
        return np.pad(image, self._pads, "edge") if self.boundary == "extend" else image

    def forward(self, x: Array) -> Array:
        """Return the blurred frame, flat."""
        x = x.reshape(self.grid)
        if self.boundary == "reflect":
            x = np.pad(x, self._pads, "symmetric")
        spectrum = fft.rfftn(x, workers=self.workers)
        spectrum *= self._spectrum
        # Axis by axis, so that the margin is dropped before it is transformed again.
        for axis, n in enumerate(self.shape[:-1]):
            spectrum = fft.ifft(spectrum, None, axis, None, True, self.workers)
            spectrum = spectrum[(slice(None),) * axis + (slice(n),)]
        image = fft.irfft(spectrum, self.size[-1], workers=self.workers)
        return image[..., : self.shape[-1]].ravel()

    def adjoint(self, values: Array) -> Array:
        """Return the frame's values spread back over the grid, flat."""
        spectrum = np.zeros_like(self._spectrum)
        rows = tuple(map(slice, self.shape[:-1]))
        spectrum[rows] = fft.rfft(
            values.reshape(self.shape), self.size[-1], workers=self.workers
        )
        for axis in reversed(range(len(rows))):
            filled = spectrum[rows[:axis]]
            done = fft.fft(filled, None, axis, None, True, self.workers)
            if not np.may_share_memory(done, filled):
                filled[...] = done
        np.conjugate(spectrum, out=spectrum)  # twice, to save a copy of H
        spectrum *= self._spectrum
        np.conjugate(spectrum, out=spectrum)
        x = self.invert(spectrum, self.size)
        return (self._fold(x) if self.boundary == "reflect" else x).ravel()

    def invert(self, spectrum: Array, shape: tuple[int, ...]) -> Array:
        """Return the inverse real transform, and spoil ``spectrum``."""
        if len(shape) > 1:
            axes = range(len(shape) - 1)
            spectrum = fft.ifftn(spectrum, None, axes, None, True, self.workers)
        return fft.irfft(spectrum, shape[-1], workers=self.workers)

    def _fold(self, x: Array) -> Array:
        """Add the margins back onto the cells they mirror."""
        for axis, (n, pad) in enumerate(zip(self.shape, self._pads, strict=True)):
            rows, cells = (
                np.moveaxis(x, axis, 0),
                np.pad(np.arange(n), pad, "symmetric"),
            )
            inside = rows[pad[0] : pad[0] + n]
            for k in (*range(pad[0]), *range(pad[0] + n, len(cells))):
                inside[cells[k]] += rows[k]
            x = np.moveaxis(inside, 0, axis)
        return x
