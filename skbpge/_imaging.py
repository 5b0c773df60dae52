"""Deconvolution in one call."""

import math
from itertools import islice, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.model_selection import KFold

from ._checks import as_finite, as_numbers, as_seed, check_number, is_auto
from ._estimators import PoissonInverseRegressor, PoissonInverseRegressorCV
from ._numeric import Array
from .operators import Convolution

# θ is chosen on a window of about this many pixels, or a few PSFs if that is more.
SEARCH_PIXELS, SEARCH_PSFS = 2**17, 2
# Each fold holds out a fifth of the pixels; a small window affords several folds.
FOLDS = 5
# Held-out scores settle long before the optimum does.
SEARCH_TOL = 1e-2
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
    tol: float = 1e-3,
    max_iter: int = 5000,
    random_state: Any = 0,
    verbose: int = 0,
) -> Array:
    """Restore a blurred, photon-limited spectrum, image or stack.

    By default the penalty and its strength are those that best predict held-out
    pixels. A penalty loses a little flux; ``theta=0`` keeps it, but amplifies noise.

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
        As in :class:`PoissonInverseRegressor`. "auto" chooses between "tv" and
        "roughness", and is "tv" if ``theta`` is given.
    theta : float or "auto", default="auto"
        The penalty's strength; useful values run from 0.001 to 1.
    boundary : {"extend", "periodic", "reflect"}, default="extend"
        What lies outside the frame; see :class:`~skbpge.operators.Convolution`.
    channel_axis : int, optional
        An axis of colours or frames, which are restored one by one.
    tol : float, default=1e-3
        The optimality at which the final fit stops.
    max_iter : int, default=5000
        The most iterations of any one fit.
    random_state : int, RandomState or None, default=0
        Seeds the choice of held-out pixels.
    verbose : int, default=0
        Show progress, and the chosen penalty and strength.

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
    base = PoissonInverseRegressor(tol=tol, max_iter=max_iter, verbose=verbose)

    restored = np.empty(image.shape, dtype)
    arrays = [restored, counts, known, mask]
    if channel_axis is None:
        channels = [arrays]
    else:
        channels = list(
            zip(*(np.moveaxis(a, channel_axis, 0) for a in arrays), strict=True)
        )  # type: ignore[arg-type]
    for out, *data in channels:
        if not data[2].any():
            raise ValueError("valid must be true for some pixel of every channel.")
        X, estimator = Convolution(kernel, out.shape, boundary), clone(base)
        if is_auto(theta):
            estimator.set_params(**_search(X, data, penalty, base, seed))
        else:
            estimator.set_params(
                theta=theta, penalty="tv" if is_auto(penalty) else penalty
            )
        out[...] = X.crop(_fit(estimator, X, *data).coef_)
    return restored


def _fit(
    estimator: Any, X: Convolution, counts: Array, known: Array, mask: Array
) -> Any:
    is_constant = not any(known.strides)
    background = known.flat[0] if is_constant else known.ravel()
    return estimator.fit(X, counts.ravel(), mask.ravel(), background)


def _search(
    X: Convolution, data: list[Array], penalty: Any, base: Any, seed: int
) -> dict[str, Any]:
    """Return the settings that best predict held-out pixels."""
    window = _window(data[0], data[2], X.psf.shape)
    counts, known, mask = (a[window] for a in data)
    pixels = np.flatnonzero(mask)
    if len(pixels) < 2:
        raise ValueError("theta='auto' needs two valid pixels in image; give theta.")
    splitter = KFold(min(FOLDS, len(pixels)), shuffle=True, random_state=seed)
    splits = islice(splitter.split(pixels), max(1, SEARCH_PIXELS // counts.size))
    search = PoissonInverseRegressorCV(
        thetas=2,
        penalty=["tv", "roughness"] if is_auto(penalty) else penalty,
        cv=[(pixels[train], pixels[test]) for train, test in splits],
        tol=max(base.tol, SEARCH_TOL),
        max_iter=base.max_iter,
        verbose=base.verbose,
    )
    _fit(
        search, Convolution(X.psf, counts.shape, _edge(X, counts)), counts, known, mask
    )
    if base.verbose:
        print(f"Chose penalty={search.penalty_!r} and theta={search.theta_:.3g}.")
    settings = {"theta": search.theta_, "penalty": search.penalty_}
    if counts.shape == X.output_shape:
        settings["init"] = search.coef_
    return settings


def _edge(X: Convolution, window: Array) -> str:
    """Return the boundary for a window, past which the scene goes on."""
    return X.boundary if window.shape == X.output_shape else "extend"


def _window(
    counts: Array, mask: Array, psf_shape: tuple[int, ...]
) -> tuple[slice, ...]:
    """Return the part of an image, small enough to search, with the most contrast."""
    sizes = list(counts.shape)
    while math.prod(sizes) > SEARCH_PIXELS:
        axis = int(np.argmax(np.divide(sizes, psf_shape)))
        if sizes[axis] <= SEARCH_PSFS * psf_shape[axis]:
            break
        sizes[axis] = sizes[axis] * 15 // 16
    spans = [
        [
            slice(k, k + size)
            for k in np.unique(
                np.linspace(0, n - size, -(-2 * n // size) - 1, dtype=int)
            )
        ]
        for n, size in zip(counts.shape, sizes, strict=True)
    ]

    def contrast(window: tuple[slice, ...]) -> tuple[float, int]:
        values = counts[window][mask[window]]
        return float(values.var() * values.size) if values.size else 0.0, values.size

    return max(product(*spans), key=contrast)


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
                f"channel_axis must be None or one axis of an image that has several; "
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
            f"psf has negative values (down to {kernel.min() / kernel.max():.2g} of its "
            "peak), but light cannot be negative. If they are noise in the wings, pass "
            "np.clip(psf, 0, None)."
        )
    kernel = np.maximum(kernel, 0.0)
    return kernel / kernel.sum()
