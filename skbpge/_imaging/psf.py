"""Measured PSFs: what is commonly wrong with them, and how it is put right."""

import numpy as np
from scipy import fft
from scipy.interpolate import PchipInterpolator

from .._numeric import SINGLE_EPS, Array
from .filters import dilate, smooth

# The deepest negative value that passes as noise, over the peak: more hides a bad PSF.
DEEPEST = 0.1
# The share of the light from which a pedestal is reported: less warns of harmless ones.
PEDESTAL = 0.05
# How much its height may differ from the rim to halfway in: more takes wings for one.
FLAT = 1.25


def prepare(psf: Array, *, repair: bool) -> tuple[Array, list[str]]:
    """Return a non-negative PSF that sums to 1, and what its owner should be told."""
    if not psf.size or psf.max() <= 0:
        raise ValueError("psf must have a positive entry.")
    psf, notes = psf / psf.max(), []
    calm = smooth(psf, [1.5] * psf.ndim)
    # Noise averages out, so it leaves little that is negative once smoothed.
    if psf.min() < -DEEPEST or -calm[calm < 0].sum() > calm.sum() / 2:
        raise ValueError(
            f"psf has negative values too deep to be noise (down to {psf.min():.1%} of "
            "its peak). Subtract less background from it, or pass "
            "np.clip(psf, 0, None)."
        )
    outcome = " That was done for this result." if repair else ""
    if _is_wrapped(psf):
        notes.append(
            "psf seems to be centred at its corner, but its centre must be at "
            f"size // 2: pass np.fft.fftshift(psf).{outcome}"
        )
        psf = fft.fftshift(psf) if repair else psf
    elif _is_astray(psf):
        peak = tuple(map(int, np.unravel_index(psf.argmax(), psf.shape)))
        notes.append(
            f"psf peaks at {peak}, far from its centre at size // 2, which shifts the "
            f"result. Pad it with zeros to put zero lag at the centre.{outcome}"
        )
        pads = [
            (max(k - 1 - 2 * p, 0), max(2 * p + 1 - k, 0))
            for p, k in zip(peak, psf.shape, strict=True)
        ]
        psf = np.pad(psf, pads) if repair else psf
    if pedestal := _pedestal(psf):
        notes.append(
            f"psf stands on a pedestal, {pedestal:.2%} of its peak, that holds "
            f"{min(pedestal * psf.size / psf.sum(), 1):.0%} of its light. Subtract the "
            f"camera's offset from it: the median of its rim.{outcome}"
        )
        psf = psf - pedestal if repair else psf
    psf = _without_noise(psf)
    return psf / psf.sum(), notes


def _without_noise(psf: Array) -> Array:
    """Zero the wings where they are only noise, whose positive half would be a halo."""
    if psf.min() < -SINGLE_EPS:
        noise = float(np.sqrt(np.mean(psf[psf < 0] ** 2)))
        # Averaged over this width, noise falls fivefold for each pair of axes.
        is_light = smooth(psf, [1.5] * psf.ndim) > 3 * noise / 5.3 ** (psf.ndim / 2)
        psf = np.where(dilate(is_light, [1] * psf.ndim) | (psf > 5 * noise), psf, 0)
    return np.maximum(psf, 0)


def _profiles(psf: Array) -> list[Array]:
    """Return the PSF's bright part, summed onto each axis."""
    bright = np.maximum(psf - max(float(np.median(psf)), 0.05), 0)
    return [
        np.moveaxis(bright, axis, 0).reshape(k, -1).sum(axis=1)
        for axis, k in enumerate(psf.shape)
    ]


def _is_wrapped(psf: Array) -> bool:
    """Tell whether the light sits at both ends of an axis, and not at its centre."""
    if psf.flat[0] < 0.25 or psf[tuple(k // 2 for k in psf.shape)] > 0.5 * psf.flat[0]:
        return False
    return any(
        len(p) > 3 and p[-1] > 2 * p[len(p) // 2] and min(p[0], p[1]) > p[len(p) // 2]
        for p in _profiles(psf)
    )


def _is_astray(psf: Array) -> bool:
    """Tell whether the light is far off centre, and is no one-sided delay."""
    for axis, profile in enumerate(_profiles(psf)):
        k, rows = len(profile), np.moveaxis(psf, axis, 0)
        cells = np.flatnonzero(profile)
        if k < 9 or not cells.size or np.abs(cells - k // 2).min() < k / 4:
            continue
        is_one_sided = not (rows[: k // 2].any() and rows[k // 2 + 1 :].any())
        if np.ptp(cells) < k / 4 and not is_one_sided:
            return True
    return False


def _pedestal(psf: Array) -> float:
    """Return the height of a flat floor under the PSF, or 0 if it has none."""
    if max(psf.shape) < 9:
        return 0.0
    radius = np.zeros(psf.shape)
    for axis, k in zip(np.ogrid[tuple(map(slice, psf.shape))], psf.shape, strict=True):
        radius = np.maximum(radius, np.abs(axis - k // 2) / max(k // 2, 4))
    rim, inward = psf[radius > 0.85], psf[(radius > 0.55) & (radius <= 0.8)]
    height = float(np.median(rim))
    is_flat = height / FLAT < np.median(inward) < FLAT * height
    is_even = np.quantile(rim, 0.1) > 0.3 * height
    matters = height < 0.8 and height * psf.size > PEDESTAL * psf.sum()
    return height if is_flat and is_even and matters else 0.0


def narrowed(psf: Array, factor: float) -> Array:
    """Shrink a PSF about its centre of light, which leaves the scene in its place."""
    if factor == 1:
        return psf
    for axis, k in enumerate(psf.shape):
        rows, edges = np.moveaxis(psf, axis, 0), np.arange(k + 1.0)
        centre = float(rows.reshape(k, -1).sum(axis=1) @ (edges[1:] - 0.5))
        summed = np.concatenate([np.zeros_like(rows[:1]), rows.cumsum(axis=0)])
        source = np.clip(centre + (edges - centre) / factor, 0, k)
        with np.errstate(over="ignore"):  # in the slopes of vanishing wings
            rows = np.diff(PchipInterpolator(edges, summed)(source), axis=0)
        psf = np.moveaxis(np.maximum(rows, 0), 0, axis)
    return psf / psf.sum()
