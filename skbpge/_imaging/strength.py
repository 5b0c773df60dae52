"""Choosing θ for an image, cheaply."""

import math
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import KFold

from .._estimators import PoissonInverseRegressor, PoissonInverseRegressorCV
from .._estimators.path import RATIO
from .._numeric import Array
from ..operators import Convolution
from .flexure import Flexure

# θ is chosen on a window of about this many pixels, or this many PSFs if that is more.
SEARCH_PIXELS, SEARCH_PSFS = 2**16, 2
# Each fold holds out a fifth of the pixels; a small window affords several folds.
FOLDS = 5
# Held-out scores settle long before the optimum does.
SEARCH_TOL = 2e-2
# The search begins at this times the squared relative noise, kept within bounds.
GUESS, GUESS_BOUNDS = 0.5, (1e-4, 0.2)
# Predicting blurred pixels favours a smoother image than the sharp truth does.
SHARPEN = 0.8


class Frame(NamedTuple):
    """One channel of an image."""

    counts: Array
    background: Array
    valid: Array

    def fit(self, estimator: Any, X: Convolution) -> Any:
        """Fit a Poisson estimator to the valid pixels."""
        is_constant = not any(self.background.strides)
        background = self.background.flat[0] if is_constant else self.background.ravel()
        return estimator.fit(X, self.counts.ravel(), self.valid.ravel(), background)


def choose_theta(
    X: Convolution, frame: Frame, estimator: PoissonInverseRegressor, seed: int
) -> dict[str, Any]:
    """Return the settings of the final fit: θ, the penalty and a start."""
    window = _window(frame, X.psf.shape)
    part = Frame(*(a[window] for a in frame))
    is_whole = part.counts.shape == frame.counts.shape
    pixels = np.flatnonzero(part.valid)
    if len(pixels) < 2:
        raise ValueError("theta='auto' needs two valid pixels in image; give theta.")
    splitter = KFold(min(FOLDS, len(pixels)), shuffle=True, random_state=seed)
    splits = islice(splitter.split(pixels), max(1, SEARCH_PIXELS // part.counts.size))
    search = PoissonInverseRegressorCV(
        thetas=_guess(part.counts[part.valid]) * RATIO ** np.arange(-4, 4)
        if isinstance(estimator.penalty, Flexure)
        else 2,
        penalty=estimator.penalty,
        cv=[(pixels[train], pixels[test]) for train, test in splits],
        tol=max(estimator.tol, SEARCH_TOL),
        max_iter=estimator.max_iter,
        verbose=estimator.verbose,
    )
    # The scene goes on past a window, whatever it does past the frame.
    part.fit(search, X if is_whole else Convolution(X.psf, part.counts.shape))
    theta = _peak(search.thetas_, search.cv_scores_.mean(axis=1))
    init = search.coef_ if is_whole else "auto"
    return {"theta": SHARPEN * theta, "penalty": search.penalty_, "init": init}


def _guess(counts: Array) -> float:
    """Guess θ from the scatter of neighbouring pixels, whatever the camera's gain."""
    if len(counts) < 3 or not counts.any():
        return GUESS_BOUNDS[1]
    noise = np.abs(np.diff(counts, 2)).mean() / 2 / counts.mean()
    return float(np.clip(GUESS * noise**2, *GUESS_BOUNDS))


def _peak(thetas: Array, scores: Array) -> float:
    """Refine the best θ by a parabola through it and its neighbours."""
    best = int(np.argmax(scores))
    if not 0 < best < len(thetas) - 1:
        return float(thetas[best])
    above, below = scores[best] - scores[[best - 1, best + 1]]
    return float(thetas[best] * RATIO ** (0.5 * (below - above) / (below + above)))


def _window(frame: Frame, psf_shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the part of an image, small enough to search, with the most contrast."""
    shape = frame.counts.shape
    sizes = list(shape)
    while math.prod(sizes) > SEARCH_PIXELS:
        axis = int(np.argmax(np.divide(sizes, psf_shape)))
        if sizes[axis] <= SEARCH_PSFS * psf_shape[axis]:
            break
        sizes[axis] = sizes[axis] * 15 // 16

    def spans(n: int, size: int) -> list[slice]:
        """Return windows along an axis that overlap by about half."""
        starts = np.linspace(0, n - size, math.ceil(2 * n / size) - 1, dtype=int)
        return [slice(start, start + size) for start in starts]

    def contrast(window: tuple[slice, ...]) -> tuple[float, int]:
        values = frame.counts[window][frame.valid[window]]
        return float(values.var() * values.size) if values.size else 0.0, values.size

    return max(product(*map(spans, shape, sizes)), key=contrast)
