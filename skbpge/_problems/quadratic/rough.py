"""Rough fits, which turn a guess into a start.

They are runs of the engine on the middle loss: amplitudes smoothed by y itself, which
has the fewest wrong minima.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._likelihoods import Amplitude
from ..._numeric import PATIENCE, SAME, SINGLE_EPS, TINY, Array, abs2, inner
from ...engine import DiagonalKernel, Kernel, Point, Result, minimize
from ...engine._convex import ZERO, Net
from ...engine._secant import Secants
from ..term import Term
from .frame import Frame, Start, random_vector, rescaled
from .links import Links
from .loss import QuadraticLoss, QuadraticOptimality
from .verdict import EXACT, FAIR

# A rough fit ends in the same minimum as an exact one: the gap is this, squared.
ROUGH_TOL = math.sqrt(SAME)
# The most steps of a rough fit, which bounds the cost of a bad guess.
ROUGH_STEPS = 500
# The steps that any start gets to show its worth.
TRIAL = ROUGH_STEPS // 5


class RoughFits:
    """The middle loss of one vector of intensities, and the work spent on it."""

    def __init__(
        self, frame: Frame, y: Array, reference: Array | None, rng: np.random.Generator
    ) -> None:
        self.frame, self.rng, self.spent = frame, rng, 0.0
        self.y = np.maximum(y[:: frame.stride], 0.0)
        field = None if reference is None else reference[:: frame.stride]
        self.model = frame.model.with_reference(field)
        total = max(inner(frame.weights, frame.rows), TINY)
        self.size = inner(frame.weights, self.y) / 2  # of the middle loss
        self.mean = 2 * self.size / total
        # The squared mean of the magnitudes over their mean square.
        mean_size = inner(frame.weights, np.sqrt(self.y * frame.rows)) / total
        self.evenness = mean_size**2 / max(self.mean, TINY)
        # A share of what amplitudes of one size leave on the middle loss.
        self._fair = FAIR * (1 - self.evenness) * self.size / 4
        # Minima differ if by more than one row's share, and than rough fits can tell.
        self._apart = 1 / max(frame.count, 2) + 2 * SAME
        self._lowest = math.inf  # of the rough fits so far

    @cached_property
    def loss(self) -> QuadraticLoss:
        """The middle loss."""
        smoothing = self.y + EXACT * self.mean * self.frame.rows
        rows = Amplitude(self.y, self.frame.weights, smoothing=smoothing)
        return QuadraticLoss(self.model, rows, Term(self.frame.power.shape))

    def rough(self, x: Array) -> Start:
        """Fit the middle loss; being the easier, to single precision on a large X."""
        enough = SINGLE_EPS**2 if self.frame.is_large else ROUGH_TOL**2
        result = self._fit(x, ROUGH_STEPS, enough)
        is_new = abs(result.objective - self._lowest) > self._apart * result.objective
        may_err = is_new and result.objective > enough * self.size
        if may_err and self.model.reference is None and self.frame.links:
            result = self._realigned(result, self.frame.links, enough)
        self._lowest = min(self._lowest, result.objective)
        is_lost = result.objective > max(self._fair, self._lowest / FAIR)
        start = self._charged(result.x)
        return replace(start, is_lost=is_lost, whitening=self.frame.whitening)

    def _realigned(self, result: Result, links: Links, enough: float) -> Result:
        """Turn groups of unknowns against the others, for as long as that helps."""
        for _ in range(PATIENCE):
            residuals = self.y - self.model(result.x)
            turned = links.realigned(result.x, residuals, self.frame.weights)
            fits = (self._fit(x, TRIAL, enough) for x in turned)
            bar = (1 - self._apart) * result.objective
            result = next((fit for fit in fits if fit.objective < bar), result)
            if not enough * self.size < result.objective < bar:
                break
        return result

    def _sized(self, x: Array) -> Array:
        """Give a direction the data's size, and the phase that suits the reference."""
        z, field, y = self.model.design.forward(x), self.model.reference, self.y
        if field is not None:
            y = y - abs2(field)
            overlap = np.vdot(z, self.frame.weights * y * field)
            overlap = overlap if self.model.is_complex else overlap.real
            x = x * (overlap / abs(overlap) if overlap else 1.0)
        return rescaled(x, abs2(z), y, self.frame.weights)

    def _random(self) -> Array:
        return self._sized(
            random_vector(self.rng, self.frame.power, self.model.is_complex)
        )

    def _charged(self, x: Array, is_promising: bool = True) -> Start:
        """Return a start, with all that was spent since the last one."""
        cost, self.spent = self.spent, 0.0
        return Start(x, cost, is_promising)

    def _fit(self, x: Array, steps: int, enough: float = 0.0) -> Result:
        if self.model.is_complex and not (self.model.design.is_complex or x.imag.any()):
            x = x + 0.3 * self._random()  # on real rows, no step would leave the reals
        kernel = self.frame.whitening or DiagonalKernel(0.5 * self.frame.power)
        secants = Secants(lambda point, constant: kernel)
        return self._run(x, secants, ZERO, ROUGH_TOL, steps, 0.0, enough)

    def _run(
        self,
        x: Array,
        kernel: Kernel | Secants,
        g: Net,
        tol: float,
        max_iter: int,
        floor: float,
        enough: float,
    ) -> Result:
        result = minimize(
            self.loss,
            Point(self.loss, x),
            kernel=kernel,
            penalty=g,
            optimality=QuadraticOptimality(self.loss, g, self.frame.power, floor),
            tol=tol,
            max_iter=max_iter,
            callback=lambda state: state.objective <= enough * self.size,
        )
        self.spent += result.n_iter * self.model.cost
        return result
