"""From what users hold (masks, units, channels) to plain frames."""

import math
import os
from numbers import Integral
from typing import Any

import numpy as np

from .._checks import as_finite, as_numbers, import_extra, is_dask
from .._numeric import Array
from .objective import Frame

# Bytes that a restoration needs for each pixel of a channel, as measured.
WORKING_BYTES = 100


def unit_of(value: Any) -> Any:
    """Return the unit of an Astropy or Pint quantity, or None."""
    if isinstance(value, np.ma.MaskedArray):
        value = value.data
    if hasattr(value, "m_as"):
        return value.units
    unit = getattr(value, "unit", None)
    return unit if hasattr(unit, "to") else None


def conversion(name: str, given: Any, unit: Any) -> float:
    """Return the factor from one unit to another; a bare number is taken as it is."""
    if given is None:
        return 1.0
    target = "" if unit is None else unit
    try:
        return float(
            given.to(target) if hasattr(given, "to") else (1 * given).m_as(target)
        )
    except (TypeError, ValueError, AttributeError) as error:
        wanted = "a bare number" if unit is None else f"the unit {unit}"
        raise ValueError(
            f"{name} has the unit {given}, which cannot be converted to {wanted}. Give "
            "both in like units, or both as bare numbers."
        ) from error


def stripped(name: str, value: Any, unit: Any) -> tuple[Array, Any]:
    """Return the numbers in a given unit, and their mask or False."""
    factor = conversion(name, unit_of(value), unit)
    value = value.magnitude if hasattr(value, "m_as") else value
    mask = getattr(value, "mask", False)
    if not isinstance(mask, np.ndarray | np.bool_):
        mask = False
    elif isinstance(value, np.ndarray):
        value = getattr(value, "unmasked", value.view(np.ndarray))
    else:
        value = value.data
    values = as_numbers(name, value)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must be real.")
    return values if factor == 1 else factor * values, mask


def check_axes(channel_axis: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the channel axes, ascending."""
    if not shape or 0 in shape:
        raise ValueError(f"image must be a non-empty array; it has the shape {shape}.")
    if channel_axis is None:
        return ()
    given = channel_axis if isinstance(channel_axis, tuple | list) else [channel_axis]
    ndim = len(shape)
    axes = {
        int(a) % ndim
        for a in given
        if isinstance(a, Integral) and -ndim <= int(a) < ndim
    }
    if len(axes) != len(given) or len(axes) == ndim:
        raise ValueError(
            "channel_axis must be None, or one or more axes of an image that has "
            f"others too; got {channel_axis!r} for the shape {shape}."
        )
    return tuple(sorted(axes))


def channels_first(array: Any, axes: tuple[int, ...]) -> Any:
    """Move the channel axes to the front."""
    return np.moveaxis(array, axes, tuple(range(len(axes))))


def check_psf(psf: Any, shape: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    """Return the PSFs with the channel axes first, of length 1 where they share one."""
    values, mask = stripped("psf", psf, unit_of(psf))
    kernel, ndim = as_finite("psf", np.where(mask, 0, values)), len(shape) - len(axes)
    if kernel.ndim == ndim:
        return kernel[(None,) * len(axes)]
    if kernel.ndim == len(shape) and all(
        kernel.shape[a] in (1, shape[a]) for a in axes
    ):
        return channels_first(kernel, axes)
    raise ValueError(
        f"psf must have the {ndim} spatial dimensions of image {shape}, and may have "
        f"its channel axes too; it has the shape {kernel.shape}. For colours, or "
        "frames that share a PSF, set channel_axis (-1 for RGB)."
    )


def check_spacing(spacing: Any, ndim: int) -> tuple[float, ...] | None:
    """Return the size of a cell along each spatial axis."""
    if spacing is None:
        return None
    if isinstance(spacing, tuple | list) and spacing:
        spacing = [stripped("spacing", s, unit_of(spacing[0]))[0] for s in spacing]
    sizes = as_finite("spacing", stripped("spacing", spacing, unit_of(spacing))[0])
    if sizes.shape != (ndim,) or sizes.min() <= 0:
        raise ValueError(
            f"spacing must be a positive number for each of the {ndim} spatial axes; "
            f"got {sizes.tolist()}."
        )
    return tuple(sizes.tolist())


def check_size(shape: tuple[int, ...], axes: tuple[int, ...], n_jobs: int) -> None:
    """Refuse an array whose restoration would not fit in the machine's memory."""
    size, channels = math.prod(shape), math.prod(shape[a] for a in axes)
    needed = (
        WORKING_BYTES * size / channels * min(n_jobs, channels) + 2 * 8 * size
    )  # the image and the result
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = 2**36  # a large workstation's
    if needed > memory:
        raise ValueError(
            f"image, of the shape {shape}, is too large: it would take about "
            f"{needed / 1e9:,.0f} GB of memory, and there are {memory / 1e9:,.0f}. "
            "Restore it in tiles: Deconvolver(psf).fit_transform(dask.array.from_array("
            "image, chunks)) is lazy."
        )


def check_broadcast(name: str, given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    """Refuse a shape that does not broadcast to the image's."""
    pairs = zip(given[::-1], shape[::-1], strict=False)
    if len(given) > len(shape) or any(k not in (1, n) for k, n in pairs):
        raise ValueError(
            f"{name} must be a number or broadcast to the image's shape {shape}; got "
            f"{given}."
        )


def as_frames(image: Any, background: Any, valid: Any, exposure: Any) -> Frame:
    """Check the arrays, and broadcast them to the image; what is not valid is 0."""
    unit = unit_of(image)
    given = {
        "image": stripped("image", image, unit),
        "background": stripped("background", _or(background, 0.0), unit),
        "exposure": stripped("exposure", _or(exposure, 1.0), unit_of(exposure)),
        "valid": stripped("valid", _or(valid, True), None),
    }
    shape, mask = given["image"][0].shape, given["valid"][0]
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise ValueError(
            "valid must hold True or False for each pixel; it has values from "
            f"{mask.min()} to {mask.max()}."
        )
    for name, (values, _) in given.items():
        check_broadcast(name, values.shape, shape)
    mask = mask.astype(bool, copy=False)
    for _, hidden in given.values():
        mask = mask & ~hidden if np.any(hidden) else mask
    if not given["exposure"][0].all():
        mask = mask & (given["exposure"][0] != 0)
    counts, known, seen = (
        np.broadcast_to(_checked(name, given[name][0], mask), shape)
        for name in ("image", "background", "exposure")
    )
    return Frame(counts, known, np.broadcast_to(mask, shape), seen)


def load(
    arrays: list[Any], channel_axis: Any, workers: int, ndim: int | None = None
) -> tuple[Any, tuple[int, ...], tuple[int, ...], Any]:
    """Return frames or aligned Dask arrays; the shape; the channel axes; the dtype."""
    image = arrays[0]
    shape = tuple(
        image.shape if hasattr(image, "shape") else as_numbers("image", image).shape
    )
    if ndim not in (None, len(shape)):
        raise ValueError(
            f"image must have the {ndim} dimensions that it had in fit; it has the "
            f"shape {shape}."
        )
    if np.isnan(shape).any():
        raise ValueError("image has unknown chunk sizes; call compute_chunk_sizes().")
    axes = check_axes(channel_axis, shape)
    data: Any
    if is_dask(image):
        data, dtype = _aligned(*arrays), image.dtype
    else:
        check_size(shape, axes, workers)
        data = as_frames(*(a.compute() if is_dask(a) else a for a in arrays))
        dtype = data.counts.dtype
    return data, shape, axes, np.float32 if dtype.char == "f" else np.float64


def _aligned(image: Any, *others: Any) -> list[Any]:
    """Return the image, background, valid and exposure, in the image's chunks."""
    da = import_extra("dask.array", "dask")
    arrays = [image]
    for name, value in zip(("background", "valid", "exposure"), others, strict=True):
        if value is not None and not is_dask(value):
            unit = unit_of(value) if name == "exposure" else None
            value, mask = stripped(name, value, unit)
            value = np.ma.array(value, mask=mask) if np.any(mask) else value
        if value is not None and value.ndim:
            check_broadcast(name, value.shape, image.shape)
            value = value[(None,) * (image.ndim - value.ndim)]
            pairs = zip(image.chunks, value.shape, image.shape, strict=True)
            chunks = tuple(c if k == n else (1,) for c, k, n in pairs)
            value = (
                value.rechunk(chunks)
                if is_dask(value)
                else da.from_array(value, chunks)
            )
            value = da.broadcast_to(value, image.shape, image.chunks)
        elif is_dask(value):
            value = value.compute()
        arrays.append(value)
    return arrays


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value


def _checked(name: str, values: Array, valid: Array) -> Array:
    if name != "image" or values.dtype.kind == "b" or values.dtype == np.float16:
        values = values.astype(float, copy=False)
    is_sound = np.isfinite(values).all() and name != "image" and values.min() >= 0
    if not is_sound and not valid.all():
        values = np.where(valid, values, 0)
    if not np.isfinite(values).all():
        raise ValueError(
            f"Input {name} contains NaN or infinity. Mark such pixels with "
            f"valid=np.isfinite({name})."
        )
    if name != "image" and values.min() < 0:
        raise ValueError(f"{name} has negative values (down to {values.min():.6g}).")
    return values
