"""Deconvolution in one call."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._checks import is_dask
from .._numeric import Array
from .deconvolver import Deconvolver
from .docs import with_shared_docs
from .inputs import check_axes, check_size


@with_shared_docs
def deconvolve(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    background: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    penalty: Any = "auto",
    theta: float | str = "auto",
    boundary: str = "extend",
    channel_axis: int | tuple[int, ...] | None = None,
    tol: float | None = None,
    max_iter: int = 5000,
    random_state: Any = 0,
    verbose: int = 0,
    spacing: Sequence[float] | None = None,
    exposure: ArrayLike | None = None,
    gain: float | None = None,
    read_noise: float | None = None,
    outliers: str | bool = "auto",
    n_jobs: int | None = None,
) -> Array:
    """Restore a blurred, photon-limited spectrum, image or stack.

    By default the noise and the penalty's strength are learned from the image, and a
    warning says so if the image contradicts the PSF.

    Parameters
    ----------
    image : array-like
        Counts, or any multiple of them, in any number of dimensions. It may be masked,
        have a unit, or have negative pixels, as it does once the sky is subtracted.
    %(PSF)s
    %(FRAME)s
    %(SETTINGS)s

    Returns
    -------
    ndarray
        The restored image, in the shape and units of ``image``: float32 if that is,
        else float64.

    See Also
    --------
    Deconvolver : Learns once for many frames, and restores Dask arrays in tiles.

    Examples
    --------
    >>> from skbpge import deconvolve
    >>> deconvolve([0, 0, 25, 50, 25, 0, 0], [1, 2, 1], theta=0).round(2)
    array([  0.,   0.,   0., 100.,   0.,   0.,   0.])
    """
    arrays: list[Any] = [image, background, valid, exposure]
    if is_dask(arrays[0]):
        check_size(arrays[0].shape, check_axes(channel_axis, arrays[0].shape), 1)
    deconvolver = Deconvolver(
        psf,
        penalty=penalty,
        theta=theta,
        boundary=boundary,
        channel_axis=channel_axis,
        tol=tol,
        max_iter=max_iter,
        random_state=random_state,
        verbose=verbose,
        spacing=spacing,
        gain=gain,
        read_noise=read_noise,
        outliers=outliers,
        n_jobs=n_jobs,
    )
    return deconvolver.fit_transform(
        *(a.compute() if is_dask(a) else a for a in arrays)
    )
