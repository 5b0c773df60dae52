"""The per-row likelihoods, each the only place that knows its formula.

A likelihood is a function of the signal s, the part of each row's mean that x makes:
Xx, or its squared magnitude. Rows run along the first axis. Any second axis holds
separate problems, and a sum is then one number for each.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import kl_div

from ._numeric import EPS, SAMPLE, TINY, Array, total

# A mean may fall this far below its count in a step: lower is safer, and slower.
DEEPEST = 30.0
# Means that change by less than this share get a bound for their divergence, which is
# too high by about as much: more saves logarithms, and shortens steps.
SLIGHT = 0.01
# ε of the amplitude loss over the mean intensity: more rounds off the kink, and biases.
AMPLITUDE_SMOOTHING = 1e-3


class Likelihood(ABC):
    """The misfit Σ ℓᵢ(sᵢ) to the data y, whose mean is s + background.

    A subclass defines ``value``, ``slope``, ``curvature`` and ``divergence``.
    """

    # Scaling y and the mean by c scales the misfit by this power of c.
    degree = 1
    # χ² over the misfit, where the weights are inverse variances or y is counts.
    chi_squared: float | None = None
    # Whether the mean must not be negative.
    needs_positive = False

    def __init__(
        self, y: Array, weights: Array, background: Array | float = 0.0
    ) -> None:
        self.y, self.weights, self.background = y, weights, background

    @abstractmethod
    def value(self, s: Array) -> Any:
        """Return Σ ℓ(s), or infinity outside the domain."""

    @abstractmethod
    def slope(self, s: Array) -> Array:
        """Return ℓ′(s), as a new array."""

    @abstractmethod
    def curvature(self, s: Array) -> Array:
        """Return ℓ″(s)."""

    @abstractmethod
    def divergence(self, s: Array, base: Array) -> Any:
        """Return Σ ℓ(s) − ℓ(base) − ℓ′(base)(s − base), without cancellation."""

    def on(self, index: Array) -> Any:
        """Return the likelihood of some problems, or of some rows of the only one."""
        twin, k = copy.copy(self), self.y.shape[-1]
        taken = {  # by identity, as several names may share one array
            id(a): a.take(index, -1)
            for a in {id(a): a for a in vars(self).values()}.values()
            if isinstance(a, np.ndarray) and a.shape[-1:] == (k,)
        }
        vars(twin).update({n: taken.get(id(a), a) for n, a in vars(self).items()})
        return twin

    def information(self, s: Array) -> Array:
        """Return the curvature that data which s fits exactly would give."""
        return self.curvature(s)

    def intercept(self, s: Array) -> Any:
        """Return the constant that, added to s, fits best; by Newton's method."""
        c = total(self.weights, self.y - self.background - s) / self.weights.sum()
        if self.needs_positive:
            scale = total(self.weights, np.abs(self.y)) / self.weights.sum()
            is_held = self.slope(s).sum(axis=0) >= 0
            c = np.where(is_held, 0.0, np.maximum(c, EPS**0.25 * scale))
        for _ in range(int(-math.log2(EPS))):
            step = self.slope(s + c).sum(axis=0) / self.curvature(s + c).sum(axis=0)
            if self.needs_positive:  # the slope is concave, so a step down overshoots
                step = np.where(is_held, 0.0, np.minimum(step, 0.9 * c))
            c = c - step
            if not (np.abs(step) > EPS**0.5 * np.abs(c)).any():
                break
        return c

    def size(self) -> Any:
        """Return the misfit's natural size, against which it counts as small."""
        return self.value(np.zeros(self.y.shape))

    def stiffness(self, s: Array) -> Any:
        """Return the curvature in √s, averaged over the weight of the rows."""
        return 4 * total(self.information(s), np.abs(s)) / self.weights.sum()


class Intensity(Likelihood):
    """¼ Σ w (mean − y)²."""

    degree, chi_squared = 2, 4.0

    def __init__(
        self, y: Array, weights: Array, background: Array | float = 0.0
    ) -> None:
        super().__init__(y, weights, background)
        self._excess, self._half = y - background, 0.5 * weights

    def value(self, s: Array) -> Any:
        return self.divergence(s, self._excess)

    def slope(self, s: Array) -> Array:
        return self._half * (s - self._excess)

    def curvature(self, s: Array) -> Array:
        return self._half

    def divergence(self, s: Array, base: Array) -> Any:
        change = s - base
        return 0.5 * total(self._half, np.square(change, out=change))

    def intercept(self, s: Array) -> Any:
        return total(self.weights, self._excess - s) / self.weights.sum()


class Amplitude(Likelihood):
    """½ Σ w (√(mean + ε) − √(max(y, 0) + ε))²."""

    needs_positive = True

    def __init__(
        self,
        y: Array,
        weights: Array,
        background: Array | float = 0.0,
        smoothing: Array | float | None = None,
    ) -> None:
        super().__init__(np.maximum(y, 0.0), weights, background)
        if smoothing is None:
            smoothing = AMPLITUDE_SMOOTHING * total(weights, self.y) / weights.sum()
        self._offset, self._half = background + smoothing + TINY, 0.5 * weights
        self._target = np.sqrt(self.y + smoothing + TINY)

    def _amplitude(self, s: Array) -> Array:
        mean = s + self._offset
        return np.sqrt(mean, out=mean)

    def value(self, s: Array) -> Any:
        miss = self._amplitude(s)
        miss -= self._target
        return total(self._half, np.square(miss, out=miss))

    def slope(self, s: Array) -> Array:
        slope = self._amplitude(s)
        np.subtract(1, np.divide(self._target, slope, out=slope), out=slope)
        return np.multiply(self._half, slope, out=slope)

    def curvature(self, s: Array) -> Array:
        return self.information(s) * self._target / self._amplitude(s)

    def information(self, s: Array) -> Array:
        return 0.5 * self._half / (s + self._offset)

    def divergence(self, s: Array, base: Array) -> Any:
        before = self._amplitude(base)
        change = self._amplitude(s)
        change -= before
        change *= change
        change *= np.divide(self._target, before, out=before)
        return total(self._half, change)

    def size(self) -> Any:
        return total(self._half, self.y)

    def stiffness(self, s: Array) -> Any:
        return 1.0


class Poisson(Likelihood):
    """Σ w KL(y, exposure · s + background), with KL(y, μ) = y log(y/μ) + μ − y.

    KL is homogeneous, so an exposure is held as a weight on the rate y / exposure.
    With ``is_cautious``, no step may take a mean close to zero at once. That is not for
    intensities: a field may pass close to zero on its way to another phase or sign, and
    a bar on one such row would shorten the steps of all the others.
    """

    needs_positive, chi_squared = True, 2.0

    def __init__(
        self,
        y: Array,
        weights: Array,
        background: Array | float = 0.0,
        exposure: Array | None = None,
        *,
        is_cautious: bool = False,
    ) -> None:
        self.counts = y if weights.min() == weights.max() == 1 else weights * y
        self.constant = 0.0
        if exposure is not None:
            blind = (exposure == 0) & (weights > 0)
            self.constant = total(weights, kl_div(y * blind, background * blind))
            self.counts, weights = self.counts * ~blind, weights * exposure
            divisor = np.where(exposure == 0, 1.0, exposure)
            y, background = y / divisor, background / divisor
        super().__init__(y, weights, background)
        self._excess = y - background if np.any(background) else y
        # Rows without counts divide by an infinite mean, so no mask is ever needed.
        self._offset = np.where(self.counts > 0, background, np.inf)
        self._size, self._is_cautious = self.counts.sum(axis=0), is_cautious

    def mean(self, s: Array) -> Array:
        """Return the mean rate of each row with counts, and infinity for the others."""
        return s + self._offset

    def pull(self, s: Array) -> Array:
        """Return w y / mean: the weight, less the slope."""
        mean = self.mean(s)
        return np.divide(self.counts, mean, out=mean)

    def value(self, s: Array) -> Any:
        ratio, gap = self.mean(s), self._excess - s
        is_inside, linear = ratio.min(axis=0) > 0, total(self.weights, gap)
        np.maximum(np.divide(gap, ratio, out=ratio), EPS - 1, out=ratio)
        # On the large ratios of few counts, log takes half the time of log1p. It errs
        # by eps for each count, which a misfit well above any one count covers.
        is_long = s.ndim == 1 and len(s) > 10 * SAMPLE
        if is_long and is_inside and np.abs(ratio[::SAMPLE]).mean() > 0.1:
            logs = np.log(np.add(ratio, 1, out=gap), out=gap)
            misfit = total(self.counts, logs) - linear
            if misfit > 16 * self.counts.max():
                return misfit + self.constant
        logs = np.log1p(ratio, out=ratio)
        misfit = np.maximum(total(self.counts, logs) - linear, 0.0)
        return np.where(is_inside, misfit + self.constant, np.inf)[()]

    def slope(self, s: Array) -> Array:
        pull = self.pull(s)
        return np.subtract(self.weights, pull, out=pull)

    def slope_of(self, rows: Array, s: Array) -> Array:
        """Return the slope of some rows, given their signal."""
        return self.weights[rows] - self.counts[rows] / (s + self._offset[rows])

    def curvature(self, s: Array) -> Array:
        mean = self.mean(s)
        return np.divide(self.counts / mean, mean, out=mean)

    def information(self, s: Array) -> Array:
        return self.weights / np.maximum(s + self.background, TINY**0.5)

    def divergence(self, s: Array, base: Array) -> Any:
        change = s - base
        change /= self.mean(base)
        if s.ndim == 1 and (low := change.min()) > -SLIGHT and change.max() < SLIGHT:
            # t − log(1 + t) ≤ t² / (2 + 2 min(t, 0)), which spares the logarithm.
            change *= change
            return total(self.counts, change) / (2 + 2 * min(low, 0.0))
        change -= np.log1p(change)
        return np.where(self.is_barred(s, base), np.inf, total(self.counts, change))[()]

    def is_barred(self, s: Array, base: Array) -> Any:
        """Tell whether a step more than halves a mean, to far below its count.

        The logarithm charges little for that, but the way back is long, and from
        round-off there is none.
        """
        is_deep = s < self._deep
        if not (self._is_cautious and is_deep.any()):
            return False
        at = np.flatnonzero(is_deep)  # few, so gathering them beats whole passes
        is_deep.put(at, 2 * s.take(at) + self._offset.take(at) < base.take(at))
        return is_deep.any(axis=0)

    def is_starved(self, s: Array) -> Any:
        """Tell whether a mean is so far below its count that Newton's step fails."""
        return (self.mean(s) <= EPS**0.5 * self.y).any(axis=0)

    @cached_property
    def _deep(self) -> Array:
        return self.y / DEEPEST - self._offset

    def size(self) -> Any:
        return self._size

    def stiffness(self, s: Array) -> Any:
        return 4.0

    def reach(self, previous: Array, s: Array) -> float:
        """Return the β that halves a mean with a count: curvature explodes near 0."""
        if not self._is_cautious:
            return math.inf
        fall = previous - s
        fall /= self.mean(s)
        worst = float(fall.max())
        return 0.5 / worst if worst > 0 else math.inf

    def shrinking_cost(self, s: Array, kappa: Any) -> Any:
        """Return what the dual objective loses when ``pull`` is divided by κ."""
        explained = (self.pull(s) * self.background).sum(axis=0)
        return self._size * np.log(kappa) - explained * (1 - 1 / kappa)


# The quadratic estimator's ``loss``.
LIKELIHOODS: dict[str, type[Likelihood]] = {
    "intensity": Intensity,
    "amplitude": Amplitude,
    "poisson": Poisson,
}
