"""Runs of the engine on one frame: a first pass, and a second that it guides."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._numeric import Array
from ..engine import AdaptiveStep, Kernel, Point, State, minimize
from .blur import Blur
from .camera import Camera
from .filters import smooth
from .flexure import SMOOTHING, Bending, Stencil
from .guidance import Guide, guided, lower_bound
from .kernels import FourierKernel, PixelKernel
from .objective import Frame, Misfit, Objective

# At the best θ the penalty is about the statistical error, on the objective's scale.
# A pass ends when SPAN steps gain less than one of these shares of it.
SPAN, ROUGH, FINE, FINER, FINEST = 5, 0.03, 0.01, 0.004, 0.001
# The Fourier kernel takes the first steps. It costs more and is blind to edges and
# zeros, so it gives way once a step gains less than this share, or L exceeds this.
FOURIER_GAIN, FOURIER_CONSTANT = 0.03, 8.0
# It takes no more than this many steps in a row, or half as many on a large image.
FOURIER_STEPS = 10
# On a large image the share that ends a pass has doubled after this many steps, and
# grows as their square: what is still moving then is barely seen, and costs minutes.
PATIENCE = 12
# Steps before the guide is renewed; further renewals would break lines into beads.
GUIDING_STEPS = 12
# Steps between refits of a kernel, at most; a refit costs about one step.
REFIT_GAP = 16
# Single precision is used while the largest pixel is under this many times the noise
# of a typical one, so that a transform's round-off stays far below that.
SINGLE_RANGE = 2e4
# The default takes the spacing to this power. At 1 the planes of a coarse axis would
# hardly be tied at all, though the PSF mixes them.
ANISOTROPY = 0.5
# The default rounds off the flexure over no more than this share of the noise.
KNEE = 0.4
# Flux is returned within this many widths of the PSF.
FLUX_WINDOW = 3.0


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
            spacing = tuple(size**ANISOTROPY for size in spacing)
        self.stencil = Stencil(self.blur.grid, self.blur.dtype, spacing)
        self.x: Array = self.misfit.start()
        self.n_iter, self.converged = 0, True
        self.patience = PATIENCE if settings.is_large else math.inf

    def flexure(self, theta: float) -> Bending:
        """Return the first pass's penalty."""
        delta = SMOOTHING
        if self.settings.theta is None:  # or bright frames would have no edges
            delta = min(delta, KNEE * math.sqrt(self.gain))
        return Bending(self.stencil, theta, delta=delta)

    def first_pass(self, theta: float) -> None:
        """Minimise the misfit plus θ times the flexure; loosely, if only as a guide."""
        loss = Objective(self.misfit, self.flexure(theta))
        self.leap(loss, FOURIER_STEPS // 2 if self.settings.is_large else FOURIER_STEPS)
        # A stack's steps gain little at first, so a loose test would end them early.
        is_slow = len(self.blur.grid) > 2 and not self.settings.is_large
        share = FINER if is_slow else ROUGH
        self.run(loss, share if self.settings.theta is None else FINEST)

    def leap(self, loss: Objective, steps: int) -> None:
        """Take a few long steps with the Fourier kernel, where the grid allows it."""
        if self.blur.grid == self.blur.size:
            self.run(loss, FOURIER_GAIN, FourierKernel, span=1, steps=steps)
        else:
            self.run(loss, ROUGH, steps=3 * steps)

    def second_pass(self, guide: Guide) -> None:
        """Refit under a penalty that the estimate guides, and once more."""
        lower = lower_bound(self.misfit, self.x, guide.gain)
        self.x = np.maximum(self.x, lower)
        for steps, tol in ((GUIDING_STEPS, None), (None, self.settings.tol)):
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
        due, taken, negligible = 0, 0, 0.0

        def refit(point: Point, constant: float) -> Kernel:
            nonlocal kernel, due
            if taken >= due:
                kernel = None  # frees the old one first
                kernel, due = kind(loss, point), taken + min(2 * taken + 3, REFIT_GAP)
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
            if kind is FourierKernel and state.step_size * FOURIER_CONSTANT < 1:
                return True
            return tol is None and taken > span and recent[0] - recent[-1] <= negligible

        limit = self.settings.max_iter
        result = minimize(
            loss,
            self._hand_over(loss),
            kernel=refit,
            step=AdaptiveStep(initial=2.0 if kind is FourierKernel else 1.0),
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
        slopes = np.empty_like(z)
        misfit.evaluate(z, slopes)
        window = FLUX_WINDOW * np.maximum(blur.widths, 1)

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
