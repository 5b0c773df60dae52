"""Coded diffraction patterns."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .._checks import as_numbers, check_finite
from .._numeric import Array, abs2, double
from .._threads import threads_for
from ._linear import Operator


class CodedDiffraction(Operator):
    """Far-field diffraction of a signal behind each of several masks.

    The output is the unitary FFT of ``mask * signal`` for each mask in turn.

    Parameters
    ----------
    masks : array-like of shape (L, ...)
        L real or complex masks, each of the signal's shape.

    Attributes
    ----------
    input_shape : tuple of int
        The shape of the signal.
    output_shape : tuple of int
        The shape of ``masks``.

    Examples
    --------
    >>> import numpy as np
    >>> from skbpge.operators import CodedDiffraction
    >>> X = CodedDiffraction([[1, 1, 1, 1], [1, -1, 1, -1]])
    >>> abs(X @ np.ones(4)) ** 2
    array([4., 0., 0., 0., 0., 0., 4., 0.])
    """

    def __init__(self, masks: ArrayLike) -> None:
        masks = as_numbers("masks", masks)
        if masks.ndim < 2 or not masks.size:
            raise ValueError(
                "masks must have the shape (number of masks, *signal shape); got "
                f"{masks.shape}. For a single mask pass mask[None]."
            )
        check_finite("masks", masks)
        is_single = masks.dtype.char in "fF"
        self.masks = masks.astype(np.complex64 if is_single else np.complex128)
        super().__init__(self.masks.dtype, masks.shape[1:], masks.shape)
        self._axes = tuple(range(1, masks.ndim))

    def _matvec(self, x: Array) -> Array:
        fields = self.masks * x.reshape(self.input_shape)
        workers = threads_for(fields.size)
        return fft.fftn(
            fields, axes=self._axes, norm="ortho", overwrite_x=True, workers=workers
        ).ravel()

    def _rmatvec(self, v: Array) -> Array:
        v = v.reshape(self.output_shape).astype(
            np.result_type(v, self.dtype), copy=False
        )
        fields = fft.ifftn(
            v, axes=self._axes, norm="ortho", workers=threads_for(v.size)
        )
        fields *= self.masks.conj()
        return fields.sum(axis=0).ravel()

    def _exposures(self, count: int, single: bool) -> list[Operator]:
        # A subclass may have other rows.
        if type(self) is not CodedDiffraction or not self._is_random():
            return [self]
        masks = self.masks.astype(np.complex64 if single else np.complex128, copy=False)
        runs = np.array_split(masks, min(count, len(masks)))
        return [CodedDiffraction(run) for run in runs]

    def _is_random(self) -> bool:
        """Tell whether the rows of successive masks overlap as if by chance.

        Those overlaps are the spectrum of the masks' product. Its power is speckle
        then, whose mean square is twice its squared mean; defocus gives more, or less.
        """
        masks: Array = self.masks
        masks = masks / (np.abs(masks).max() or 1.0)
        power = abs2(fft.fftn(masks * np.roll(masks, 1, 0).conj(), axes=self._axes))
        power = double(power).reshape(len(masks), -1)
        chance = np.sum(power.mean(axis=1) ** 2)
        return bool(abs(np.mean(power**2, axis=1).sum() - 2 * chance) < 0.5 * chance)

    def _column_power(self, weights: Array) -> Array:
        count = len(self.masks)
        power = abs2(double(self.masks)).reshape(count, -1)
        return weights.reshape(count, -1).mean(axis=1) @ power
