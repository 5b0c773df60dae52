"""Deconvolution in one call."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_finite, as_numbers, as_seed, check_number, is_auto
from .._estimators import PoissonInverseRegressor
from .._numeric import Array
from ..operators import Convolution
from .flexure import Flexure
from .strength import Frame, choose_theta

# Negative PSF values below this share of the peak are round-off.
ROUND_OFF = 1e-7


def deconvolve(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    background: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    penalty: Any = "auto",
    theta: float | str = "auto",
    boundary: str = "extend",
    channel_axis: int | None = None,
    tol: float = 1e-2,
    max_iter: int = 5000,
    random_state: Any = 0,
    verbose: int = 0,
) -> Array:
    """Restore a blurred, photon-limited spectrum, image or stack.

    By default the penalty's strength is chosen by predicting held-out pixels.
    A penalty loses a little flux; ``theta=0`` keeps it, but amplifies noise.

    Parameters
    ----------
    image : array-like
        Counts, or any multiple of them, in any number of dimensions.
    psf : array-like
        The non-negative point-spread function, with as many dimensions and its
        centre at ``size // 2``. It is normalised to sum to 1.
    background : float or array-like, optional
        A known level under the signal, in the units of ``image``. Do not subtract
        it first. The result does not include it.
    valid : array-like of bool, optional
        False at dead or saturated pixels, which may hold NaN. They are filled in.
    penalty : str or penalty object, default="auto"
        As in :class:`PoissonInverseRegressor`. "auto" is total variation of first
        and second order on the square root of the image, which suits edges and stars.
    theta : float or "auto", default="auto"
        The penalty's strength; useful values run from 0.001 to 1.
    boundary : {"extend", "periodic", "reflect"}, default="extend"
        What lies outside the frame; see :class:`~skbpge.operators.Convolution`.
    channel_axis : int, optional
        An axis of colours or frames, which are restored one by one.
    tol : float, default=1e-2
        The optimality at which the final fit stops.
    max_iter : int, default=5000
        The most iterations of any one fit.
    random_state : int, RandomState or None, default=0
        Seeds the choice of held-out pixels.
    verbose : int, default=0
        Show progress, and the chosen strength.

    Returns
    -------
    ndarray
        The restored image, in the shape and units of ``image``: float32 if that is,
        else float64.

    Examples
    --------
    >>> from skbpge import deconvolve
    >>> deconvolve([0, 0, 25, 50, 25, 0, 0], [1, 2, 1], theta=0).round(2)
    array([  0.,   0.,   0., 100.,   0.,   0.,   0.])
    """
    if np.ma.is_masked(image):
        raise ValueError(
            "image has masked entries; pass image.data and valid=~image.mask."
        )
    image = as_numbers("image", image)
    dtype = np.float32 if image.dtype.char == "f" else np.float64
    mask = _check_valid(valid, image.shape)
    counts = _check_levels("image", image, mask)
    known = _check_levels("background", 0.0 if background is None else background, mask)
    kernel = _check_psf(psf, image.shape, channel_axis)
    if not is_auto(theta):
        check_number("theta", theta, "[0, inf)", "auto")
    check_number("tol", tol, "[0, inf)")
    seed = as_seed(random_state)
    penalty = Flexure() if is_auto(penalty) else penalty

    restored = np.empty(image.shape, dtype)
    arrays = (restored, counts, known, mask)
    stacks = (
        a[None] if channel_axis is None else np.moveaxis(a, channel_axis, 0)
        for a in arrays
    )
    for out, *data in zip(*stacks, strict=True):
        frame = Frame(*data)
        if not frame.valid.any():
            raise ValueError("valid must be true for some pixel of every channel.")
        X = Convolution(kernel, out.shape, boundary)
        estimator = PoissonInverseRegressor(
            penalty=penalty, tol=tol, max_iter=max_iter, verbose=verbose
        )
        if is_auto(theta):
            estimator.set_params(**choose_theta(X, frame, estimator, seed))
            if verbose:
                print(f"Chose theta={estimator.theta:.3g}.")
        else:
            estimator.theta = float(theta)
        out[...] = X.crop(frame.fit(estimator, X).coef_)
    return restored


def _check_valid(valid: Any, shape: tuple[int, ...]) -> Array:
    if not shape or 0 in shape:
        raise ValueError(f"image must be a non-empty array; it has the shape {shape}.")
    if valid is None:
        return np.broadcast_to(True, shape)
    mask = as_finite("valid", valid)
    if mask.shape != shape or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"valid must hold True or False for each pixel, in the shape {shape}; it "
            f"has the shape {mask.shape} and values from {mask.min()} to {mask.max()}."
        )
    return mask.astype(bool)


def _check_levels(name: str, value: Any, mask: Array) -> Array:
    """Return finite, non-negative values for every pixel; dead ones become 0."""
    values = as_numbers(name, value)
    if values.ndim and values.shape != mask.shape:
        raise ValueError(
            f"{name} must be a number or have the image's shape {mask.shape}; got "
            f"{values.shape}."
        )
    if values.ndim and not mask.all():
        values = np.where(mask, values, 0)
    if not np.isfinite(values).all():
        raise ValueError(
            f"Input {name} contains NaN or infinity. Mark such pixels with "
            f"valid=np.isfinite({name})."
        )
    values = as_finite(name, values)
    if values.min() < 0:
        raise ValueError(
            f"{name} has negative values (down to {values.min():.6g}). Pass the raw "
            "counts as image and any offset as background, rather than subtracting it."
        )
    return np.broadcast_to(values, mask.shape)


def _check_psf(psf: Any, shape: tuple[int, ...], channel_axis: Any) -> Array:
    kernel, ndim = as_finite("psf", psf), len(shape)
    if channel_axis is not None:
        if (
            ndim < 2
            or isinstance(channel_axis, float)
            or channel_axis not in range(-ndim, ndim)
        ):
            raise ValueError(
                f"channel_axis must be None or one axis of an image with several; "
                f"got {channel_axis!r} for the shape {shape}."
            )
        ndim -= 1
    if kernel.ndim != ndim:
        raise ValueError(
            f"psf must have the {ndim} spatial dimensions of image {shape}; it has the "
            f"shape {kernel.shape}. For a colour image, or frames that share a PSF, "
            "set channel_axis (-1 for RGB)."
        )
    if not kernel.size or kernel.max() <= 0:
        raise ValueError("psf must have a positive entry.")
    if kernel.min() < -ROUND_OFF * kernel.max():
        raise ValueError(
            f"psf has negative values (down to {kernel.min():.2g}, with a "
            f"peak of {kernel.max():.2g}). If they are noise in the wings, pass "
            "np.clip(psf, 0, None)."
        )
    kernel = np.maximum(kernel, 0.0)
    return kernel / kernel.sum()
