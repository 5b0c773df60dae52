"""Signs that the PSF is wider than the blur in the image."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._numeric import Array
from .blur import transfer
from .evidence import Evidence, settle, weigh
from .guidance import Guide
from .objective import Objective
from .points import LONE, judge_sources
from .psf import narrowed
from .solver import Solver

# Frequencies are pooled in shells of this thickness in −log|H|², up to this many.
SHELL, SHELLS = 0.75, 24
# Standard errors at which a rise of the spectrum rules out stars, and is reported.
LIKELY, SURE = 2.3, 3.5
# Few photons make points seem narrower than the PSF, by up to this variance in cells².
POINTS, POINTS_IF_RISING = -0.5, -0.1
# Extended scenes have spectra that fall at this rate or faster. One that clearly does
# not would be sharpened without bound, so the PSF is narrowed until it does.
USUAL_FALL = 0.3
# Residuals in the passband with this share of the noise's power call for a trial of a
# PSF narrower by this factor, which is kept if they then fall by this factor.
SUSPECT, TRIAL, RELIEF = 0.4, 0.85, 2.2
# The steps of such a trial, and the most by which a suspect PSF is narrowed further.
TRIAL_STEPS, MARGIN = 20, 0.92
# Residuals with this many times the noise's power are reported, whatever their cause.
MISFIT = 10.0
# They count as noise, up to this factor.
MOST_CAUTION = 5.0
# The least factor by which a PSF is narrowed.
NARROWEST = 0.45


class Verdict(NamedTuple):
    """What the data say of the PSF, and one that they allow."""

    psf: Array
    found: Evidence
    caution: float
    points: float
    notes: list[str]


def examine(solver: Solver, least_gain: float) -> Verdict:
    """Fit with a PSF, and hold back if the data contradict it."""
    psf, found = solver.blur.psf, settle(solver, least_gain)

    def refit(factor: float) -> Evidence:
        solver.blur.set_psf(narrowed(psf, factor))
        return settle(solver, least_gain, found.theta)

    rise, error = _rise(solver, found)
    is_rising = rise > LIKELY * error
    least = POINTS_IF_RISING if is_rising else POINTS
    # Resampling, which colours the noise, spreads a point over cells.
    if found.noise.max() > 2 * found.noise.min():
        least = math.inf
    guide = Guide(found.theta, found.gain, False)
    are_lone, points = judge_sources(solver, guide, least)
    if points:
        return Verdict(psf, found, 1.0, points, [])
    factor, misfit = 1.0, found.excess * found.gain
    variance = (1 - (rise - error)) / (1 + USUAL_FALL)
    if variance < 0.99 and (is_rising or not are_lone):  # stars have a flat spectrum
        factor = math.sqrt(max(variance, NARROWEST**2))
        factor *= max(factor, MARGIN)  # too narrow costs little, and too wide much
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
        factor = min(factor, TRIAL * MARGIN)
        found = refit(factor)
    notes = []
    if is_relieved or rise > SURE * error:
        notes.append(
            "The image is sharper than psf allows: the PSF is too wide, or sampled "
            f"more finely than the image. It was narrowed to {factor:.0%} of its width,"
            " so the result is less sharp than the right PSF would make it."
        )
    if found.excess > MISFIT:
        notes.append(
            "No scene blurred by psf explains the image: the residuals have "
            f"{found.excess:.0f} times the noise's power. Check the PSF and the "
            "background, and leave out saturated pixels with valid."
        )
    # What the model cannot explain is as good as noise.
    caution = min(max(found.excess, 1.0), MOST_CAUTION)
    if are_lone and found.excess < RELIEF:
        caution = LONE
    return Verdict(narrowed(psf, factor), found, caution, 0.0, notes)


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

    shell = np.minimum(-np.log(np.clip(power, 1e-30, 1)) / SHELL, SHELLS).astype(int)
    count = np.bincount(shell, minlength=SHELLS)[:SHELLS]
    seen, noisy, passed = (
        np.bincount(shell, a, SHELLS)[:SHELLS][count > 0] / count[count > 0]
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
