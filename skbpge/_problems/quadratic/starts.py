"""Starts for intensities of a linear X, a problem that is not convex.

A dense signal starts from a spectral estimate, and a sparse one from a single
coordinate. Both are then roughly fitted on the middle loss, by the engine.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from ..._likelihoods import Amplitude
from ..._numeric import TINY, Array, abs2, as_real, inner
from ...engine import (
    AdaptiveStep,
    DiagonalKernel,
    ElasticNet,
    HessianKernel,
    Kernel,
    Result,
    minimize,
)
from ..term import Term
from .loss import QuadraticLoss, QuadraticOptimality
from .measurements import RankOne
from .spectral import top_eigenvector

# An X of this cost is large: its start may use single precision and some of the rows,
# and runs to that precision, because the middle loss is the better conditioned.
LARGE = 2**20
# Norms that differ by less than this factor are treated as equal.
EVEN = 3.0
# The spectral weights are cut off here, or dark rows would swamp the spectrum.
LOWEST_WEIGHT = -5.0
# Eigenvector steps: this over the rows for each unknown, within bounds.
SPECTRAL_EFFORT, SPECTRAL_STEPS = 40.0, (5, 60)
# Correlated columns are whitened up to this many real unknowns, with this ridge.
WHITEN_UNKNOWNS, RIDGE = 2500, 1e-6
# The middle stage ends at this optimality, or at this share of misfit left.
ROUGH_TOL, ROUGH_MISFIT, ROUGH_ITERATIONS = 3e-3, 1e-5, 500
# The share of misfit that single precision can reach.
SINGLE_MISFIT = 2e-14
# Continuation lowers the l1 strength by this factor, from the first to the last.
SHRINK, FIRST_STRENGTH, LAST_STRENGTH, STAGE_ITERATIONS = 0.7, 0.25, 2e-3, 40


@dataclass(frozen=True)
class Start:
    """A start, what it cost, and whether it is worth a full fit."""

    x: Array
    cost: float = 0.0
    is_promising: bool = True


def random_vector(rng: np.random.Generator, power: Array, is_complex: bool) -> Array:
    """Return a random x that gives each column the same weight."""
    v = rng.standard_normal(len(power) * (2 if is_complex else 1))
    return (v.view(np.complex128) if is_complex else v) / np.sqrt(power)


def rescaled(x: Array, q: Array, y: Array, weights: Array) -> Array:
    """Scale x, whose intensities are q, to the size of y."""
    size = float(weights @ np.abs(q))
    return x * math.sqrt(float(weights @ np.abs(y)) / size) if size > 0 else x


class Frame:
    """Rows of X, weighted and scaled so that they look like Gaussian ones."""

    def __init__(
        self, model: RankOne, weights: Array, power: Array, stride: int, count: int
    ) -> None:
        self.is_large = model.design.cost >= LARGE
        design, self.stride = model.design.sketch(stride, self.is_large)
        self.model = RankOne(design, model.is_complex)
        weights = weights[:: self.stride]
        is_even = power.max() <= EVEN * power.min()
        rows = design.row_power(np.ones_like(power) if is_even else 1 / power)
        used = (rows > 0) & (weights > 0)
        self.count = min(count, int(np.count_nonzero(used)))
        rows = rows / (weights @ rows / weights[used].sum()) if self.count else rows
        self.rows = np.where(used, rows, 1.0)
        self.weights = used * weights / self.rows
        if self.rows.max() > EVEN**2 * self.rows.min():
            balanced = design.column_power(self.weights)
            self.power = np.where(balanced > 0, balanced, power)
        else:
            self.power = power / self.stride

    @cached_property
    def whitening(self) -> HessianKernel | None:
        """The kernel of the columns' covariance, if they are correlated."""
        model, n = self.model, self.model.n_real
        if n > WHITEN_UNKNOWNS:
            return None
        # Compare the mean square eigenvalue with that of independent columns.
        v = random_vector(np.random.default_rng(0), self.power, model.is_complex)
        v += self.power**-0.5
        back = model.pull(model.transform(v), self.weights)
        spread = (abs2(back) @ (1 / self.power)) / (abs2(v) @ self.power)
        if spread < 2 * (1 + model.shape[1] / max(self.count, 1)):
            return None
        matrix = model.covariance(self.weights)
        matrix.flat[:: n + 1] += RIDGE * self.power.repeat(n // len(self.power))
        return HessianKernel(0.5 * matrix)

    def descend(self, v: Array) -> Array:
        """Return Xᴴv, preconditioned."""
        back = self.model.adjoint(v)
        if self.whitening is None:
            return back / self.power
        return self.whitening._solve(as_real(back)).view(back.dtype)


class RankOneStarts:
    """The starts for one vector of intensities."""

    def __init__(self, frame: Frame, y: Array, rng: np.random.Generator) -> None:
        self.frame, self.model, self.rng = frame, frame.model, rng
        self.y = np.maximum(y[:: frame.stride], 0.0)
        total = inner(frame.weights, frame.rows)
        self.mean = inner(frame.weights, self.y) / max(total, TINY)
        d = self.model.shape[1]
        smoothing = self.y + 1e-6 * self.mean * frame.rows
        rows = Amplitude(self.y, frame.weights, smoothing=smoothing)
        self.loss = QuadraticLoss(self.model, rows, Term((d,)))

    def spectral(self, effort: float = 1.0) -> Start:
        """Start from the direction that bright rows see and dark rows do not."""
        frame, model = self.frame, self.model
        level = self.mean * frame.rows
        values = 1 - level / np.maximum(self.y, level / (1 - LOWEST_WEIGHT) + TINY)
        fewest, most = SPECTRAL_STEPS
        steps = most
        if frame.is_large:
            ratio = max(frame.count / model.n_real - 1, 0.1)
            steps = math.ceil(SPECTRAL_EFFORT / ratio * math.log(model.n_real + 1) / 6)
        steps = math.ceil(effort * min(max(steps, fewest), most))
        v = random_vector(self.rng, frame.power, model.is_complex)
        power = None if frame.whitening else frame.power
        x = top_eigenvector(
            model.transform, frame.descend, frame.weights, values, power, v, steps
        )
        return self._rough(x, steps)

    def flat(self, *, is_fitted: bool = True) -> Start:
        """Start from equal entries, which suits non-negative patterns and signals."""
        x = self.model.in_field(self.frame.power**-0.5)
        if is_fitted:
            return self._rough(x)
        return Start(rescaled(x, self.model(x), self.y, self.frame.weights))

    def dense(self) -> Iterator[Start]:
        """Yield starts for a dense signal, the likeliest first."""
        yield self.spectral()
        yield self.flat()
        if self.frame.whitening:  # in dim light, dark rows mislead the middle stage
            yield self.flat(is_fitted=False)
        for _ in count():
            yield self.spectral(effort=0.1)  # still mostly random

    def sparse(self, most_entries: float) -> Iterator[Start]:
        """Yield starts for a sparse signal, each grown from one coordinate."""
        frame, design = self.frame, self.model.design
        brightness = design.column_power(frame.weights * self.y / frame.rows)
        power = design.column_power(frame.weights)
        score = np.where(power > 0, brightness / np.maximum(power, TINY), -1.0)
        for j in np.argsort(-score, kind="stable")[: np.count_nonzero(power)]:
            x = np.zeros(len(power), self.model.dtype)
            x[j] = math.sqrt(self.loss.size / power[j])
            yield self._continuation(x, most_entries)

    def _continuation(self, x: Array, most_entries: float) -> Start:
        """Lower the l1 strength in stages, and give up if x stops being sparse."""
        unit = np.sqrt(2 * self.loss.size * self.frame.power)
        kernel = DiagonalKernel(self.frame.power)
        strength, steps = FIRST_STRENGTH, 0
        while strength >= LAST_STRENGTH:
            g = ElasticNet(l1=strength * unit)
            result = self._fit(x, kernel, g, 0.1 * strength, STAGE_ITERATIONS, 1.0)
            steps += result.n_iter
            strength *= SHRINK
            x = result.x if result.x.any() else x
            if np.count_nonzero(x) > most_entries:
                return Start(x, steps * self.model.cost, is_promising=False)
        return Start(x, steps * self.model.cost)

    def _rough(self, x: Array, steps: int = 0) -> Start:
        frame = self.frame
        x = rescaled(x, self.model(x), self.y, frame.weights)
        kernel = frame.whitening or DiagonalKernel(0.5 * frame.power)
        misfit = SINGLE_MISFIT if frame.is_large else ROUGH_MISFIT
        result = self._fit(
            x, kernel, ElasticNet(), ROUGH_TOL, ROUGH_ITERATIONS, 0, misfit
        )
        return Start(result.x, (steps + result.n_iter) * self.model.cost)

    def _fit(
        self,
        x: Array,
        kernel: Kernel,
        g: ElasticNet,
        tol: float,
        max_iter: int,
        floor: float,
        misfit: float = 0.0,
    ) -> Result:
        enough = misfit * self.loss.size
        return minimize(
            self.loss,
            x,
            kernel=kernel,
            penalty=g,
            step=AdaptiveStep(),
            optimality=QuadraticOptimality(self.loss, g, self.frame.power, floor),
            tol=tol,
            max_iter=max_iter,
            callback=lambda state: state.objective <= enough,
        )
