"""Line integrals through an image."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._checks import as_finite, check_integer, check_shape
from .._costs import LARGE
from .._jit import loops
from .._numeric import Array
from .._threads import in_threads, threads_for
from ._linear import Operator, Traits


class ParallelBeam(Operator):
    """Line integrals through a 2-D image, or through each slice of a 3-D one.

    Each pixel's shadow is shared between the two bins that it falls on, so a view
    keeps the image's sum and a flat image casts no ripples. Bins are one pixel wide.

    Parameters
    ----------
    shape : tuple of int
        The image's (rows, columns), or (slices, rows, columns).
    angles : array-like
        The views, in degrees. As in :func:`skimage.transform.radon`, the view at 0
        sums each column, and pixel ``shape // 2`` falls on bin ``n_bins // 2``.
    n_bins : int, optional
        The bins of a view. The default spans the image's diagonal, as that function's
        ``circle=False`` does. With fewer, what falls beside the detector is not seen.

    Attributes
    ----------
    input_shape : tuple of int
        The shape of the image.
    output_shape : tuple of int
        ([slices,] angles, bins): the transpose of ``radon``'s sinogram.

    Examples
    --------
    >>> import numpy as np
    >>> from skbpge.operators import ParallelBeam
    >>> X = ParallelBeam((3, 3), [0, 90], n_bins=3)
    >>> (X @ np.arange(9.0)).reshape(X.output_shape).round()
    array([[ 9., 12., 15.],
           [21., 12.,  3.]])
    """

    def __init__(
        self, shape: tuple[int, ...], angles: ArrayLike, n_bins: int | None = None
    ) -> None:
        shape, self.angles = (
            check_shape("shape", shape),
            as_finite("angles", angles).copy(),
        )
        if len(shape) not in (2, 3):
            raise ValueError(
                "shape must be (rows, columns) or (slices, rows, columns); got "
                f"{shape}."
            )
        if self.angles.ndim != 1 or not self.angles.size:
            raise ValueError(
                "angles must be a non-empty list of angles in degrees; got the shape "
                f"{self.angles.shape}."
            )
        self._span = math.ceil(math.sqrt(2) * max(shape[-2:]))
        self.n_bins = (
            self._span if n_bins is None else check_integer("n_bins", n_bins, 1)
        )
        super().__init__(
            np.float64, shape, (*shape[:-2], len(self.angles), self.n_bins)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if name != "_slice"}

    @property
    def _traits(self) -> Traits:
        return Traits(is_signed=False)

    @cached_property
    def _slice(self) -> Any:
        """The matrix of one slice, with two entries for each pixel and view."""
        (height, width), n, views = self.input_shape[-2:], self.n_bins, len(self.angles)
        radians = np.radians(self.angles)
        cos, sin = np.cos(radians).round(15), np.sin(radians).round(15)
        shadow = np.maximum(np.abs(cos), np.abs(sin))
        across = (np.arange(width) - width // 2)[:, None] * cos + (
            n // 2 + 0.5 - shadow / 2
        )
        index = np.int32 if 2 * views * height * width < 2**31 else np.int64
        shares = np.empty((height, width, views, 2))
        rows = np.empty(shares.shape, index)
        for i in range(height):
            edge = across - (i - height // 2) * sin  # where each shadow begins
            bins = np.floor(edge)[..., None] + (0, 1)
            shares[i, ..., 0] = np.minimum((bins[..., 1] - edge) / shadow, 1.0)
            shares[i, ..., 1] = 1 - shares[i, ..., 0]
            if n < self._span:  # else only a corner's sliver is beside it, and is kept
                shares[i] *= (bins >= 0) & (bins < n)
            rows[i] = np.clip(bins, 0, n - 1) + n * np.arange(views)[:, None]
        pointers = 2 * views * np.arange(height * width + 1, dtype=index)
        entries = shares.ravel(), rows.ravel(), pointers
        matrix = sparse.csc_array(entries, (views * n, height * width))
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
        return matrix.tocsr()

    def _matvec(self, x: Array) -> Array:
        return _each_slice(self._slice, x, back=False)

    def _rmatvec(self, v: Array) -> Array:
        return _each_slice(self._slice, v, back=True)

    def _column_power(self, weights: Array) -> Array:
        return _each_slice(self._slice.power(2), weights, back=True)

    def _as_sparse(self) -> Any:
        return self._slice if self.shape[1] == self._slice.shape[1] else None

    @property
    def _n_views(self) -> int:
        return len(self.angles)

    def _views(self, k: int, count: int) -> tuple[Array, Operator] | None:
        if len(self.angles) < 2 * count:
            return None
        rows = np.arange(self.shape[0]).reshape(-1, *self.output_shape[-2:])[
            :, k::count
        ]
        views = ParallelBeam(self.input_shape, self.angles[k::count], self.n_bins)
        views._slice = self._slice[rows[0].ravel()]
        return rows.ravel(), views


def _each_slice(matrix: Any, v: Array, *, back: bool) -> Array:
    """Apply a matrix, or its transpose, to all slices in one pass for each thread."""
    slices = v.reshape(-1, matrix.shape[0 if back else 1])
    product = (matrix.T if back else matrix).dot
    if len(slices) == 1:
        return product(slices[0])
    is_large = matrix.nnz * len(slices) >= 16 * LARGE and v.dtype == np.float64
    if is_large and (fast := loops(".operators._compiled")):
        # Unsigned indices need no test for a sign.
        places = (a.view(f"u{a.itemsize}") for a in (matrix.indptr, matrix.indices))
        product = partial(fast.scatter if back else fast.gather, *places, matrix.data)
        product = partial(product, width=matrix.shape[1]) if back else product
    shape = len(slices), matrix.shape[1 if back else 0]
    images = np.empty(shape, np.result_type(v, matrix.dtype))

    def fill(part: Array, out: Array) -> None:
        out[:] = product(np.ascontiguousarray(part.T)).T

    count = min(threads_for(matrix.nnz), len(slices))
    pairs = zip(*(np.array_split(a, count) for a in (slices, images)), strict=True)
    in_threads([partial(fill, *pair) for pair in pairs])
    return images.ravel()
