"""Signs that the PSF is wider than the blur in the image."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._numeric import SINGLE_EPS, Array
from .blur import transfer
from .evidence import Evidence, settle, weigh
from .guidance import Guide
from .objective import Objective
from .psf import narrowed
from .solver import TRIAL_STEPS, Solver
from .sources import judge_sources
from .yardsticks import LIKELY, SURE

# The thickness, in −log|H|², of a shell of frequencies: more is steadier, and coarser.
SHELL = 0.75
# The least fall of an extended scene's spectrum, for each axis, as too sharp a blob
# overshoots along each: more narrows a suspect PSF further.
USUAL_FALL = 1 / 6
# Residual power, over the noise's, that calls for a narrower PSF: less tries oftener.
SUSPECT = 0.4
# The factor by which a trial narrows it: nearer 1 is finer, and takes more trials.
TRIAL = 0.85
# The fall of the residuals that confirms it: less narrows PSFs that were right.
RELIEF = 2.2
# The most that unexplained residuals count as noise: more is safer, and blurs.
MOST_CAUTION = 5.0
# The most that a PSF is narrowed: further suits grosser errors, and sharpens nothing.
NARROWEST = 0.45
# The share of the penalty for lone sources, as the evidence speaks for the sky between.
LONE = 0.3


class Verdict(NamedTuple):
    """What the data say of the PSF, and one that they allow."""

    psf: Array
    found: Evidence
    caution: float
    variance: float | None  # of the sources, if the scene is a field of them
    notes: list[str]


def examine(solver: Solver, least_gain: float) -> Verdict:
    """Fit with a PSF, and hold back if the data contradict it."""
    psf, found = solver.blur.psf, settle(solver, least_gain)

    def refit(factor: float) -> Evidence:
        solver.blur.set_psf(narrowed(psf, factor))
        return settle(solver, least_gain, found.theta)

    rise, error = _rise(solver, found)
    is_rising = rise > LIKELY * error
    is_resampled = found.noise.max() > 2 * found.noise.min()  # it colours the noise
    guide = Guide(found.theta, found.gain, False)
    are_lone, size = judge_sources(
        solver, guide, is_rising=is_rising, is_resampled=is_resampled
    )
    if size is not None:
        return Verdict(psf, found, 1.0, size, [])
    factor, misfit = 1.0, found.excess * found.gain
    variance = (1 - (rise - error)) / (1 + USUAL_FALL * max(psf.ndim, 2))
    if variance < 0.99 and (is_rising or not are_lone):  # stars have a flat spectrum
        factor = math.sqrt(max(variance, NARROWEST**2))
        factor *= max(factor, TRIAL**0.5)  # too narrow costs little, and too wide much
        found = refit(factor)
    while found.excess > SUSPECT and TRIAL * factor >= NARROWEST:
        # Both take the same few steps, as those alone may lower the residuals.
        start = solver.x
        found = _probe(solver, narrowed(psf, factor), found, least_gain)
        solver.x = start
        trial = _probe(solver, narrowed(psf, TRIAL * factor), found, least_gain)
        if RELIEF * trial.excess * trial.gain > found.excess * found.gain:
            break
        factor *= TRIAL
        found = refit(factor)
    is_relieved = factor < 1 and misfit > RELIEF * found.excess * found.gain
    if is_relieved:  # the widest PSF that fits leaves the scene no width at all
        factor = min(factor, TRIAL**1.5)
        found = refit(factor)
    notes = []
    if is_relieved or rise > SURE * error:
        notes.append(
            "The image is sharper than psf allows: the PSF is too wide, or sampled "
            f"more finely than the image. It was narrowed to {factor:.0%} of its width,"
            " so the result is less sharp than the right PSF would make it."
        )
    if found.excess > 2 * MOST_CAUTION:
        notes.append(
            "No scene blurred by psf explains the image: the residuals have "
            f"{found.excess:.0f} times the noise's power. Check the PSF and the "
            "background, and leave out saturated pixels with valid."
        )
    # What the model cannot explain is as good as noise.
    caution = min(max(found.excess, 1.0), MOST_CAUTION)
    if are_lone and found.excess < RELIEF:
        caution = LONE
    return Verdict(narrowed(psf, factor), found, caution, None, notes)


def _probe(solver: Solver, psf: Array, found: Evidence, least_gain: float) -> Evidence:
    """Take a few steps with a PSF, and weigh the result; θ stays."""
    solver.blur.set_psf(psf)
    loss = Objective(solver.misfit, solver.flexure(found.theta))
    solver.run(loss, 0.0, steps=TRIAL_STEPS)
    return weigh(solver, loss.penalty, least_gain)._replace(theta=found.theta)


def _rise(solver: Solver, found: Evidence) -> tuple[float, float]:
    """Return the slope of the scene's log spectrum in −log|H|², and its error.

    Points have a flat spectrum and larger things a falling one, so a rise at the
    finest scales that the data show is the PSF's doing: that share of its variance is
    too much.
    """
    blur, misfit = solver.blur, solver.misfit
    taper: Array = np.ones(())
    for n in blur.shape:
        inward = np.minimum(np.arange(n), np.arange(n)[::-1]) + 1.0
        ramp = np.minimum(inward / (0.2 * (n + 1)), 1)  # over the outer fifth
        taper = np.multiply.outer(taper, np.sin(np.pi / 2 * ramp) ** 2)

    def spectrum(image: Array) -> Array:
        image = image.reshape(blur.shape)
        return fft.rfftn((image - np.average(image, weights=taper)) * taper, blur.size)

    # The estimate is tapered before it is blurred. Tapering the image instead would
    # leak power to where the PSF passes none.
    mean = misfit.mean(blur.forward(solver.x))
    data = transfer(blur.psf, blur.size, [k // 2 for k in blur.psf.shape])
    data *= spectrum(blur.crop(solver.x))
    data += spectrum(misfit.valid * (misfit.counts - mean))
    power = blur.power().ravel()
    light = taper.ravel() ** 2 * np.maximum(misfit.valid * misfit.counts, 1e-30)
    noise = found.noise * float(light.sum())

    # The last shell holds all that is lost in round-off, and is left out.
    shell = (-np.log(np.clip(power, SINGLE_EPS, 1)) / SHELL).astype(int)
    n = int(-math.log(SINGLE_EPS) / SHELL)
    count = np.bincount(shell, minlength=n)[:n]
    seen, noisy, passed = (
        np.bincount(shell, a, n)[:n][count > 0] / count[count > 0]
        for a in (np.abs(data.ravel()) ** 2, noise, power)
    )
    passed = np.maximum(passed, 1e-30)
    worth = count[count > 0] * taper.size / math.prod(blur.size) / 1.3
    signal = np.maximum(seen - noisy, 1e-6 * noisy)
    # The noise itself is known only to a tenth or so, and worse if it is not white.
    doubt = 0.5 if np.ptp(found.noise) else 0.2
    # Where few pixels are lit, few make the noise, and neighbouring frequencies agree.
    lit = light.mean() ** 2 / np.mean(light**2)
    errors = (
        np.sqrt(seen**2 / worth + noisy**2 * (doubt**2 + 1 / (lit * worth))) / signal
    )
    shown = np.flatnonzero(np.cumprod((errors < 0.5) | (worth < 8)) * (errors < 0.5))
    shown = shown[max(len(shown) // 3, 1) :]
    if len(shown) < 3:
        return 0.0, math.inf
    depth, height = -np.log(passed[shown]), np.log(signal[shown] / passed[shown])
    line, covariance = np.polyfit(depth, height, 1, w=1 / errors[shown], cov="unscaled")
    # A regular pattern has peaks in its spectrum, which show as scatter about the line.
    scatter = np.sum(((height - np.polyval(line, depth)) / errors[shown]) ** 2)
    inflation = max(float(scatter) / (len(shown) - 2), 1.0)
    return float(line[0]), math.sqrt(covariance[0, 0] * inflation)
