"""Runs of the engine on one frame: a first pass, and a second that it guides."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._numeric import Array
from .._problems.newton import next_refit
from ..engine import AdaptiveStep, Extrapolation, Kernel, Point, State, minimize
from .blur import Blur
from .camera import Camera
from .filters import smooth
from .flexure import SMOOTHING, Bending, Stencil
from .guidance import Guide, guided, lower_bound
from .kernels import FourierKernel, PixelKernel
from .objective import Frame, Misfit, Objective
from .yardsticks import REACH

# At the best θ the penalty is about the statistical error, on the objective's scale.
# A pass ends when this many steps gain little of it: more are surer, and later.
SPAN = 5
# That little, for a pass that only guides another: less takes more steps.
ROUGH = 0.03
# For a last pass: less sharpens faint detail a little more, slowly.
FINE = 0.01
# Steps after which a guide is renewed: more are slower, and break filaments into beads.
STAGE = 12
# Steps by which one model is tried against another: more judge better, and cost both.
TRIAL_STEPS = 20
# The largest pixel over a typical one's noise, in float32: more shows round-off.
SINGLE_RANGE = 2e4


class Settings(NamedTuple):
    """The checked arguments; None means automatic."""

    theta: float | None
    penalty: Any
    boundary: str
    spacing: tuple[float, ...] | None
    gain: float | None
    read_noise: float | None
    outliers: bool
    tol: float | None
    max_iter: int
    workers: int = 1
    is_large: bool = False  # whether the fitted image was
    report: Callable[[int], None] | None = None


class Solver:
    """A frame in units of its scene's mean, and the current estimate of that scene."""

    def __init__(
        self, frame: Frame, psf: Array, level: float, camera: Camera, settings: Settings
    ) -> None:
        self.settings, self.level, self.floor = settings, level, camera.floor
        self.exposure = float(frame.exposure.mean())
        self.unit = level * self.exposure
        self.gain = camera.gain / self.unit
        top = float(frame.counts.max()) + abs(camera.shift) + camera.floor
        is_single = top / self.unit < SINGLE_RANGE * math.sqrt(self.gain)
        self.blur = Blur(
            psf,
            frame.counts.shape,
            settings.boundary,
            np.float32 if is_single and settings.tol is None else np.float64,
            settings.workers,
            exact=settings.theta is not None,
        )
        self.misfit = Misfit(frame, self.blur, self.unit, camera.shift, camera.floor)
        spacing = settings.spacing
        if spacing is not None and settings.theta is None:
            # In full, it would hardly tie a coarse axis's planes, which the PSF mixes.
            spacing = tuple(map(math.sqrt, spacing))
        self.stencil = Stencil(
            self.blur.grid, self.blur.dtype, spacing, is_large=settings.is_large
        )
        self.x: Array = self.misfit.start()
        self.n_iter, self.converged = 0, True
        self.patience = 2 * SPAN if settings.is_large else math.inf

    def flexure(self, theta: float) -> Bending:
        """Return the first pass's penalty."""
        delta = SMOOTHING
        if self.settings.theta is None:  # or bright frames would have no edges
            delta = min(delta, math.sqrt(self.gain) / 2)
        return Bending(self.stencil, theta, delta=delta)

    def first_pass(self, theta: float) -> None:
        """Minimise the misfit plus θ times the flexure; loosely, if only as a guide."""
        loss = Objective(self.misfit, self.flexure(theta))
        self.leap(loss, SPAN if self.settings.is_large else 2 * SPAN)
        # A stack's steps gain little at first, so a loose test would end them early.
        is_slow = len(self.blur.grid) > 2 and not self.settings.is_large
        share = ROUGH / 8 if is_slow else ROUGH
        # With a given θ this pass is the result, so it should be near its optimum.
        self.run(loss, share if self.settings.theta is None else ROUGH**2)

    def leap(self, loss: Objective, steps: int) -> None:
        """Take a few long steps with the Fourier kernel, where the grid allows it."""
        if self.blur.grid == self.blur.size:
            self.run(loss, ROUGH, FourierKernel, span=1, steps=steps)
        else:
            self.run(loss, ROUGH, steps=3 * steps)

    def second_pass(self, guide: Guide) -> None:
        """Refit under a penalty that the estimate guides, and once more."""
        lower = lower_bound(self.misfit, self.x, guide.gain)
        self.x = np.maximum(self.x, lower)
        # Guided by a settled picture, filaments would break into beads.
        first = STAGE if len(self.blur.grid) > 1 else None
        for steps, tol in ((first, None), (None, self.settings.tol)):
            loss = self.guided(self.x, guide)
            loss.lower = lower
            self.run(loss, FINE, steps=steps, tol=tol)
            del loss

    def guided(self, estimate: Array, guide: Guide) -> Objective:
        """Return the objective whose penalty an estimate suggests."""
        return Objective(
            self.misfit, guided(self.misfit, self.stencil, estimate, guide)
        )

    def run(
        self,
        loss: Objective,
        share: float,
        kind: Callable[[Objective, Point], Kernel] = PixelKernel,
        *,
        span: int = SPAN,
        steps: int | None = None,
        tol: float | None = None,
    ) -> None:
        """Step until the gains are small, or ``tol`` is met."""
        recent: deque[float] = deque(maxlen=span + 1)
        kernel: Any = None
        if len(self.blur.grid) == 1 and kind is PixelKernel:
            share *= share  # a line's steps are cheap, and its ripples the last to go
        due, taken, negligible = 0, 0, 0.0
        first = SPAN if self.settings.is_large else 3  # a refit costs a third of a step

        def refit(point: Point, constant: float) -> Kernel:
            nonlocal kernel, due
            if taken >= due:
                kernel = None  # frees the old one first
                kernel, due = kind(loss, point), next_refit(max(taken + 1, first))
            return kernel

        def optimality(point: Point, objective: float) -> float:
            nonlocal negligible
            if tol is not None:
                return loss.optimality(point, objective)
            haste = 1 + (taken / self.patience) ** 2
            negligible = haste * share * point.cache["penalty"] + loss.rounding(point)
            return math.inf

        def is_done(state: State) -> bool:
            nonlocal taken
            taken = state.n_iter
            recent.append(state.objective)
            if self.settings.report:
                self.settings.report(self.n_iter + taken)
            return tol is None and taken > span and recent[0] - recent[-1] <= negligible

        limit = self.settings.max_iter
        result = minimize(
            loss,
            self._hand_over(loss),
            kernel=refit,
            step=AdaptiveStep(initial=2.0 if kind is FourierKernel else 1.0),
            # The Fourier kernel is blind to zeros, which momentum would cross.
            extrapolation=Extrapolation(rho=0)
            if kind is FourierKernel
            else Extrapolation(),
            optimality=optimality,
            tol=tol or 0.0,
            max_iter=min(steps or limit, limit),
            callback=is_done,
        )
        self.x, self.n_iter = result.x, self.n_iter + result.n_iter
        is_settled = result.stop_reason != "max_iter"
        self.converged = is_settled if tol is None else result.converged

    def _hand_over(self, loss: Objective) -> Point:
        """Return the estimate as a start, keeping no hold on its memory."""
        x, self.x = self.x, self.x[:0].copy()
        return Point(loss, x)

    def return_flux(self) -> None:
        """Give back the light that the penalty took, near where it took it."""
        misfit, blur, x = self.misfit, self.blur, self.x
        z = blur.forward(x)
        slopes = misfit.slopes(z)
        window = REACH * np.maximum(blur.widths, 1)

        def gathered(values: Array) -> Array:
            return smooth((x * blur.adjoint(values)).reshape(blur.grid), window).ravel()

        # One step of Fisher's scoring in a smooth factor on the scene.
        lack, weight = gathered(-slopes), gathered(misfit.information(z) * z)
        weight += 1e-3 * max(float(weight.mean()), 1e-12)
        self.x = x * (1 + np.clip(lack / weight, -0.5, 1))

    def image(self) -> Array:
        """Return the estimate inside the frame, in the scene's own units."""
        image = self.blur.crop(self.x)
        if not 1e-30 < self.level < 1e30:
            image = image.astype(float)
        return image * self.level - self.floor
