"""The second pass's penalty, which is slack where, and how, an estimate varies."""

from typing import NamedTuple

import numpy as np

from .._numeric import Array, inner
from .blur import frequencies
from .filters import dilate, erode, smooth
from .flexure import OFFSET, Bending, Stencil
from .loops import chunks, places
from .objective import Misfit
from .yardsticks import REACH, SURE

# By the evidence rule, a cell's weight times its energy is its share of the noise: the
# number of parameters that a cell can have, γ. So the weights are γ (gain / energy)^p.
# That power: 1/2 would repeat the first pass, and 1 makes beads.
POWER = 0.87
# Lines and stacks want this much more, as γ is reckoned for pictures: more blurs.
UNLIKE_PICTURES = 2.3
# The weight, over θ² / gain, at which γ is counted: more smooths less.
REFERENCE = 10.0
# A cell's least energy, over the noise: less smooths a flat sky harder, and slowly.
LEAST_ENERGY = 2e-3
# The least share of the energy in any direction: less follows a filament further.
ROUNDNESS = 0.02
# The width, in cells, over which the energy is averaged: less follows the noise too.
WINDOW = 1.2
# The order of that mean: at 1 a bright point frees the cells around it to ring.
ORDER = 0.25
# Under a PSF wider than this σ all lengths grow with it: less smooths sooner.
USUAL_WIDTH = 2.0
# A frame with a cell seen less than this share is held calm there: more dulls any edge.
BARELY_SEEN = 0.05


class Guide(NamedTuple):
    """What turns an estimate into a penalty, in the solver's units."""

    theta: float
    gain: float
    # Whether the weights are tensors, which smooth along filaments and membranes.
    steers: bool
    order: float = ORDER


def guided(misfit: Misfit, stencil: Stencil, estimate: Array, guide: Guide) -> Bending:
    """Return the quadratic penalty that an estimate suggests."""
    ndim, gain = stencil.ndim, guide.gain
    slope = min(USUAL_WIDTH / float((misfit.blur.widths / stencil.density).min()), 1.0)
    if ndim == 1:  # or the window would hold too few cells to tell noise from structure
        slope /= 2
    widths, least = WINDOW / slope * stencil.density, LEAST_ENERGY * gain * slope**2
    order = guide.order
    if guide.steers:
        weights = stencil.tensor(estimate, OFFSET, slope)
        scale = (weights[:ndim].sum(axis=0) + least) ** (order - 1)
        weights = np.array([smooth(entry * scale, widths) for entry in weights])
        energy = weights[:ndim].sum(axis=0)
        weights *= energy ** (1 / order - 1)
        energy **= 1 / order
        weights[:ndim] += ROUNDNESS * energy + least
        weights /= weights[:ndim].mean(axis=0)
        _invert(weights.reshape(len(weights), -1), ndim)
    else:
        energy = stencil.energy(estimate, OFFSET, slope) ** order
        energy = smooth(energy, widths) ** (1 / order)
        weights = np.ones([1] * (ndim + 1), energy.dtype)
    _calm(energy, misfit)
    weights = weights * (gain / (energy + least)) ** POWER
    power = misfit.blur.power()
    symbol = stencil.symbol(frequencies(misfit.blur.size), 1.0)
    symbol *= REFERENCE * guide.theta**2 / gain
    parameters = float(np.mean(power / (power + symbol + 1e-20)))
    strength = parameters * (1.0 if ndim == 2 else UNLIKE_PICTURES)
    return Bending(stencil, strength, weights, slope, 0.0)


def lower_bound(misfit: Misfit, estimate: Array, gain: float) -> Array:
    """Return a floor that keeps dark rings from forming around bright, narrow things.

    Zero does that on a dark ground. Where a peak stands far above a ground that is
    bright but even, the ground's lowest level nearby, less its unevenness, does.
    """
    blur = misfit.blur
    sharpness = inner(blur.psf, blur.psf)
    radii = np.ceil(REACH * np.maximum(blur.widths, 0.8)).astype(int).tolist()
    scene = smooth(estimate.reshape(blur.grid), blur.widths)
    low = erode(scene, radii)
    uneven = dilate(np.abs(low - smooth(low, np.divide(radii, 2))), radii)
    uneven += np.sqrt((gain * sharpness) * low)
    ground = dilate(low, radii)
    is_peak = dilate(scene - ground, radii) > SURE * uneven
    low += ground
    low = np.maximum(low / 2 - uneven, 0) * is_peak
    # Nor does a chance gap between photons make a hole in a faint glow.
    glow = np.minimum(smooth(ground, 2 * np.array(radii)), gain * sharpness)
    return np.maximum(low, glow / 2, out=low).ravel()


def _calm(energy: Array, misfit: Misfit) -> None:
    """Discount what the estimate does in the frame's barely seen cells."""
    blur = misfit.blur
    seen = blur.crop(blur.adjoint(np.ones(len(misfit.counts), energy.dtype)))
    if seen.min() < BARELY_SEEN * seen.max():
        well = (1 - 2 * BARELY_SEEN) * seen.max()
        blur.crop(energy)[...] *= np.clip(seen / well, 0, 1) ** 10


def _invert(tensors: Array, ndim: int) -> None:
    """Invert symmetric matrices of size 2 or 3 in place, by their cofactors."""
    table = places(ndim)
    for part in chunks(0, tensors.shape[1]):
        m = tensors[:, part][table]
        if ndim == 2:
            cofactors = np.array([[m[1, 1], -m[0, 1]], [-m[0, 1], m[0, 0]]])
        else:
            cofactors = np.cross(m[[1, 2, 0]], m[[2, 0, 1]], axis=1)
        tensors[:, part][table] = cofactors / (m[0] * cofactors[0]).sum(axis=0)
