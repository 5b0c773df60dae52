"""Learning from a frame all that is automatic."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from .._estimators.path import MAX_WIDENING, RATIO
from .._numeric import SINGLE_EPS, Array
from .._problems.poisson.problem import LEAST_SHARE
from .blur import widths
from .camera import Camera, measure
from .filters import smooth
from .guidance import ORDER
from .mismatch import examine
from .objective import Frame
from .outliers import find_outliers, noise_scale
from .restoration import Model, estimate, restore, without
from .solver import Settings, Solver
from .yardsticks import SURE

# Pixels of the window on which all is learned: more are more typical, and slower.
SAMPLE_PIXELS = 2**16
# Its least side, in widths of the PSF: fewer leave it all edge.
SAMPLE_WIDTHS = 16
# The least gain, over what the pixels' scatter shows: less lets a sharp PSF fit noise.
SURELY = 0.8


def sample_shape(shape: Sequence[int], psf: Array) -> list[int]:
    """Return the size of the window on which to learn."""
    sizes, least = list(shape), SAMPLE_WIDTHS * np.maximum(widths(psf), 1)
    while math.prod(sizes) > SAMPLE_PIXELS:
        axis = int(np.argmax(sizes / least))
        if sizes[axis] <= least[axis]:
            break
        sizes[axis] = sizes[axis] * 15 // 16
    return sizes


def contrast(frame: Frame) -> tuple[float, int]:
    """Rank a window by its structure, in a norm that one hot pixel does not sway."""
    values = frame.counts[frame.valid].astype(float)
    return float(
        np.abs(values - values.mean()).sum()
    ) if values.size else 0, values.size


def sample_of(frame: Frame, psf: Array) -> Frame:
    """Return the window with the most contrast."""

    def spans(n: int, size: int) -> list[slice]:
        starts = np.linspace(0, n - size, math.ceil(1.5 * n / size - 0.5), dtype=int)
        return [slice(start, start + size) for start in starts]

    shape = frame.counts.shape
    windows = product(*map(spans, shape, sample_shape(shape, psf)))
    return max(map(frame.part, windows), key=contrast)


def learn(frame: Frame, psf: Array, settings: Settings) -> tuple[Model, list[str]]:
    """Return the model of a channel, and what its owner should be told."""
    sample = sample_of(frame, psf)
    if sample.counts.shape != frame.counts.shape:
        # The scene goes on past a window, whatever it does past the frame.
        settings = settings._replace(boundary="extend")
    sample, camera, scatter = _calibrate(sample, frame, psf, settings)
    notes = _check_background(sample, camera)
    if settings.theta is not None:
        model = Model(psf, 1.0, camera, scatter, settings.theta)
        frame = without(frame, model.outliers(frame))
        return model._replace(level=_level(frame, camera)), notes
    if np.count_nonzero(sample.valid) < 2:
        raise ValueError("theta='auto' needs two valid pixels in image; give theta.")

    level = _level(sample, camera)
    plain = settings._replace(penalty=None, tol=None, report=None)
    unit = level * float(sample.exposure.mean())
    camera = camera._replace(gain=max(camera.gain, SINGLE_EPS * unit))
    solver = Solver(sample, psf, level, camera, plain)
    verdict = examine(solver, (settings.gain or SURELY * camera.gain) / unit)
    gain = verdict.found.gain * unit
    noise = camera.read_noise * math.sqrt(gain / camera.gain)
    model = Model(
        verdict.psf,
        level,
        camera._replace(gain=gain, read_noise=noise),
        min(max(scatter, gain), 3 * scatter),  # resampled noise is uneven
        verdict.found.theta * solver.exposure,
        verdict.caution,
        verdict.variance is not None,
        ORDER,
        verdict.variance or 0.0,
    )
    if settings.penalty is not None:
        target = restore(sample, model._replace(points=False), plain).image
        model = model._replace(theta=_imitate(sample, target, model, settings))
    return model, notes or verdict.notes  # a wrong background explains the rest


def _calibrate(
    sample: Frame, whole: Frame, psf: Array, settings: Settings
) -> tuple[Frame, Camera, float]:
    """Return the sample without outliers, the camera, and the gain that judges them."""
    camera = _camera(sample, whole, settings)
    if not settings.outliers:
        return sample, camera, 0.0
    scatter = noise_scale(sample, camera.pedestal(sample))
    is_whole = sample.counts.shape == whole.counts.shape
    for share in (0.4, 1.0):  # outliers inflate that scale, so the first look is keener
        wild = find_outliers(sample, psf, share * scatter, camera.pedestal(sample))
        if not wild.any():
            break
        sample = without(sample, wild)
        camera = _camera(sample, sample if is_whole else whole, settings)
        scatter = noise_scale(sample, camera.pedestal(sample))
    return sample, camera, scatter


def _camera(sample: Frame, whole: Frame, settings: Settings) -> Camera:
    lowest = float(whole.counts.min())
    if lowest < 0:  # but a few wild pixels say nothing of the noise
        lowest = min(float(np.quantile(whole.counts[whole.valid], 0.001)), 0.0)
    camera = measure(sample, lowest, settings.gain, settings.read_noise)
    if settings.theta is not None and settings.read_noise is None and lowest >= 0:
        return camera._replace(shift=0.0)  # a given θ is for the plain Poisson model
    return camera


def _level(frame: Frame, camera: Camera) -> float:
    """Estimate the scene's mean."""
    total, known, seen = (
        float(a.sum(dtype=float, where=frame.valid))
        for a in (frame.counts, frame.background, frame.exposure)
    )
    signal = max(total - known + camera.floor * seen, LEAST_SHARE * abs(total))
    return signal / seen or 1.0


def _check_background(sample: Frame, camera: Camera) -> list[str]:
    if not sample.background.any():
        return []
    ndim = sample.counts.ndim
    gap = smooth(sample.valid * (sample.background - sample.counts), [2] * ndim)
    variance = camera.gain * (sample.background + camera.pedestal(sample))
    # Such an average holds 7 independent pixels along each axis.
    noise = np.sqrt(np.maximum(variance, 0) / 7.0**ndim) + 1e-3 * sample.background
    share = float(np.mean((gap > SURE * noise)[sample.valid]))
    if share < 0.2:
        return []
    return [
        f"background is above the image over {share:.0%} of the pixels examined, "
        "where the result can only be zero. Give it in the image's units, and do not "
        "subtract it from the image first."
    ]


def _imitate(sample: Frame, target: Array, model: Model, settings: Settings) -> float:
    """Return the θ at which another penalty comes closest to the default's result."""
    settings = settings._replace(tol=None, report=None)
    errors: dict[int, float] = {}
    init: Array | str = "auto"

    def error(k: int) -> float:
        nonlocal init
        if k not in errors:
            trial = model._replace(theta=model.theta * RATIO**k)
            image, estimator = estimate(sample, trial, settings, init)
            errors[k], init = float(np.sum((image - target) ** 2)), estimator.coef_
        return errors[k]

    k, step = 0, 1 if error(0) > error(1) else -1
    while abs(k) < MAX_WIDENING and error(k + step) < 0.999 * error(k):
        k += step
    low, middle, high = error(k - 1), error(k), error(k + 1)
    bend = low - 2 * middle + high
    between = float(np.clip(0.5 * (low - high) / bend, -1, 1)) if bend > 0 else 0.0
    return float(model.theta * RATIO ** (k + between))
