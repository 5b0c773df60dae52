"""The evidence rule for θ, and the noise that the residuals show."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._numeric import SINGLE_EPS, Array
from .blur import frequencies, squared_frequencies
from .flexure import OFFSET, SLOPE, Bending
from .objective import Objective
from .solver import ROUGH, SPAN, STAGE, Solver
from .yardsticks import LIKELY

# The shares of its peak between which the PSF's transform shows the noise: higher ones
# let in the scene, and lower ones miss what resampling has removed.
BAND = (0.003, 0.05)
# The fewest frequencies in that band: more steady the gain, but reach into the scene.
BAND_SIZE = 300
# The most noise that resampling may have hidden: more trusts a longer extrapolation.
MOST_HIDDEN = 30.0
# θ over the noise, √gain, at least and at most: above, faint points would be erased.
BOUNDS = (1e-3, 0.3)
# θ has settled once it moves by less than this factor: nearer 1 takes more rounds.
SETTLED = 1.12


class Evidence(NamedTuple):
    """What a fit says of itself, in the solver's units."""

    theta: float
    gain: float
    noise: Array  # that gain at each frequency, where resampling has lowered it
    # The residuals' power where the PSF passes the scene, over that of the noise.
    excess: float


def weigh(solver: Solver, penalty: Bending, least_gain: float) -> Evidence:
    """Return the θ at which the penalty would equal its share of the noise."""
    blur, misfit, stencil = solver.blur, solver.misfit, solver.stencil
    z = blur.forward(solver.x)
    energy = blur.crop(stencil.energy(solver.x, OFFSET, SLOPE)).ravel()
    energy = energy[np.broadcast_to(misfit.valid, z.shape) > 0]
    norm = np.sqrt(energy + penalty.delta**2)
    power = blur.power().ravel()
    seen = power * float(np.mean(misfit.information(z) * (z + OFFSET)))
    symbol = stencil.symbol(frequencies(blur.size), SLOPE).ravel()
    weights = penalty.theta / np.quantile(norm, np.arange(0.05, 1, 0.1))
    # The share of each frequency that the fit takes up.
    taken = np.mean(
        [seen / (seen + float(w) * symbol + 1e-20) for w in weights], axis=0
    )

    mean = misfit.mean(z)
    scale = misfit.valid / (mean + 0.3 * float(mean.mean()))  # spares the empty pixels
    residuals = ((misfit.counts - mean) * np.sqrt(scale)).reshape(blur.shape)
    spectrum = np.abs(fft.rfftn(residuals, blur.size).ravel()) ** 2
    spectrum /= float((mean * scale).sum())
    band = _band(power)
    left = max(float((1 - taken[band]).sum()), 0.05 * len(band))
    gain = float(spectrum[band].sum()) / left
    squares = squared_frequencies(blur.size).ravel()
    edge = float(squares[band].mean())
    outer = (power < BAND[1] ** 2) & (squares < 2 * edge)
    decay = _decay(squares[outer], spectrum[outer] / (1.02 - taken[outer]))
    inside = float(np.average(squares, weights=taken + 1e-12))
    hidden = math.exp(min(decay * max(edge - inside, 0.0), math.log(MOST_HIDDEN)))
    gain = max(gain * hidden, least_gain)
    noise = gain * np.exp(np.minimum(decay * (edge - squares) - math.log(hidden), 0))
    passed = power > BAND[1] ** 2
    excess = float(np.average(spectrum[passed], weights=taken[passed] + 1e-9)) / gain
    share = np.count_nonzero(np.broadcast_to(misfit.valid, z.shape)) / z.size
    size = share * max(float(np.mean(energy / norm)), 1e-12)
    low, high = (bound * math.sqrt(gain) for bound in BOUNDS)
    theta = min(max(gain * float(taken.mean()) / size, low), high)
    return Evidence(theta, gain, noise, excess)


def _decay(squares: Array, spectrum: Array) -> float:
    """Return the rate at which a spectrum falls with ω², if it clearly does."""
    if len(squares) < 20:
        return 0.0
    is_near = squares <= np.median(squares)
    if is_near.all() or not spectrum[~is_near].any():
        return 0.0
    fall = math.log(float(spectrum[is_near].mean() / spectrum[~is_near].mean()) or 1.0)
    # Uneven brightness ties neighbouring frequencies, so allow twice the variance;
    # and a scene's own power in the band does not average out, however many there are.
    if fall < LIKELY * math.sqrt(8 / min(len(squares), 8 * BAND_SIZE)):
        return 0.0
    return fall / float(squares[~is_near].mean() - squares[is_near].mean())


def _band(power: Array) -> Array:
    """Return the frequencies at which the noise is read."""
    weak = np.flatnonzero(power < BAND[1] ** 2)
    band = weak[power[weak] > BAND[0] ** 2]
    fifth = max(len(power) // 5, 1)
    size = min(fifth, BAND_SIZE)
    if len(band) >= size:
        return band
    if len(weak) >= size:  # a wide PSF: go further out
        return weak[np.argsort(power[weak])[-size:]]
    return np.argsort(power)[:fifth]  # a sharp one


def settle(solver: Solver, least_gain: float, theta: float | None = None) -> Evidence:
    """Fit the frame while θ and the noise are updated, until they stop moving.

    A given ``theta`` is that of the solver's estimate, which is then nearly right.
    """
    least_gain, is_cold = max(least_gain, SINGLE_EPS), theta is None
    theta = theta or BOUNDS[1] / 4 * math.sqrt(max(solver.gain, least_gain))
    loss = Objective(solver.misfit, solver.flexure(theta))
    for k in range(STAGE):
        if is_cold and not k:
            solver.leap(loss, 2 * SPAN)
        else:
            solver.run(loss, ROUGH, steps=3 * SPAN)
        found = weigh(solver, loss.penalty, least_gain)
        change = found.theta / theta
        is_fitted = solver.converged and k >= is_cold
        if is_fitted and 1 / SETTLED < change < SETTLED:
            break
        loss.penalty.theta = theta = theta * min(max(change, 0.2), 5)
    return found
