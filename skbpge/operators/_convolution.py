"""Convolution with a point-spread function."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .._checks import as_finite, as_numbers, check_option, check_shape
from .._filters import wrapped
from .._numeric import Array
from .._stencil import Stencil
from .._threads import threads_for
from ._linear import Operator, Traits


class Convolution(Operator):
    """Blur by a point-spread function (PSF), in any number of dimensions.

    Parameters
    ----------
    psf : array-like
        The PSF, used as given and not normalised. Its centre is at ``size // 2``
        along each axis, as in :func:`scipy.ndimage.convolve`. With a float32 PSF,
        float32 input gives float32 output.
    shape : tuple of int
        The shape of the observed image.
    boundary : {"extend", "periodic", "reflect"}, default="extend"
        What lies outside the frame. ``"extend"`` makes that margin part of the
        unknown, ``"periodic"`` wraps around, and ``"reflect"`` mirrors the image as
        :mod:`scipy.ndimage` does.

    Attributes
    ----------
    input_shape : tuple of int
        The shape of the unknown: with ``"extend"``, ``shape + psf.shape - 1``.
    output_shape : tuple of int
        The shape of the observed image.

    Examples
    --------
    >>> import numpy as np
    >>> from skbpge.operators import Convolution
    >>> X = Convolution([0.25, 0.5, 0.25], (4,))
    >>> X.input_shape
    (6,)
    >>> X @ np.arange(1.0, 7.0)
    array([2., 3., 4., 5.])
    """

    def __init__(
        self, psf: ArrayLike, shape: tuple[int, ...], boundary: str = "extend"
    ) -> None:
        check_option("boundary", boundary, ("extend", "periodic", "reflect"))
        shape, given = check_shape("shape", shape), as_numbers("psf", psf)
        is_single = given.dtype.kind == "f" and given.itemsize <= 4
        kernel = as_finite("psf", given)
        if kernel.ndim != len(shape) or not kernel.size:
            raise ValueError(
                f"psf must be a non-empty array with one axis for each of shape "
                f"{shape}; it has the shape {kernel.shape}."
            )
        axes = list(zip(shape, kernel.shape, strict=True))
        extended = tuple(n + k - 1 for n, k in axes)
        dtype = np.float32 if is_single else np.float64
        super().__init__(dtype, extended if boundary == "extend" else shape, shape)
        self.psf, self.boundary = kernel.astype(dtype), boundary
        self._margins = [((k - 1) // 2, k // 2) for _, k in axes]

        # A periodic image of a fast size needs no padding; all else is padded, and
        # read from the part of a circular convolution that has not wrapped.
        wraps = boundary == "periodic" and all(n == _fast(n) for n in shape)
        self._pads = boundary != "extend" and not wraps
        self._size = shape if wraps else tuple(map(_fast, extended))
        self._source = tuple(map(slice, shape if wraps else extended))
        origin = [k // 2 if wraps else k - 1 for k in kernel.shape]
        self._spectrum = fft.rfftn(wrapped(kernel.astype(float), self._size, origin))

    def crop(self, x: ArrayLike) -> Array:
        """Return the part of an unknown that lies inside the frame.

        Parameters
        ----------
        x : array-like
            An unknown, such as ``coef_``: flat, or of ``input_shape``.

        Returns
        -------
        ndarray of ``output_shape``
            The image without its margin.
        """
        x = np.asarray(x)
        if x.size != self.shape[1]:
            raise ValueError(
                f"x must have the {self.shape[1]} entries of input_shape "
                f"{self.input_shape}; it has the shape {x.shape}."
            )
        x = x.reshape(self.input_shape)
        if self.boundary != "extend":
            return x
        pairs = zip(self._margins, self.output_shape, strict=True)
        return x[tuple(slice(before, before + n) for (before, _), n in pairs)]

    @property
    def _traits(self) -> Traits:
        return Traits(is_blur=True, is_signed=bool(self.psf.min() < 0))

    def _matvec(self, x: Array) -> Array:
        x = x.reshape(self.input_shape)
        if self._pads:
            for axis in range(x.ndim):
                x = x.take(self._padded_cells(axis), axis)
        frame = tuple(map(slice, self.output_shape))
        return self._filter(x, adjoint=False)[frame].ravel()

    def _rmatvec(self, v: Array) -> Array:
        x = self._filter(v.reshape(self.output_shape), adjoint=True)[self._source]
        if self._pads:
            for axis in range(x.ndim):
                x = self._fold(x, axis)
        return x.ravel()

    def _filter(self, x: Array, *, adjoint: bool) -> Array:
        if x.dtype.kind == "c":
            real, imaginary = (
                self._filter(a, adjoint=adjoint) for a in (x.real, x.imag)
            )
            return real + 1j * imaginary
        x = x.astype(np.result_type(x, self.dtype), copy=False)
        workers = threads_for(x.size)
        spectrum = fft.rfftn(x, self._size, workers=workers)
        if adjoint:  # conjugating twice in place saves a copy of the PSF's spectrum
            np.conjugate(spectrum, out=spectrum)
        spectrum *= self._spectrum
        if adjoint:
            np.conjugate(spectrum, out=spectrum)
        return fft.irfftn(spectrum, self._size, workers=workers, overwrite_x=True)

    def _padded_cells(self, axis: int) -> Array:
        """Return the cell of the image that each padded cell repeats."""
        return _padded(self.output_shape[axis], self._margins[axis], self.boundary)

    def _fold(self, padded: Array, axis: int) -> Array:
        """Add the margins back onto the cells they repeat: the adjoint of padding."""
        cells, padded = self._padded_cells(axis), padded.swapaxes(0, axis)
        start = self._margins[axis][0]
        stop = start + self.output_shape[axis]
        folded = padded[start:stop]
        for margin in (slice(start), slice(stop, None)):
            np.add.at(folded, cells[margin], padded[margin].copy())
        return folded.swapaxes(0, axis)

    def _column_power(self, weights: Array) -> Array:
        squared = Convolution(self.psf**2, self.output_shape, self.boundary)
        return np.maximum(squared.rmatvec(weights), 0.0)

    def _as_stencil(self) -> Stencil:
        return Stencil(self.psf.astype(float), self.output_shape, self.boundary)


@lru_cache(8)  # every product asks, and on a small frame padding is dear
def _padded(n: int, margins: tuple[int, int], boundary: str) -> Array:
    if boundary == "periodic":
        return np.pad(np.arange(n), margins, "wrap")
    return np.pad(np.arange(n), margins, "symmetric")


def _fast(n: int) -> int:
    return int(fft.next_fast_len(n, real=True))
