"""What the engine minimises for an image, in units of the scene's mean."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._numeric import Array, inner
from ..engine import Loss, Point
from .blur import Blur
from .filters import smooth
from .flexure import Bending
from .loops import chunks

# Added to the counts and their mean: less lets round-off hurt, more biases the dark.
LIFT = 1e-3
# The diagonal kernel is EM's at x plus this: more frees zeros, and slows bright cells.
FLOOR = 0.3


class Frame(NamedTuple):
    """One channel of an image; the arrays have one shape, and may be broadcast."""

    counts: Array
    background: Array
    valid: Array
    exposure: Array

    def part(self, index: Any) -> "Frame":
        """Return a window, or one channel of several."""
        return Frame(*(a[index] for a in self))

    def flattened(self, dtype: Any) -> Array:
        """Return the counts as an even background and exposure would give them."""
        image = self.counts.astype(dtype)
        if _varies(self.background) or _varies(self.exposure):
            image -= self.background
            image *= self.exposure.mean() / np.where(self.valid, self.exposure, np.inf)
            image += self.background.mean()
        return image


def _varies(values: Array) -> bool:
    """Tell an array from a broadcast number."""
    return any(s and n > 1 for s, n in zip(values.strides, values.shape, strict=True))


def _compact(values: Array, unit: float, shift: float, dtype: Any) -> Any:
    """Return values / unit + shift: one number if they are a broadcast one, or flat."""
    if _varies(values):
        return (values / unit + shift).astype(dtype).ravel()
    return float(values.flat[0]) / unit + shift


def _at(values: Any, part: slice) -> Any:
    return values if isinstance(values, float) else values[part]


class Misfit:
    """Σ valid · KL(counts, exposure · blurred + background), with z the blurred scene.

    ``shift`` is added to the counts and the background, and ``floor`` to the scene.
    """

    def __init__(
        self, frame: Frame, blur: Blur, unit: float, shift: float, floor: float
    ) -> None:
        self.blur, dtype = blur, blur.dtype
        self.valid = 1.0 if frame.valid.all() else frame.valid.ravel()
        usual = float(frame.exposure.mean())
        self.exposure = _compact(frame.exposure, usual, 0.0, dtype)
        # The shift must leave no mean below zero, nor any count far below.
        top, least = frame.counts.max(), float(frame.background.min())
        lowest = float(frame.counts.min(where=frame.valid, initial=top)) + floor * usual
        shift = max(shift, -least, -0.5 * (lowest + least))
        shift = shift / unit + LIFT
        self.background = _compact(frame.background, unit, shift, dtype)
        self.counts = np.empty(frame.counts.size, dtype)
        np.divide(frame.counts, np.float64(unit), out=self.counts.reshape(blur.shape))
        self.counts += shift + floor * usual / unit * self.exposure
        self.least = 0.5 * max(float(np.min(self.background)), LIFT)
        # Each of these spares passes over the pixels.
        self._is_plain = frame.valid.all() and not _varies(frame.exposure)
        self._is_lit = self.counts.min() >= self.least
        eps = float(np.finfo(dtype).eps)
        self.rounding = 16 * eps * math.sqrt(inner(self.counts, self.counts))

    def mean(self, z: Array) -> Array:
        """Return the mean counts."""
        return np.maximum(self.exposure * z + self.background, self.least)

    def evaluate(self, z: Array, slopes: Array | None = None) -> float:
        """Return the value, and put its derivatives in z into ``slopes`` if given."""
        total, least = 0.0, self.least
        for part in chunks(0, len(z)):
            y, exposure = self.counts[part], _at(self.exposure, part)
            mean = z[part] if self._is_plain else exposure * z[part]
            mean = mean + _at(self.background, part)
            # Only extrapolated points fall below the least: go on along the tangent.
            held = mean if mean.min() >= least else np.maximum(mean, least)
            anchor = y if self._is_lit else np.maximum(y, least)
            terms = np.log(anchor / held)
            terms *= y
            terms += held - anchor
            if held is not mean:
                terms += (1 - y / held) * (mean - held)
            if not isinstance(self.valid, float):
                terms *= self.valid[part]
                exposure = exposure * self.valid[part]
            total += float(terms.sum())
            if slopes is not None:
                np.divide(held - y, held, out=slopes[part])
                if not self._is_plain:
                    slopes[part] *= exposure
        return total

    def slopes(self, z: Array) -> Array:
        """Return the derivatives in z."""
        slopes = np.empty_like(z)
        self.evaluate(z, slopes)
        return slopes

    def information(self, z: Array) -> Array:
        """Return the expected curvature in each z."""
        return self.exposure**2 * (self.valid / self.mean(z)).astype(
            z.dtype, copy=False
        )

    def start(self) -> Array:
        """Return a smooth guess at the scene, with the holes filled."""
        blur = self.blur
        light = (self.valid * (self.counts - self.background)).reshape(blur.shape)
        seen = np.empty_like(light)
        seen.reshape(-1)[:] = self.valid * self.exposure
        prior = 1e-3 * float(seen.mean())
        flat = prior * max(float(light.mean() / seen.mean()), 0.0)
        guess = smooth(light, blur.widths) + flat
        guess /= smooth(seen, blur.widths) + prior
        return blur.extend(np.maximum(guess, 0)).ravel()


class Objective(Loss):
    """The misfit plus a penalty on bending."""

    # ``curvature`` is tight, so steps over twice as long fail, and waste products.
    least_constant = 0.5

    def __init__(self, misfit: Misfit, penalty: Bending) -> None:
        self.misfit, self.penalty = misfit, penalty
        self.loops = penalty.stencil.loops
        # The least value of each unknown; one entry stands for all.
        self.lower = np.zeros(1, misfit.blur.dtype)

    def transform(self, x: Array) -> Array:
        return self.misfit.blur.forward(x)

    def value(self, point: Point) -> float:
        if "misfit" not in point.cache:
            point.cache["misfit"] = self.misfit.evaluate(point.z)
            point.cache["penalty"] = self.penalise(point.x, None)
        return float(point.cache["misfit"] + point.cache["penalty"])

    def gradient(self, point: Point) -> Array:
        slopes = np.empty_like(point.z)
        point.cache["misfit"] = self.misfit.evaluate(point.z, slopes)
        gradient = self.spread(slopes)
        del slopes
        point.cache["penalty"] = self.penalise(point.x, gradient)
        return gradient

    def divergence(self, point: Point, base: Point) -> float:
        linear = self.loops.along(base.gradient, point.x, base.x)
        return float(point.value - base.value - linear - self.rounding(base))

    def rounding(self, point: Point) -> float:
        eps = float(np.finfo(point.x.dtype).eps)
        return self.misfit.rounding + 4 * eps * abs(point.value)

    def optimality(self, point: Point, objective: float) -> float:
        """Return what ``tol`` bounds, as it does for the Poisson estimator."""
        gradient, misfit = point.gradient, self.misfit
        worst = max(
            -gradient.min(), gradient.max(where=point.x > self.lower, initial=0.0)
        )
        total = float((misfit.valid * misfit.counts).sum())
        return float(worst) / math.sqrt(min(max(objective / total, 1e-8), 1.0))

    def spread(self, values: Array) -> Array:
        """Apply the adjoint of ``transform``."""
        return self.misfit.blur.adjoint(values)

    def penalise(self, x: Array, gradient: Array | None) -> float:
        """Return the penalty, and add its slope to ``gradient`` if given."""
        return self.penalty.evaluate(x, gradient)

    def curvature(self, point: Point) -> Array:
        """Return a diagonal that bounds the Hessian near a point, as EM's does."""
        bend = self.misfit.information(point.z)
        bend *= np.maximum(point.z, 0) + FLOOR
        diagonal = np.maximum(self.spread(bend), 0)
        del bend
        diagonal += 1e-3 * float(diagonal.max())
        diagonal /= np.maximum(point.x, 0) + FLOOR
        diagonal += self.penalty.curvature(point.x).ravel()
        return diagonal
